//! `shelfstream init pushkb`. Tenants are not parameters, so it also writes a bootstrap file for the first one.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use shelfstream_pushkb::config::{Declared, Tenant, bootstrap};

use super::SetUp;
use crate::init::interview::{Field, Interview, required};
use crate::init::next::Commands;
use crate::init::rules;
use crate::init::trial::Trial;
use crate::input::read_text;
use crate::pushkb::STORED_PASSWORD;
use crate::stack::DEFAULT_STACK;

#[derive(clap::Args)]
#[command(
    after_help = "Secret: FOLIO_PASSWORD. Once the bootstrap file exists, FOLIO is asked about only with its flags."
)]
pub struct Args {
    /// A GOKb server, without /gokb, such as https://HOST
    #[arg(long, value_name = "URL")]
    gokb_url: Option<String>,
    /// FOLIO's Okapi or Kong gateway, such as https://HOST
    #[arg(long, value_name = "URL")]
    folio_url: Option<String>,
    /// The FOLIO tenant to push to
    #[arg(long, value_name = "ID")]
    tenant: Option<String>,
    /// A user there who has erm.pushkb.manage
    #[arg(long, value_name = "NAME")]
    folio_user: Option<String>,
}

const SOURCES: &str = r#"# What PushKB reads, and where it pushes. Run `shelfstream pushkb apply` on this file after each change.
# GOKB_URL is the stack's GokbUrl. STORED_PASSWORD is the tenant's password in Secrets Manager.
sources:
  gokbs:
    - {name: KB, url: "${GOKB_URL}"}
  gokbsources:
    - {name: KB_PKG, gokb: KB, type: PACKAGE}
    - {name: KB_TIPP, gokb: KB, type: TIPP}
"#;

pub async fn ask(args: &Args, interview: &mut Interview<'_>, commands: &Commands) -> Result<SetUp> {
    let question = required(
        "--gokb-url",
        "A GOKb server, without /gokb, such as https://HOST",
        rules::url,
    );
    let gokb_url = interview.parameter("GokbUrl", question, &args.gokb_url)?;
    let stack = interview.stack.name.clone();
    let path = if stack == DEFAULT_STACK {
        "pushkb.yaml".into()
    } else {
        format!("pushkb-{stack}.yaml")
    };
    let existing = PathBuf::from(&path)
        .exists()
        .then(|| read_text(path.as_ref(), bootstrap::MAX_BYTES))
        .transpose()?;
    let prefix = format!("{stack}/folioTenant/");
    let mut yaml = SOURCES.to_owned();
    if existing.is_none()
        || [&args.folio_url, &args.tenant, &args.folio_user]
            .iter()
            .any(|flag| flag.is_some())
    {
        let (entry, name) = tenant(args, interview, &prefix).await?;
        if existing.as_ref().is_some_and(|text| !text.contains(&entry)) {
            let note = format!(
                "{path} was left as it is. Add this tenant to it, with destinations and tasks: {entry}"
            );
            interview.plan.notes.push(note);
        }
        yaml += &destinations(&entry, &name);
    }
    // What is tried is what the file says. Its password is read from the secret, as the functions would read it.
    let variable = |name: &str| {
        Some(if name == "GOKB_URL" {
            gokb_url.clone()
        } else {
            name.into()
        })
    };
    let found =
        bootstrap::parse(&yaml, &variable).context("the answers make no usable bootstrap file")?;
    let trial = Trial {
        functions: vec!["pushkb-ingest", "pushkb-push"],
        settings: vec![("TENANT_SECRET_PREFIX", prefix)],
        declared: found
            .objects
            .into_iter()
            .map(|declared| Declared {
                credentials: None,
                ..declared
            })
            .collect(),
    };
    let steps = vec![
        commands.own(
            &format!("pushkb apply {path}"),
            "Create the sources, the tenant and its push tasks",
        ),
        commands.doctor("pushkb"),
        commands.own(
            "trigger pushkb",
            "The first load: all of GOKb. The schedules carry on with it",
        ),
        commands.own(
            "status pushkb",
            "See packages arrive. FOLIO keeps a package's titles once you switch it on there",
        ),
    ];
    Ok(SetUp {
        trial,
        file: existing.is_none().then(|| (path.into(), yaml)),
        steps,
    })
}

/// Asks for a tenant. Gives its entry in the file, and its name there.
async fn tenant(
    args: &Args,
    interview: &mut Interview<'_>,
    prefix: &str,
) -> Result<(String, String)> {
    let question = required(
        "--folio-url",
        "FOLIO's gateway, such as https://HOST",
        rules::url,
    );
    let url = interview
        .asker
        .text(&question, args.folio_url.as_deref(), "")?;
    let id = interview.asker.text(
        &required("--tenant", "The tenant's id", rules::tenant),
        args.tenant.as_deref(),
        "",
    )?;
    let name = id.to_uppercase();
    let tenant = Tenant {
        name: name.clone(),
        base_url: url.clone(),
        tenant: id.clone(),
        user: None,
    };
    let given = args.folio_user.as_deref();
    let fields = [
        Field::Plain {
            key: "username",
            flag: "--folio-user",
            prompt: "A user who has erm.pushkb.manage",
            given,
        },
        Field::Hidden {
            key: "password",
            variable: "FOLIO_PASSWORD",
            prompt: "That user's password",
        },
    ];
    let user = interview
        .secret(&format!("{prefix}{}", tenant.id()), &fields)
        .await?["username"]
        .take();
    // A JSON string is a YAML string too.
    let entry = format!(
        "name: {}, authtype: OKAPI, tenant: {}, baseurl: {}, user: {user}",
        json!(name),
        json!(id),
        json!(url)
    );
    ensure!(
        !entry.contains("${"),
        "a bootstrap file would take the ${{ in that address or user for a variable"
    );
    Ok((
        format!("{{{entry}, password: \"${{{STORED_PASSWORD}}}\"}}"),
        name,
    ))
}

fn destinations(entry: &str, name: &str) -> String {
    format!(
        r#"destinations:
  foliotenants:
    - {entry}
  foliodestinations:
    - {{name: "{name}_PKG", foliotenant: "{name}", destinationtype: PACKAGE}}
    - {{name: "{name}_PCI", foliotenant: "{name}", destinationtype: PCI}}
pushables:
  pushtasks:
    - {{source: KB_PKG, destination: "{name}_PKG"}}
    - {{source: KB_TIPP, destination: "{name}_PCI"}}
"#
    )
}
