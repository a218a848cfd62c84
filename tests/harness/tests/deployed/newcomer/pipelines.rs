//! The other four pipelines, added one by one to a stack that the environment does not name.

use std::fs;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use shelfstream_harness::remotes::{FOLIO_PASSWORD, Remotes};
use shelfstream_harness::renewals::{DESK_USER, SERVICE_USER, TENANT};
use shelfstream_harness::repository;
use shelfstream_harness::stack::{one_at_a_time, until};
use shelfstream_standins::folio::circulation;
use shelfstream_standins::{fedora, search};

use super::{Checkout, write_script};

const ELSEWHERE: &str = "--stack trial --region eu-west-1";

/// The one use that the printed commands make of the AWS CLI, which the tests do not install.
const AWS: &str = r#"exec .tools/sam/bin/python -c '
import boto3, os, sys
_, _, region, _, _, file, to = sys.argv
boto3.client("s3", region_name=region).upload_file(file, to.split("/")[2], os.path.basename(file))
' "$@""#;

fn commands(report: &Value) -> Vec<&str> {
    report["next"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(|step| step["command"].as_str())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_commands_that_init_prints_deliver_a_first_record_in_each_pipeline() -> Result<()> {
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    let checkout = Checkout::new("init-pipelines").await?;
    write_script(&checkout.emulator.folder.join("tmp/bin/aws"), AWS)?;
    remotes.stock();
    let systems = remotes.dbsync().await?;
    repository::ingest(&systems.fedora, 1, 0);
    let [fedora_url, gateway, token, search_url] =
        [0, 1, 2, 3].map(|index| &systems.parameters[index].1);
    let gokb = remotes.gokb_url();
    let folio = remotes.folio_url();
    let sudoc = remotes.sudoc_url();
    let loans = remotes.circulation_url();
    let secrets = [
        ("FOLIO_PASSWORD", FOLIO_PASSWORD),
        ("FOLIO_PASSWORD_EAST", circulation::PASSWORD),
        ("FEDORA_PASSWORD", fedora::PASSWORD),
        ("GATEWAY_CLIENT_SECRET", fedora::PASSWORD),
        ("GATEWAY_PASSWORD", fedora::PASSWORD),
        ("SEARCH_PASSWORD", search::PASSWORD),
    ];
    let user = fedora::USERNAME;
    let client = fedora::CLIENT_ID;
    let searcher = search::USERNAME;
    let kbart = format!("kbart --sudoc-url {sudoc}/services --records-url {sudoc}");
    let mut reports = Vec::new();
    for arguments in [
        format!(
            "pushkb {ELSEWHERE} --gokb-url {gokb} --folio-url {folio} --tenant north --folio-user pusher"
        ),
        kbart.clone(),
        format!("renewals --folio-url {loans} --tenants {TENANT} --folio-user {SERVICE_USER}"),
        format!(
            "dbsync --fedora-url {fedora_url} --fedora-user {user} --gateway-url {gateway} --gateway-token-url {token} \
             --gateway-client {client} --gateway-user {user} --search-url {search_url} --search-user {searcher}"
        ),
    ] {
        reports.push(checkout.init(&arguments, &secrets).await?);
    }
    assert!(
        reports
            .iter()
            .all(|report| report["checks"][0].is_object() && commands(report)[0] == "make deploy")
    );
    assert_eq!(
        reports[3]["pipelines"],
        json!(["pushkb", "kbart", "dbsync", "renewals"])
    );
    assert_eq!(
        reports[2]["secrets"],
        json!({"trial/renewals/east": "created"})
    );
    let files = checkout.config() + &fs::read_to_string(checkout.folder.join("pushkb-trial.yaml"))?;
    assert!(secrets.iter().all(|(_, secret)| !files.contains(secret)));

    checkout.run("make package; sam deploy", &[]).await?;
    fs::copy(
        checkout.folder.join("examples/renewals.csv"),
        checkout.folder.join("LIST.csv"),
    )?;
    let desk = [
        ("FOLIO_USERNAME", DESK_USER),
        ("FOLIO_PASSWORD", circulation::PASSWORD),
    ];
    for report in &reports {
        checkout
            .run(&commands(report)[1..].join("\n"), &desk)
            .await?;
    }
    assert_eq!(remotes.circulation.loan(1).saves.len(), 1);
    until("the packages reach FOLIO", async || {
        Ok(remotes.folio.packages("north").len() == 5)
    })
    .await?;
    until("the item is indexed", async || {
        Ok(systems.verdict().await.is_ok_and(|found| found.is_clean()))
    })
    .await?;
    let trace = commands(&reports[1]).pop().context("there are steps")?;
    let follow = format!("built-shelfstream {ELSEWHERE} trigger kbart; {trace}");
    until("the file is published", async || {
        Ok(checkout
            .run(&follow, &[])
            .await?
            .output
            .contains("published. lines: "))
    })
    .await?;

    // The stack gets a week's retention and a stream. No later init, and no other stack's file, may take them away.
    let cheap = checkout.config();
    checkout.init("kbart --streams with-ppn", &[]).await?;
    let rich = checkout
        .config()
        .replace("StreamRetentionDays=1", "StreamRetentionDays=7");
    fs::write(
        checkout.folder.join("samconfig.toml"),
        rich.replace("\"trial\"", "\"unused\""),
    )?;
    checkout.run("make deploy STACK=trial", &[]).await?;
    fs::write(
        checkout.folder.join("samconfig.toml"),
        cheap.replace("\"trial\"", "\"unused\""),
    )?;
    let errors = checkout.refusal("make deploy STACK=trial", &[]).await?;
    assert!(
        errors.contains("CreateKbartWithPpnStream=false, StreamRetentionDays=1 could cost trial"),
        "{errors}"
    );
    fs::remove_file(checkout.folder.join("samconfig.toml"))?;
    let report = checkout
        .init(&format!("{kbart} {ELSEWHERE} --streams none"), &[])
        .await?;
    let written = &report["parameters"];
    assert!(
        written["CreateKbartWithPpnStream"].is_null() && written["StreamRetentionDays"].is_null(),
        "{report:#}"
    );
    assert_eq!(report["pipelines"], reports[3]["pipelines"]);
    assert_eq!(report["idleDollarsAMonth"]["kinesis"], 76.65);
    let ran = checkout.run("make deploy", &[]).await?;
    assert!((ran.output + &ran.errors).contains("No changes to deploy"));
    Ok(())
}
