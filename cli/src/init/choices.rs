//! The values that `init` picks by itself: cheap where nothing is deployed yet, and never at a deployed stream's expense.

use crate::parameters::{Parameters, output_streams};
use crate::quota::{Quota, RESERVATION};

/// The changes to the file, as they are decided.
#[derive(Default)]
pub struct Plan {
    /// What the stack runs with, if it exists.
    pub deployed: Option<Parameters>,
    /// What the file had.
    pub file: Parameters,
    pub changes: Vec<Change>,
    pub notes: Vec<String>,
}

pub struct Change {
    pub name: String,
    pub value: String,
    pub comment: String,
}

impl Plan {
    pub fn set(&mut self, name: &str, value: &str, comment: &str) {
        self.changes.push(Change {
            name: name.into(),
            value: value.into(),
            comment: comment.into(),
        });
    }

    /// What the file will have.
    pub fn written(&self) -> Parameters {
        self.file.under(
            &self
                .changes
                .iter()
                .map(|change| (&change.name, &change.value))
                .collect(),
        )
    }

    /// What the stack will run with after the next deployment.
    pub fn effective(&self) -> Parameters {
        self.running().under(&self.written())
    }

    pub fn running(&self) -> Parameters {
        self.deployed.clone().unwrap_or_default()
    }

    /// Turns a pipeline's output streams on and off. `wanted` is absent if the user was not asked.
    pub fn choose_streams(&mut self, pipeline: &str, wanted: Option<&[String]>) {
        let running = self.running();
        let next = self.effective();
        let mut comment = "Output streams, for other systems to read. Turning one off deletes it.";
        for stream in output_streams(pipeline)
            .iter()
            .filter(|stream| next.may_create(stream))
        {
            let switch = stream.switch();
            match wanted.map(|wanted| wanted.iter().any(|word| word == stream.word)) {
                Some(false) if running.creates(stream) => self.notes.push(format!(
                    "The deployed {} stream stays. Once nothing reads it, {switch}=false deletes it.",
                    stream.name
                )),
                None if running.creates(stream) || self.file.is_given(&switch) => {}
                on => self.set(&switch, &on.unwrap_or_default().to_string(), std::mem::take(&mut comment)),
            }
        }
    }

    /// A day's retention and the fewer metrics, unless the file or the deployed stack has something else.
    pub fn economise(&mut self) {
        if !self.effective().streams().is_empty() && !self.file.is_given("StreamRetentionDays") {
            if self.running().streams().is_empty() {
                self.set(
                    "StreamRetentionDays",
                    "1",
                    "1 or 7. A week more than doubles the price of each stream.",
                );
            } else if self.running().get("StreamRetentionDays") != "1" {
                self.notes.push(
                    "The deployed streams keep a week, and a new one will too. StreamRetentionDays=1 costs under half, \
                     and drops records that are over a day old: set it when `shelfstream status` shows no backlog."
                        .into(),
                );
            }
        }
        if self.deployed.is_none() && !self.file.is_given("DetailedMetrics") {
            self.set(
                "DetailedMetrics",
                "false",
                "true adds a dashboard and billed metrics for each function.",
            );
        }
    }

    /// Reserves concurrency for the HTTP services, but only what Lambda will grant: too much rolls the stack back.
    pub fn reserve(&mut self, quota: Quota) {
        const NAME: &str = "ServiceConcurrency";
        const COMMENT: &str =
            "Lambda concurrency that each HTTP service reserves, and cannot exceed. 0 is none.";
        let running = self.running();
        let next = self.effective();
        let held = running.services() * running.number(NAME);
        let services = next.services();
        let each = if next.is_given(NAME) {
            next.number(NAME)
        } else {
            RESERVATION
        };
        let fits = quota.allows(held, services * each);
        if each > 0 && fits {
            if !next.is_given(NAME) {
                self.set(NAME, &each.to_string(), COMMENT);
            }
            self.notes.push(format!(
                "Each of the {services} HTTP services reserves {each} of the account's {} concurrent Lambda executions.",
                quota.limit
            ));
            return;
        }
        if !fits && next.is_given(NAME) {
            self.set(NAME, "0", COMMENT);
            self.notes.push(format!(
                "{NAME} was {each} and is now 0, since Lambda would refuse that reservation."
            ));
        }
        self.notes.push(
            Quota {
                unreserved: quota.unreserved + held,
                ..quota
            }
            .advice(services),
        );
    }

