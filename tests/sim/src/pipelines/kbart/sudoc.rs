//! Sudoc's own faults: outages of its database, and questions that it fails for good.

use std::time::Duration;

use serde_json::Value;
use shelfstream_harness::fixtures::kbart::Fixture;
use shelfstream_harness::kbart::{electronic_ppn, identifier, title};
use shelfstream_standins::{Fault, Seen};
use tokio::time::Instant;

use super::titles::{POISON, SOUND};
use crate::injected::InjectedFault::Outage;
use crate::injector::FaultInjector;
use crate::{Addresses, Remote, Sim};

const MAX_BAD_QUESTIONS: usize = 3;
const RECORDS: &str = "records";

/// The four services and the records. A 404 is how Sudoc says that it has no such record.
const ADDRESSES: Addresses = Addresses {
    of: service,
    is_an_answer: |request, status| service(request) == RECORDS && status == 404,
};

fn service(request: &Seen) -> &str {
    let rest = request.path.strip_prefix("/services/");
    rest.and_then(|rest| rest.split('/').next())
        .unwrap_or(RECORDS)
}

/// Whether a request is one of the questions that title `n` leads to.
pub fn asks_about(request: &Seen, n: usize) -> bool {
    match service(request) {
        RECORDS => electronic_ppn(n).is_some_and(|ppn| request.path.contains(&ppn)),
        "doi2ppn" => request
            .param("doi")
            .is_some_and(|doi| doi.ends_with(&format!("+{n}"))),
        "dat2ppn" => serde_json::from_slice::<Value>(&request.body)
            .is_ok_and(|body| body["titre"] == title(n)),
        _ => request.path.contains(&identifier(n)),
    }
}

/// One service fails whenever it is asked about one title.
#[derive(Clone, Debug)]
pub struct BadQuestion {
    pub title: usize,
    service: &'static str,
    fault: Fault,
}

impl BadQuestion {
    /// Those of one run.
    pub fn draw(injector: &FaultInjector) -> Vec<Self> {
        let mut rng = injector.rng();
        let bad_question = |fault| {
            let title = rng.usize(..SOUND);
            let service = match title % 10 {
                4 => RECORDS,
                5 => "doi2ppn",
                6 | 9 => "dat2ppn",
                7 | 8 => "printId2ppn",
                _ => "onlineId2ppn",
            };
            injector.note(format_args!("{service} gives {fault:?} for title {title}"));
            Self {
                title,
                service,
                fault,
            }
        };
        (0..SOUND)
            .filter_map(|_| injector.bad_record())
            .take(MAX_BAD_QUESTIONS)
            .map(bad_question)
            .collect()
    }

    pub fn hangs(&self) -> bool {
        matches!(self.fault, Fault::Hang)
    }

    fn fault_for(&self, request: &Seen) -> Option<Fault> {
        (service(request) == self.service && asks_about(request, self.title))
            .then(|| ADDRESSES.failure_for(request, self.fault.clone()))
    }
}

/// While its database is down, Sudoc answers 400.
pub fn disturb(sim: &Sim, fixture: &Fixture, bad_questions: Vec<BadQuestion>) -> Remote {
    let injector = sim.injector.clone();
    let sudoc = fixture.sudoc.clone();
    let mut down_until = Instant::now();
    let meddle = move |request: &Seen| {
        if injector.strikes(Outage) {
            down_until = Instant::now() + injector.millis(1_000..=60_000);
        }
        sudoc.set_database_down(injector.is_active() && Instant::now() < down_until);
        if request.path.contains(POISON) {
            return Some(Fault::status(500));
        }
        bad_questions.iter().find_map(|bad| bad.fault_for(request))
    };
    let slowest = Duration::from_secs(15);
    sim.disturb_addresses(ADDRESSES, fixture.sudoc.wire(), slowest, meddle)
}
