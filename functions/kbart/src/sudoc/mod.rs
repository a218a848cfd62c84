//! Asking Sudoc, within a number of connections, and never the same thing twice for one file.

mod query;
mod record;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use shelfstream_delivery::http::{Client, Reply, Request, Transport, Url, join};
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::{Backends, Fault, FaultKind, Invocation, SettingError, Settings};
use tokio::sync::Semaphore;

pub(crate) use self::query::{Hit, NOT_A_RECORD, Query, Support};
pub(crate) use self::record::Record;

/// Well formed, and no record's.
pub(crate) const NO_SUCH_PPN: &str = "000000000";
const TIMEOUT: Duration = Duration::from_secs(10);
/// How many blank replies in a row mean "no match".
const BLANKS_BELIEVED: usize = 4;
const REMEMBERED_ANSWERS: usize = 8_192;
const REMEMBERED_RECORDS: usize = 1_024;

/// How hard to try.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Someone is waiting: one more attempt.
    Brief,
    /// Several more attempts.
    Steady,
    /// The same, and a question that keeps failing while the service answers another is held against its line.
    /// Otherwise one such line would hold up a stream for good.
    Conclusive,
}

/// The way to Sudoc. A fault from it is [`FaultKind::BadInput`] if the question is to blame; any other is an outage.
pub struct Sudoc {
    client: Client,
    services: Url,
    records: Url,
    effort: Effort,
    connections: Semaphore,
    answers: Memo<Result<Arc<[Hit]>, Fault>>,
    read_records: Memo<Result<Option<Arc<Record>>, Fault>>,
    /// For each standard witness, the latest question of its kind that found a record. That makes a better witness: a
    /// question without a match can be answered while the records themselves are out of reach.
    fruitful: Mutex<HashMap<String, Request>>,
}

/// An answer that may or may not hold a record.
trait Answer: Clone + Default {
    fn has_record(&self) -> bool;
}

impl Answer for Arc<[Hit]> {
    fn has_record(&self) -> bool {
        !self.is_empty()
    }
}

impl Answer for Option<Arc<Record>> {
    fn has_record(&self) -> bool {
        self.is_some()
    }
}

fn identity(request: &Request) -> String {
    fingerprint(&[request.url.as_str().as_bytes(), &request.body].join(&b'\n'))
}

impl Sudoc {
    /// The four services are under `services`, and `{ppn}.xml` is under `records`.
    pub fn new(
        transport: Arc<dyn Transport>,
        services: Url,
        records: Url,
        connections: usize,
        effort: Effort,
    ) -> Self {
        Self {
            client: Client::new(transport),
            services,
            records,
            effort,
            connections: Semaphore::new(connections),
            answers: Memo::keeping(REMEMBERED_ANSWERS),
            read_records: Memo::keeping(REMEMBERED_RECORDS),
            fruitful: Mutex::default(),
        }
    }

    pub(crate) fn from_settings(
        settings: &Settings,
        backends: &dyn Backends,
        connections: usize,
        effort: Effort,
    ) -> Result<Self, SettingError> {
        Ok(Self::new(
            backends.transport(),
            settings.url("SUDOC_URL")?,
            settings.url("RECORDS_URL")?,
            connections,
            effort,
        ))
    }

    /// Answers are shared among callers with the same `scope`.
    pub(crate) async fn search(
        &self,
        invocation: &Invocation,
        scope: &str,
        query: Query<'_>,
    ) -> Result<Arc<[Hit]>, Fault> {
        let canary = query.canary().request(&self.services);
        let judge = |reply: &Reply| {
            (!query.is_blank(reply))
                .then(|| query.judge(reply))
                .transpose()
        };
        self.ask(
            invocation,
            scope,
            &self.answers,
            query.request(&self.services),
            canary,
            judge,
        )
        .await
    }

