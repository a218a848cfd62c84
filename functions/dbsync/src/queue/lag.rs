//! How far behind the queue is.
//!
//! A worker notes the age of the batch in its hands, which shows a slow or failing shard. A probe goes down the stream
//! on every tick, which shows a stream that nobody reads.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::backpressure::MAX_LAG;
use shelfstream_delivery::table::{Condition, Key, Query, Row, Table, Write};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};

const PARTITION: &str = "queue";
const PROBE: &str = "probe";
/// Lets the row of a closed shard go.
const LIFE: Duration = Duration::from_secs(7 * 86_400);
/// A shard with a backlog gets its next batch within this time.
const BETWEEN_BATCHES: Duration = Duration::from_secs(5);
/// A batch that failed is delivered again within this time.
const BETWEEN_ATTEMPTS: Duration = Duration::from_secs(600);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Mark {
    waiting_since: Timestamp,
    finished_at: Option<Timestamp>,
    /// Of the invocation that has the batch. A repeat that dies is not delivered again, so its mark must lapse.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    deadline: Option<Timestamp>,
}

/// The state of the queue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Backlog {
    /// The age of the oldest record that is known to be waiting.
    pub behind_seconds: u64,
    /// When a worker last finished a batch, unless every shard has one in hand.
    pub last_batch_at: Option<Timestamp>,
}

impl Backlog {
    /// Why reindex jobs wait, if they do. They can queue paths far faster than the worker can check them.
    pub(crate) fn holds_jobs_up(&self) -> Option<String> {
        let too_far = self.behind_seconds > MAX_LAG.as_secs();
        too_far.then(|| format!("the worker is {} minutes behind", self.behind_seconds / 60))
    }
}

/// Measures the queue.
pub struct Gauge(Arc<dyn Table>);

impl Gauge {
    /// The gauge in the function's `TABLE`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self(backends.table(settings.text("TABLE")?)))
    }

    /// The queue as it is now.
    pub async fn read(&self, invocation: &Invocation) -> Result<Backlog, Fault> {
        let marks: Vec<Mark> = self.0.documents(Query::partition(PARTITION)).await?;
        let behind = marks.iter().map(|mark| match mark.finished_at {
            None if mark
                .deadline
                .is_some_and(|deadline| invocation.since(deadline) > BETWEEN_ATTEMPTS) =>
            {
                Duration::ZERO
            }
            None => invocation.since(mark.waiting_since),
            Some(at) if invocation.since(at) < BETWEEN_BATCHES => invocation
                .since(mark.waiting_since)
                .saturating_sub(invocation.since(at)),
            Some(_) => Duration::ZERO,
        });
        Ok(Backlog {
            behind_seconds: behind.max().unwrap_or_default().as_secs(),
            last_batch_at: marks.iter().filter_map(|mark| mark.finished_at).max(),
        })
    }

    pub(crate) async fn note_batch(
        &self,
        invocation: &Invocation,
        shard: &str,
        oldest: Timestamp,
        done: bool,
    ) -> Result<(), Fault> {
        let mark = Mark {
            waiting_since: oldest,
            finished_at: done.then(|| invocation.now()),
            deadline: Some(invocation.deadline()),
        };
        self.0
            .put(
                Row::of(Key::new(PARTITION, format!("shard#{shard}")), &mark)?
                    .expiring(invocation.now(), LIFE),
            )
            .await
    }

    /// A probe that is still on its way keeps its mark.
    pub(crate) async fn note_probe_sent(&self, invocation: &Invocation) -> Result<(), Fault> {
        let mark = Mark {
            waiting_since: invocation.now(),
            finished_at: None,
            deadline: None,
        };
        self.0
            .put_if(
                Row::of(Key::new(PARTITION, PROBE), &mark)?,
                Condition::Absent,
            )
            .await
            .map(drop)
    }

    pub(crate) async fn note_probe_arrived(&self) -> Result<(), Fault> {
        self.0
            .write_many(vec![Write::Delete(Key::new(PARTITION, PROBE))])
            .await
    }
}
