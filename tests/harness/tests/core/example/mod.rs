//! The example in `docs/adding-a-pipeline.md`.

mod function;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use axum::http::StatusCode;
use axum::{Json, Router};
use serde_json::json;
use shelfstream_harness::world::World;
use shelfstream_harness::{events, root};

#[test]
fn the_page_has_the_example_and_names_at_most_ten_files_that_exist() {
    let page = std::fs::read_to_string(root().join("docs/adding-a-pipeline.md")).unwrap();
    assert!(page.contains(include_str!("function.rs")));
    let edits = page
        .split("\n## ")
        .find(|section| section.starts_with("Files to edit"))
        .unwrap();
    let files: Vec<&str> = edits
        .lines()
        .filter_map(|row| row.strip_prefix("| `")?.split('`').next())
        .collect();
    assert!((1..=10).contains(&files.len()), "{files:?}");
    for file in files {
        assert!(root().join(file).is_file(), "{file}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_example_parks_a_bad_note_and_delivers_the_rest() {
    let world = World::new(1);
    let stored = Arc::new(Mutex::new(BTreeSet::new()));
    let archive = stored.clone();
    let store = async move |body: String| {
        if body.contains("bad") {
            return Err(StatusCode::BAD_GATEWAY);
        }
        archive
            .lock()
            .unwrap()
            .extend(body.lines().map(String::from));
        Ok(Json(json!({})))
    };
    world
        .aws
        .network
        .plug("archive.invalid", Router::new().fallback(store));
    let poster = world.deploy(
        function::start,
        "notes",
        &[("ARCHIVE_URL", "http://archive.invalid/")],
    );

    let reply = poster
        .invoke(events::kinesis(0, ["a", "b", "bad", "c"]))
        .await
        .unwrap();
    assert_eq!(events::acknowledged(&reply, 0, 4), 4);
    assert_eq!(
        Vec::from_iter(stored.lock().unwrap().iter()),
        ["a", "b", "c"]
    );
    let parked = world.parked("notes").await;
    assert_eq!(
        Vec::from_iter(parked.iter().map(|(_, payload)| payload)),
        [b"bad"]
    );
}
