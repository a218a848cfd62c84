//! The shape that every Lambda function shares.

use std::sync::Arc;

use async_trait::async_trait;
use serde_json::Value;

use crate::files::Files;
use crate::http::Transport;
use crate::notice::Topic;
use crate::payload::Bucket;
use crate::publish::Stream;
use crate::secret::Vault;
use crate::table::Table;
use crate::{Fault, Invocation, SettingError, Settings};

/// A handler. The same one runs in Lambda, in `shelfstream replay` and in tests.
#[async_trait]
pub trait Function: Send + Sync {
    /// Handles one event, given as JSON text, and returns the reply.
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault>;
}

/// Builds a function. It does no I/O, and fails on the first missing or bad setting.
pub type Start = fn(&Settings, &dyn Backends) -> Result<Box<dyn Function>, SettingError>;

/// Everything outside the process.
pub trait Backends {
    /// The DynamoDB table of that name.
    fn table(&self, name: &str) -> Arc<dyn Table>;
    /// The Kinesis stream of that name.
    fn stream(&self, name: &str) -> Arc<dyn Stream>;
    /// The S3 bucket of that name.
    fn bucket(&self, name: &str) -> Arc<dyn Bucket>;
    /// The S3 bucket of that name, for objects that are too large to hold.
    fn files(&self, name: &str) -> Arc<dyn Files>;
    /// The SNS topic with that ARN.
    fn topic(&self, arn: &str) -> Arc<dyn Topic>;
    /// Secrets Manager.
    fn vault(&self) -> Arc<dyn Vault>;
    /// The way to remote HTTP systems.
    fn transport(&self) -> Arc<dyn Transport>;
    /// The same, with each request signed for an AWS service, such as `es`.
    fn signing_transport(&self, service: &'static str) -> Arc<dyn Transport>;
}
