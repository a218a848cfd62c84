//! `shelfstream init kbart`.

use anyhow::Result;

use super::{SetUp, stream_words};
use crate::init::interview::{Interview, required};
use crate::init::next::{Commands, step};
use crate::init::rules;
use crate::init::trial::Trial;
use crate::parameters::output_streams;

#[derive(clap::Args)]
pub struct Args {
    /// Where onlineId2ppn, printId2ppn, doi2ppn and dat2ppn are, such as https://HOST/services
    #[arg(long, value_name = "URL")]
    sudoc_url: Option<String>,
    /// Where PPN.xml is, such as https://HOST
    #[arg(long, value_name = "URL")]
    records_url: Option<String>,
    /// The output streams that another system will read; the results are in a bucket anyway [default: none]
    #[arg(long, value_delimiter = ',', value_parser = stream_words("kbart"))]
    streams: Option<Vec<String>>,
}

pub fn ask(args: &Args, interview: &mut Interview<'_>, commands: &Commands) -> Result<SetUp> {
    let question = required(
        "--sudoc-url",
        "Sudoc's search services, such as https://HOST/services",
        rules::url,
    );
    let services = interview.parameter("SudocUrl", question, &args.sudoc_url)?;
    let question = required(
        "--records-url",
        "Where Sudoc serves PPN.xml, such as https://HOST",
        rules::url,
    );
    let records = interview.parameter("SudocRecordsUrl", question, &args.records_url)?;
    interview.streams("kbart", args.streams.as_deref())?;
    let trial = Trial {
        functions: vec!["kbart-intake", "kbart-matcher", "kbart-publisher"],
        settings: vec![("SUDOC_URL", services), ("RECORDS_URL", records)],
        ..Trial::default()
    };
    // The sample's invented titles must not reach a system that reads the streams.
    let next = interview.plan.effective();
    let mut own = output_streams("kbart").iter();
    let (provider, folder, file) =
        if own.any(|stream| next.creates(stream) || !next.may_create(stream)) {
            (
                "PROVIDER --id BACON_ID",
                "",
                "PROVIDER_ZONE_PACKAGE_YYYY-MM-DD.tsv",
            )
        } else {
            (
                "DEMO --id 1",
                "examples/",
                "DEMO_GLOBAL_SAMPLE_2026-01-01.tsv",
            )
        };
    let Commands { shelfstream, aws } = commands;
    let steps = vec![
        commands.own(
            &format!("kbart provider set {provider}"),
            "Accept the files whose names start with this code",
        ),
        commands.doctor("kbart"),
        step(
            format!(
                "{aws} s3 cp {folder}{file} \"s3://$({shelfstream} outputs KbartUploadBucket)/\""
            ),
            "The first load",
        ),
        commands.own(
            &format!("trace kbart {file}"),
            "Follow it to its report, which takes a minute or two",
        ),
    ];
    Ok(SetUp {
        trial,
        file: None,
        steps,
    })
}
