//! What the binaries do without any AWS.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use shelfstream_harness::{binary, corpus, root};

struct Ended {
    succeeded: bool,
    output: String,
    errors: String,
}

fn run(program: &str, arguments: &[&str], variables: &[(&str, &str)], input: &str) -> Ended {
    let mut command = Command::new(binary(program));
    command
        .args(arguments)
        .env_clear()
        .env("HOME", root().join(".local"))
        .env("AWS_EC2_METADATA_DISABLED", "true");
    command
        .envs(variables.iter().copied())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().expect("the binary is built");
    // A command that refuses its arguments does not read.
    let _ = child
        .stdin
        .take()
        .expect("it is piped")
        .write_all(input.as_bytes());
    let output = child.wait_with_output().expect("it ends");
    let text = |bytes| String::from_utf8(bytes).expect("it writes UTF-8");
    Ended {
        succeeded: output.status.success(),
        output: text(output.stdout),
        errors: text(output.stderr),
    }
}

#[test]
fn a_function_with_a_bad_setting_does_not_start_and_says_which() {
    let retriever = ("HANDLER", "sierra-bib-retriever");
    for (variables, words) in [
        (&[][..], "setting AWS_LAMBDA_FUNCTION_NAME: is not set"),
        (
            &[("AWS_LAMBDA_FUNCTION_NAME", "mine")],
            "setting HANDLER: \"mine\" is no handler",
        ),
        (
            &[("AWS_LAMBDA_FUNCTION_NAME", "mine"), retriever],
            "setting RESOURCE: is not set",
        ),
        (
            &[retriever, ("RESOURCE", "bibs"), ("IDS_PER_CALL", "251")],
            "setting IDS_PER_CALL: \"251\"",
        ),
    ] {
        let Ended {
            succeeded,
            output: log,
            ..
        } = run("shelfstream-lambda", &[], variables, "");
        let line: Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
        assert!(
            !succeeded
                && line["level"] == "ERROR"
                && line["error"].as_str().unwrap().starts_with(words),
            "{log}"
        );
    }
}

#[test]
fn transform_needs_no_aws() {
    let chunk = json!({"chunkId": "c", "records": [{"uuid": "u", "name": "Tides"}]}).to_string();
    let Ended {
        succeeded, output, ..
    } = run(
        "shelfstream",
        &["pushkb", "transform", "GOKb_TIPP_to_PCI_V1", "-"],
        &[],
        &chunk,
    );
    let output: Value = serde_json::from_str(&output).unwrap();
    assert!(succeeded && output["chunkId"] == "c" && output["records"][0]["title"] == "Tides");
}

#[test]
fn a_completion_script_knows_the_commands_and_the_pipelines() {
    let Ended {
        succeeded,
        output: script,
        ..
    } = run("shelfstream", &["completions", "bash"], &[], "");
    assert!(
        succeeded
            && ["complete -F", "backfill", "--repair", "dbsync"]
                .iter()
                .all(|word| script.contains(word))
    );
}

#[test]
fn mistakes_are_named_before_anything_is_called() {
    let sample = root()
        .join("events/sierra-poller/updates.json")
        .display()
        .to_string();
    for (arguments, input, words) in [
        (
            &["pushkb", "transform", "GOKb_TIPP_to_PCI_V1", "-"][..],
            "{\n\"records\": [,]}",
            "line 2 column 13",
        ),
        (
            &["pushkb", "transform", "GOKb_TIPP_to_PCI_V1", "-"],
            "{}",
            "no list of `records`",
        ),
        (
            &["pushkb", "transform", "V9", "-"],
            "[]",
            "neither a file nor one of GOKb_Package_to_Pkg_V1",
        ),
        (
            &["pushkb", "apply", "-"],
            "sources:\n  gokbsources:\n    - {name: A, gokb: B, type: TIPP}\n",
            "line 3: \"B\" is not a name in gokbs",
        ),
        (
            &["dbsync", "apply", "-"],
            "models:\n- name: a\n  bnid: {}\n",
            "line 3",
        ),
        (&["dbsync", "reindex", "/a/../b"], "", "a path must not"),
        (
            &["dbsync", "status", "--action", "gone"],
            "",
            "must be updated",
        ),
        (&["replay", "sierra-poller", "-"], "{", "is not JSON"),
        (&["replay", "poller", &sample], "", "sierra-poller"),
        (
            &["replay", "sierra-poller", "-", "--region", "us-east-1"],
            "{}",
            "AWS_ENDPOINT_URL is not set",
        ),
    ] {
        let Ended {
            succeeded, errors, ..
        } = run("shelfstream", arguments, &[], input);
        assert!(
            !succeeded && errors.contains(words),
            "{arguments:?}: {errors}"
        );
    }
}

#[test]
#[ignore = "needs SHELFSTREAM_CORPUS"]
fn corpus_the_package_transform_equals_its_expected_file() {
    let input = corpus::path("pushkb/gokb_packages.input.json")
        .display()
        .to_string();
    let Ended { output, .. } = run(
        "shelfstream",
        &["pushkb", "transform", "GOKb_Package_to_Pkg_V1", &input],
        &[],
        "",
    );
    assert_eq!(
        serde_json::from_str::<Value>(&output).unwrap()["records"],
        corpus::json("pushkb/gokb_packages.expected_pkg.json")
    );
}
