//! Title lists from S3 and Kafka to the output streams, while the web service is being asked.

mod arrivals;
#[cfg(test)]
mod defects;
mod endings;
mod judge;
mod librarian;
mod output;
mod sudoc;
mod titles;
mod web_client;

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::SignedDuration;
use serde_json::json;
use shelfstream_delivery::Backends;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::publish::{Entry, publish};
use shelfstream_harness::fixtures::kbart::Fixture;
use tokio::time::sleep;

use self::arrivals::Arrivals;
use self::judge::Judge;
use self::librarian::{Librarian, MAX_UPLOADS};
use self::sudoc::BadQuestion;
use self::titles::CATALOGUED;
use self::web_client::WebClient;
use crate::Sim;
use crate::injected::InjectedFault::{ClockSkew, EditDuringPaging, OperatorReset};
use crate::run::Stage;
use crate::verdict::{Breach, Findings};

const MINUTE: Duration = Duration::from_secs(60);
/// Beyond the lease of an intake that has crashed: Lambda's three minutes of retries and a late event, and then a tick
/// of the intake, the mapping's longest pause, and two ticks of the publisher.
const SETTLES_WITHIN: Duration = Duration::from_secs(180 + 90 + 60 + 64 + 120);
/// To be sure that a question hangs takes four time-outs, and the deadline can cut a first go short.
const PER_HANGING_QUESTION: Duration = Duration::from_secs(2 * 45);

pub async fn play(stage: Stage) -> Findings {
    let mut rng = stage.injector.rng();
    // The template's timers leave a crashed function's leases standing until the faults have stopped, so most runs have
    // shorter ones.
    let (period, matching, ticking) = if rng.u8(..8) == 0 {
        (MINUTE, MINUTE * 5, MINUTE * 15)
    } else {
        (MINUTE / 3, MINUTE * 2 / 3, MINUTE / 2)
    };
    let bad_questions = BadQuestion::draw(&stage.injector);
    let hanging = bad_questions.iter().filter(|bad| bad.hangs()).count();
    let matching = if hanging > 0 {
        matching.max(MINUTE * 2)
    } else {
        matching
    };
    let batch = rng.usize(1..=8).to_string();
    let connections = rng.usize(1..=6).to_string();
    let settings = [
        ("BATCH_LINES", &*batch),
        ("SUDOC_CONNECTIONS", &*connections),
        ("REUSE_PPNS", ["true", "false"][rng.usize(..2)]),
        ("STALL_SECONDS", ["60", "1800"][rng.usize(..2)]),
        (
            "SCHEMA_REGISTRY_URL",
            ["http://registry", "", ""][rng.usize(..3)],
        ),
    ];
    let fixture = Fixture::with_titles(CATALOGUED, &settings).await;

    let sim = Sim::new(stage, &fixture.world);
    let sudoc = sudoc::disturb(&sim, &fixture, bad_questions.clone());
    let _registry = sim.disturb(fixture.plug_registry(), MINUTE, |_| None);
    let intake = sim.expose("intake", &fixture.intake, ticking);
    let matcher = sim.expose("matcher", &fixture.matcher, matching);
    sim.schedule(period, &intake, json!({}));
    sim.schedule(
        period,
        &sim.expose("publisher", &fixture.publisher, ticking),
        json!({}),
    );
    let mapping = sim.map("lines", &matcher, 20);
    let web_client = WebClient::new(
        &sim.injector,
        sim.expose("service", &fixture.service, MINUTE),
        &bad_questions,
    );
    let arrivals = Arrivals::new(&sim, &intake, &matcher);
    let skew = SignedDuration::from_millis(if sim.injector.strikes(ClockSkew) {
        rng.i64(-5_000..=5_000)
    } else {
        0
    });
    let librarian = Librarian::new(
        &sim.injector,
        &fixture.world.aws,
        fixture.world.clock.skewed(skew),
        &arrivals,
    );
    let judge = Judge::new(&sim.injector, &fixture, &sudoc, &librarian, &arrivals);
    let injector = sim.injector.clone();
    let meddler = librarian.clone();
    fixture.world.aws.intercept(move |call| {
        if call.resource == "uploads" && injector.strikes(EditDuringPaging) {
            meddler.replace(&call.keys[0]);
        }
        None
    });

    let mut strays = BTreeSet::new();
    for _ in 0..rng.usize(3..=7) {
        librarian.work();
        web_client.ask_in_background();
        if rng.u8(..20) == 0 {
            strays.insert(stray(&fixture, rng.bool()).await);
        }
        sleep(
            sim.injector
                .millis(100..=[1_000, 20_000, 150_000][rng.usize(..3)]),
        )
        .await;
        if sim.injector.strikes(OperatorReset) {
            operate(&sim, &fixture).await;
        }
    }
    sleep(sim.injector.millis(30_000..=300_000)).await;
    let judged = async || {
        let mut findings = judge.findings(&strays).await;
        web_client.judge(&mut findings).await;
        findings.require(
            mapping.is_drained(),
            Breach::Stuck,
            "the line stream is not drained",
        );
        findings
    };
    let hangs = PER_HANGING_QUESTION * (hanging * MAX_UPLOADS) as u32;
    sim.settle(ticking + SETTLES_WITHIN + hangs, judged).await
}

/// Puts a message that is not ours on the line stream.
async fn stray(fixture: &Fixture, readable: bool) -> Vec<u8> {
    let message = if readable {
        r#"{"nbCurrentLines":0,"nbLinesTotal":1,"run":"other"}"#
    } else {
        "{"
    };
    let entry = Entry::new("stray", message).expect("it is small");
    publish(
        &fixture.world.invocation(),
        &*fixture.world.aws.stream("lines"),
        &[entry],
    )
    .await
    .expect("it meets no faults");
    message.into()
}

/// Retries what is parked, or some of the line stream as if it had been spilled.
async fn operate(sim: &Sim, fixture: &Fixture) {
    let mut rng = sim.injector.rng();
    let operations = fixture.operations(&[]);
    let done = if rng.bool() {
        fixture.world.retry_parked("kbart", &*operations).await
    } else {
        let lines = fixture
            .lines()
            .into_iter()
            .enumerate()
            .filter(|_| rng.bool());
        let spilled: Vec<_> = lines
            .map(|(place, data)| Message {
                sequence: place.to_string(),
                data,
            })
            .collect();
        operations
            .retry_batch(&fixture.world.invocation(), "kbart-matcher", &spilled)
            .await
    };
    sim.injector
        .note(format_args!("the operator's command gave {done:?}"));
}
