//! One batch of renewals: submitted, worked through, and its results read.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use shelfstream_harness::renewals::{DESK_USER, TENANT, entry, library, secret, verdict};
use shelfstream_renewals::job::PATH;
use shelfstream_standins::Clock;

use super::{Pace, Pass};
use crate::process::request_event;
use crate::remote::LATENCY;
use crate::stack::Stack;

const RENEWAL: &str = "/circulation/renew-by-id";
const RENEWAL_TIME: Duration = Duration::from_millis(200);

pub fn configure(stack: &mut Stack, url: &str) {
    stack
        .sink
        .set_secret(&format!("renewals/{TENANT}"), secret());
    stack.set(&[
        ("FOLIO_URL", url),
        ("FOLIO_TENANTS", TENANT),
        ("FOLIO_SECRET_PREFIX", "renewals/"),
    ]);
}

fn slow_renewals(path: &str) -> Duration {
    if path == RENEWAL {
        RENEWAL_TIME
    } else {
        LATENCY
    }
}

pub async fn pass(mut stack: Stack, loans: usize, pace: Pace) -> Result<Pass> {
    // The baseline keeps its groups of 50. Groups of one would add two reads to each renewal, and flatter the figure.
    let (concurrency, group, latency): (usize, _, fn(&str) -> Duration) = match pace {
        Pace::Usual => (4, "50", slow_renewals),
        Pace::OneByOne => (1, "50", slow_renewals),
        Pace::Wide => (32, "250", |_| LATENCY),
    };
    let folio = library(Clock::system());
    (0..loans).for_each(|n| folio.lend(n, n));
    // Within the latency, so that the stand-in sees which renewals overlap.
    folio.set_renewal_time(latency(RENEWAL) / 2);
    let remote = stack.remote(folio.router(), latency)?;
    configure(&mut stack, &remote.url(""));
    stack.set(&[
        ("CONCURRENCY", &concurrency.to_string()),
        ("GROUP_SIZE", group),
    ]);
    let mut api = stack.start("renewals-api").await?;
    let token = folio.token(DESK_USER);
    let mut call = async |method, target: &str, body: String| -> Result<Value> {
        let headers = [("x-okapi-tenant", TENANT), ("x-okapi-token", &token)];
        let reply = api
            .invoke(request_event(method, target, &headers, &body))
            .await?;
        ensure!(
            reply["statusCode"] == 200 || reply["statusCode"] == 202,
            "{method} {target} gave {reply}"
        );
        Ok(serde_json::from_str(
            reply["body"].as_str().unwrap_or_default(),
        )?)
    };

    let entries: Value = (0..loans).map(|n| entry(&folio, n)).collect();
    let job = call("POST", PATH, json!({"renewals": entries}).to_string()).await?;
    let mut worker = stack.start("renewals-worker").await?;
    worker.invoke(json!({})).await?;
    let url = job["url"].as_str().context("the job has no address")?;
    let mut pages = Vec::new();
    let mut offset = Some(0);
    while let Some(next) = offset {
        let page = call(
            "GET",
            &format!("{url}/results?offset={next}"),
            String::new(),
        )
        .await?;
        offset = pages.push_mut(page)["nextOffset"].as_u64();
    }

    let verdict = verdict(&folio, 0..loans, &pages);
    ensure!(
        verdict.is_clean() && (0..loans).all(|n| folio.loan(n).saves.len() == 1),
        "{verdict}"
    );
    ensure!(
        folio.peaks().0 <= concurrency,
        "FOLIO had {} renewals at once",
        folio.peaks().0
    );
    stack.finish(vec![api.usage()?, worker.usage()?])
}
