//! PushKB's part of the demo.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, ensure};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use shelfstream_pushkb::config::Registry;
use shelfstream_standins::Fault;
use shelfstream_standins::folio::Endpoint;
use shelfstream_standins::gokb::{Kind, package, package_uuid, tipp, tipp_uuid};

use super::Narrator;
use crate::judge::{Verdict, gokb_in_folio};
use crate::remotes::{FOLIO_PASSWORD, Remotes, TENANTS};
use crate::stack::{Stack, until};

const PACKAGES: u64 = 200;
const TITLES: u64 = 4_800;
const PAUSED_TITLES: u64 = 25;
/// In the second chunk, since chunks go newest first.
const HANGING_TITLE: u64 = 3_300;

/// Applies the sample bootstrap file, as a user would.
pub async fn configure(stack: &Stack, remotes: &Remotes) -> Result<String> {
    let mut apply = stack.cli();
    apply
        .args(["pushkb", "apply", "examples/pushkb.yaml"])
        .env("FOLIO_URL", remotes.folio_url())
        .env("FOLIO_PASSWORD", FOLIO_PASSWORD);
    let output = apply.output().await?;
    ensure!(
        output.status.success(),
        "pushkb apply failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?)
}

pub(super) async fn show(stack: &Stack, remotes: &Remotes, narrator: Narrator) -> Result<Verdict> {
    let Remotes { gokb, folio, .. } = remotes;
    let yesterday = Timestamp::now() - SignedDuration::from_hours(24);
    (0..PACKAGES).for_each(|n| gokb.put(Kind::Package, package(n, yesterday)));
    // The first 1,500 share one second, which is more than a page.
    let stamp = |n: u64| yesterday + Duration::from_secs(n.saturating_sub(1_500) * 10);
    (0..TITLES).for_each(|n| gokb.put(Kind::Tipp, tipp(n, n % PACKAGES, stamp(n))));
    gokb.edit(Kind::Tipp, &tipp_uuid(77), |title| {
        title["url"] = json!(null)
    });
    folio.throw_on("north", &package_uuid(13));
    folio.hang_on("north", &tipp_uuid(HANGING_TITLE), Duration::from_secs(5));
    let mut pages = 0;
    gokb.wire().intercept(move |request| {
        pages += usize::from(request.param("scrollId").is_some());
        (pages == 2 && request.param("scrollId").is_some()).then_some(Fault::LoseReply)
    });
    narrator.say(format_args!(
        "GOKb has {PACKAGES} packages and {TITLES} titles, one without a URL; one tenant fails on one package"
    ));
    configure(stack, remotes).await?;
    stack.tick("pushkb-ingest").await?;
    narrator.say("ingested, after losing a page of the scroll; pushing");

    let in_hand = || {
        folio.chunks("north").iter().any(|chunk| {
            chunk.endpoint == Endpoint::Pci && chunk.ids.contains(&tipp_uuid(HANGING_TITLE))
        })
    };
    tokio::select! {
        arrived = until("FOLIO has the second chunk of titles", async || Ok(in_hand())) => arrived?,
        failed = keep_pushing(stack, narrator) => match failed? {},
    }
    // The chunk in hand still hangs. When it is sent again, there is no reason for it to.
    folio.hang_on("north", &tipp_uuid(HANGING_TITLE), Duration::ZERO);
    if stack.emulator.can_kill() {
        ensure!(
            stack
                .emulator
                .kill_function(&format!("{}-pushkb-push", stack.name))
                > 0,
            "the push function was not running"
        );
        ensure!(
            folio
                .chunks("north")
                .last()
                .is_some_and(|chunk| chunk.status.is_none()),
            "the kill came after the chunk"
        );
        narrator.say("killed the push function in the middle of a chunk; its leases will run out");
    } else {
        narrator
            .say("this emulator's functions cannot be killed from here, so that step is left out");
    }
    for n in (0..TITLES).step_by(160) {
        gokb.touch(Kind::Tipp, &tipp_uuid(n));
    }
    narrator.say("30 titles were edited in GOKb, some sent and some not");

    let verdict = follow(stack, remotes, narrator).await?;
    let sessions: BTreeSet<_> = folio
        .chunks("north")
        .into_iter()
        .filter(|chunk| chunk.endpoint == Endpoint::Pci)
        .map(|chunk| chunk.session_id)
        .collect();
    if verdict.is_clean() {
        ensure!(
            verdict.parked == [package_uuid(13), tipp_uuid(77), tipp_uuid(77)],
            "the wrong records are parked: {:?}",
            verdict.parked
        );
        ensure!(
            TENANTS
                .iter()
                .all(|(tenant, _)| folio.peak_in_flight(tenant) == 1),
            "a tenant had two requests at once"
        );
        narrator.say(format_args!(
            "both tenants match GOKb's ledger, after {} push invocations for the titles",
            sessions.len()
        ));
        return call_back(stack, remotes, narrator).await;
    }
    Ok(verdict)
}

async fn keep_pushing(stack: &Stack, narrator: Narrator) -> Result<Infallible> {
    loop {
        push(stack).await?;
        tokio::time::sleep(narrator.pause).await;
    }
}

async fn follow(stack: &Stack, remotes: &Remotes, narrator: Narrator) -> Result<Verdict> {
    let verdict = narrator.follow(async || {
        stack.invoke("pushkb-ingest", &json!({})).await?.ok();
        narrator.hold_off(async || push(stack).await).await?;
        verdict(stack, remotes).await
    });
    verdict.await
}

/// The schedules would do this too, a minute later.
async fn hurry(stack: &Stack) -> Result<()> {
    stack.invoke("pushkb-ingest", &json!({})).await?.ok();
    push(stack).await.map(drop)
}

/// Gives whether every task got to its end.
async fn push(stack: &Stack) -> Result<bool> {
    let reply = stack
        .invoke("pushkb-push", &json!({}))
        .await?
        .unwrap_or_default();
    Ok(reply["tasks"]
        .as_array()
        .is_some_and(|tasks| tasks.iter().all(|task| task["outcome"] == "done")))
}

/// A new package starts paused in one tenant, which discards its titles until it is switched on.
async fn call_back(stack: &Stack, remotes: &Remotes, narrator: Narrator) -> Result<Verdict> {
    let Remotes { gokb, folio, .. } = remotes;
    let paused = package_uuid(PACKAGES);
    let titles = TITLES..TITLES + PAUSED_TITLES;
    folio.sync_new_packages("north", false);
    let before = folio.title_count("north");
    let chunks_before = folio.chunks("north").len();
    gokb.put(Kind::Package, package(PACKAGES, Timestamp::now()));
    titles
        .clone()
        .for_each(|n| gokb.put(Kind::Tipp, tipp(n, PACKAGES, Timestamp::now())));
    until(
        "FOLIO has been sent the paused package and its titles",
        async || {
            hurry(stack).await?;
            let chunks = folio
                .chunks("north")
                .into_iter()
                .skip(chunks_before)
                .filter(|chunk| chunk.success);
            let sent: BTreeSet<String> = chunks.flat_map(|chunk| chunk.ids).collect();
            Ok(sent.contains(&paused) && titles.clone().all(|n| sent.contains(&tipp_uuid(n))))
        },
    )
    .await?;
    ensure!(
        folio.title_count("north") == before,
        "FOLIO kept titles of a paused package"
    );
    let (_, sources) = stack
        .call(
            "GET",
            "PushKbUrl",
            "/sources/gokbsource?sort=name,desc",
            &Value::Null,
        )
        .await?;
    let source = sources["content"][0]["id"].as_str().unwrap_or_default();
    let count = format!("/sourcerecords/count?sourceId={source}&filterContext={paused}");
    let (_, cached) = stack.call("GET", "PushKbUrl", &count, &Value::Null).await?;
    ensure!(
        cached == PAUSED_TITLES,
        "the API counts {cached} titles in the package"
    );
    narrator.say(format_args!(
        "a new package is paused in one tenant, which discarded its {PAUSED_TITLES} titles"
    ));

    let api = stack.outputs["PushKbUrl"].clone();
    folio.on_call_back(move |url, body| {
        let ours = url.starts_with(&api);
        async move {
            if !ours {
                return 0;
            }
            let request = reqwest::Client::new()
                .post(url)
                .header("content-type", "application/json");
            request
                .body(body.to_string())
                .send()
                .await
                .map_or(0, |reply| reply.status().as_u16())
        }
    });
    let status = folio.switch_on("north", &paused).await;
    ensure!(
        status == Some(200),
        "FOLIO's call-back got {status:?}: {:?}",
        folio.call_backs()
    );
    narrator.say("the package was switched on, and FOLIO called back for its titles");
    let verdict = follow(stack, remotes, narrator).await?;
    narrator.say(format_args!(
        "{} titles arrived through the call-back",
        folio.title_count("north") - before
    ));
    Ok(verdict)
}

/// Compares GOKb's ledger with both tenants', so that each record counts twice.
pub async fn verdict(stack: &Stack, remotes: &Remotes) -> Result<Verdict> {
    let parked = stack.parked("pushkb-push").await?;
    let config = Registry::new(&stack.settings("pushkb-push").await?, &stack.aws)?
        .load()
        .await?;
    let mut verdict = Verdict::default();
    for (tenant, _) in TENANTS {
        let tasks = config.tasks.iter().filter(|(_, task)| {
            config.tenants[&config.destinations[&task.destination].tenant].tenant == tenant
        });
        let stages: Vec<String> = tasks.map(|(id, _)| format!("push/{id}")).collect();
        let parked = parked
            .iter()
            .filter(|(parked, _)| stages.contains(&parked.stage))
            .map(|(parked, _)| parked.id.clone());
        verdict += gokb_in_folio(&remotes.gokb, &remotes.folio, tenant, &parked.collect());
    }
    Ok(verdict)
}
