//! Writing to Kinesis.

use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;

use crate::{Fault, Invocation, backoff};

/// The most that a record's data and key may weigh, on a stream that has not opted in to more.
pub const MAX_ENTRY_BYTES: usize = 1 << 20;
const MAX_KEY_CHARS: usize = 256;
const MAX_CALL_ENTRIES: usize = 500;
const MAX_CALL_BYTES: usize = 5 << 20;
/// Calls in a row that may get nothing in before it counts as an outage.
const MAX_FRUITLESS_RETRIES: usize = 8;

/// A record that Kinesis will accept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    key: String,
    data: Bytes,
}

impl Entry {
    /// Rejects what is past Kinesis's limits, since one such record would fail a whole call.
    pub fn new(key: impl Into<String>, data: impl Into<Bytes>) -> Result<Self, Fault> {
        let entry = Self {
            key: key.into(),
            data: data.into(),
        };
        if !(1..=MAX_KEY_CHARS).contains(&entry.key.chars().count()) {
            return Err(Fault::bad_input(format_args!(
                "a partition key must have 1 to {MAX_KEY_CHARS} characters"
            )));
        }
        if entry.weight() > MAX_ENTRY_BYTES {
            let weight = entry.weight();
            return Err(Fault::bad_input(format_args!(
                "the record is {weight} bytes, and a stream takes {MAX_ENTRY_BYTES}"
            )));
        }
        Ok(entry)
    }

    /// The partition key.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The payload.
    pub fn data(&self) -> &Bytes {
        &self.data
    }

    fn weight(&self) -> usize {
        self.key.len() + self.data.len()
    }
}

/// A Kinesis stream, for writing.
#[async_trait]
pub trait Stream: Send + Sync {
    /// One `PutRecords` call. For each entry in turn, gives the error code if it failed.
    async fn put_records(&self, entries: &[Entry]) -> Result<Vec<Option<String>>, Fault>;
}

/// Writes all the entries, in no promised order, and returns only when every one is in.
pub async fn publish(
    invocation: &Invocation,
    stream: &dyn Stream,
    entries: &[Entry],
) -> Result<(), Fault> {
    for call in pack(
        entries.iter().map(Entry::weight),
        MAX_CALL_ENTRIES,
        MAX_CALL_BYTES,
    ) {
        let mut pending = entries[call].to_vec();
        let mut delays = backoff::delays(MAX_FRUITLESS_RETRIES);
        loop {
            let results = stream.put_records(&pending).await?;
            if results.len() != pending.len() {
                return Err(Fault::outage(
                    "Kinesis answered for a different number of records than it was sent",
                ));
            }
            let Some(code) = results.iter().flatten().next() else {
                break;
            };
            let some_went_in = results.iter().any(Option::is_none);
            if some_went_in {
                // A full shard takes a share of each call. That is progress, however many calls it needs.
                delays = backoff::delays(MAX_FRUITLESS_RETRIES);
            }
            pending = pending
                .into_iter()
                .zip(&results)
                .filter(|(_, code)| code.is_some())
                .map(|(entry, _)| entry)
                .collect();
            match delays.next() {
                Some(delay) if delay < invocation.time_left() => tokio::time::sleep(delay).await,
                Some(_) if some_went_in => return Err(Fault::out_of_time()),
                _ => {
                    return Err(Fault::outage(format_args!(
                        "Kinesis keeps failing {} records: {code}",
                        pending.len()
                    )));
                }
            }
        }
    }
    Ok(())
}

/// Cuts a sequence into runs within both limits. An item that is over the weight alone gets a run of its own.
pub fn pack(
    weights: impl IntoIterator<Item = usize>,
    max_items: usize,
    max_weight: usize,
) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    let mut total = 0;
    for (index, weight) in weights.into_iter().enumerate() {
        match runs.last_mut() {
            Some(run) if run.len() < max_items && total + weight <= max_weight => {
                run.end += 1;
                total += weight;
            }
            _ => {
                runs.push(index..index + 1);
                total = weight;
            }
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_keep_within_both_limits() {
        assert_eq!(
            pack([1, 1, 1, 1, 9, 20, 5, 5], 3, 10),
            [0..3, 3..5, 5..6, 6..8]
        );
        assert!(pack([], 3, 10).is_empty());
    }

    #[test]
    fn the_key_counts_towards_the_record_limit() {
        assert!(Entry::new("1", vec![0; MAX_ENTRY_BYTES - 1]).is_ok());
        assert!(Entry::new("12", vec![0; MAX_ENTRY_BYTES - 1]).is_err());
        assert!(Entry::new("", vec![0]).is_err());
        assert!(Entry::new("é".repeat(256), vec![0]).is_ok());
        assert!(Entry::new("é".repeat(257), vec![0]).is_err());
    }
}
