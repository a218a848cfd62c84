//! Checking one path: which models bind, and what each should do. Nothing is written here.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::TryFutureExt;
use futures::future::join_all;
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::{Fault, FaultKind};

use super::PathBatch;
use super::failure::Failure;
use crate::fedora::{Answer, Links};
use crate::graph::Share;
use crate::jsonld::{ACL, BINARY};
use crate::models::Model;
use crate::path::Path;
use crate::queue::{Cause, PathEvent, Work};
use crate::status::{Action, Address, Entry, Standing};

/// One path's answers, for models that share a transform.
#[derive(Default)]
struct Fetched {
    by_source: Memo<Result<Answer<Option<Arc<Share>>>, Fault>>,
    bytes: AtomicUsize,
}

#[derive(Clone)]
pub enum Outcome {
    Index(Arc<Share>),
    /// It does not belong in the index, and whatever it has there is taken out.
    Exclude {
        action: Action,
        message: String,
        standing: Standing,
        /// Whether to search for a node that was written before we took over.
        search: bool,
    },
    /// The model no longer binds, so its row goes too.
    Unbind,
    Failed(Failure),
}

impl Outcome {
    fn ignored(message: impl Into<String>, standing: Standing, search: bool) -> Self {
        Self::Exclude {
            action: Action::Ignored,
            message: message.into(),
            standing,
            search,
        }
    }
}

pub struct Finding {
    pub model: String,
    pub outcome: Outcome,
    pub fetched: Option<String>,
}

impl Finding {
    fn new(model: &str, outcome: Outcome) -> Self {
        Self {
            model: model.into(),
            outcome,
            fetched: None,
        }
    }

    pub fn failure(&self) -> Option<&Failure> {
        match &self.outcome {
            Outcome::Failed(failure) => Some(failure),
            _ => None,
        }
    }
}

pub struct PathCheck<'a> {
    pub event: &'a PathEvent,
    pub types: Vec<String>,
    pub workflows: Option<Vec<String>>,
    pub earlier: Vec<Entry>,
    pub findings: Vec<Finding>,
    pub follow_ups: Vec<Work>,
    pub bytes: usize,
}

impl PathCheck<'_> {
    pub fn failures(&self) -> impl Iterator<Item = &Failure> {
        self.findings.iter().filter_map(Finding::failure)
    }

    /// The fault, if the repository seems to be out of reach.
    pub fn outage(&self) -> Option<&Fault> {
        use FaultKind::{Denied, NoAnswer, Outage};
        let mut faults = self.failures().map(|failure| &failure.fault);
        faults.find(|fault| matches!(fault.kind, Outage | NoAnswer | Denied))
    }

    fn had(&self, model: &Model) -> bool {
        self.models_on_record().any(|name| *name == model.name)
    }

    fn models_on_record(&self) -> impl Iterator<Item = &String> {
        self.earlier
            .iter()
            .filter(|entry| !entry.record.is_blank())
            .map(|entry| &entry.record.model)
    }
}

