//! The spill bucket, where Lambda leaves each batch that a stream mapping gave up on.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;
use serde_json::Value;

use crate::consume::Message;
use crate::payload::{Bucket, Listed};
use crate::{Backends, Fault, Invocation, SettingError, Settings};

/// Where Lambda writes, followed by the mapping's id.
const REPORTS: &str = "aws/lambda/";
/// Followed by a batch's key: why that batch waits for an operator.
const HOLDS: &str = "held/";
/// Followed by `FUNCTION/UNIX-TIME`: that function's batches were sent again then.
const RESENDINGS: &str = "resent/";

/// Builds a pipeline's [`Resend`], from the redrive function's settings with the pipeline's `TABLE`.
pub type StartResend = fn(&Settings, &dyn Backends) -> Result<Box<dyn Resend>, SettingError>;

/// The way back into a pipeline.
#[async_trait]
pub trait Resend: Send + Sync {
    /// Hands messages that were meant for `function` to the normal path, in a way that cannot overwrite a newer
    /// version. A rejection means that some can never go back, and that all the others have.
    async fn resend(
        &self,
        invocation: &Invocation,
        function: &str,
        messages: &[Message],
    ) -> Result<(), Fault>;

    /// Another of our functions that those messages must pass on their way back to `function`.
    fn passes_through(&self, _function: &str) -> Option<String> {
        None
    }
}

/// What the bucket holds.
pub struct Contents {
    /// Every batch, and each shard's oldest first.
    pub batches: Vec<Batch>,
    /// The times at which batches were sent again.
    pub resendings: Vec<Resending>,
}

/// A time at which one function's batches were sent again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resending {
    /// The consumer.
    pub function: String,
    /// Just before the first of them was sent.
    pub at: Timestamp,
}

impl Resending {
    fn key(&self) -> String {
        format!("{RESENDINGS}{}/{}", self.function, self.at.as_second())
    }

    fn from_key(key: &str) -> Option<Self> {
        let (function, second) = key.strip_prefix(RESENDINGS)?.split_once('/')?;
        Some(Self {
            function: function.into(),
            at: Timestamp::from_second(second.parse().ok()?).ok()?,
        })
    }
}

/// One of Lambda's failure reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    /// The object's key.
    pub key: String,
    /// The consumer, without the stack's name. It is empty if no report of this mapping names one.
    pub function: String,
    /// When it was written.
    pub at: Timestamp,
    /// Whether it waits for an operator, and is not sent again by itself.
    pub held: bool,
}

/// What a report holds.
pub struct Report {
    /// The Kinesis event.
    pub event: String,
    /// Why Lambda gave up, such as `RecordAgeExceeded`.
    pub condition: String,
    /// When its first and its last record came onto the stream.
    pub arrived: Option<RangeInclusive<Timestamp>>,
}

/// A stack's spill bucket.
pub struct Spill {
    bucket: Arc<dyn Bucket>,
    stack: String,
}

/// The event inside a failure report, where it is a string or an object.
pub fn event_in(report: &Value) -> Option<String> {
    match report.get("KinesisBatchInfo").and(report.get("payload"))? {
        Value::Null => None,
        Value::String(event) => Some(event.clone()),
        event => Some(event.to_string()),
    }
}

fn mapping_of(key: &str) -> &str {
    key.split('/').nth(2).unwrap_or_default()
}

