//! `shelfstream init sierra`.

use anyhow::Result;

use super::{SetUp, stream_words};
use crate::init::interview::{Field, Interview, required};
use crate::init::next::Commands;
use crate::init::rules;
use crate::init::trial::Trial;

#[derive(clap::Args)]
#[command(
    after_help = "Secrets: SIERRA_API_KEY and SIERRA_API_SECRET. The key must be allowed to read bibs and items."
)]
pub struct Args {
    /// Sierra's REST API, such as https://HOST/iii/sierra-api/v6/
    #[arg(long, value_name = "URL")]
    sierra_url: Option<String>,
    /// The output streams that another system will read [default: none]
    #[arg(long, value_delimiter = ',', value_parser = stream_words("sierra"))]
    streams: Option<Vec<String>>,
}

pub async fn ask(args: &Args, interview: &mut Interview<'_>, commands: &Commands) -> Result<SetUp> {
    let question = required(
        "--sierra-url",
        "Sierra's REST API, such as https://HOST/iii/sierra-api/v6/",
        rules::url,
    );
    let url = interview.parameter("SierraUrl", question, &args.sierra_url)?;
    let secret = interview.secret_name("sierra", "SierraSecretName");
    let fields = [
        Field::Hidden {
            key: "key",
            variable: "SIERRA_API_KEY",
            prompt: "An API key that can read bibs and items",
        },
        Field::Hidden {
            key: "secret",
            variable: "SIERRA_API_SECRET",
            prompt: "The API key's secret",
        },
    ];
    interview.secret(&secret, &fields).await?;
    interview.streams("sierra", args.streams.as_deref())?;
    let trial = Trial {
        functions: vec!["sierra-bib-retriever", "sierra-item-retriever"],
        settings: vec![("SIERRA_URL", url), ("SIERRA_SECRET", secret)],
        ..Trial::default()
    };
    let steps = vec![
        commands.doctor("sierra"),
        commands.own(
            "backfill sierra --everything",
            "The first load: every record that Sierra has",
        ),
        commands.own("trigger sierra", "Start now, and not at the next minute"),
        commands.own(
            "trace sierra b1000001",
            "See a record arrive; give one of your own numbers",
        ),
    ];
    Ok(SetUp {
        trial,
        file: None,
        steps,
    })
}
