//! `shelfstream kbart match`.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use shelfstream_aws::Web;
use shelfstream_delivery::http::{Url, parse_base_url};
use shelfstream_delivery::{Invocation, SystemClock};
use shelfstream_kbart::choose::{FileContext, Outcome, choose};
use shelfstream_kbart::line::Line;
use shelfstream_kbart::name::Name;
use shelfstream_kbart::store::Tally;
use shelfstream_kbart::sudoc::{Effort, Sudoc};

use super::list::{TitleList, progress};
use super::{comma, refuse_unless_accepted};
use crate::print;

/// After so many lines in a row that got no answer, the rest would fare no better.
const MAX_UNANSWERED: usize = 20;
/// Lines in hand for each connection, so that one slow line does not leave the others idle.
const LINES_AHEAD: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// The KBART file
    file: PathBuf,
    /// Where onlineId2ppn, printId2ppn, doi2ppn and dat2ppn are
    #[arg(long, value_name = "URL", value_parser = parse_base_url)]
    sudoc_url: Url,
    /// Where PPN.xml is
    #[arg(long, value_name = "URL", value_parser = parse_base_url)]
    records_url: Url,
    /// The provider's code [default: from the file's name]
    #[arg(long, value_name = "CODE")]
    provider: Option<String>,
    /// Its display name in BACON; without one, it counts as unknown there
    #[arg(long, value_name = "NAME")]
    provider_name: Option<String>,
    /// Let search errors through, as _FORCE in the name does
    #[arg(long)]
    force: bool,
    /// Concurrent requests to Sudoc
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u8).range(1..=100))]
    connections: u8,
    /// Print each line's outcome as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let list = TitleList::new(args.file, false)?;
    let findings = list.check()?;
    for problem in findings.problems.summary() {
        eprintln!("{problem}");
    }
    if args.json && !findings.accepted() {
        print(json!({"lines": [], "problems": findings.problems.summary()}))?;
    }
    refuse_unless_accepted(&list, &findings)?;

    let name = Name::parse(&list.name, false).ok();
    let provider = args.provider.as_deref().or(name.as_ref().map(|name| name.provider.as_str())).unwrap_or_else(|| {
        eprintln!("warning: the file's name gives no provider, so any provider's record can match; pass --provider");
        ""
    });
    let forced = args.force || name.as_ref().is_some_and(Name::forced);
    let context = FileContext {
        scope: "",
        provider,
        provider_name: args.provider_name.as_deref(),
        forced,
    };
    let connections = usize::from(args.connections);
    let sudoc = Sudoc::new(
        Arc::new(Web::default()),
        args.sudoc_url,
        args.records_url,
        connections,
        Effort::Steady,
    );
    let assess = async |line: Result<Line>| {
        let line = line?;
        if let Some(outcome) = Outcome::unscored(&line, name.as_ref().is_some_and(Name::bypassed)) {
            return anyhow::Ok((line, outcome, None));
        }
        let invocation = Invocation::lasting(Arc::new(SystemClock), Duration::from_secs(3_600));
        let assessment = choose(&invocation, &sudoc, context, &line).await;
        Ok((line, assessment.outcome, assessment.outage))
    };

    let bar = progress(
        findings.rows as u64,
        "matching {wide_bar} {pos}/{len} lines, {eta} left",
    )?;
    let on_screen = std::io::stdout().is_terminal();
    let show = |text: &str| {
        if on_screen {
            bar.suspend(|| print(text))
        } else {
            print(text)
        }
    };
    show(&if args.json {
        "{\"lines\":[".into()
    } else {
        Line::kbart_header().replace('\n', "")
    })?;
    let mut outcomes = stream::iter(list.lines(findings.rows)?)
        .map(&assess)
        .buffered(connections * LINES_AHEAD);
    let mut tally = Tally::default();
    let mut unanswered = 0;
    let mut in_a_row = 0;
    while let Some((line, outcome, outage)) = outcomes.try_next().await? {
        in_a_row = if outage.is_some() { in_a_row + 1 } else { 0 };
        if let Some(fault) = outage {
            unanswered += 1;
            ensure!(
                in_a_row < MAX_UNANSWERED,
                "Sudoc is not answering, so the output stops at line {}: {fault}",
                line.number
            );
        }
        if let Some(complaint) = outcome.complaint() {
            bar.suspend(|| {
                eprintln!(
                    "line {}: {}",
                    line.number,
                    complaint.replace(char::is_control, " ")
                )
            });
        }
        show(&match args.json {
            true => {
                let error = outcome
                    .error
                    .as_ref()
                    .map(|error| json!({"class": error.class, "message": error.message}));
                let row = json!({"ppn": outcome.ppn, "destination": outcome.destination, "note": outcome.note, "error": error});
                format!("{row}{}", comma(tally.lines, &findings))
            }
            false => line.kbart_row(outcome.best_ppn()).replace('\n', ""),
        })?;
        tally.add(&line, &outcome);
        bar.inc(1);
    }
    bar.finish_and_clear();
    if args.json {
        print("]}")?;
    }
    let Tally {
        lines,
        with_ppn,
        input_errors,
        search_errors,
        ..
    } = tally;
    eprintln!(
        "lines with a PPN: {with_ppn} of {lines}; input errors: {input_errors}; search errors: {search_errors}"
    );
    if unanswered > 0 {
        eprintln!(
            "warning: Sudoc gave no answer, even after retries, for {unanswered} of the lines; run this again for them"
        );
    }
    ensure!(
        forced || search_errors == 0,
        "{} is blocked by its search errors; correct them, or pass --force",
        list.name
    );
    Ok(())
}
