//! Choosing credentials as the AWS CLI does, where the SDK's own order differs or falls short.

use std::borrow::Cow;

use anyhow::{Context, Result, ensure};
use aws_config::Region;
use aws_config::credential_process::CredentialProcessProvider;
use aws_config::profile::{ProfileFileCredentialsProvider, ProfileSet};
use aws_config::provider_config::ProviderConfig;
use aws_credential_types::provider::SharedCredentialsProvider;
use aws_types::os_shim_internal::{Env, Fs};

/// Whether the environment has keys, which win over every profile but one that `--profile` names.
pub fn keys_in_environment() -> bool {
    std::env::var_os("AWS_ACCESS_KEY_ID").is_some_and(|key| !key.is_empty())
}

/// What to use in place of the SDK's default chain, if anything.
pub async fn provider(
    named: Option<&str>,
    region: &Region,
) -> Result<Option<SharedCredentialsProvider>> {
    if named.is_none() && keys_in_environment() {
        return Ok(None);
    }
    let wanted = named.map(|name| Cow::Owned(name.to_owned()));
    let profiles =
        aws_config::profile::load(&Fs::real(), &Env::real(), &Default::default(), wanted).await;
    let profiles = profiles.context("the AWS configuration files cannot be read")?;
    let name = profiles.selected_profile();
    ensure!(
        named.is_none() || profiles.get_profile(name).is_some(),
        "there is no AWS profile named {name}"
    );
    if uses_login(&profiles) {
        // Whoever has run `aws login` has the AWS CLI, which also renews the session. Reading its cache here would
        // take a second implementation of P-256 and another service's SDK.
        let export = [
            "aws",
            "configure",
            "export-credentials",
            "--format",
            "process",
            "--profile",
            name,
        ];
        return Ok(Some(SharedCredentialsProvider::new(
            CredentialProcessProvider::new(shell_words::join(export)),
        )));
    }
    Ok(named.filter(|_| keys_in_environment()).map(|name| {
        let config = ProviderConfig::without_region().with_region(Some(region.clone()));
        let from_profile = ProfileFileCredentialsProvider::builder()
            .configure(&config)
            .profile_name(name);
        SharedCredentialsProvider::new(from_profile.build())
    }))
}

/// Whether the selected profile, or one that it assumes a role from, was made by `aws login`.
fn uses_login(profiles: &ProfileSet) -> bool {
    let first = profiles.get_profile(profiles.selected_profile());
    let chain = std::iter::successors(first, |profile| {
        profiles.get_profile(profile.get("source_profile")?)
    });
    // A profile may name itself as its source.
    chain
        .take(profiles.profiles().count())
        .any(|profile| profile.get("login_session").is_some())
}