impl PathBatch<'_> {
    /// `earlier` are the path's rows. Trouble with the repository is a finding.
    pub(super) async fn check_path<'n>(
        &self,
        event: &'n PathEvent,
        earlier: Vec<Entry>,
        time_limit: Duration,
    ) -> PathCheck<'n> {
        let types = remembered_types(event, &earlier);
        let mut check = PathCheck {
            event,
            types,
            workflows: None,
            earlier,
            findings: Vec::new(),
            follow_ups: Vec::new(),
            bytes: 0,
        };
        let found = tokio::time::timeout(time_limit, self.examine(&mut check))
            .await
            .unwrap_or_else(|_| {
                Err(Fault::new(
                    FaultKind::NoAnswer,
                    format_args!("no answer within {} s", time_limit.as_secs()),
                )
                .into())
            });
        match found {
            Err(failure) => check.findings = vec![Finding::new("", Outcome::Failed(failure))],
            Ok(()) => {
                let models = check.models_on_record();
                let unbound = models.filter(|model| {
                    check
                        .findings
                        .iter()
                        .all(|finding| finding.model != **model)
                });
                let unbound: Vec<Finding> = unbound
                    .map(|model| Finding::new(model, Outcome::Unbind))
                    .collect();
                check.findings.extend(unbound);
            }
        }
        check
    }

    async fn examine(&self, check: &mut PathCheck<'_>) -> Result<(), Failure> {
        let event = check.event;
        let path = &event.path;
        if path.is_acl() {
            let parent = path.base();
            let types = match self.reader.head(&parent).await {
                Ok(Answer::Found(links)) => links.types,
                _ => Vec::new(),
            };
            check.follow_ups.push(Work::Check(PathEvent::reindex(
                self.invocation,
                parent.clone(),
                types,
            )));
            check.follow_ups.push(Work::sweep(parent, Cause::Acl));
        }
        let candidates: Vec<&Model> = self
            .models
            .models
            .iter()
            .filter(|model| model.bind.accepts_path(path))
            .collect();
        let needs_workflows = !path.is_acl()
            && candidates
                .iter()
                .any(|model| !model.bind.workflows.is_empty());
        let relayed = if needs_workflows {
            self.relayed(event).await?
        } else {
            None
        };
        // An event's own types may be out of date, so the repository is asked.
        let mut gone = None;
        let mut closed = false;
        let head = self.reader.head(path).await;
        match head.map_err(|fault| Failure::reading(Address::Fedora, fault))? {
            Answer::Found(links) => check.types = links.types,
            Answer::Gone(status) => gone = Some(status),
            Answer::Forbidden => {}
        }
        if gone.is_none() && needs_workflows {
            let answer = match relayed {
                Some(answer) => answer,
                None => self.head_at_gateway(path).await?,
            };
            match answer {
                Answer::Found(links) => check.workflows = Some(links.workflows),
                _ => closed = true,
            }
        }
        // Behind a 403 the workflows cannot be seen. Any of them may be there, so each such model gets the 403 too.
        let workflows = if closed {
            candidates
                .iter()
                .flat_map(|model| model.bind.workflows.clone())
                .collect()
        } else {
            check.workflows.clone().unwrap_or_default()
        };
        // What is gone has no types left to bind by. With nothing on record either, any index may have it: fin may
        // have indexed `/item/old` before we took over.
        let unknown = gone.is_some()
            && path.base() == *path
            && !candidates.iter().any(|model| check.had(model));
        let binds = |model: &&Model| {
            unknown
                || model.bind.accepts(path, &check.types, &workflows)
                || gone.is_some() && check.had(model)
        };
        let bound: Vec<&Model> = candidates.into_iter().filter(binds).collect();
        if bound.is_empty() {
            let standing = gone.map_or(Standing::Present, Standing::Gone);
            check.findings.push(Finding::new(
                "",
                Outcome::ignored("no model for container", standing, false),
            ));
        }
        if let Some(status) = gone {
            let finding =
                |model: &Model| Finding::new(&model.name, self.gone(event, model, status));
            check.findings.extend(bound.into_iter().map(finding));
            return Ok(());
        }
        // All at once: two transforms that hang, one after the other, would use up the path's time.
        let fetched = Fetched::default();
        let runs: Vec<_> = bound
            .into_iter()
            .map(|model| self.run_model(check, model, &fetched))
            .collect();
        let findings = join_all(runs).await;
        check.findings.extend(findings);
        check.bytes = fetched.bytes.into_inner();
        Ok(())
    }

    /// Asks the gateway first where that is likely to save asking Fedora, whose headers it relays.
    async fn relayed(&self, event: &PathEvent) -> Result<Option<Answer<Links>>, Failure> {
        if self.is_preview || event.path.is_description() || event.swept || event.tells_of_removal()
        {
            return Ok(None);
        }
        // The ACL is still Fedora's to give, so its outage must show before a whole batch is fetched.
        let (answer, ()) = futures::try_join!(
            self.head_at_gateway(&event.path),
            self.reader.is_up().err_into()
        )?;
        match &answer {
            Answer::Found(links) => self.reader.learn(&event.path, links.clone()).await,
            Answer::Gone(_) => return Ok(None),
            Answer::Forbidden => {}
        }
        Ok(Some(answer))
    }

    async fn head_at_gateway(&self, path: &Path) -> Result<Answer<Links>, Failure> {
        let answer = self.reader.head_at_gateway(path).await;
        answer.map_err(|fault| Failure::reading(Address::Gateway, fault))
    }

    async fn run_model(&self, check: &PathCheck<'_>, model: &Model, fetched: &Fetched) -> Finding {
        let path = &check.event.path;
        let transform = model.transform.as_deref();
        let unfetched = match exclusion(path, &check.types, &self.models.ignore_types) {
            Some(outcome) => Some(outcome),
            None => self
                .hidden(path, model)
                .await
                .unwrap_or_else(|fault| Some(Outcome::Failed(fault.into()))),
        };
        if let Some(outcome) = unfetched {
            return Finding::new(&model.name, outcome);
        }
        let source = self.worker.fedora.source(path, transform);
        let fetch = async {
            Ok(match self.reader.fetch(path, transform).await? {
                Answer::Found((body, bytes)) => {
                    fetched.bytes.fetch_add(bytes, Ordering::Relaxed);
                    let roots = self.worker.fedora.roots();
                    let share = Share::read(body, path, transform.is_none().then_some(&roots[..]))?;
                    Answer::Found(share.map(Arc::new))
                }
                Answer::Gone(status) => Answer::Gone(status),
                Answer::Forbidden => Answer::Forbidden,
            })
        };
        let outcome = match fetched.by_source.get(source.as_str(), fetch).await {
            Ok(Answer::Found(Some(share))) => Outcome::Index(share),
            Ok(Answer::Found(None)) => Outcome::ignored(
                "jsonld[\"@graph\"] contains no nodes",
                Standing::Present,
                true,
            ),
            Ok(Answer::Gone(status)) => self.gone(check.event, model, status),
            Ok(Answer::Forbidden) => {
                Outcome::ignored("inaccessible: 403", Standing::Forbidden, true)
            }
            Err(fault) => {
                Outcome::Failed(Failure::reading(Address::Model(model.name.clone()), fault))
            }
        };
        Finding {
            fetched: Some(source.into()),
            ..Finding::new(&model.name, outcome)
        }
    }

    fn gone(&self, event: &PathEvent, model: &Model, status: u16) -> Outcome {
        let parent = self
            .ancestor_rows
            .of(&event.path, &model.name)
            .into_iter()
            .find_map(|entry| match entry.record.standing {
                Standing::Gone(status) => {
                    Some(format!("parent {} not found: {status}", entry.record.path))
                }
                _ => None,
            });
        let message = match parent.filter(|_| event.swept) {
            _ if event.tells_of_removal() => "Container was removed from LDP".into(),
            Some(message) => message,
            None => format!("Not Found: {status}"),
        };
        // A missing ACL or description says nothing of the node of the resource itself.
        let search = event.path.base() == event.path;
        Outcome::Exclude {
            action: Action::Deleted,
            message,
            standing: Standing::Gone(status),
            search,
        }
    }

    /// What lies under a forbidden path stays out of the index, whichever of the two is checked last.
    async fn hidden(&self, path: &Path, model: &Model) -> Result<Option<Outcome>, Fault> {
        let transform = model.transform.as_deref();
        for Entry { record, .. } in self.ancestor_rows.forbidden(path, &model.name) {
            let ancestor = &record.path;
            let ask = self.is_forbidden(ancestor, transform);
            if self
                .forbidden
                .get(self.worker.fedora.source(ancestor, transform).as_str(), ask)
                .await?
            {
                return Ok(Some(Outcome::ignored(
                    format!("parent {ancestor} inaccessible: 403"),
                    Standing::Hidden,
                    true,
                )));
            }
        }
        Ok(None)
    }

    async fn is_forbidden(&self, path: &Path, transform: Option<&str>) -> Result<bool, Fault> {
        match self.reader.fetch(path, transform).await {
            // A transform that fails for one path must not keep its descendants out, so the gateway is asked.
            Err(fault) if fault.may_depend_on_request() => Ok(matches!(
                self.reader.head_at_gateway(path).await?,
                Answer::Forbidden
            )),
            answer => Ok(matches!(answer?, Answer::Forbidden)),
        }
    }
}

/// Why a resource is not indexed, if its types say so.
fn exclusion(path: &Path, types: &[String], ignored: &[String]) -> Option<Outcome> {
    if !path.is_description() && types.iter().any(|kind| kind == BINARY) {
        return Some(Outcome::ignored("raw binary", Standing::Present, false));
    }
    let kind = types
        .iter()
        .find(|kind| ignored.contains(kind))
        .map(String::as_str)
        .or(path.is_acl().then_some(ACL))?;
    Some(Outcome::ignored(
        format!("{kind} container"),
        Standing::Present,
        path.base() == *path,
    ))
}

/// The event's types. Some events have only `prov#Entity`, which Fedora gives to everything; then those last seen count.
fn remembered_types(event: &PathEvent, earlier: &[Entry]) -> Vec<String> {
    let telling = event
        .container_types
        .iter()
        .any(|kind| kind != "http://www.w3.org/ns/prov#Entity");
    let last = earlier
        .iter()
        .filter_map(|entry| entry.record.status.as_ref())
        .max_by_key(|status| status.updated);
    last.filter(|_| !telling)
        .map_or(&event.container_types, |status| &status.container_types)
        .clone()
}
