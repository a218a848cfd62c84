//! In-memory twins of AWS, with its limits.
//!
//! [`crate::conformance`] holds them and the SDK-backed ones to the same checks.

mod files;
mod lag;
mod network;
mod table;
mod tally;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use aws_sdk_lambda::config::{Credentials, Region, SharedCredentialsProvider};
use bytes::Bytes;
use shelfstream_delivery::files::Files;
use shelfstream_delivery::http::Transport;
use shelfstream_delivery::notice::{Notice, Topic};
use shelfstream_delivery::payload::{Bucket, Listed, Listing};
use shelfstream_delivery::publish::{Entry, Stream};
use shelfstream_delivery::secret::Vault;
use shelfstream_delivery::table::{Key, Row, Table};
use shelfstream_delivery::{Backends, Fault};
use tokio::sync::Notify;

pub(crate) use self::files::etag;
pub use self::network::Network;
pub use self::tally::Tally;

/// The most that S3 lists at once.
const OBJECTS_A_PAGE: usize = 1_000;

/// A call to AWS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    /// Such as `PutItem`.
    pub action: &'static str,
    /// The table, stream, bucket or secret.
    pub resource: String,
    /// The partition keys, or the object's key.
    pub keys: Vec<String>,
}

/// What can happen to a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// It fails and does nothing.
    Fail,
    /// It takes effect, and reports failure.
    FailAfter,
    /// Of a batch, only every other entry is written. A table then reports failure, and a stream names the others.
    Partial,
    /// It never returns, so the invocation is killed at its deadline.
    Hang,
}

type Hook = Box<dyn FnMut(&Call) -> Option<Mishap> + Send>;

#[derive(Default)]
struct State {
    tables: BTreeMap<String, BTreeMap<Key, Row>>,
    streams: BTreeMap<String, Vec<Entry>>,
    objects: BTreeMap<(String, String), Bytes>,
    uploads: BTreeMap<String, BTreeMap<usize, Bytes>>,
    notices: BTreeMap<String, Vec<Notice>>,
    secrets: BTreeMap<String, String>,
    lag: lag::Lag,
    /// Every row that was stored, by table, where that was asked for.
    histories: BTreeMap<String, Vec<Row>>,
    calls: Vec<Call>,
    tally: Tally,
}

