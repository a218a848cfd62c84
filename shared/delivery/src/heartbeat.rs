//! Each function's last success and last error, kept in its pipeline's table for `status` to read.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::table::{Condition, Key, Query, Row, Table, sortable};
use crate::{Fault, Function, Invocation};

const PARTITION: &str = "pulse";
const AT: &str = "at";
/// A busy function that keeps ending the same way notes it only this often.
const INTERVAL: Duration = Duration::from_secs(15);
const STORE_TIMEOUT: Duration = Duration::from_secs(3);

/// How one invocation ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Heartbeat {
    /// The function, without the stack's name.
    pub function: String,
    /// When.
    pub at: Timestamp,
    /// Its `Lag` metric.
    pub lag_seconds: u64,
    /// The reason of a fault in it.
    pub error: Option<String>,
}

impl Heartbeat {
    /// The latest success and the latest error of each function that uses the table.
    pub async fn all(table: &(dyn Table + 'static)) -> Result<Vec<Self>, Fault> {
        table.documents(Query::partition(PARTITION)).await
    }

    /// Stores it, unless a later one of its kind is there.
    async fn store(&self, table: &dyn Table) -> Result<(), Fault> {
        let kind = if self.error.is_some() {
            "error"
        } else {
            "success"
        };
        let row = Row::of(
            Key::new(PARTITION, format!("{}#{kind}", self.function)),
            self,
        )?
        .with_text(AT, sortable(self.at));
        table
            .put_if(
                row,
                Condition::Any(vec![
                    Condition::Absent,
                    Condition::AtMost(AT, sortable(self.at)),
                ]),
            )
            .await
            .map(drop)
    }
}

/// A function whose invocations leave a heartbeat.
pub struct WithHeartbeat {
    function: Box<dyn Function>,
    name: String,
    table: Arc<dyn Table>,
    last: Mutex<Option<Heartbeat>>,
}

impl WithHeartbeat {
    /// Notes the invocations of `function` under `name`.
    pub fn new(function: Box<dyn Function>, name: &str, table: Arc<dyn Table>) -> Self {
        Self {
            function,
            name: name.into(),
            table,
            last: Mutex::default(),
        }
    }

    fn is_news(&self, invocation: &Invocation, heartbeat: &Heartbeat) -> bool {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let repeat = last.as_ref().is_some_and(|last| {
            // A consumer's last batch is the one that shows it has caught up, and no other may follow.
            last.error.is_some() == heartbeat.error.is_some()
                && invocation.since(last.at) < INTERVAL
                && last.lag_seconds <= heartbeat.lag_seconds + 60
        });
        if !repeat {
            *last = Some(heartbeat.clone());
        }
        !repeat
    }
}

#[async_trait]
impl Function for WithHeartbeat {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let reply = self.function.invoke(event, invocation).await;
        let unreported = reply.as_ref().err().filter(|fault| !fault.is_pause());
        if let (Some(fault), None) = (unreported, invocation.last_fault()) {
            invocation.report("invocation", fault);
        }
        let heartbeat = Heartbeat {
            function: self.name.clone(),
            at: invocation.now(),
            lag_seconds: invocation.metrics.get("Lag"),
            error: invocation.last_fault(),
        };
        if self.is_news(invocation, &heartbeat) {
            // The work is done, and must not be repeated or timed out for the sake of a note about it.
            let limit = (invocation.time_until(invocation.deadline()) / 2).min(STORE_TIMEOUT);
            let stored = tokio::time::timeout(limit, heartbeat.store(&*self.table)).await;
            if !matches!(stored, Ok(Ok(()))) {
                tracing::warn!("the function's heartbeat could not be stored");
            }
        }
        reply
    }
}
