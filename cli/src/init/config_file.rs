//! Where a configuration goes: its file, the template that it deploys, and the stack that it belongs to.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::ask::Asker;
use super::interview::required;
use super::next::{Commands, Step, step};
use super::rules;
use super::samconfig::{SamConfig, Section};
use crate::credentials::keys_in_environment;
use crate::input::read_text;
use crate::stack::{DEFAULT_STACK, Stack, Target};

pub const DEFAULT_FILE: &str = "samconfig.toml";
const MAX_FILE_BYTES: usize = 1 << 20;

pub struct ConfigFile {
    pub path: PathBuf,
    pub config: SamConfig,
    /// Whether this folder is a copy of `dist/`, and not a checkout.
    packaged: bool,
    /// With the stack, region and profile that the file will name.
    pub target: Target,
}

impl ConfigFile {
    pub async fn find(path: &Path, given: &Target, asker: &Asker) -> Result<Self> {
        ensure!(
            Path::new("template.yaml").exists(),
            "run this in the checkout, or in a copy of its dist/"
        );
        // SAM would prefer the new file, and so drop all that the other one says.
        let other = ["samconfig.yaml", "samconfig.yml", "samconfig.json"]
            .into_iter()
            .find(|name| Path::new(name).exists());
        if let Some(other) = other.filter(|_| path == DEFAULT_FILE && !path.exists()) {
            anyhow::bail!(
                "there is a {other}, and init edits only TOML; convert it, or pass --config-file"
            );
        }
        let text = if path.exists() {
            read_text(path, MAX_FILE_BYTES)?
        } else {
            String::new()
        };
        let config = SamConfig::parse(&text)
            .with_context(|| format!("{} cannot be edited", path.display()))?;

        // Values that were chosen for a new stack would delete the streams of an older one.
        let agreed = |key: &str, given: &Option<String>| match (
            config.option(key),
            given.as_deref(),
        ) {
            (Some(ours), Some(other)) if ours != other => Err(anyhow::anyhow!(
                "{} has the {key} {ours}, and not {other}. Give each stack its own --config-file, or edit that line",
                path.display()
            )),
            (ours, other) => Ok(ours.or(other).map(str::to_owned)),
        };
        let from_environment = std::env::var("AWS_PROFILE")
            .ok()
            .filter(|name| !name.is_empty() && !keys_in_environment());
        let mut target = Target {
            stack: agreed("stack_name", &given.stack)?,
            region: agreed("region", &given.region)?,
            profile: agreed("profile", &given.profile)?.or(from_environment),
            endpoint_url: given.endpoint_url.clone(),
        };
        if config.option("stack_name").is_none() {
            rules::stack(target.stack_name())
                .map_err(|problem| anyhow::anyhow!("--stack: {problem}"))?;
        }
        if target.find_region().await.is_none() {
            let question = required("--region", "The AWS region, such as us-east-1", rules::any);
            target.region = Some(asker.text(&question, None, "")?);
        }
        Ok(Self {
            path: path.into(),
            config,
            packaged: Path::new("shelfstream.zip").exists(),
            target,
        })
    }

    /// Adds what `sam deploy` would otherwise ask for, or fail without.
    pub fn complete(&mut self, stack: &Stack) -> Result<()> {
        let config = &mut self.config;
        config.set_option(Section::Global, "stack_name", &stack.name)?;
        config.set_option(Section::Global, "region", &stack.region)?;
        if let Some(profile) = &self.target.profile {
            config.set_option(Section::Global, "profile", profile)?;
        }
        if config.option("template").is_none() {
            config.offer_option(
                "template_file",
                if self.packaged {
                    "template.yaml"
                } else {
                    "dist/template.yaml"
                },
            )?;
        }
        config.offer_option("capabilities", "CAPABILITY_IAM")?;
        if config.option("s3_bucket").is_none() {
            config.offer_option("resolve_s3", true)?;
        }
        config.offer_option("confirm_changeset", false)?;
        config.offer_option("fail_on_empty_changeset", false)
    }

    pub async fn commands(&self, stack: &Stack) -> Commands {
        let Target {
            profile,
            endpoint_url,
            ..
        } = &self.target;
        let usual_region = Target {
            region: None,
            ..self.target.clone()
        }
        .find_region()
        .await;
        let region = Some(&stack.region).filter(|region| usual_region.as_ref() != Some(region));
        let options = [
            ("--profile", profile.as_ref()),
            ("--region", region),
            ("--endpoint-url", endpoint_url.as_ref()),
        ];
        let options = Vec::from_iter(
            options
                .into_iter()
                .filter_map(|(flag, value)| Some((flag, value?.as_str()))),
        );
        let name = Some(&*stack.name).filter(|name| {
            *name != DEFAULT_STACK || std::env::var_os("SHELFSTREAM_STACK").is_some()
        });
        let program = std::env::args_os()
            .next()
            .and_then(|program| program.into_string().ok());
        Commands::new(program.as_deref().unwrap_or("shelfstream"), name, &options)
    }

    pub fn deploy_step(&self) -> Step {
        let endpoint = self
            .target
            .endpoint_url
            .as_ref()
            .map(|url| format!("AWS_ENDPOINT_URL={} ", shell_words::quote(url)));
        let (command, option) = if self.packaged {
            ("sam deploy", " --config-file ")
        } else {
            ("make deploy", " CONFIG=")
        };
        let file = (self.path != Path::new(DEFAULT_FILE)).then(|| {
            format!(
                "{option}{}",
                shell_words::quote(&self.path.to_string_lossy())
            )
        });
        step(
            format!(
                "{}{command}{}",
                endpoint.unwrap_or_default(),
                file.unwrap_or_default()
            ),
            "Create or update the stack",
        )
    }
}

/// Replaces a file whole or not at all, behind its link if it is one.
pub fn save(path: &Path, text: &str) -> Result<()> {
    let replace = || {
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let unfinished = path.with_added_extension(std::process::id().to_string());
        let mut file = fs::File::create_new(&unfinished)?;
        let written = fs::metadata(&path)
            .map_or(Ok(()), |old| file.set_permissions(old.permissions()))
            .and_then(|()| file.write_all(text.as_bytes()))
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::rename(&unfinished, &path));
        written.inspect_err(|_| drop(fs::remove_file(&unfinished)))
    };
    replace().with_context(|| format!("{} cannot be written", path.display()))
}
