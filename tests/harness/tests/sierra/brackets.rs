//! A function URL refuses raw square brackets, which range filters are written with.

use std::fs;

use serde_json::Value;
use shelfstream_delivery::Backends;
use shelfstream_delivery::http::Request;
use shelfstream_harness::events::reaches_function;
use shelfstream_harness::root;
use shelfstream_standins::sierra::Kind::Bib;
use shelfstream_standins::{Seen, Wire};

use crate::fixture::*;

#[tokio::test(start_paused = true)]
async fn our_own_clients_encode_them() {
    let fixture = Fixture::new(&[]);
    let raw = Request::get("http://catalog/api/v0.1/bibs?id=[1,]".parse().unwrap());
    assert_eq!(
        fixture
            .world
            .aws
            .transport()
            .exchange(&raw)
            .await
            .unwrap()
            .status,
        400
    );

    fixture.create(Bib, 1..=3);
    fixture.cycle().await;
    let wire = Wire::new(fixture.world.clock.clone());
    fixture
        .world
        .aws
        .network
        .plug("catalog", wire.wrap(fixture.catalog.url()));
    let operations = fixture.operations();
    let invocation = fixture.world.invocation();
    let mut place = None;
    operations.trace(&invocation, "bibs/1").await.unwrap();
    while let Some(next) = operations
        .verify(&invocation, place.take(), false)
        .await
        .unwrap()
        .next
    {
        place = Some(next);
    }
    let requests = wire.requests();
    let is_range = |seen: &Seen| seen.param("id").is_some_and(|id| id.starts_with('['));
    assert!(requests.iter().any(is_range) && requests.iter().all(|seen| seen.status != Some(400)));
}

#[test]
fn the_sample_events_encode_them() {
    let folders = fs::read_dir(root().join("events"))
        .unwrap()
        .flat_map(|folder| fs::read_dir(folder.unwrap().path()));
    let events = folders
        .flatten()
        .map(|file| fs::read(file.unwrap().path()).unwrap());
    let events: Vec<Value> = events
        .map(|bytes| serde_json::from_slice(&bytes).unwrap())
        .collect();
    let queries: Vec<&str> = events
        .iter()
        .filter_map(|event| event["rawQueryString"].as_str())
        .collect();
    assert!(queries.iter().any(|query| query.contains("%5B")));
    assert!(
        queries.iter().all(|query| reaches_function(query)),
        "{queries:?}"
    );
}