    /// What the next deployment would take from the deployed streams. Only the user's own values can do that.
    pub fn losses(&self) -> Vec<String> {
        let running = self.running();
        let next = self.effective();
        let before = running.streams();
        let after = next.streams();
        let deleted = before.iter().filter(|stream| !after.contains(stream));
        let mut losses: Vec<String> = deleted
            .map(|stream| format!("delete the {stream} stream"))
            .collect();
        if !before.is_empty()
            && next.number("StreamRetentionDays") < running.number("StreamRetentionDays")
        {
            losses.push("drop the streams' records that are over a day old".into());
        }
        losses
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROOMY: Quota = Quota {
        limit: 1_000,
        unreserved: 1_000,
    };
    const NEW_ACCOUNT: Quota = Quota {
        limit: 10,
        unreserved: 10,
    };

    fn parameters(text: &str) -> Parameters {
        text.split_whitespace()
            .filter_map(|pair| pair.split_once('='))
            .collect()
    }

    fn plan(
        deployed: Option<&str>,
        file: &str,
        pipeline: &str,
        streams: Option<&[&str]>,
        quota: Quota,
    ) -> Plan {
        let mut plan = Plan {
            deployed: deployed.map(parameters),
            file: parameters(file),
            ..Plan::default()
        };
        plan.set(
            if pipeline == "sierra" {
                "SierraUrl"
            } else {
                "SudocUrl"
            },
            "u",
            "",
        );
        let streams =
            streams.map(|words| Vec::from_iter(words.iter().map(|word| word.to_string())));
        plan.choose_streams(pipeline, streams.as_deref());
        plan.economise();
        plan.reserve(quota);
        plan
    }

    #[test]
    fn a_new_stack_gets_the_cheap_values_and_the_streams_that_were_asked_for() {
        let expected = "SierraUrl=u CreateBibStream=true CreateItemStream=false CreateBibBulkStream=false \
                        CreateItemBulkStream=false StreamRetentionDays=1 DetailedMetrics=false";
        assert_eq!(
            plan(None, "", "sierra", Some(&["bib"]), NEW_ACCOUNT).written(),
            parameters(expected)
        );
        let again = plan(None, expected, "sierra", None, ROOMY).written();
        assert_eq!(
            again,
            parameters(&format!("{expected} ServiceConcurrency=20"))
        );
    }

    #[test]
    fn no_answer_takes_anything_from_a_deployed_stack() {
        let stacks = [
            "SierraUrl=u",
            "SudocUrl=u",
            "FedoraUrl=u",
            "SierraUrl=u SudocUrl=u CreateBibStream=false",
        ];
        for (deployed, pipeline) in stacks
            .into_iter()
            .flat_map(|stack| [(stack, "sierra"), (stack, "kbart")])
        {
            for streams in [None, Some(&[][..]), Some(&["bib", "bypass"])] {
                let plan = plan(Some(deployed), "", pipeline, streams, ROOMY);
                assert_eq!(
                    plan.losses(),
                    [""; 0],
                    "{deployed}, {pipeline}, {streams:?}"
                );
                assert_eq!(plan.effective().get("DetailedMetrics"), "true");
            }
        }
    }

    #[test]
    fn a_pipeline_that_joins_a_deployed_stack_is_as_cheap_as_is_safe() {
        let beside_streams = plan(
            Some("SierraUrl=u CreateKbartBypassStream=true"),
            "",
            "kbart",
            None,
            ROOMY,
        )
        .effective();
        assert_eq!(
            (
                beside_streams.streams().len(),
                beside_streams.get("StreamRetentionDays")
            ),
            (8 + 1, "7")
        );
        let beside_none = plan(
            Some("GokbUrl=u StreamRetentionDays=7"),
            "",
            "kbart",
            None,
            ROOMY,
        )
        .effective();
        assert_eq!(
            (
                beside_none.streams(),
                beside_none.get("StreamRetentionDays")
            ),
            (vec!["KbartLine"], "1")
        );
    }

    #[test]
    fn the_users_own_values_stay_and_what_they_would_cost_a_stream_is_named() {
        let file = "StreamRetentionDays=1 CreateBibStream=false DetailedMetrics=true";
        let plan = plan(Some("SierraUrl=u"), file, "sierra", None, ROOMY);
        assert_eq!(plan.written().under(&parameters(file)), plan.written());
        assert_eq!(
            plan.losses(),
            [
                "delete the Bib stream",
                "drop the streams' records that are over a day old"
            ]
        );
    }

    #[test]
    fn a_reservation_is_kept_while_it_fits() {
        let each = |deployed, file, unreserved| {
            let plan = plan(
                deployed,
                file,
                "kbart",
                None,
                Quota {
                    limit: 1_000,
                    unreserved,
                },
            );
            plan.effective().number("ServiceConcurrency")
        };
        assert_eq!([each(None, "", 140), each(None, "", 139)], [20, 0]);
        assert_eq!(
            [
                each(None, "ServiceConcurrency=50", 200),
                each(None, "ServiceConcurrency=50", 199)
            ],
            [50, 0]
        );
        assert_eq!(each(None, "ServiceConcurrency=0", 1_000), 0);
        let sierra = Some("SierraUrl=u ServiceConcurrency=20");
        assert_eq!([each(sierra, "", 120), each(sierra, "", 119)], [20, 0]);
    }
}
