//! What all workers must know of the search server: whether a write may still be running, and how large one may be.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use shelfstream_delivery::batch::SizeLimit;
use shelfstream_delivery::table::{Key, Row, Table, Write};
use shelfstream_delivery::{Fault, Invocation};

const PARTITION: &str = "search";
const BUSY: &str = "busy";
const LIFE: Duration = Duration::from_secs(7 * 86_400);
/// How long a write that got no answer is taken to be running.
pub const SETTLING_TIME: Duration = Duration::from_secs(120);

pub struct WriteLimits {
    table: Arc<dyn Table>,
    /// Also kept here, in case the row could not be written.
    busy_until: Mutex<Option<Timestamp>>,
}

impl WriteLimits {
    pub fn new(table: Arc<dyn Table>) -> Self {
        Self {
            table,
            busy_until: Mutex::default(),
        }
    }

    /// How much longer a write that got no answer, from any worker, may be running.
    pub async fn busy_for(&self, invocation: &Invocation) -> Result<Duration, Fault> {
        let row = self.table.get(&Key::new(PARTITION, BUSY)).await?;
        let stored: Option<Timestamp> = row.map(|row| row.document()).transpose()?;
        let own = *self
            .busy_until
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let until = stored.max(own);
        Ok(until.map_or(Duration::ZERO, |until| invocation.time_until(until)))
    }

    pub(super) async fn note_unanswered(&self, invocation: &Invocation) {
        let until = invocation.now() + SETTLING_TIME;
        *self
            .busy_until
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = Some(until);
        let row = Row::of(Key::new(PARTITION, BUSY), &until);
        self.store(row.map(|row| Write::Put(row.expiring(until, LIFE))))
            .await;
    }

    /// How many paths a request to `alias` may be for.
    pub(super) async fn size(&self, alias: &str) -> Result<SizeLimit, Fault> {
        let row = self.table.get(&size_key(alias)).await?;
        row.map_or(Ok(SizeLimit::default()), |row| row.document())
    }

    pub(super) async fn save_size(&self, invocation: &Invocation, alias: &str, size: &SizeLimit) {
        let row = Row::of(size_key(alias), size);
        self.store(row.map(|row| Write::Put(row.expiring(invocation.now(), LIFE))))
            .await;
    }

    /// It cannot fail a batch, whose paths have still to get their status.
    async fn store(&self, write: Result<Write, Fault>) {
        let stored = async { self.table.write_many(vec![write?]).await };
        if let Err(fault) = stored.await {
            tracing::warn!(reason = %fault, "what was learnt about the search server could not be stored");
        }
    }
}

/// The fault of a write that is not sent, because of [`WriteLimits::busy_for`].
pub fn still_busy() -> Fault {
    Fault::outage("a write that got no answer may still be running")
}

fn size_key(alias: &str) -> Key {
    Key::new(PARTITION, format!("size#{alias}"))
}