/// One account. Clones share it.
#[derive(Clone, Default)]
pub struct Memory {
    state: Arc<Mutex<State>>,
    hooks: Arc<Mutex<Vec<Hook>>>,
    appended: Arc<Notify>,
    /// The remote systems.
    pub network: Network,
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Memory {
    /// Asks `hook` about every call from now on.
    pub fn intercept(&self, hook: impl FnMut(&Call) -> Option<Mishap> + Send + 'static) {
        lock(&self.hooks).push(Box::new(hook));
    }

    /// Removes the hooks.
    pub fn heal(&self) {
        lock(&self.hooks).clear();
    }

    /// The calls made since this was last asked.
    pub fn take_calls(&self) -> Vec<Call> {
        std::mem::take(&mut lock(&self.state).calls)
    }

    /// What has been used since this was last asked.
    pub fn take_tally(&self) -> Tally {
        Tally {
            remote_calls: self.network.take_count(),
            ..std::mem::take(&mut lock(&self.state).tally)
        }
    }

    pub(crate) fn count_invocation(&self, lasted: std::time::Duration) {
        let tally = &mut lock(&self.state).tally;
        tally.invocations += 1;
        tally.seconds += lasted.as_secs_f64();
    }

    /// Everything that was written to a stream.
    pub fn entries(&self, stream: &str) -> Vec<Entry> {
        lock(&self.state)
            .streams
            .get(stream)
            .cloned()
            .unwrap_or_default()
    }

    /// Waits until a stream has more than `seen` entries, and gives those.
    pub async fn entries_after(&self, stream: &str, seen: usize) -> Vec<Entry> {
        loop {
            let appended = self.appended.notified();
            match lock(&self.state)
                .streams
                .get(stream)
                .and_then(|entries| entries.get(seen..))
            {
                Some(new) if !new.is_empty() => return new.to_vec(),
                _ => {}
            }
            appended.await;
        }
    }

    /// How many entries were written to a stream.
    pub fn length(&self, stream: &str) -> usize {
        lock(&self.state).streams.get(stream).map_or(0, Vec::len)
    }

    /// Starts to note every row that is stored in a table.
    pub fn keep_history(&self, table: &str) {
        lock(&self.state).histories.entry(table.into()).or_default();
    }

    /// The rows noted since this was last asked, in the order in which they were stored.
    pub fn take_history(&self, table: &str) -> Vec<Row> {
        lock(&self.state)
            .histories
            .get_mut(table)
            .map(std::mem::take)
            .expect("the table's history is kept")
    }

    /// Everything that a table holds.
    pub fn rows(&self, table: &str) -> Vec<Row> {
        lock(&self.state)
            .tables
            .get(table)
            .map(|rows| rows.values().cloned().collect())
            .unwrap_or_default()
    }

    /// The keys of all objects.
    pub fn objects(&self) -> Vec<String> {
        lock(&self.state)
            .objects
            .keys()
            .map(|(_, key)| key.clone())
            .collect()
    }

    /// Sets a secret.
    pub fn set_secret(&self, name: &str, value: impl ToString) {
        lock(&self.state)
            .secrets
            .insert(name.into(), value.to_string());
    }

    /// A secret, if it exists.
    pub fn secret(&self, name: &str) -> Option<String> {
        lock(&self.state).secrets.get(name).cloned()
    }

    fn named(&self, name: &str) -> Arc<Named> {
        Arc::new(Named {
            memory: self.clone(),
            name: name.into(),
        })
    }

    /// Runs `effect`, which is told whether to do only part, as the hooks allow.
    async fn call<T>(
        &self,
        call: Call,
        effect: impl FnOnce(&mut State, bool) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        // A real call lets other work run.
        tokio::task::yield_now().await;
        let mishap = lock(&self.hooks).iter_mut().find_map(|hook| hook(&call));
        let failure = Fault::outage(format_args!(
            "{} on {}: injected failure",
            call.action, call.resource
        ));
        lock(&self.state).tally.call(call.action);
        lock(&self.state).calls.push(call);
        match mishap {
            Some(Mishap::Fail) => Err(failure),
            Some(Mishap::Hang) => std::future::pending().await,
            Some(Mishap::FailAfter) => effect(&mut lock(&self.state), false).and(Err(failure)),
            _ => effect(&mut lock(&self.state), mishap.is_some()),
        }
    }
}

impl Backends for Memory {
    fn table(&self, name: &str) -> Arc<dyn Table> {
        self.named(name)
    }

    fn stream(&self, name: &str) -> Arc<dyn Stream> {
        self.named(name)
    }

    fn bucket(&self, name: &str) -> Arc<dyn Bucket> {
        self.named(name)
    }

    fn files(&self, name: &str) -> Arc<dyn Files> {
        self.named(name)
    }

    fn topic(&self, arn: &str) -> Arc<dyn Topic> {
        self.named(arn)
    }

    fn vault(&self) -> Arc<dyn Vault> {
        Arc::new(self.clone())
    }

    fn transport(&self) -> Arc<dyn Transport> {
        Arc::new(self.network.clone())
    }

