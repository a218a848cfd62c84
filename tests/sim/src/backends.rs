//! AWS and the network as one instance of a function meets them: slow, and failing in every way they can.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;
use shelfstream_delivery::files::Files;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::notice::{Notice, Topic};
use shelfstream_delivery::payload::{Bucket, Listed};
use shelfstream_delivery::publish::{Entry, Stream};
use shelfstream_delivery::secret::Vault;
use shelfstream_delivery::table::{Condition, Key, Page, Put, Query, Row, Table, Write};
use shelfstream_delivery::{Backends, Fault};
use shelfstream_harness::memory::Memory;
use tokio::time::sleep;

use crate::defect::Defect;
use crate::injected::InjectedFault::{
    DoubleWrite, FalseFailure, LateWrite, NoConnection, PartialBatch, Stall, Throttle,
};
use crate::injector::FaultInjector;
use crate::lock;

pub struct Exposed {
    pub aws: Memory,
    pub caller: Caller,
    pub defect: Box<dyn Defect>,
}

/// An instance, on its way to an edge.
#[derive(Clone)]
pub struct Caller {
    pub injector: FaultInjector,
    pub name: Arc<str>,
    /// The rows that its current invocation has begun a conditional write of.
    pub written: Arc<Mutex<Vec<Key>>>,
}

struct Edge<T: ?Sized> {
    caller: Caller,
    sound: Arc<T>,
}

impl Exposed {
    fn edge<T: ?Sized>(&self, sound: Arc<T>) -> Arc<Edge<T>> {
        Arc::new(Edge {
            caller: self.caller.clone(),
            sound,
        })
    }
}

impl Backends for Exposed {
    fn table(&self, name: &str) -> Arc<dyn Table> {
        self.defect.table(self.edge(self.aws.table(name)))
    }

    fn stream(&self, name: &str) -> Arc<dyn Stream> {
        self.defect.stream(self.edge(self.aws.stream(name)))
    }

    fn bucket(&self, name: &str) -> Arc<dyn Bucket> {
        self.edge(self.aws.bucket(name))
    }

    fn files(&self, name: &str) -> Arc<dyn Files> {
        self.edge(self.aws.files(name))
    }

    fn topic(&self, arn: &str) -> Arc<dyn Topic> {
        self.edge(self.aws.topic(arn))
    }

    fn vault(&self) -> Arc<dyn Vault> {
        self.edge(self.aws.vault())
    }

    fn transport(&self) -> Arc<dyn Transport> {
        self.defect.transport(self.edge(self.aws.transport()))
    }

    fn signing_transport(&self, service: &'static str) -> Arc<dyn Transport> {
        self.defect
            .transport(self.edge(self.aws.signing_transport(service)))
    }
}

impl Caller {
    /// One way of a call. There is a wait on each side of its effect, so a crash can come before or after it.
    async fn travel(&self) {
        sleep(self.injector.millis(if self.injector.strikes(Stall) {
            100..=5_000
        } else {
            1..=10
        }))
        .await;
    }

    async fn arrive(&self, call: &str) -> Result<(), Fault> {
        self.travel().await;
        self.injector.note(format_args!("{} {call}", self.name));
        if self.injector.strikes(Throttle) {
            Err(Fault::outage("throttled"))
        } else {
            Ok(())
        }
    }

    async fn read<T>(
        &self,
        call: &str,
        effect: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        self.arrive(call).await?;
        let outcome = effect.await;
        self.travel().await;
        outcome
    }

