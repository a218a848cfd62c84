//! `shelfstream pushkb`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Value, json};
use shelfstream_delivery::{Backends, json, random_id};
use shelfstream_folio::Credentials;
use shelfstream_pushkb::config::{Registry, bootstrap};
use shelfstream_transforms::{BUILT_IN, MAX_SPEC_BYTES, Spec, add_context, built_in};

use crate::input::read_text;
use crate::operate::Output;
use crate::print;
use crate::stack::Target;

/// Twice a full page of GOKb's.
const MAX_CHUNK_BYTES: usize = 64 << 20;

/// In a bootstrap file, the variable for the password that a tenant has in Secrets Manager already.
pub const STORED_PASSWORD: &str = "STORED_PASSWORD";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create or update the sources, destinations, transforms and push tasks of a bootstrap file
    Apply {
        /// The YAML file; - is standard input
        file: PathBuf,
    },
    /// Print a chunk of GOKb records as FOLIO would get it; needs no AWS
    Transform {
        /// A built-in transform's slug, or a file with a Proteus spec
        #[arg(value_name = "SLUG_OR_SPEC_FILE")]
        transform: String,
        /// An object with `records` (and for V2 their `packages`), or just the list of records; - is standard input
        chunk: PathBuf,
    },
}

pub async fn run(target: &Target, output: Output, command: Command) -> Result<()> {
    match command {
        Command::Apply { file } => apply(target, output, &file).await,
        Command::Transform {
            transform: name,
            chunk,
        } => transform(&name, &chunk),
    }
}

async fn apply(target: &Target, output: Output, file: &Path) -> Result<()> {
    let yaml = read_text(file, bootstrap::MAX_BYTES)?;
    // A tenant's secret is named after its id, which is known only once the file is read.
    let placeholder = random_id().to_string();
    let parse = |gokb_url: &str, stored: &[_]| {
        let variable = |name: &str| match (std::env::var(name).ok(), name) {
            (None, "GOKB_URL") => Some(gokb_url.into()),
            (None, STORED_PASSWORD) => Some(placeholder.clone()),
            (value, _) => value,
        };
        bootstrap::parse_beside(&yaml, &variable, stored)
            .with_context(|| format!("nothing was applied: {}", file.display()))
    };
    // Checked once with a placeholder, so that a mistake in the file is reported without AWS.
    parse("https://gokb.invalid", &[])?;
    let stack = target.connect().await?;
    let settings = stack.function("pushkb-push").await?.settings();
    let registry = Registry::new(&settings, &stack.aws)?;
    let stored = Vec::from_iter(registry.load().await?.transforms.into_keys());
    let mut found = parse(settings.text("GOKB_URL")?, &stored)?;
    for declared in &mut found.objects {
        if let Some(login) = declared
            .credentials
            .as_mut()
            .filter(|login| login.password.contains(&placeholder))
        {
            let name = format!(
                "{}{}",
                settings.text("TENANT_SECRET_PREFIX")?,
                declared.object.id()
            );
            let stored = stored_password(&stack.aws, &name).await.with_context(|| {
                format!(
                    "nothing was applied: {} has no stored password; `shelfstream init pushkb` stores one",
                    declared.label
                )
            })?;
            login.password = login.password.replace(&placeholder, &stored);
        }
    }
    for note in &found.notes {
        eprintln!("note: {note}");
    }
    let effects = registry.apply(&found.objects).await?;
    let applied = || found.objects.iter().zip(&effects);
    let entries = applied()
        .map(|(declared, effect)| json!({"effect": effect, "id": declared.object.id(), "label": declared.label}));
    let lines = applied().map(|(declared, effect)| {
        format!(
            "{:<9}  {}  {}",
            format!("{effect:?}").to_lowercase(),
            declared.object.id(),
            declared.label
        )
    });
    output.either(&entries.collect::<Value>(), lines)
}

async fn stored_password(backends: &dyn Backends, secret: &str) -> Result<String> {
    // The parser's own message could quote the secret.
    let login: Option<Credentials> =
        serde_json::from_str(&backends.vault().read(secret).await?).ok();
    Ok(login
        .with_context(|| format!("the secret {secret} is not a username and password"))?
        .password)
}

fn transform(name: &str, chunk: &Path) -> Result<()> {
    let spec = match built_in(name) {
        Some(built_in) => Spec::parse(built_in.text)?,
        None => {
            let slugs: Vec<&str> = BUILT_IN.iter().map(|built_in| built_in.slug).collect();
            ensure!(
                Path::new(name).exists(),
                "{name} is neither a file nor one of {}",
                slugs.join(", ")
            );
            Spec::parse(&read_text(name.as_ref(), MAX_SPEC_BYTES)?)
                .with_context(|| format!("{name} is not a usable spec"))?
        }
    };
    let input: Value = json::parse(read_text(chunk, MAX_CHUNK_BYTES)?.as_bytes())
        .map_err(|error| anyhow!("{} is not JSON: {error}", chunk.display()))?;
    let mut input = if input.is_array() {
        json!({"records": input})
    } else {
        input
    };
    // A built-in transform would turn anything else into an empty chunk.
    ensure!(
        built_in(name).is_none() || input["records"].is_array(),
        "{} has no list of `records`",
        chunk.display()
    );
    if spec.reads_context() {
        let packages = input["packages"].as_array().cloned().unwrap_or_default();
        for record in input
            .get_mut("records")
            .and_then(Value::as_array_mut)
            .into_iter()
            .flatten()
        {
            let package = packages
                .iter()
                .find(|package| package["uuid"] == record["tippPackageUuid"])
                .cloned();
            add_context(record, package);
        }
    }
    print(format_args!("{:#}", spec.apply(&input)?))
}