impl Spill {
    /// The bucket `SPILL_BUCKET` of the stack `STACK`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            bucket: backends.bucket(settings.text("SPILL_BUCKET")?),
            stack: settings.text("STACK")?.into(),
        })
    }

    /// Lists it.
    pub async fn contents(&self, invocation: &Invocation) -> Result<Contents, Fault> {
        let objects = self.objects(invocation).await?;
        let held: BTreeSet<&str> = objects
            .iter()
            .filter_map(|object| object.key.strip_prefix(HOLDS))
            .collect();
        let reports = || {
            objects
                .iter()
                .filter(|object| object.key.starts_with(REPORTS))
        };
        // Only a report's content names its function, and all those of one mapping have the same.
        let mut functions = BTreeMap::new();
        for Listed { key, .. } in reports() {
            invocation.proceed()?;
            if !functions.contains_key(mapping_of(key))
                && let Some(function) = self.function_in(key).await?
            {
                functions.insert(mapping_of(key), function);
            }
        }
        let batch = |Listed { key, modified }: &Listed| Batch {
            key: key.clone(),
            function: functions.get(mapping_of(key)).cloned().unwrap_or_default(),
            at: *modified,
            held: held.contains(key.as_str()),
        };
        let resendings = objects
            .iter()
            .filter_map(|object| Resending::from_key(&object.key))
            .collect();
        Ok(Contents {
            batches: reports().map(batch).collect(),
            resendings,
        })
    }

    async fn objects(&self, invocation: &Invocation) -> Result<Vec<Listed>, Fault> {
        let mut objects: Vec<Listed> = Vec::new();
        loop {
            invocation.proceed()?;
            let page = self
                .bucket
                .list_page(objects.last().map(|last| last.key.as_str()))
                .await?;
            objects.extend(page.objects);
            if !page.more {
                return Ok(objects);
            }
        }
    }

    async fn function_in(&self, key: &str) -> Result<Option<String>, Fault> {
        let report = self.read(key).await?;
        let name = report["requestContext"]["functionArn"]
            .as_str()
            .and_then(|arn| arn.split(':').nth(6));
        Ok(name.map(|name| {
            name.strip_prefix(&format!("{}-", self.stack))
                .unwrap_or(name)
                .into()
        }))
    }

    /// The object as JSON, or null if it is something else.
    async fn read(&self, key: &str) -> Result<Value, Fault> {
        Ok(serde_json::from_slice(&self.bucket.get(key).await?).unwrap_or_default())
    }

    /// Reads a batch.
    pub async fn open(&self, batch: &Batch) -> Result<Report, Fault> {
        let report = self.read(&batch.key).await?;
        let event = event_in(&report).ok_or_else(|| {
            Fault::bad_input(format_args!(
                "{} is not one of Lambda's failure reports with its event",
                batch.key
            ))
        })?;
        let condition = report["requestContext"]["condition"]
            .as_str()
            .unwrap_or("no reason given");
        let arrival = |record: &str| {
            report["KinesisBatchInfo"][format!("approximateArrivalOf{record}Record")]
                .as_str()?
                .parse::<Timestamp>()
                .ok()
        };
        let arrived = arrival("First")
            .zip(arrival("Last"))
            .map(|(first, last)| first..=last);
        Ok(Report {
            event,
            condition: condition.into(),
            arrived,
        })
    }

    /// Notes that batches are about to be sent again.
    pub async fn remember(&self, resending: &Resending) -> Result<(), Fault> {
        self.bucket.put(&resending.key(), Default::default()).await
    }

    /// Deletes that note.
    pub async fn forget(&self, resending: &Resending) -> Result<(), Fault> {
        self.bucket.remove(&resending.key()).await
    }

    /// Leaves a batch to an operator.
    pub async fn hold(&self, batch: &Batch, why: &Fault) -> Result<(), Fault> {
        self.bucket
            .put(&format!("{HOLDS}{}", batch.key), why.reason.clone().into())
            .await
    }

    /// Why a batch is held, if it is.
    pub async fn why_held(&self, batch: &Batch) -> Result<Option<String>, Fault> {
        if !batch.held {
            return Ok(None);
        }
        let reason = self.bucket.get(&format!("{HOLDS}{}", batch.key)).await?;
        Ok(Some(String::from_utf8_lossy(&reason).into()))
    }

    /// Deletes a batch.
    pub async fn remove(&self, batch: &Batch) -> Result<(), Fault> {
        self.bucket.remove(&batch.key).await?;
        if batch.held {
            self.bucket.remove(&format!("{HOLDS}{}", batch.key)).await?;
        }
        Ok(())
    }
}
