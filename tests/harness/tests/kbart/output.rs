//! What is published and reported.

use axum::extract::Path;
use axum::routing::post;
use axum::{Json, Router};
use serde_json::{Value, json};
use shelfstream_harness::corpus;
use shelfstream_harness::fixtures::kbart::{FILE, Fixture};
use shelfstream_harness::kbart::{TIED, file};
use shelfstream_kbart::publisher::avro::{connect_schema, imprime_schema};

#[track_caller]
fn assert_has(line: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(line.get(name), Some(value), "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_forced_file_is_routed_and_reported() {
    let fixture = Fixture::new(&[]).await;
    let name = "DEMO_GLOBAL_ALL_2024-01-01_FORCE.tsv";
    let text = file([7, 9, 8, TIED, 4, 18])
        .replace("https://books.example/4", "books.example/4")
        .replace("Traité des essais 9\t", "=1+1\t");
    fixture.load(name, text.clone()).await;

    let published = fixture.published();
    let lines = published.of("WithPpn", name);
    assert_eq!(
        lines
            .iter()
            .map(|line| line["BEST_PPN"].clone())
            .collect::<Value>(),
        json!(["100000007", null, null, "", null, null])
    );
    assert_has(
        lines[0],
        json!({
            "key": format!("{name};0"), "TOTAL_LINES": 6, "NUM_FIRST_VOL_ONLINE": "12-13", "DATE_LAST_ISSUE_ONLINE": "2019-01-01",
            "DATE_MONOGRAPH_PUBLISHED_ONLIN": null, "NOTES": "", "PROVIDER_PACKAGE_PACKAGE": "GLOBAL_ALL",
            "PROVIDER_PACKAGE_DATE_P": 19_723, "PROVIDER_PACKAGE_IDT_PROVIDER": 7, "ID_PROVIDER_PACKAGE": 1,
        }),
    );
    assert_has(
        published.of("FromNothing", name)[0],
        json!({"key": format!("{name};0"), "CURRENT_LINE": 1, "TOTAL_LINES": 1, "PUBLICATION_TITLE": "=1+1"}),
    );
    assert_has(
        published.of("FromPrint", name)[1],
        json!({
            "key": format!("{name};0"), "currentLine": 1, "totalLines": 2, "ppn": "200000018", "monographVolume": null, "dateFirstIssueOnline": "",
        }),
    );

    let log = "TOTAL LINES : 6\nLINES OK : 5\nLINES WITH INPUT DATA ERRORS : 1\nLINES WITH ERRORS IN BESTPPN SEARCH : 0\nFORCE_OPTION : true\n";
    assert_eq!(fixture.report(".log").unwrap(), log);
    let ends = ["\tbestppn", "\t100000007"]
        .into_iter()
        .chain(std::iter::repeat("\t"));
    assert_eq!(
        fixture.report(".tsv").unwrap(),
        text.lines()
            .zip(ends)
            .map(|(row, end)| format!("{row}{end}\n"))
            .collect::<String>()
    );
    let report = fixture.report(".csv").unwrap();
    let rows: Vec<&str> = report.lines().collect();
    assert!(
        rows[0].ends_with(",access_type,bestPpn,errorType") && rows[2].starts_with("\"'=1+1\",")
    );
    assert!(rows[3].ends_with(",\"\",\"Ppn imprimé trouvé : 200000008\""));
    let errors = fixture.report(".bad").unwrap();
    assert!(
        errors.lines().count() == 3
            && errors.contains("\n5\tPlusieurs")
            && errors.contains("\n6\tUne url"),
        "{errors}"
    );
    assert_eq!(
        fixture.world.aws.notices("notices")[0].subject(),
        format!("[KBART2BACON : Rapport BestPPN]  {name}")
    );
}

#[tokio::test(start_paused = true)]
async fn an_input_error_does_not_block_and_keeps_its_line() {
    let fixture = Fixture::new(&[]).await;
    fixture
        .load(FILE, file([1, 4]).replace("https://books.example/4", ""))
        .await;
    assert_has(
        fixture.published().of("WithPpn", FILE)[1],
        json!({"TOTAL_LINES": 2, "BEST_PPN": null}),
    );
    assert_eq!(fixture.published().lines.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_bypassed_file_is_not_scored_and_large_reports_are_written_in_parts() {
    let fixture = Fixture::new(&[]).await;
    let name = FILE.replace(".tsv", "_BYPASS.tsv");
    let text = file(0..90).replace("Presses des essais", &"x".repeat(60_000));
    fixture.load(&name, text.clone()).await;
    assert!(fixture.sudoc.wire().requests().is_empty());
    assert_eq!(
        ["Bypass", "WithPpn"].map(|stream| fixture.world.aws.entries(stream).len()),
        [90, 0]
    );
    assert!(
        fixture
            .report(".tsv")
            .unwrap()
            .replace("\tbestppn", "")
            .replace("\t\n", "\n")
            == text
    );
    assert_eq!(
        fixture
            .world
            .aws
            .take_calls()
            .iter()
            .filter(|call| call.action == "UploadPart")
            .count(),
        4
    );
}

#[tokio::test(start_paused = true)]
async fn nothing_is_published_until_the_registry_gives_the_schema_ids() {
    let fixture = Fixture::new(&[("SCHEMA_REGISTRY_URL", "http://registry")]).await;
    fixture.upload(FILE, file([8])).await;
    fixture.deliver(&fixture.lines()).await.unwrap();
    fixture.publisher.tick().await.unwrap_err();
    assert!(fixture.published().lines.is_empty());
    let look_up = post(async |Path(subject): Path<String>, body: String| {
        let schema: Value = serde_json::from_str(
            serde_json::from_str::<Value>(&body).unwrap()["schema"]
                .as_str()
                .unwrap(),
        )
        .unwrap();
        Json(match (&*subject, schema["name"].as_str().unwrap()) {
            ("bacon.kbart.withppn.toload-value", "LigneKbartConnect") => json!({"id": 258}),
            ("bacon.kbart.sudoc.imprime.tocreate-value", "LigneKbartImprime") => json!({"id": 9}),
            other => panic!("{other:?}"),
        })
    });
    fixture.world.aws.network.plug(
        "registry",
        Router::new().route("/subjects/{subject}", look_up),
    );
    fixture.publisher.tick().await.unwrap();
    let frame = |stream| fixture.world.aws.entries(stream)[0].data()[..5].to_vec();
    assert_eq!(
        [frame("WithPpn"), frame("FromPrint")],
        [[0, 0, 0, 1, 2], [0, 0, 0, 0, 9]]
    );
}

#[test]
#[ignore = "needs SHELFSTREAM_CORPUS"]
fn corpus_schemas_are_ours() {
    assert_eq!(
        connect_schema(),
        corpus::json("best-ppn/ligne_kbart_convergence.avsc")
    );
    assert_eq!(
        imprime_schema(),
        corpus::json("best-ppn/ligne_kbart_imprime.avsc")
    );
}
