//! `shelfstream replay`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use clap::builder::PossibleValuesParser;
use serde::de::IgnoredAny;
use shelfstream_delivery::metrics::Dimensions;
use shelfstream_delivery::{Invocation, SystemClock, json, spill};
use shelfstream_lambda::{FUNCTIONS, handler};

use crate::input::read_text;
use crate::stack::Target;

/// Lambda's own limit is 6 MiB, and a spilled batch is that event escaped once more.
const MAX_EVENT_BYTES: usize = 16 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// The function
    #[arg(value_parser = PossibleValuesParser::new(FUNCTIONS.iter().map(|(name, _)| name)))]
    function: String,
    /// The event, or a batch from the spill bucket; - is standard input
    event: PathBuf,
    /// Replace one of the function's settings
    #[arg(long, value_name = "NAME=VALUE", value_parser = setting)]
    set: Vec<(String, String)>,
    /// Allow it to run against AWS itself, when no endpoint is set
    #[arg(long)]
    live: bool,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or("it must be NAME=VALUE")
}

pub async fn run(target: &Target, args: Args) -> Result<()> {
    let text = read_text(&args.event, MAX_EVENT_BYTES)?;
    json::parse::<IgnoredAny>(text.as_bytes())
        .map_err(|error| anyhow!("{} is not JSON: {error}", args.event.display()))?;
    let stack = target.connect().await?;
    ensure!(
        args.live || stack.aws.config().endpoint_url().is_some(),
        "AWS_ENDPOINT_URL is not set, so this would change real data; set it, or pass --live"
    );
    let mut deployed = stack.function(&args.function).await?;
    deployed.variables.extend(args.set);
    let start = handler(&args.function).context("there is no such function")?;
    let function = start(&deployed.settings(), &stack.aws)?;

    shelfstream_aws::log_json(std::io::stderr);
    let event = unwrapped(text);
    let invocation = Invocation::lasting(Arc::new(SystemClock), deployed.timeout);
    let dimensions = Dimensions::of_function(&args.function);
    invocation
        .metrics
        .log_to(&dimensions, |line| eprintln!("{line}"));
    let reply = tokio::time::timeout(
        deployed.timeout,
        shelfstream_aws::during(&invocation, function.invoke(&event, &invocation)),
    )
    .await;
    if let Some(metrics) = invocation
        .metrics
        .embedded(&args.function, invocation.now())
    {
        eprintln!("{metrics}");
    }
    let reply = reply
        .with_context(|| format!("the handler passed its timeout of {:?}", deployed.timeout))?;
    // This is the operator's own terminal and event, so the words that logs leave out are shown.
    let reply = reply.map_err(|fault| {
        anyhow!(
            [Some(fault.reason), fault.detail]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(": ")
        )
    })?;
    crate::print(format_args!("{reply:#}"))
}

fn unwrapped(text: String) -> String {
    serde_json::from_str(&text)
        .ok()
        .and_then(|report| spill::event_in(&report))
        .unwrap_or(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spilled_batch_gives_up_its_event() {
        for text in [
            r#"{"KinesisBatchInfo":{},"payload":"{\"Records\":[]}"}"#,
            r#"{"KinesisBatchInfo":{},"payload":{"Records":[]}}"#,
            r#"{"Records":[]}"#,
        ] {
            assert_eq!(unwrapped(text.into()), r#"{"Records":[]}"#);
        }
    }
}
