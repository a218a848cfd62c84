//! Asking Sudoc, within a number of connections, and never the same thing twice for one file.

mod query;
mod question;
mod record;

use std::sync::Arc;
use std::time::Duration;

use shelfstream_delivery::http::{Client, Reply, Request, Transport, Url, join};
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::{Backends, Fault, FaultKind, Invocation, SettingError, Settings};
use tokio::sync::Semaphore;

pub(crate) use self::query::{Hit, NOT_A_RECORD, Query, Support};
use self::question::{Canaries, Heard, Question, identity};
pub(crate) use self::record::Record;

/// Well formed, and no record's.
pub(crate) const NO_SUCH_PPN: &str = "000000000";
const TIMEOUT_SECONDS: usize = 10;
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
    timeout: Duration,
    connections: Semaphore,
    answers: Memo<Remembered<Arc<[Hit]>>>,
    read_records: Memo<Remembered<Arc<Record>>>,
    canaries: Canaries,
}

/// What is remembered of a question. An outage is not.
#[derive(Clone)]
enum Remembered<T> {
    Found(T),
    NoMatch,
    /// The question is to blame.
    Bad(Fault),
}

impl<T> Remembered<T> {
    fn of(asked: Result<Heard<T>, Fault>) -> Result<Self, Fault> {
        match asked {
            Ok(Heard::Found(answer)) => Ok(Self::Found(answer)),
            Ok(Heard::NoMatch | Heard::NotFound | Heard::Blank) => Ok(Self::NoMatch),
            Err(fault) if fault.kind == FaultKind::BadInput => Ok(Self::Bad(fault)),
            Err(outage) => Err(outage),
        }
    }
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
            timeout: Duration::from_secs(TIMEOUT_SECONDS as u64),
            connections: Semaphore::new(connections),
            answers: Memo::keeping(REMEMBERED_ANSWERS),
            read_records: Memo::keeping(REMEMBERED_RECORDS),
            canaries: Canaries::default(),
        }
    }

    pub(crate) fn from_settings(
        settings: &Settings,
        backends: &dyn Backends,
        connections: usize,
        effort: Effort,
    ) -> Result<Self, SettingError> {
        let services = settings.url("SUDOC_URL")?;
        let records = settings.url("RECORDS_URL")?;
        Ok(Self {
            // To blame a question that hangs takes four of these, in the half of an invocation that is left after
            // the longest wait for the permit.
            timeout: settings.seconds("SUDOC_TIMEOUT_SECONDS", TIMEOUT_SECONDS, 1..=30)?,
            ..Self::new(backends.transport(), services, records, connections, effort)
        })
    }

    /// Answers are shared among callers with the same `scope`.
    pub(crate) async fn search(
        &self,
        invocation: &Invocation,
        scope: &str,
        query: Query<'_>,
    ) -> Result<Arc<[Hit]>, Fault> {
        let question = Question {
            invocation,
            client: &self.client,
            canaries: &self.canaries,
            request: self.limited(query.request(&self.services)),
            made_up_canary: self.limited(query.canary().request(&self.services)),
            judge: &|reply: &Reply| query.judge(reply),
        };
        let hits = self.ask(scope, &self.answers, question).await?;
        Ok(hits.unwrap_or_default())
    }

    /// A record, unless it is absent or deleted.
    pub(crate) async fn record(
        &self,
        invocation: &Invocation,
        scope: &str,
        ppn: &str,
    ) -> Result<Option<Arc<Record>>, Fault> {
        let request = |ppn: &str| Request::get(join(&self.records, &[&format!("{ppn}.xml")]));
        let question = Question {
            invocation,
            client: &self.client,
            canaries: &self.canaries,
            request: self.limited(request(ppn)),
            made_up_canary: self.limited(request(NO_SUCH_PPN)),
            judge: &query::judge_record,
        };
        self.ask(scope, &self.read_records, question).await
    }

    /// The question as a trace shows it.
    pub(crate) fn describe(&self, query: Query) -> String {
        let request = query.request(&self.services);
        format!("{} {}", request.url, String::from_utf8_lossy(&request.body))
            .trim_end()
            .into()
    }

    fn limited(&self, request: Request) -> Request {
        Request {
            timeout: self.timeout,
            retries: if self.effort == Effort::Brief { 1 } else { 4 },
            ..request
        }
    }

    /// What `memo` has for this scope, or else what Sudoc says. Nothing stands for "no match".
    async fn ask<T: Clone + Send>(
        &self,
        scope: &str,
        memo: &Memo<Remembered<T>>,
        question: Question<'_, T>,
    ) -> Result<Option<T>, Fault> {
        let key = fingerprint(format!("{scope}\n{}", identity(&question.request)).as_bytes());
        match memo.try_get(&key, self.fetch(&question)).await? {
            Remembered::Found(answer) => Ok(Some(answer)),
            Remembered::NoMatch => Ok(None),
            Remembered::Bad(fault) => Err(fault),
        }
    }

    /// A question keeps one connection for all its attempts and canaries.
    async fn fetch<T: Send>(&self, question: &Question<'_, T>) -> Result<Remembered<T>, Fault> {
        let _connection = self.connections.acquire().await.map_err(Fault::outage)?;
        question.invocation.metrics.count("Lookups", 1);
        Remembered::of(match self.effort {
            Effort::Brief | Effort::Steady => question.ask().await,
            Effort::Conclusive => question.ask_conclusively().await,
        })
    }
}
