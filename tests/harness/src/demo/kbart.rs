//! KBART's part of the demo.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_kbart::store::Store;
use shelfstream_standins::Fault;
use shelfstream_standins::sudoc::Sudoc;

use super::Narrator;
use crate::events;
use crate::judge::Verdict;
use crate::kbart::{
    Consumer, PROVIDER, PROVIDER_ID, PROVIDER_NAME, STREAMS, TIED, catalogue, electronic_ppn, file,
    print_ppn, title,
};
use crate::stack::{Stack, until};

const CLEAN: &str = "DEMO_GLOBAL_CLEAN_2026-01-01.tsv";
const FORCED: &str = "DEMO_GLOBAL_FORCED_2026-01-01_FORCE.tsv";
const BYPASSED: &str = "DEMO_GLOBAL_BYPASSED_2026-01-01_BYPASS.tsv";
const BLOCKED: &str = "DEMO_GLOBAL_TIED_2026-01-01.tsv";

fn files() -> [(&'static str, Vec<usize>); 4] {
    [
        (CLEAN, (0..300).collect()),
        (FORCED, (300..349).chain([TIED]).collect()),
        (BYPASSED, (350..400).collect()),
        (BLOCKED, (400..409).chain([TIED]).collect()),
    ]
}

/// Fills Sudoc and adds the provider.
pub async fn configure(stack: &Stack, sudoc: &Sudoc) -> Result<()> {
    catalogue(sudoc, (0..410).chain([TIED]));
    let id = PROVIDER_ID.to_string();
    let set = stack
        .cli()
        .args([
            "kbart",
            "provider",
            "set",
            PROVIDER,
            "--id",
            &id,
            "--name",
            PROVIDER_NAME,
        ])
        .output()
        .await?;
    ensure!(
        set.status.success(),
        "the provider was not added: {}",
        String::from_utf8_lossy(&set.stderr)
    );
    Ok(())
}

pub(super) async fn show(stack: &Stack, sudoc: &Sudoc, narrator: Narrator) -> Result<Verdict> {
    configure(stack, sudoc).await?;
    switch_mapping(stack, false).await?;
    let uploads = stack.aws.bucket(&stack.outputs["KbartUploadBucket"]);
    for (name, titles) in files() {
        let text = file(titles);
        // The clean file is saved as Excel saves Unicode text.
        let utf16 = || {
            "\u{feff}"
                .encode_utf16()
                .chain(text.replace('\n', "\r\n").encode_utf16())
                .flat_map(u16::to_le_bytes)
                .collect()
        };
        uploads
            .put(
                name,
                if name == CLEAN {
                    utf16()
                } else {
                    text.clone().into_bytes()
                }
                .into(),
            )
            .await?;
    }
    narrator.say("uploaded a clean file, a forced one, a bypassed one, and one with a tie");

    let mut line_stream = stack.reader("KbartLine").await?;
    let mut lines = Vec::new();
    until("the intake has sent every line", async || {
        lines.extend(line_stream.read().await?.into_iter().map(|(_, data)| data));
        Ok(lines.len() >= files().iter().map(|(_, titles)| titles.len()).sum())
    })
    .await?;
    let mut early: Vec<_> = lines
        .iter()
        .step_by(2)
        .flat_map(|line| [line, line])
        .collect();
    fastrand::Rng::with_seed(1).shuffle(&mut early);
    sudoc
        .wire()
        .fail_next(3, "onlineId2ppn", Fault::status(503));
    sudoc.wire().fail_next(1, "printId2ppn", Fault::Drop);
    let matched = stack
        .invoke("kbart-matcher", &events::kinesis(0, early))
        .await?;
    ensure!(matched.is_ok(), "the matcher failed: {matched:?}");
    stack.tick("kbart-publisher").await?;
    let mut readers = Vec::new();
    for stream in STREAMS {
        let mut reader = stack.reader(&format!("Kbart{stream}")).await?;
        ensure!(
            reader.read().await?.is_empty(),
            "{stream} has lines of a file that is not complete"
        );
        readers.push((stream, reader));
    }
    narrator.say("every other line was matched twice, shuffled, with Sudoc faltering; nothing is published yet");

    switch_mapping(stack, true).await?;
    let store = Store::new(&stack.settings("kbart-publisher").await?, &stack.aws)?;
    let mut consumer = Consumer::default();
    let verdict = narrator.follow(async || {
        // The schedule would do this too, a minute later.
        stack.tick("kbart-publisher").await?;
        for (stream, reader) in &mut readers {
            consumer.take(stream, reader.read().await?)?;
        }
        Ok(judge(&consumer, &blocked_report(stack, &store).await?))
    });
    let verdict = verdict.await?;
    if verdict.is_clean() {
        until("every run has sent its notice", async || {
            Ok(store.open_uploads().await?.is_empty())
        })
        .await?;
        let target = "/api/v1/bestPpn?provider=DEMO&publication_type=monograph&online_identifier=9782000000001";
        let answer = stack
            .call("GET", "BestPpnUrl", target, &Value::Null)
            .await?;
        ensure!(
            answer
                == (
                    200,
                    json!({"ppn": electronic_ppn(1), "typeSupport": "ELECTRONIQUE"})
                ),
            "bestPpn gave {answer:?}"
        );
        narrator.say(
            "three files are published with exact totals; the tied one is blocked, and its lines are in its report",
        );
    }
    Ok(verdict)
}

async fn switch_mapping(stack: &Stack, enabled: bool) -> Result<()> {
    let lambda = aws_sdk_lambda::Client::new(stack.aws.config());
    let found = lambda
        .list_event_source_mappings()
        .function_name(format!("{}-kbart-matcher", stack.name))
        .send()
        .await?;
    let id = found
        .event_source_mappings()
        .first()
        .and_then(|mapping| mapping.uuid())
        .context("the matcher has no mapping")?;
    lambda
        .update_event_source_mapping()
        .uuid(id)
        .enabled(enabled)
        .send()
        .await?;
    Ok(())
}

/// The line report of the tied file, or nothing while there is none.
async fn blocked_report(stack: &Stack, store: &Store) -> Result<String> {
    let uploads: Vec<_> = store.uploads().try_collect().await?;
    let upload = uploads
        .iter()
        .find(|upload| upload.file == BLOCKED)
        .context("the tied file has no run")?;
    let reports = store.progress(&upload.run).await?.reports;
    let Some(key) = reports.iter().find(|key| key.ends_with(".csv")) else {
        return Ok(String::new());
    };
    Ok(String::from_utf8(
        stack
            .aws
            .bucket(&stack.outputs["KbartReportBucket"])
            .get(key)
            .await?
            .into(),
    )?)
}

/// A line is delivered when each stream that should have it has it, with the catalogue's PPN and an exact total.
fn judge(consumer: &Consumer, blocked_report: &str) -> Verdict {
    let mut arrived = BTreeMap::<String, Value>::new();
    for ((stream, file, _), line) in &consumer.lines {
        let [title, total, ppn] = match &**stream {
            "FromPrint" => ["publicationTitle", "totalLines", "ppn"],
            _ => ["PUBLICATION_TITLE", "TOTAL_LINES", "BEST_PPN"],
        };
        let id = format!("{file}: {}", line[title].as_str().unwrap_or_default());
        arrived.entry(id).or_default()[stream] = json!([line[total], line[ppn]]);
    }
    let mut truth = BTreeMap::new();
    let mut held = BTreeSet::new();
    for (file, titles) in files() {
        let ending_in = |digit| titles.iter().filter(|&n| n % 10 == digit).count();
        for &n in &titles {
            let id = format!("{file}: {}", title(n));
            let all = titles.len();
            if file == BLOCKED
                && blocked_report.contains(&format!("\"{}\"", title(n)))
                && !arrived.contains_key(&id)
            {
                held.insert(id.clone());
            }
            let expected = match (file, n % 10) {
                (BLOCKED, _) => Value::Null,
                (BYPASSED, _) => json!({"Bypass": [all, null]}),
                _ if n == TIED => json!({"WithPpn": [all, ""]}),
                (_, 8) => {
                    json!({"WithPpn": [all, null], "FromPrint": [ending_in(8), print_ppn(n)]})
                }
                (_, 9) => json!({"WithPpn": [all, null], "FromNothing": [ending_in(9), null]}),
                _ => json!({"WithPpn": [all, electronic_ppn(n)]}),
            };
            truth.insert(id, expected);
        }
    }
    Verdict::of(&truth, &arrived, &held, |expected, found| expected == found)
}