    /// `effect` owns what it needs, since it can outlive the caller.
    async fn write<T, F>(&self, call: &str, effect: impl Fn() -> F) -> Result<T, Fault>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Fault>> + Send + 'static,
    {
        self.arrive(call).await?;
        let unconfirmed = Err(Fault::outage("the write was not confirmed"));
        let outcome = match self
            .injector
            .first_of(&[FalseFailure, LateWrite, DoubleWrite])
        {
            Some(FalseFailure) => effect().await.and(unconfirmed),
            Some(LateWrite) => {
                let delay = self.injector.millis(1..=1_000);
                let effect = effect();
                tokio::spawn(async move {
                    sleep(delay).await;
                    effect.await
                });
                unconfirmed
            }
            Some(_) => {
                effect().await?;
                sleep(self.injector.millis(10..=2_000)).await;
                self.injector
                    .note(format_args!("{} again {call}", self.name));
                effect().await
            }
            None => effect().await,
        };
        self.travel().await;
        outcome
    }

    /// Which members of a batch get in.
    fn admitted(&self, members: usize) -> Vec<bool> {
        let partial = self.injector.strikes(PartialBatch);
        let mut rng = self.injector.rng();
        (0..members).map(|_| !partial || rng.bool()).collect()
    }
}

/// Makes a write of the sound edge from copies of its arguments.
macro_rules! write_through {
    ($edge:ident, $call:expr, |$sound:ident $(, $argument:ident)*| $effect:expr) => {{
        let effect = || {
            let $sound = $edge.sound.clone();
            $(let $argument = $argument.to_owned();)*
            async move { $effect.await }
        };
        $edge.caller.write(&$call, effect).await
    }};
}

fn names<'a>(keys: impl IntoIterator<Item = &'a Key>) -> String {
    keys.into_iter()
        .flat_map(|key| [" ", &key.partition, "/", &key.sort])
        .collect()
}

fn only<T>(members: impl IntoIterator<Item = T>, admitted: &[bool]) -> Vec<T> {
    members
        .into_iter()
        .zip(admitted)
        .filter_map(|(member, admitted)| admitted.then_some(member))
        .collect()
}

#[async_trait]
impl Table for Edge<dyn Table> {
    async fn get(&self, key: &Key) -> Result<Option<Row>, Fault> {
        self.caller
            .read(&format!("get{}", names([key])), self.sound.get(key))
            .await
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Row>, Fault> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        self.caller
            .read(&format!("get{}", names(keys)), self.sound.get_many(keys))
            .await
    }

    async fn put_if(&self, row: Row, condition: Condition) -> Result<Put, Fault> {
        let call = format!("put-if{}", names([&row.key]));
        lock(&self.caller.written).push(row.key.clone());
        let put = write_through!(self, call, |table, row, condition| table
            .put_if(row, condition));
        put.inspect_err(|_| self.caller.injector.interrupt([row.key]))
    }

    async fn write_many(&self, writes: Vec<Write>) -> Result<(), Fault> {
        if writes.is_empty() {
            return Ok(());
        }
        let admitted = if writes.len() > 1 {
            self.caller.admitted(writes.len())
        } else {
            vec![true]
        };
        let writes = only(writes, &admitted);
        let call = writes.iter().map(|write| match write {
            Write::Put(row) => format!("put{}", names([&row.key])),
            Write::Delete(key) => format!("delete{}", names([key])),
        });
        let call = call.collect::<Vec<_>>().join(", ");
        write_through!(self, call, |table, writes| table.write_many(writes))?;
        if admitted.contains(&false) {
            Err(Fault::outage("part of a batch was throttled"))
        } else {
            Ok(())
        }
    }

    async fn page(&self, query: &Query, after: Option<Row>) -> Result<Page, Fault> {
        self.caller
            .read(
                &format!("query {}", query.partition),
                self.sound.page(query, after),
            )
            .await
    }
}

#[async_trait]
impl Stream for Edge<dyn Stream> {
    async fn put_records(&self, entries: &[Entry]) -> Result<Vec<Option<String>>, Fault> {
        let admitted = self.caller.admitted(entries.len());
        let taken = only(entries.iter().cloned(), &admitted);
        if taken.is_empty() {
            self.caller.travel().await;
        } else {
            let call = format!(
                "publish {}",
                taken.iter().map(Entry::key).collect::<Vec<_>>().join(" ")
            );
            write_through!(self, call, |stream, taken| stream.put_records(&taken))?;
        }
        Ok(admitted
            .iter()
            .map(|taken| (!taken).then(|| "ProvisionedThroughputExceededException".into()))
            .collect())
    }
}

