//! `shelfstream init renewals`.

use anyhow::Result;

use super::SetUp;
use crate::init::interview::{Field, Interview, required};
use crate::init::next::Commands;
use crate::init::rules;
use crate::init::trial::Trial;

#[derive(clap::Args)]
#[command(after_help = "Secrets: one for each tenant, such as FOLIO_PASSWORD_NORTH for north.")]
pub struct Args {
    /// FOLIO's Okapi or Kong gateway, such as https://HOST
    #[arg(long, value_name = "URL")]
    folio_url: Option<String>,
    /// All the tenants that may renew in batches, with commas between them
    #[arg(long, value_name = "ID,...")]
    tenants: Option<String>,
    /// The service account that renews
    #[arg(long, value_name = "NAME")]
    folio_user: Option<String>,
}

pub async fn ask(args: &Args, interview: &mut Interview<'_>, commands: &Commands) -> Result<SetUp> {
    let question = required(
        "--folio-url",
        "FOLIO's gateway, such as https://HOST",
        rules::url,
    );
    let url = interview.parameter("RenewalsFolioUrl", question, &args.folio_url)?;
    let question = required(
        "--tenants",
        "The tenants that may renew, with commas between them",
        rules::tenants,
    );
    let list = interview.parameter("RenewalsTenants", question, &args.tenants)?;
    let prefix = interview.secret_name("renewals", "RenewalsSecretPrefix");
    let next = interview.plan.effective();
    for tenant in next.tenants() {
        let variable = format!("FOLIO_PASSWORD_{}", tenant.to_uppercase().replace('-', "_"));
        let prompt = format!("The service account that renews in {tenant}");
        let given = args.folio_user.as_deref();
        let fields = [
            Field::Plain {
                key: "username",
                flag: "--folio-user",
                prompt: &prompt,
                given,
            },
            Field::Hidden {
                key: "password",
                variable: &variable,
                prompt: "The service account's password",
            },
        ];
        interview
            .secret(&format!("{prefix}{tenant}"), &fields)
            .await?;
    }
    let trial = Trial {
        functions: vec!["renewals-worker"],
        settings: vec![
            ("FOLIO_URL", url),
            ("FOLIO_TENANTS", list),
            ("FOLIO_SECRET_PREFIX", prefix),
        ],
        ..Trial::default()
    };
    let renew = format!(
        "renew LIST.csv --tenant {} --output results.csv",
        next.tenants().next().unwrap_or_default()
    );
    let purpose = "The first batch: a list like examples/renewals.csv. Set your own FOLIO_USERNAME and FOLIO_PASSWORD";
    Ok(SetUp {
        trial,
        file: None,
        steps: vec![commands.doctor("renewals"), commands.own(&renew, purpose)],
    })
}
