//! The delivery core's backends on AWS, and the entry point that every Lambda binary shares.
//!
//! Each edge is as thin as the SDK allows. Decisions belong in `shelfstream-delivery` and the pipelines.

mod deadline;
mod dynamo;
mod errors;
mod files;
mod kinesis;
mod lambda;
mod probe;
mod roots;
mod s3;
mod secrets;
mod signing;
mod sns;
mod transport;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use aws_config::timeout::TimeoutConfig;
use aws_config::{BehaviorVersion, ConfigLoader, SdkConfig};
use shelfstream_delivery::Backends;
use shelfstream_delivery::files::Files;
use shelfstream_delivery::http::Transport;
use shelfstream_delivery::notice::Topic;
use shelfstream_delivery::payload::Bucket;
use shelfstream_delivery::publish::Stream;
use shelfstream_delivery::secret::Vault;
use shelfstream_delivery::table::Table;

pub use deadline::during;
pub use errors::sdk_fault;
pub use lambda::{log_json, serve};
pub use probe::PROBE;
pub use roots::Roots;
pub use signing::Signing;
pub use transport::Web;

/// The longest that one SDK call takes, retries included.
const OPERATION_TIMEOUT: Duration = Duration::from_secs(25);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
/// For every pool of connections. It is below the idle limits of common servers, and a connection that was dropped
/// unseen while Lambda had the function frozen is too old to be tried.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// A client that is built on first use, so that a cold start pays only for what the event needs.
type Lazy<T> = Arc<LazyLock<T, Box<dyn FnOnce() -> T + Send>>>;

fn lazy<T: 'static>(config: &SdkConfig, build: fn(&SdkConfig) -> T) -> Lazy<T> {
    let config = config.clone();
    Arc::new(LazyLock::new(Box::new(move || build(&config))))
}

/// AWS, or whatever answers at `AWS_ENDPOINT_URL`.
pub struct Aws {
    config: SdkConfig,
    dynamo: Lazy<aws_sdk_dynamodb::Client>,
    kinesis: Lazy<aws_sdk_kinesis::Client>,
    s3: Lazy<aws_sdk_s3::Client>,
    secrets: Lazy<aws_sdk_secretsmanager::Client>,
    sns: Lazy<aws_sdk_sns::Client>,
    web: Arc<Web>,
}

impl Aws {
    /// The SDK's usual sources of region, credentials and endpoint, with our timeouts.
    pub fn loader() -> ConfigLoader {
        let timeouts = TimeoutConfig::builder()
            .operation_timeout(OPERATION_TIMEOUT)
            .operation_attempt_timeout(ATTEMPT_TIMEOUT);
        aws_config::defaults(BehaviorVersion::v2026_12_14()).timeout_config(timeouts.build())
    }

    /// Finishes loading the configuration.
    pub async fn connect(loader: ConfigLoader) -> Self {
        // The generator seeds itself from the time since boot, which Lambda's sandboxes can share.
        fastrand::seed(uuid::Uuid::new_v4().as_u64_pair().1);
        let config = loader.load().await;
        Self {
            dynamo: lazy(&config, aws_sdk_dynamodb::Client::new),
            kinesis: lazy(&config, aws_sdk_kinesis::Client::new),
            s3: lazy(&config, s3::client),
            secrets: lazy(&config, aws_sdk_secretsmanager::Client::new),
            sns: lazy(&config, aws_sdk_sns::Client::new),
            web: Arc::default(),
            config,
        }
    }

    /// The S3 client, for what [`Bucket`] does not do.
    pub fn s3(&self) -> &aws_sdk_s3::Client {
        &self.s3
    }

    /// The configuration, for clients of other services.
    pub fn config(&self) -> &SdkConfig {
        &self.config
    }
}

impl Backends for Aws {
    fn table(&self, name: &str) -> Arc<dyn Table> {
        Arc::new(dynamo::DynamoTable {
            client: self.dynamo.clone(),
            name: name.into(),
        })
    }

    fn stream(&self, name: &str) -> Arc<dyn Stream> {
        Arc::new(kinesis::KinesisStream {
            client: self.kinesis.clone(),
            name: name.into(),
        })
    }

    fn bucket(&self, name: &str) -> Arc<dyn Bucket> {
        Arc::new(s3::S3Bucket {
            client: self.s3.clone(),
            name: name.into(),
        })
    }

    fn files(&self, name: &str) -> Arc<dyn Files> {
        Arc::new(s3::S3Bucket {
            client: self.s3.clone(),
            name: name.into(),
        })
    }

    fn topic(&self, arn: &str) -> Arc<dyn Topic> {
        Arc::new(sns::SnsTopic {
            client: self.sns.clone(),
            arn: arn.into(),
        })
    }

    fn vault(&self) -> Arc<dyn Vault> {
        Arc::new(secrets::SecretsManager(self.secrets.clone()))
    }

    fn transport(&self) -> Arc<dyn Transport> {
        self.web.clone()
    }

    fn signing_transport(&self, service: &'static str) -> Arc<dyn Transport> {
        Arc::new(Signing {
            inner: self.web.clone(),
            config: self.config.clone(),
            service,
        })
    }
}
