//! The renewals' part of the demo.

use std::fs;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_renewals::job::PATH;
use shelfstream_standins::folio::circulation::{
    Circulation, LAST_NAME, PASSWORD, Trap, item_barcode, item_id, user_barcode,
};

use super::Narrator;
use crate::judge::Verdict;
use crate::renewals::{DESK_USER, SERVICE_USER, TENANT, secret, verdict};
use crate::stack::{Stack, until};

const LOANS: usize = 1_000;
const BORROWERS: usize = 170;
/// FOLIO is working on this one when the worker is killed.
const KILLED_AT: usize = 260;
const TOKENS_END_AT: usize = 600;

pub(super) fn parameters(folio_url: &str) -> Vec<(&'static str, &str)> {
    vec![
        ("RenewalsFolioUrl", folio_url),
        ("RenewalsTenants", TENANT),
        ("RenewalsCallSeconds", "4"),
        ("RenewalsSettleSeconds", "5"),
        ("RenewalsWorkerSeconds", "25"),
    ]
}

/// Stores the service account, as a user would.
pub async fn configure(stack: &Stack) -> Result<()> {
    Ok(stack
        .aws
        .vault()
        .write(&format!("shelfstream/renewals/{TENANT}"), &secret())
        .await?)
}

/// Lends the items, sets the traps, and gives the list as a spreadsheet would save it.
fn lend(folio: &Circulation) -> String {
    let mut list = String::from("\u{feff}Item Barcode;Patron Barcode\r\n");
    for n in 0..LOANS {
        folio.lend(n, n % BORROWERS);
        list += &format!("{};{}\r\n", item_barcode(n), user_barcode(n % BORROWERS));
        match n % 200 {
            10 => folio.trap(n, Trap::NotSaved),
            50 => folio.trap(n, Trap::FailAfterSave(500)),
            90 | 130 => {
                let errors =
                    json!([{"message": "loan at maximum renewal number", "parameters": []}]);
                folio.trap(n, Trap::Refuse(errors));
            }
            170 => folio.edit(n, |loan| loan.open = false),
            _ => {}
        }
    }
    folio.trap(KILLED_AT, Trap::Slow(Duration::from_secs(3)));
    folio.trap(444, Trap::FailBeforeSave(500));
    folio.trap(777, Trap::Slow(Duration::from_secs(5)));
    let gateway = folio.clone();
    let mut item = Some(item_id(TOKENS_END_AT));
    folio.wire().intercept(move |request| {
        if item
            .take_if(|item| String::from_utf8_lossy(&request.body).contains(&**item))
            .is_some()
        {
            [SERVICE_USER, DESK_USER]
                .into_iter()
                .for_each(|user| gateway.expire_tokens(user));
        }
        None
    });
    list
}

pub(super) async fn show(
    stack: &Stack,
    folio: &Circulation,
    narrator: Narrator,
) -> Result<Verdict> {
    configure(stack).await?;
    let list = stack.emulator.folder.join("loans.csv");
    let results = stack.emulator.folder.join("renewed.csv");
    fs::write(&list, lend(folio))?;
    narrator.say(format_args!(
        "{LOANS} loans; FOLIO will answer 200 without saving, 500 after saving, save after a time-out, and end tokens"
    ));
    let mut renew = stack.cli();
    renew
        .arg("renew")
        .arg(&list)
        .arg("--output")
        .arg(&results)
        .stderr(Stdio::piped());
    let renew = renew
        .env("FOLIO_USERNAME", DESK_USER)
        .env("FOLIO_PASSWORD", PASSWORD)
        .spawn()?;
    let output = tokio::select! {
        output = renew.wait_with_output() => output?,
        outcome = drive(stack, folio, narrator) => return Err(outcome.err().context("the worker was left alone")?),
    };
    let said = String::from_utf8_lossy(&output.stderr);
    let written = fs::read_to_string(&results)
        .unwrap_or_default()
        .lines()
        .count();
    ensure!(
        written == LOANS + 1,
        "shelfstream renew wrote {written} lines:\n{said}"
    );
    let job = said
        .split_whitespace()
        .find(|word| word.len() == 36 && word.matches('-').count() == 4);
    let url = stack.outputs["RenewalsUrl"]
        .trim_end_matches('/')
        .to_owned()
        + PATH;
    let request = reqwest::Client::new().get(format!(
        "{url}/{}/results",
        job.context("no job was named")?
    ));
    let request = request
        .header("x-okapi-tenant", TENANT)
        .header("x-okapi-token", folio.token(DESK_USER));
    let page: Value =
        serde_json::from_slice(&request.send().await?.error_for_status()?.bytes().await?)?;

    let recovered = page["success"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(|one| one["recovered"] == true)
        .count();
    narrator.say(format_args!(
        "{} renewed ({recovered} of them found by re-reading), {} refused, {} errors",
        page["totalSuccess"], page["totalFailure"], page["totalError"]
    ));
    ensure!(
        (0..LOANS).all(|n| folio.loan(n).calls <= 1),
        "a renewal reached FOLIO twice"
    );
    ensure!(
        matches!(folio.peaks(), (..=4, 1)),
        "too many renewals were in hand at once: {:?}",
        folio.peaks()
    );
    let log = fs::read_to_string(stack.emulator.log()).unwrap_or_default();
    ensure!(
        !log.contains(LAST_NAME) && !log.contains(PASSWORD),
        "the log holds a borrower or a password"
    );
    let verdict = verdict(folio, 0..LOANS, &[page]);
    if verdict.is_clean() {
        // The traps leave six errors, and the kill at most three more.
        ensure!(
            verdict.parked.len() <= 9,
            "{} entries ended in an error",
            verdict.parked.len()
        );
        narrator
            .say("FOLIO's ledger shows no loan renewed twice, and every reported outcome is true");
    }
    Ok(verdict)
}

/// Runs the worker, as its schedule would a minute later, and kills it once. It returns only to give up.
async fn drive(stack: &Stack, folio: &Circulation, narrator: Narrator) -> Result<()> {
    let ticks = async {
        let mut calls = 0;
        let mut since = std::time::Instant::now();
        while since.elapsed() < Duration::from_secs(150) {
            stack.invoke("renewals-worker", &json!({})).await?.ok();
            let now: usize = (0..LOANS).map(|n| folio.loan(n).calls).sum();
            if now != calls {
                calls = now;
                since = std::time::Instant::now();
                narrator.say(format_args!("{calls} renewals have reached FOLIO"));
            }
            tokio::time::sleep(narrator.pause).await;
        }
        bail!("the job is not moving")
    };
    let kill = async {
        if !stack.emulator.can_kill() {
            narrator.say(
                "this emulator's functions cannot be killed from here, so that step is left out",
            );
            return Ok(());
        }
        until("FOLIO is in the middle of a slow renewal", async || {
            Ok(folio.loan(KILLED_AT).calls > 0)
        })
        .await?;
        let killed = stack
            .emulator
            .kill_function(&format!("{}-renewals-worker", stack.name));
        ensure!(killed > 0, "the worker was not running");
        ensure!(
            folio.loan(KILLED_AT).saves.is_empty(),
            "the kill came after the call"
        );
        narrator.say("killed the worker in the middle of a call; its lease will run out");
        Ok(())
    };
    tokio::try_join!(ticks, kill).map(|((), ())| ())
}