    /// A record, unless it is absent or deleted.
    pub(crate) async fn record(
        &self,
        invocation: &Invocation,
        scope: &str,
        ppn: &str,
    ) -> Result<Option<Arc<Record>>, Fault> {
        let request = |ppn: &str| Request::get(join(&self.records, &[&format!("{ppn}.xml")]));
        let judge = |reply: &Reply| query::judge_record(reply).map(Some);
        self.ask(
            invocation,
            scope,
            &self.read_records,
            request(ppn),
            request(NO_SUCH_PPN),
            judge,
        )
        .await
    }

    /// The question as a trace shows it.
    pub(crate) fn describe(&self, query: Query) -> String {
        let request = query.request(&self.services);
        format!("{} {}", request.url, String::from_utf8_lossy(&request.body))
            .trim_end()
            .into()
    }

    /// `judge` gives nothing for a blank reply.
    async fn ask<T: Answer>(
        &self,
        invocation: &Invocation,
        scope: &str,
        memo: &Memo<Result<T, Fault>>,
        request: Request,
        canary: Request,
        judge: impl Fn(&Reply) -> Result<Option<T>, Fault> + Send + Sync,
    ) -> Result<T, Fault> {
        let (question, kind) = (identity(&request), identity(&canary));
        let key = fingerprint(format!("{scope}\n{question}").as_bytes());
        let fruitful = || self.fruitful.lock().unwrap_or_else(PoisonError::into_inner);
        let proven = || {
            fruitful()
                .get(&kind)
                .filter(|other| identity(other) != question)
                .cloned()
        };
        let healthy = || async {
            let proven = proven();
            match self
                .call(invocation, proven.as_ref().unwrap_or(&canary), &judge)
                .await
            {
                Ok(None) if proven.is_some() => Err(Fault::outage(format_args!(
                    "{}: blank replies, even where it had a record",
                    canary.describe()
                ))),
                Err(fault) if !fault.is_pause() => Err(fault.classed(FaultKind::Outage)),
                answer => answer.map(drop),
            }
        };
        let in_doubt = |answer: &Result<Option<T>, Fault>| {
            answer.as_ref().is_err_and(|fault| {
                matches!(fault.kind, FaultKind::NoAnswer | FaultKind::SuspectInput)
            })
        };
        let fetch = async {
            let _connection = self.connections.acquire().await.map_err(Fault::outage)?;
            invocation.metrics.count("Lookups", 1);
            let mut answer = self.call(invocation, &request, &judge).await;
            if self.effort == Effort::Conclusive && in_doubt(&answer) {
                // Before and after, so that an outage which comes back in between is not missed.
                healthy().await?;
                answer = self.call(invocation, &request, &judge).await;
                if in_doubt(&answer) {
                    // So near the deadline, the attempts may have been cut short.
                    if invocation.time_left() < TIMEOUT {
                        return Err(Fault::out_of_time());
                    }
                    healthy().await?;
                    answer = answer.map_err(|fault| fault.classed(FaultKind::BadInput));
                }
            }
            if matches!(answer, Ok(None)) && proven().is_some() {
                healthy().await?;
            }
            let answer = answer.map(Option::unwrap_or_default);
            if self.effort == Effort::Conclusive && answer.as_ref().is_ok_and(T::has_record) {
                fruitful().insert(kind.clone(), request);
            }
            // An outage is not remembered.
            match answer {
                Err(fault) if fault.kind != FaultKind::BadInput => Err(fault),
                settled => Ok(settled),
            }
        };
        memo.try_get(&key, fetch).await?
    }

    /// Nothing if the replies stay blank.
    async fn call<T>(
        &self,
        invocation: &Invocation,
        request: &Request,
        judge: impl Fn(&Reply) -> Result<Option<T>, Fault> + Send + Sync,
    ) -> Result<Option<T>, Fault> {
        let retries = if self.effort == Effort::Brief { 1 } else { 4 };
        let request = Request {
            timeout: TIMEOUT,
            retries,
            ..request.clone()
        };
        for _ in 0..BLANKS_BELIEVED {
            if let Some(answer) = self.client.call(invocation, &request, &judge).await? {
                return Ok(Some(answer));
            }
        }
        Ok(None)
    }
}
