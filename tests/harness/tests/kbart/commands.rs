//! `shelfstream kbart check` and `match`, as a user runs them.

use futures::future::join_all;
use serde_json::{Value, json};
use shelfstream_harness::binary;
use shelfstream_harness::kbart::{TIED, catalogue, file};
use shelfstream_kbart::line::Column;
use shelfstream_standins::sudoc::Sudoc;
use shelfstream_standins::{Clock, serve};

use crate::cases::{cases, scripted};

/// Runs a command on a file, and gives its exit code and output.
async fn kbart(command: &str, name: &str, text: &str, options: &[&str]) -> (i32, String) {
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    std::fs::write(&path, text).unwrap();
    let mut process = tokio::process::Command::new(binary("shelfstream"));
    let output = process
        .args(["kbart", command])
        .arg(&path)
        .args(options)
        .env_clear()
        .output()
        .await
        .unwrap();
    std::fs::remove_file(path).unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
    )
}

#[tokio::test]
async fn check_minds_the_name_only_when_strict() {
    let (code, output) = kbart("check", "my titles.txt", &file(6..8), &["--json"]).await;
    let found: Value = serde_json::from_str(&output).unwrap();
    assert_eq!(
        (code, &found["accepted"], &found["problems"]),
        (0, &json!(true), &json!([]))
    );
    assert_eq!(found["rows"][1]["date_last_issue_online"], "2019-01-01");
    let (code, output) = kbart(
        "check",
        "my titles.txt",
        &file(6..8),
        &["--json", "--strict"],
    )
    .await;
    let message = "Format du fichier incorrect. Le nom du fichier my titles.txt n'est pas correct";
    let refused =
        json!({"accepted": false, "rows": [], "problems": [{"line": null, "message": message}]});
    assert_eq!(
        (code, serde_json::from_str::<Value>(&output).unwrap()),
        (1, refused)
    );
}

#[tokio::test]
async fn match_prints_the_file_and_fails_if_it_is_blocked() {
    let sudoc = Sudoc::new(Clock::system());
    catalogue(&sudoc, [1, TIED]);
    let server = serve(sudoc.router()).await;
    let urls = [
        "--sudoc-url",
        &format!("{}/services", server.url()),
        "--records-url",
        &server.url(),
    ];
    for (name, expected) in [
        ("DEMO_A_B_2026-01-01.txt", 1),
        ("DEMO_A_B_2026-01-01_FORCE.txt", 0),
    ] {
        let (code, output) = kbart("match", name, &file([TIED, 1]), &urls).await;
        let ppns: Vec<_> = output
            .lines()
            .map(|row| row.rsplit('\t').next().unwrap())
            .collect();
        assert_eq!((code, ppns), (expected, vec!["bestppn", "", "100000001"]));
    }
}

#[tokio::test]
async fn match_gives_the_values_of_every_case() {
    let run = async |case: Value| {
        let server = serve(scripted(&case).0).await;
        let row = Column::NAMES.map(|name| case["line"][name].as_str().unwrap_or_default());
        let url = server.url();
        let mut options = vec![
            "--json",
            "--sudoc-url",
            &url,
            "--records-url",
            &url,
            "--provider",
            case["provider"].as_str().unwrap(),
        ];
        options.extend(
            case["provider_display_name"]
                .as_str()
                .into_iter()
                .flat_map(|name| ["--provider-name", name]),
        );
        options.extend((case["force"] == true).then_some("--force"));
        let id = case["id"].as_str().unwrap();
        let expected = &case["expected"];
        let (code, output) = kbart("match", id, &(file(0..0) + &row.join("\t")), &options).await;
        let line = &serde_json::from_str::<Value>(&output).unwrap()["lines"][0];
        let told = |of: &Value| {
            json!([
                of["ppn"],
                of["destination"],
                of["note"],
                of["error"]["class"]
            ])
        };
        assert_eq!(
            (told(line), code),
            (
                told(expected),
                i32::from(expected["error"]["class"] == "search")
            ),
            "{id}"
        );
        assert!(
            expected["error"]
                .get("message")
                .is_none_or(|message| *message == line["error"]["message"]),
            "{id}"
        );
    };
    for batch in cases().chunks(8) {
        join_all(batch.iter().cloned().map(&run)).await;
    }
}
