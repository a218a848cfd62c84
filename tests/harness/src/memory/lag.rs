//! Indexes that learn of a write some time after the table.

use std::collections::BTreeMap;
use std::time::Duration;

use shelfstream_delivery::table::{Key, Row};
use tokio::time::Instant;

use super::{Memory, lock};

#[derive(Default)]
pub(super) struct Lag {
    delay: Option<Box<dyn FnMut() -> Duration + Send>>,
    /// By table, oldest first.
    pending: BTreeMap<String, Vec<Pending>>,
}

/// A write that the indexes have yet to learn of.
struct Pending {
    due: Instant,
    key: Key,
    replaced: Option<Row>,
}

impl Memory {
    /// From now on each write reaches the indexes after `delay()`, and not before earlier writes of the same row.
    pub fn lag_indexes(&self, delay: impl FnMut() -> Duration + Send + 'static) {
        lock(&self.state).lag.delay = Some(Box::new(delay));
    }
}

impl Lag {
    pub fn note(&mut self, table: &str, key: &Key, replaced: Option<&Row>) {
        let Some(delay) = &mut self.delay else { return };
        let now = Instant::now();
        let pending = self.pending.entry(table.into()).or_default();
        let earlier = pending
            .iter()
            .rfind(|write| write.key == *key)
            .map_or(now, |write| write.due);
        let due = earlier.max(now + delay());
        if due > now {
            pending.push(Pending {
                due,
                key: key.clone(),
                replaced: replaced.cloned(),
            });
        }
    }

    /// The rows of which the indexes still show an earlier state.
    pub fn behind(&mut self, table: &str) -> BTreeMap<Key, Option<Row>> {
        let Some(pending) = self.pending.get_mut(table) else {
            return BTreeMap::new();
        };
        let now = Instant::now();
        pending.retain(|write| write.due > now);
        pending
            .iter()
            .rev()
            .map(|write| (write.key.clone(), write.replaced.clone()))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use shelfstream_delivery::Backends;
    use shelfstream_delivery::table::{Index, MARK, Query};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_index_shows_a_rows_states_late_and_in_order() {
        let aws = Memory::default();
        let mut delays = [10, 20, 0].into_iter().map(Duration::from_secs);
        aws.lag_indexes(move || delays.next().unwrap());
        let table = aws.table("t");
        for mark in ["a", "b", "c"] {
            table
                .put(Row::new(Key::new("p", "s")).with_text(MARK, mark).indexed(
                    Index("i"),
                    "p",
                    "s",
                ))
                .await
                .unwrap();
        }
        for shown in [None, Some("a"), Some("c")] {
            let page = table
                .page(
                    &Query {
                        index: Some(Index("i")),
                        ..Query::partition("p")
                    },
                    None,
                )
                .await
                .unwrap();
            assert_eq!(page.rows.first().and_then(|row| row.text(MARK)), shown);
            tokio::time::sleep(Duration::from_secs(11)).await;
        }
    }
}