    fn signing_transport(&self, service: &'static str) -> Arc<dyn Transport> {
        let credentials = Credentials::new("test", "test", Some("session".into()), None, "memory");
        let config = aws_config::SdkConfig::builder()
            .region(Region::new(crate::emulator::REGION))
            .credentials_provider(SharedCredentialsProvider::new(credentials));
        Arc::new(shelfstream_aws::Signing {
            inner: self.transport(),
            config: config.build(),
            service,
        })
    }
}

/// A table, stream or bucket.
struct Named {
    memory: Memory,
    name: String,
}

impl Named {
    fn call(&self, action: &'static str, keys: impl IntoIterator<Item = impl ToString>) -> Call {
        Call {
            action,
            resource: self.name.clone(),
            keys: keys.into_iter().map(|key| key.to_string()).collect(),
        }
    }
}

#[async_trait]
impl Stream for Named {
    async fn put_records(&self, entries: &[Entry]) -> Result<Vec<Option<String>>, Fault> {
        let bytes: usize = entries
            .iter()
            .map(|entry| entry.key().len() + entry.data().len())
            .sum();
        assert!(
            (1..=500).contains(&entries.len()) && bytes <= 5 << 20,
            "PutRecords of {} records, {bytes} bytes",
            entries.len()
        );
        let put = |state: &mut State, partial: bool| {
            let stream = state.streams.entry(self.name.clone()).or_default();
            let results = entries.iter().enumerate().map(|(index, entry)| {
                let throttled = partial && index % 2 == 0;
                if !throttled {
                    stream.push(entry.clone());
                    state.tally.put(entry);
                }
                throttled.then(|| "ProvisionedThroughputExceededException".into())
            });
            self.memory.appended.notify_waiters();
            Ok(results.collect())
        };
        self.memory
            .call(self.call("PutRecords", entries.iter().map(Entry::key)), put)
            .await
    }
}

#[async_trait]
impl Bucket for Named {
    async fn put(&self, key: &str, body: Bytes) -> Result<(), Fault> {
        let put =
            |state: &mut State, _| Ok(state.objects.insert((self.name.clone(), key.into()), body));
        self.memory
            .call(self.call("PutObject", [key]), put)
            .await
            .map(drop)
    }

    async fn get(&self, key: &str) -> Result<Bytes, Fault> {
        let get = |state: &mut State, _| {
            state
                .objects
                .get(&(self.name.clone(), key.into()))
                .cloned()
                .ok_or_else(|| Fault::misconfigured("NoSuchKey"))
        };
        self.memory.call(self.call("GetObject", [key]), get).await
    }

    async fn list(&self, after: Option<&str>) -> Result<Vec<Listed>, Fault> {
        let list = |state: &mut State, _| {
            let later = state
                .objects
                .keys()
                .filter(|(bucket, key)| *bucket == self.name && Some(key.as_str()) > after);
            Ok(later
                .take(OBJECTS_A_PAGE)
                .map(|(_, key)| Listed {
                    key: key.clone(),
                    modified: Default::default(),
                })
                .collect())
        };
        self.memory
            .call(self.call("ListObjectsV2", after), list)
            .await
    }

    async fn list_page(&self, after: Option<&str>) -> Result<Listing, Fault> {
        let objects = self.list(after).await?;
        Ok(Listing {
            more: objects.len() == OBJECTS_A_PAGE,
            objects,
        })
    }

    async fn remove(&self, key: &str) -> Result<(), Fault> {
        let remove =
            |state: &mut State, _| Ok(state.objects.remove(&(self.name.clone(), key.into())));
        self.memory
            .call(self.call("DeleteObject", [key]), remove)
            .await
            .map(drop)
    }
}

fn secret_call(action: &'static str, name: &str) -> Call {
    Call {
        action,
        resource: name.into(),
        keys: Vec::new(),
    }
}

#[async_trait]
impl Vault for Memory {
    async fn read(&self, name: &str) -> Result<String, Fault> {
        let missing = || {
            Fault::misconfigured(format_args!(
                "GetSecretValue on {name}: ResourceNotFoundException"
            ))
        };
        self.call(secret_call("GetSecretValue", name), |state, _| {
            state.secrets.get(name).cloned().ok_or_else(missing)
        })
        .await
    }

    async fn write(&self, name: &str, value: &str) -> Result<(), Fault> {
        self.call(secret_call("PutSecretValue", name), |state, _| {
            Ok(state.secrets.insert(name.into(), value.into()))
        })
        .await
        .map(drop)
    }

    async fn remove(&self, name: &str) -> Result<(), Fault> {
        self.call(secret_call("DeleteSecret", name), |state, _| {
            Ok(state.secrets.remove(name))
        })
        .await
        .map(drop)
    }
}
