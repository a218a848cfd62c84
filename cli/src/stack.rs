//! Finding a deployed stack. Its functions are named after it, and their settings name everything else.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use aws_config::Region;
use aws_config::default_provider::region::DefaultRegionChain;
use aws_config::retry::RetryConfig;
use aws_config::timeout::TimeoutConfig;
use aws_sdk_lambda::error::ProvideErrorMetadata;
use serde_json::Value;
use shelfstream_aws::{Aws, sdk_fault};
use shelfstream_delivery::Settings;
use shelfstream_delivery::http::Url;

use crate::credentials;

/// A little over the longest timeout of any function.
const LONGEST_RUN: Duration = Duration::from_secs(930);

pub const DEFAULT_STACK: &str = "shelfstream";

/// Which stack to work on.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Stack")]
pub struct Target {
    /// The CloudFormation stack [default: shelfstream]
    #[arg(long, global = true, env = "SHELFSTREAM_STACK")]
    pub stack: Option<String>,
    /// The AWS profile [default: as the AWS CLI chooses it]
    #[arg(long, global = true)]
    pub profile: Option<String>,
    /// The AWS region [default: as the AWS CLI chooses it]
    #[arg(long, global = true)]
    pub region: Option<String>,
    /// An emulator's address [default: AWS_ENDPOINT_URL]
    #[arg(long, global = true)]
    pub endpoint_url: Option<String>,
}

pub struct Stack {
    pub name: String,
    pub region: String,
    pub aws: Aws,
    pub lambda: aws_sdk_lambda::Client,
}

/// How a function is deployed.
pub struct Deployed {
    pub variables: HashMap<String, String>,
    pub timeout: Duration,
}

impl Deployed {
    pub fn settings(&self) -> Settings {
        self.variables.iter().collect()
    }
}

impl Target {
    pub fn stack_name(&self) -> &str {
        self.stack.as_deref().unwrap_or(DEFAULT_STACK)
    }

    pub async fn find_region(&self) -> Option<String> {
        if self.region.is_some() {
            return self.region.clone();
        }
        let mut chain = DefaultRegionChain::builder();
        if let Some(profile) = &self.profile {
            chain = chain.profile_name(profile);
        }
        chain
            .build()
            .region()
            .await
            .map(|region| region.to_string())
    }

    pub async fn connect(&self) -> Result<Stack> {
        let region = self
            .find_region()
            .await
            .context("no AWS region is set; pass --region or set AWS_REGION")?;
        // It becomes part of the host that signed requests go to.
        let is_label = !region.is_empty()
            && region
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || c == '-');
        ensure!(
            is_label,
            "{region:?} is not an AWS region, such as us-east-1"
        );
        let mut loader = Aws::loader().region(Region::new(region.clone()));
        if let Some(profile) = &self.profile {
            loader = loader.profile_name(profile);
        }
        if let Some(provider) =
            credentials::provider(self.profile.as_deref(), &Region::new(region.clone())).await?
        {
            loader = loader.credentials_provider(provider);
        }
        if let Some(url) = &self.endpoint_url {
            loader = loader.endpoint_url(url);
        }
        let aws = Aws::connect(loader).await;
        Ok(Stack {
            name: self.stack_name().into(),
            region,
            lambda: aws_sdk_lambda::Client::new(aws.config()),
            aws,
        })
    }
}

impl Stack {
    pub fn function_name(&self, function: &str) -> String {
        format!("{}-{function}", self.name)
    }

    pub async fn find_function(&self, function: &str) -> Result<Option<Deployed>> {
        let name = self.function_name(function);
        match self.lambda.get_function_configuration().function_name(&name).send().await {
            Ok(found) => Ok(Some(Deployed {
                timeout: Duration::from_secs(found.timeout.unwrap_or(3).unsigned_abs().into()),
                variables: found.environment.and_then(|environment| environment.variables).unwrap_or_default(),
            })),
            Err(error) if error.code() == Some("ResourceNotFoundException") => Ok(None),
            Err(error) => Err(sdk_fault("GetFunctionConfiguration", &name, &error))
                .context("the stack cannot be read; check your AWS credentials, --profile and --endpoint-url"),
        }
    }

    pub async fn function(&self, function: &str) -> Result<Deployed> {
        self.find_function(function).await?.with_context(|| {
            let name = self.function_name(function);
            format!(
                "there is no function {name}; check --stack and --region, and that the pipeline's URL parameter is set"
            )
        })
    }

    /// Invokes a function once and waits for it. The inner error is the function's own.
    pub async fn invoke(&self, function: &str, event: &str) -> Result<Result<Value, String>> {
        let name = self.function_name(function);
        let patient = TimeoutConfig::builder()
            .operation_timeout(LONGEST_RUN)
            .operation_attempt_timeout(LONGEST_RUN);
        let once = aws_sdk_lambda::Config::builder()
            .timeout_config(patient.read_timeout(LONGEST_RUN).build())
            .retry_config(RetryConfig::disabled());
        let request = self
            .lambda
            .invoke()
            .function_name(&name)
            .payload(event.as_bytes().into());
        let reply = request
            .customize()
            .config_override(once)
            .send()
            .await
            .map_err(|error| sdk_fault("Invoke", &name, &error))?;
        let payload: Value = reply
            .payload
            .and_then(|payload| serde_json::from_slice(payload.as_ref()).ok())
            .unwrap_or_default();
        Ok(match reply.function_error {
            Some(kind) => Err(payload["errorMessage"].as_str().map_or(kind, Into::into)),
            None => Ok(payload),
        })
    }

    /// Where a function answers. An emulator reports an address on AWS that it does not serve, and no token may go there.
    pub async fn function_url(&self, function: &str, settings: &Settings) -> Result<Url> {
        let name = self.function_name(function);
        let found = self
            .lambda
            .get_function_url_config()
            .function_name(&name)
            .send()
            .await;
        let url = Url::parse(
            &found
                .map_err(|error| sdk_fault("GetFunctionUrlConfig", &name, &error))?
                .function_url,
        )?;
        let host = url.host_str().unwrap_or_default();
        match settings.optional("FUNCTION_URL_BASE") {
            Some(base) => Ok(Url::parse(&format!(
                "{base}{}/",
                host.split('.').next().unwrap_or_default()
            ))?),
            None if self.aws.config().endpoint_url().is_some() && host.ends_with(".on.aws") => {
                bail!(
                    "the emulator reports an address on AWS; deploy with the FunctionUrlBase parameter"
                )
            }
            None => Ok(url),
        }
    }
}
