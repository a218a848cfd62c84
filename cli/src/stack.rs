//! Finding a deployed stack. Its functions are named after it, and their settings name everything else.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, bail};
use aws_config::Region;
use aws_sdk_lambda::error::ProvideErrorMetadata;
use shelfstream_aws::{Aws, sdk_fault};
use shelfstream_delivery::Settings;

/// Which stack to work on.
#[derive(clap::Args)]
#[command(next_help_heading = "Stack")]
pub struct Target {
    /// The CloudFormation stack
    #[arg(long, global = true, env = "SHELFSTREAM_STACK", default_value = "shelfstream")]
    stack: String,
    /// The AWS profile [default: as the AWS CLI chooses it]
    #[arg(long, global = true)]
    profile: Option<String>,
    /// The AWS region [default: as the AWS CLI chooses it]
    #[arg(long, global = true)]
    region: Option<String>,
    /// An emulator's address [default: AWS_ENDPOINT_URL]
    #[arg(long, global = true)]
    endpoint_url: Option<String>,
}

pub struct Stack {
    pub name: String,
    pub aws: Aws,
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
    pub async fn connect(&self) -> Result<Stack> {
        let mut loader = Aws::loader();
        if let Some(profile) = &self.profile {
            loader = loader.profile_name(profile);
        }
        if let Some(region) = &self.region {
            loader = loader.region(Region::new(region.clone()));
        }
        if let Some(url) = &self.endpoint_url {
            loader = loader.endpoint_url(url);
        }
        let aws = Aws::connect(loader).await;
        if aws.config().region().is_none() {
            bail!("no AWS region is set; pass --region or set AWS_REGION");
        }
        Ok(Stack { name: self.stack.clone(), aws })
    }
}

impl Stack {
    pub async fn function(&self, function: &str) -> Result<Deployed> {
        let name = format!("{}-{function}", self.name);
        let request = aws_sdk_lambda::Client::new(self.aws.config()).get_function_configuration().function_name(&name);
        match request.send().await {
            Ok(found) => Ok(Deployed {
                timeout: Duration::from_secs(found.timeout.unwrap_or(3).unsigned_abs().into()),
                variables: found.environment.and_then(|environment| environment.variables).unwrap_or_default(),
            }),
            Err(error) if error.code() == Some("ResourceNotFoundException") => {
                bail!(
                    "there is no function {name}; check --stack and --region, and that the pipeline's URL parameter is set"
                )
            }
            Err(error) => Err(sdk_fault("GetFunctionConfiguration", &name, &error).into()),
        }
    }
}
