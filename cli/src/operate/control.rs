//! `trigger`, `backfill` and `cursor`.

use anyhow::{Result, bail, ensure};
use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Map, json};
use shelfstream_console::pipelines::Pipeline;
use shelfstream_delivery::operations::{BackfillRange, CursorInfo};

use super::output::progress;
use super::{Installed, Output, pipeline, step};
use crate::stack::Stack;

#[derive(clap::Args)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("span").required(true).args(["from", "everything"]))]
pub struct Backfill {
    #[arg(value_parser = pipeline())]
    pipeline: &'static Pipeline,
    /// Changes from this day (UTC) or instant on, such as 2026-01-31 or 2026-01-31T08:00:00Z
    #[arg(long, value_parser = start)]
    from: Option<Timestamp>,
    /// Up to and including this day or instant
    #[arg(long, value_parser = end, requires = "from", conflicts_with = "everything")]
    to: Option<Timestamp>,
    /// Every record
    #[arg(long)]
    everything: bool,
    /// Only this cursor, as `cursor show` names it; for dbsync, only this path
    #[arg(long)]
    only: Option<String>,
}

#[derive(clap::Subcommand)]
pub enum Cursor {
    /// Show each cursor
    Show {
        /// Only this pipeline's
        #[arg(value_parser = pipeline())]
        pipeline: Option<&'static Pipeline>,
    },
    /// Take everything up to a time as done, and nothing after it; for taking over from another installation
    Set {
        #[arg(value_parser = pipeline())]
        pipeline: &'static Pipeline,
        /// A day (its start, in UTC) or an instant, such as 2026-01-31 or 2026-01-31T08:00:00Z
        #[arg(value_parser = start)]
        at: Timestamp,
        /// Only this cursor, as `cursor show` names it [default: all of the pipeline's]
        #[arg(long)]
        only: Option<String>,
    },
}

fn start(text: &str) -> Result<Timestamp, String> {
    instant(text, SignedDuration::ZERO)
}

fn end(text: &str) -> Result<Timestamp, String> {
    instant(text, SignedDuration::from_secs(86_399))
}

/// A time of day needs its offset: guessing the zone could skip hours of changes.
fn instant(text: &str, into_day: SignedDuration) -> Result<Timestamp, String> {
    let day = || {
        let day: Date = text
            .parse()
            .ok()
            .filter(|_| text.len() == "2026-01-31".len())?;
        TimeZone::UTC
            .to_timestamp(day.at(0, 0, 0, 0))
            .ok()?
            .checked_add(into_day)
            .ok()
    };
    let plausible = |at: &Timestamp| (0..4_102_444_800).contains(&at.as_second());
    text.parse()
        .ok()
        .or_else(day)
        .filter(plausible)
        .ok_or_else(|| {
            "it must be from 1970 to 2099, and like 2026-01-31 or 2026-01-31T08:00:00Z".into()
        })
}

pub async fn trigger(installed: &Installed<'_>, output: Output) -> Result<()> {
    let mut replies = Map::new();
    let mut failures = Vec::new();
    let bar = progress("functions run", Some(installed.scheduled().count()))?;
    for function in installed.scheduled() {
        let reply = installed
            .stack
            .invoke(function, "{}")
            .await?
            .unwrap_or_else(|error| {
                failures.push(format!("{function}: {error}"));
                json!({"error": error})
            });
        replies.insert(function.into(), reply);
        bar.inc(1);
    }
    bar.finish_and_clear();
    output.either(
        &replies,
        replies
            .iter()
            .map(|(function, reply)| format!("{function}: {reply}")),
    )?;
    ensure!(
        failures.is_empty(),
        "{}; `shelfstream doctor` may say why",
        failures.join("; ")
    );
    Ok(())
}

pub async fn backfill(stack: &Stack, output: Output, args: Backfill) -> Result<()> {
    ensure!(
        args.to.is_none() || args.from <= args.to,
        "--to is before --from"
    );
    let span = BackfillRange {
        from: args.from,
        to: args.to,
        only: args.only,
    };
    let queued = Installed::one(stack, args.pipeline)
        .await?
        .operations()?
        .backfill(&step(), &span)
        .await?;
    let next = format!(
        "It starts with the next tick, or at once with `shelfstream trigger {}`.",
        args.pipeline.name
    );
    output.either(&json!({"queued": queued}), [&queued, &next])
}

pub async fn cursor(stack: &Stack, output: Output, command: Cursor) -> Result<()> {
    let only = match command {
        Cursor::Show { pipeline } => pipeline,
        Cursor::Set { pipeline, at, only } => {
            set(
                &Installed::one(stack, pipeline).await?,
                output,
                at,
                only.as_deref(),
            )
            .await?;
            Some(pipeline)
        }
    };
    let mut all = Map::new();
    let mut lines = Vec::new();
    for installed in Installed::some(stack, only).await? {
        let pipeline = installed.pipeline.name;
        let places = installed.operations()?.cursors(&step()).await?;
        let time = |place: &CursorInfo| {
            place
                .at
                .map_or("not started".into(), |at| format!("{at:.0}"))
        };
        lines.extend(places.iter().map(|place| {
            format!(
                "{pipeline}  {}  {}  {}",
                place.name,
                time(place),
                place.note
            )
        }));
        all.insert(pipeline.into(), json!(places));
    }
    output.either(&all, lines)
}

async fn set(
    installed: &Installed<'_>,
    output: Output,
    at: Timestamp,
    only: Option<&str>,
) -> Result<()> {
    let invocation = step();
    let operations = installed.operations()?;
    let pipeline = installed.pipeline.name;
    ensure!(
        at <= invocation.now(),
        "{at} is in the future, and changes made until then would be skipped"
    );
    let mut names: Vec<String> = operations
        .cursors(&invocation)
        .await?
        .into_iter()
        .map(|place| place.name)
        .collect();
    names.retain(|name| only.is_none_or(|only| only == name));
    if names.is_empty() {
        bail!("{pipeline} has no such cursor; see `shelfstream cursor show {pipeline}`");
    }
    output.confirm(&format!(
        "Set {} to {at}? Earlier changes that are not yet delivered will be skipped.",
        names.join(", ")
    ))?;
    for name in &names {
        operations.set_cursor(&invocation, name, at).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_is_whole_and_a_time_needs_its_zone() {
        assert_eq!(
            start("2026-01-31").unwrap().to_string(),
            "2026-01-31T00:00:00Z"
        );
        assert_eq!(
            end("2026-01-31").unwrap().to_string(),
            "2026-01-31T23:59:59Z"
        );
        assert_eq!(
            end("2026-01-31T08:00:00-05:00").unwrap().to_string(),
            "2026-01-31T13:00:00Z"
        );
        for unclear in ["2026-01-31T08:00:00", "01/02/2026", "1969-12-31"] {
            assert!(start(unclear).is_err(), "{unclear}");
        }
    }
}