#[async_trait]
impl Bucket for Edge<dyn Bucket> {
    async fn put(&self, key: &str, body: Bytes) -> Result<(), Fault> {
        write_through!(self, format!("store {key}"), |bucket, key, body| bucket
            .put(&key, body))
    }

    async fn get(&self, key: &str) -> Result<Bytes, Fault> {
        self.caller
            .read(&format!("load {key}"), self.sound.get(key))
            .await
    }

    async fn list(&self, after: Option<&str>) -> Result<Vec<Listed>, Fault> {
        self.caller.read("list", self.sound.list(after)).await
    }

    async fn remove(&self, key: &str) -> Result<(), Fault> {
        write_through!(self, format!("remove {key}"), |bucket, key| bucket
            .remove(&key))
    }
}

#[async_trait]
impl Files for Edge<dyn Files> {
    async fn read(&self, key: &str, tag: &str, range: Range<u64>) -> Result<Option<Bytes>, Fault> {
        self.caller
            .read(
                &format!("load {key} {range:?}"),
                self.sound.read(key, tag, range.clone()),
            )
            .await
    }

    async fn store(&self, key: &str, media: &str, body: Bytes) -> Result<(), Fault> {
        write_through!(self, format!("store {key}"), |files, key, media, body| {
            files.store(&key, &media, body)
        })
    }

    async fn begin(&self, key: &str, media: &str) -> Result<String, Fault> {
        write_through!(self, format!("begin {key}"), |files, key, media| files
            .begin(&key, &media))
    }

    async fn add_part(
        &self,
        key: &str,
        upload: &str,
        number: usize,
        body: Bytes,
    ) -> Result<String, Fault> {
        let call = format!("store part {number} of {key}");
        write_through!(self, call, |files, key, upload, body| files
            .add_part(&key, &upload, number, body))
    }

    async fn complete(&self, key: &str, upload: &str, parts: &[String]) -> Result<(), Fault> {
        // S3 takes a repeat of this for a no-op, so only the other faults apply.
        self.caller
            .read(
                &format!("complete {key}"),
                self.sound.complete(key, upload, parts),
            )
            .await
    }
}

#[async_trait]
impl Topic for Edge<dyn Topic> {
    async fn notify(&self, notice: &Notice) -> Result<(), Fault> {
        write_through!(
            self,
            format!("notify {}", notice.subject()),
            |topic, notice| topic.notify(&notice)
        )
    }
}

#[async_trait]
impl Vault for Edge<dyn Vault> {
    async fn read(&self, name: &str) -> Result<String, Fault> {
        self.caller
            .read(&format!("read secret {name}"), self.sound.read(name))
            .await
    }

    async fn write(&self, name: &str, value: &str) -> Result<(), Fault> {
        write_through!(
            self,
            format!("write secret {name}"),
            |vault, name, value| vault.write(&name, &value)
        )
    }

    async fn remove(&self, name: &str) -> Result<(), Fault> {
        write_through!(self, format!("remove secret {name}"), |vault, name| vault
            .remove(&name))
    }
}

#[async_trait]
impl Transport for Edge<dyn Transport> {
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        let Caller { injector, name, .. } = &self.caller;
        sleep(injector.millis(1..=10)).await;
        injector.note(format_args!("{name} {} {}", request.method, request.url));
        if injector.strikes(NoConnection) {
            return Err(Fault::outage("connection refused"));
        }
        let reply = self.sound.exchange(request).await;
        injector.note(format_args!(
            "{name} {} gave {:?}",
            request.describe(),
            reply.as_ref().map(|reply| reply.status)
        ));
        sleep(injector.millis(1..=10)).await;
        reply
    }
}
