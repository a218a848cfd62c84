//! One title list, from its upload to its publication.

use anyhow::{Result, ensure};
use jiff::Timestamp;
use serde_json::json;
use shelfstream_harness::events;
use shelfstream_harness::kbart::{
    Consumer, PROVIDER, PROVIDER_ID, PROVIDER_NAME, SETTINGS, catalogue, electronic_ppn, file,
};
use shelfstream_kbart::store::{Provider, Store};
use shelfstream_standins::Clock;
use shelfstream_standins::sudoc::Sudoc;

use super::{Pace, Pass};
use crate::remote::LATENCY;
use crate::stack::Stack;

const FILE: &str = "DEMO_GLOBAL_LARGE_2026-01-01.tsv";
/// As in the template.
const BATCH: usize = 500;

pub fn configure(stack: &mut Stack, url: &str) {
    stack.set(&SETTINGS);
    stack.set(&[
        ("SUDOC_URL", &format!("{url}/services")),
        ("RECORDS_URL", url),
    ]);
}

pub async fn pass(mut stack: Stack, lines: usize, pace: Pace) -> Result<Pass> {
    let connections = match pace {
        Pace::Usual => 15,
        Pace::OneByOne => 1,
        Pace::Wide => 100,
    };
    let sudoc = Sudoc::new(Clock::system());
    catalogue(&sudoc, 0..lines);
    let remote = stack.remote(sudoc.router(), |_| LATENCY)?;
    configure(&mut stack, &remote.url(""));
    stack.set(&[("SUDOC_CONNECTIONS", &connections.to_string())]);
    let (settings, aws) = stack.backends().await;
    let provider = Provider {
        code: PROVIDER.into(),
        id: PROVIDER_ID,
        name: PROVIDER_NAME.into(),
    };
    Store::new(&settings, &aws)?.set_provider(&provider).await?;
    let list = file(0..lines);
    let size = list.len();
    let tag = stack.sink.put_object("uploads", FILE, list.into());

    let mut intake = stack.start("kbart-intake").await?;
    intake
        .invoke(events::s3_put(
            "uploads",
            FILE,
            size,
            &tag,
            Timestamp::now(),
        ))
        .await?;
    let mut matcher = stack.start("kbart-matcher").await?;
    stack.pump("lines", &mut matcher, BATCH).await?;
    let mut publisher = stack.start("kbart-publisher").await?;
    publisher.invoke(json!({})).await?;

    let notices = stack.sink.notices();
    let mut consumer = Consumer::default();
    ensure!(
        matches!(&notices[..], [only] if only.contains("state: published")),
        "the file ended with {notices:?}"
    );
    consumer.take("WithPpn", stack.sink.payloads("WithPpn")?)?;
    let ppns = consumer
        .of("WithPpn", FILE)
        .into_iter()
        .map(|line| line["BEST_PPN"].as_str().map(str::to_owned));
    ensure!(
        ppns.eq((0..lines).map(electronic_ppn)),
        "not every line was published with its PPN"
    );
    ensure!(
        remote.most_in_hand() <= connections,
        "Sudoc had {} requests at once",
        remote.most_in_hand()
    );
    stack.finish(vec![intake.usage()?, matcher.usage()?, publisher.usage()?])
}
