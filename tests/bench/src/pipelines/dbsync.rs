//! The events of new items, through intake and the worker, into the indexes of the example's models.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use axum::body::{Body, to_bytes};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use shelfstream_dbsync::models::Registry;
use shelfstream_delivery::{Invocation, SystemClock};
use shelfstream_harness::events;
use shelfstream_harness::repository::{self, Documents, PAGES, item};
use shelfstream_standins::Clock;
use shelfstream_standins::fedora::{Fedora, ROOT_PATH, Resource, TOKEN_PATH};
use shelfstream_standins::search::{self, Search};
use tower::ServiceExt;

use super::{Pace, Pass};
use crate::remote::LATENCY;
use crate::stack::{Stack, adjustable_clock};

const MODELS: &str = include_str!("../../../../examples/dbsync.yaml");
/// As in the template, for the broker and for the stream.
const BATCH: usize = 500;
const EVENTS_A_DOCUMENT: usize = 10;

pub fn configure(stack: &mut Stack, [fedora, gateway, search]: [&str; 3]) {
    repository::secrets()
        .into_iter()
        .for_each(|(name, value)| stack.sink.set_secret(name, value));
    stack.set(&[
        ("PATH_STREAM", "paths"),
        ("FEDORA_URL", &format!("{fedora}{ROOT_PATH}")),
        ("FEDORA_SECRET", "shelfstream/fedora"),
        ("GATEWAY_URL", &format!("{gateway}{ROOT_PATH}")),
        ("GATEWAY_TOKEN_URL", &format!("{gateway}{TOKEN_PATH}")),
        ("GATEWAY_SECRET", "shelfstream/fedora-gateway"),
        ("SEARCH_URL", search),
        ("SEARCH_AUTH", "basic"),
        ("SEARCH_SECRET", "shelfstream/search"),
    ]);
}

/// Ten events for one document, at seven paths: an item and four pages are created, two of those are binaries and get
/// descriptions, and the item is edited.
fn deposit(fedora: &Fedora, n: usize) {
    fedora.put(
        &item(n),
        Resource {
            archival_group: true,
            ..Resource::named("Untitled")
        },
    );
    for page in 0..PAGES {
        let path = format!("{}/{page}", item(n));
        let binary = page % 2 == 0;
        fedora.put(
            &path,
            Resource {
                binary,
                ..Resource::named("Page")
            },
        );
        if binary {
            fedora.edit(&path, |scan| scan.name = format!("Scan {page} of item {n}"));
        }
    }
    fedora.edit(&item(n), |item| item.name = format!("Item {n}"));
}

pub async fn pass(mut stack: Stack, count: usize, pace: Pace) -> Result<Pass> {
    let (batch, in_flight) = match pace {
        Pace::Usual => (BATCH, "16"),
        Pace::OneByOne => (1, "1"),
        Pace::Wide => (BATCH, "64"),
    };
    let (search_clock, adjust) = adjustable_clock();
    let fedora = Fedora::new(Clock::system());
    let index = Search::new(search_clock);
    let documents = count / EVENTS_A_DOCUMENT;
    (0..documents).for_each(|n| deposit(&fedora, n));
    let changes = fedora.take_events();
    ensure!(
        changes.len() == count,
        "Fedora sent {} events",
        changes.len()
    );
    let mut serve = |router| {
        stack
            .remote(router, |_| LATENCY)
            .map(|remote| remote.url(""))
    };
    let urls = [
        serve(fedora.router())?,
        serve(fedora.gateway_router())?,
        serve(index.router())?,
    ];
    configure(&mut stack, urls.each_ref().map(String::as_str));
    stack.set(&[("CALLS_IN_FLIGHT", in_flight)]);
    let (settings, aws) = stack.backends().await;
    Registry::new(&settings, &aws)?
        .apply(
            &Invocation::lasting(Arc::new(SystemClock), Duration::from_secs(60)),
            MODELS,
        )
        .await?;

    let mut intake = stack.start("dbsync-intake").await?;
    for changes in changes.chunks(batch) {
        intake
            .invoke(events::active_mq(changes.iter().map(Value::to_string)))
            .await?;
    }
    let mut worker = stack.start("dbsync-worker").await?;
    stack.pump("paths", &mut worker, batch).await?;

    // Searches lag a second behind writes.
    adjust(2);
    let verdict = repository::verdict(&fedora, &indexed(&index, count).await?);
    ensure!(
        verdict.is_clean() && verdict.delivered == documents,
        "{verdict}"
    );
    stack.finish(vec![intake.usage()?, worker.usage()?])
}

async fn indexed(index: &Search, most: usize) -> Result<Documents> {
    let account = BASE64_STANDARD.encode(format!("{}:{}", search::USERNAME, search::PASSWORD));
    let request = http::Request::post("/item-read/_search")
        .header("authorization", format!("Basic {account}"));
    let everything = json!({"size": most, "query": {"match_all": {}}}).to_string();
    let Ok(response) = index
        .router()
        .oneshot(request.body(Body::from(everything))?)
        .await;
    Ok(repository::found(
        "item",
        &serde_json::from_slice(&to_bytes(response.into_body(), usize::MAX).await?)?,
    ))
}
