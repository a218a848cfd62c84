//! The decision cases of `cases.json`.

use std::sync::{Arc, Mutex};

use axum::Router;
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_harness::world::World;
use shelfstream_kbart::choose::{FileContext, choose};
use shelfstream_kbart::line::{Column, Line};
use shelfstream_kbart::sudoc::{Effort, Sudoc};
use shelfstream_standins::{Clock, Fault, Wire};

pub fn cases() -> Vec<Value> {
    let mut file: Value = serde_json::from_str(include_str!("cases.json")).unwrap();
    serde_json::from_value(file["cases"].take()).unwrap()
}

/// A Sudoc that answers as the case says, and the service calls that it gets.
pub fn scripted(case: &Value) -> (Router, Arc<Mutex<Vec<Value>>>) {
    let wire = Wire::new(Clock::system());
    let calls = Arc::new(Mutex::new(Vec::new()));
    let case = case.clone();
    let log = calls.clone();
    wire.intercept(move |seen| {
        let path = &seen.path[1..];
        if let Some(ppn) = path.strip_suffix(".xml") {
            return Some(case["records"][ppn].as_str().map_or(Fault::status(404), |xml| Fault::html(200, xml)));
        }
        let (service, rest) = path.split_at(path.find('/').unwrap_or(path.len()));
        log.lock().unwrap().push(match service {
            "doi2ppn" => json!({"service": service, "query": seen.query.iter().cloned().collect::<Value>()}),
            "dat2ppn" => json!({"service": service, "body": serde_json::from_slice::<Value>(&seen.body).unwrap()}),
            _ => json!({"service": service, "path": rest}),
        });
        let status = case["sudoc"][service]["status"].as_u64()? as u16;
        let body = &case["sudoc"][service]["body"];
        Some(body.as_str().map_or_else(|| Fault::json(status, body.clone()), |text| Fault::html(status, text)))
    });
    (
        wire.wrap(Router::new().fallback(async || "not scripted")),
        calls,
    )
}

#[tokio::test(start_paused = true)]
async fn every_case_gives_its_calls_scores_and_decision() {
    assert_eq!(cases().len(), 39);
    for case in cases() {
        let world = World::new(1);
        let (router, calls) = scripted(&case);
        world.aws.network.plug("sudoc", router);
        let base = || "http://sudoc".parse().unwrap();
        let sudoc = Sudoc::new(world.aws.transport(), base(), base(), 1, Effort::Steady);
        let cell = |name| {
            case["line"]
                .get(name)
                .map_or(Some(""), Value::as_str)
                .map(Into::into)
        };
        let line = Line {
            cells: Column::NAMES.map(cell),
            ..Line::default()
        };
        let provider = case["provider"].as_str().unwrap();
        let provider_name = case["provider_display_name"].as_str();
        let context = FileContext {
            scope: "",
            provider,
            provider_name,
            forced: case["force"] == true,
        };
        let found = choose(&world.invocation(), &sudoc, context, &line).await;

        let mut calls = calls.lock().unwrap().clone();
        if found.outage.is_some() {
            calls.dedup();
        }
        let mut actual = json!(found.outcome);
        actual["calls"] = calls.into();
        actual["support"] = found.outcome.support().into();
        actual["scores"] = json!(found.scores);
        actual["print_ppns"] = json!(found.print);
        let expected = &case["expected"];
        assert_eq!(
            actual["error"].is_null(),
            expected["error"].is_null(),
            "{}: {actual}",
            case["id"]
        );
        for (name, value) in expected
            .as_object()
            .unwrap()
            .iter()
            .filter(|(name, _)| !matches!(&***name, "error" | "upstream_main_gives"))
        {
            assert_eq!(&actual[name], value, "{} {name}", case["id"]);
        }
        for (name, value) in expected["error"].as_object().into_iter().flatten() {
            assert_eq!(&actual["error"][name], value, "{} {name}", case["id"]);
        }
    }
}
