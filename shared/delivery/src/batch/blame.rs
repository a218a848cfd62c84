//! Is it the record, the size or the server?

use std::time::Duration;

use crate::{Fault, FaultKind};

/// How long a record is retried when the server answers and there is no good record to compare it with. Without a
/// limit, a bad record that is alone in its batch would block everything behind it for good.
pub const PATIENCE: Duration = Duration::from_secs(30 * 60);

/// What a request that is known to be good has shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Probe {
    /// None has been sent.
    #[default]
    Untried,
    /// It went through.
    Passed,
    /// It failed too.
    Failed,
    /// There is none to send.
    Inconclusive,
}

/// What is known about a request that has just failed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// How many records it held.
    pub records: usize,
    /// Whether it was a write.
    pub write: bool,
    /// For a lone record, only a probe that was sent between its last two failures counts.
    pub probe: Probe,
    /// Whether its one record has failed on its own before.
    pub failed_alone_before: bool,
    /// How long ago a request with these records first failed.
    pub failing_for: Duration,
}

/// What to do about a failed request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Send nothing more now. The next delivery sends the same.
    Retry,
    /// Send a canary, and ask again.
    Probe,
    /// Send its records in smaller requests, now.
    Split,
    /// Send nothing more now. The next delivery sends its records in smaller requests.
    Shrink,
    /// Send a canary, and unless that fails, the one record again.
    Confirm,
    /// The one record is at fault.
    Park,
}

/// The one policy for a failed request. No status alone parks a record.
pub fn decide(fault: &Fault, evidence: Evidence) -> Decision {
    if !fault.may_depend_on_request() {
        return Decision::Retry;
    }
    let alone = evidence.records <= 1;
    if fault.kind == FaultKind::BadInput {
        return if alone {
            Decision::Park
        } else {
            Decision::Split
        };
    }
    let may_still_be_running = evidence.write && fault.kind == FaultKind::NoAnswer;
    if !alone {
        return match evidence.probe {
            Probe::Failed => Decision::Retry,
            _ if may_still_be_running => Decision::Shrink,
            Probe::Untried => Decision::Probe,
            Probe::Passed | Probe::Inconclusive => Decision::Split,
        };
    }
    match (evidence.failed_alone_before, evidence.probe) {
        (_, Probe::Failed) => Decision::Retry,
        (true, Probe::Passed) => Decision::Park,
        (true, Probe::Inconclusive) if evidence.failing_for >= PATIENCE => Decision::Park,
        (true, Probe::Inconclusive) => Decision::Retry,
        _ if may_still_be_running => Decision::Retry,
        _ => Decision::Confirm,
    }
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, StatusCode};

    use super::Decision::{Confirm, Park, Retry, Shrink, Split};
    use super::Probe::{Failed, Inconclusive, Passed, Untried};
    use super::*;
    use crate::http::Reply;
    use crate::{Origin, batch};

    const READ: bool = false;
    const WRITE: bool = true;
    const FIRST: bool = false;
    const AGAIN: bool = true;

    fn status(status: u16) -> Fault {
        let reply = Reply {
            status: StatusCode::from_u16(status).unwrap(),
            headers: HeaderMap::new(),
            body: "not JSON".into(),
        };
        reply.json::<()>().unwrap_err()
    }

    fn every_case() -> Vec<Evidence> {
        let mut cases = Vec::new();
        for records in [1, 2, 1_000] {
            for probe in [Untried, Passed, Failed, Inconclusive] {
                for (write, again) in [(READ, FIRST), (READ, AGAIN), (WRITE, FIRST), (WRITE, AGAIN)]
                {
                    cases.extend(
                        [Duration::ZERO, PATIENCE * 100].map(|failing_for| Evidence {
                            records,
                            write,
                            probe,
                            failed_alone_before: again,
                            failing_for,
                        }),
                    );
                }
            }
        }
        cases
    }

    #[test]
    fn the_policy_as_a_table() {
        let answered = &[200, 302, 400, 401, 403, 404, 413, 422, 500, 501, 502][..];
        let unanswered = &[408, 504][..];
        let table = [
            // statuses, records, access, probe, history, minutes failing, decision
            (
                answered,
                20,
                WRITE,
                Untried,
                FIRST,
                0,
                batch::Decision::Probe,
            ),
            (answered, 20, WRITE, Passed, FIRST, 0, Split),
            (answered, 20, WRITE, Inconclusive, FIRST, 0, Split),
            (answered, 20, WRITE, Failed, FIRST, 99, Retry),
            (answered, 1, WRITE, Untried, FIRST, 0, Confirm),
            (answered, 1, WRITE, Passed, FIRST, 0, Confirm),
            (answered, 1, WRITE, Inconclusive, FIRST, 99, Confirm),
            (answered, 1, WRITE, Untried, AGAIN, 99, Confirm),
            (answered, 1, WRITE, Passed, AGAIN, 0, Park),
            (answered, 1, WRITE, Inconclusive, AGAIN, 29, Retry),
            (answered, 1, WRITE, Inconclusive, AGAIN, 30, Park),
            (
                unanswered,
                20,
                READ,
                Untried,
                FIRST,
                0,
                batch::Decision::Probe,
            ),
            (unanswered, 20, READ, Passed, FIRST, 0, Split),
            (unanswered, 1, READ, Passed, FIRST, 0, Confirm),
            (unanswered, 1, READ, Passed, AGAIN, 0, Park),
            (unanswered, 20, WRITE, Untried, FIRST, 0, Shrink),
            (unanswered, 20, WRITE, Passed, FIRST, 0, Shrink),
            (unanswered, 1, WRITE, Passed, FIRST, 0, Retry),
            (unanswered, 1, WRITE, Passed, AGAIN, 0, Park),
            (unanswered, 1, WRITE, Inconclusive, AGAIN, 30, Park),
        ];
        for (statuses, records, write, probe, again, minutes, expected) in table {
            let evidence = Evidence {
                records,
                write,
                probe,
                failed_alone_before: again,
                failing_for: Duration::from_secs(minutes * 60),
            };
            for code in statuses {
                assert_eq!(
                    decide(&status(*code), evidence),
                    expected,
                    "{code} with {evidence:?}"
                );
            }
        }
    }

    #[test]
    fn a_busy_server_a_failed_login_and_our_own_trouble_are_only_retried() {
        let faults = [
            status(429),
            status(503),
            status(403).caused_by(Origin::Login),
            Fault::outage("connection refused"),
            Fault::misconfigured("no such table"),
            Fault::out_of_time(),
        ];
        for evidence in every_case() {
            assert!(
                faults.iter().all(|fault| decide(fault, evidence) == Retry),
                "{evidence:?}"
            );
        }
    }

    #[test]
    fn no_status_parks_or_splits_once_the_canary_has_failed() {
        for evidence in every_case().into_iter().filter(|case| case.probe == Failed) {
            assert!(
                (200..600).all(|code| decide(&status(code), evidence) == Retry),
                "{evidence:?}"
            );
        }
    }

    #[test]
    fn nothing_follows_an_unanswered_write_at_once() {
        for evidence in every_case().into_iter().filter(|case| case.write) {
            assert!(
                matches!(decide(&status(504), evidence), Retry | Shrink | Park),
                "{evidence:?}"
            );
        }
    }

    #[test]
    fn input_that_is_certainly_bad_needs_no_canary() {
        for evidence in every_case() {
            let expected = if evidence.records == 1 { Park } else { Split };
            assert_eq!(decide(&Fault::bad_input("no id"), evidence), expected);
        }
    }
}
