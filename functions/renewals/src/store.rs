//! One tenant's rows.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, TryStreamExt};
use serde::{Deserialize, Serialize};
use shelfstream_delivery::cursor::Cursor;
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::table::{Condition, Key, Put, Query, Row, Swap, Table, Write, sortable};
use shelfstream_delivery::{Fault, FaultKind, Invocation};
use uuid::Uuid;

use crate::batch::Entry;
use crate::call::Call;
use crate::job::{Job, MAX_JOB_DAYS};
use crate::outcome::Ended;
use crate::pace::Pace;
use crate::precheck::Claims;

/// Entries in a row of input. Stored jobs depend on it.
const CHUNK: usize = 100;
/// Rows of input that are built and written at a time.
const CHUNKS_AT_ONCE: usize = 10;
const UNTIL: &str = "until";
/// Rows outlive their job by more than an invocation, so that no worker sees half of one.
const LINGER: Duration = Duration::from_secs(3_600);
/// No job lives longer, so a tenant's row that is kept this long after any of its jobs outlasts them all.
const LONGEST_JOB_LIFE: Duration = Duration::from_secs(MAX_JOB_DAYS as u64 * 86_400);
/// How long a write that reported failure is given to take effect all the same. A lease allows as much.
const LATE_WRITE: Duration = Duration::from_secs(2);
const TENANTS: &str = "tenants";
const RECENT: &str = "recent";

/// How far an entry has come. One that has no row is waiting.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub(crate) enum Stage {
    Waiting { second_try: bool },
    Sent(Call),
    Ended(Box<Ended>),
}

impl Stage {
    /// The call that is yet to be settled.
    pub fn call(&self) -> Option<&Call> {
        match self {
            Self::Sent(call) => Some(call),
            _ => None,
        }
    }
}

/// An entry's stage, which can be ahead of its row.
#[derive(Clone, Debug)]
pub(crate) struct EntryState {
    pub stage: Stage,
    /// The row's, as last read or written.
    token: Option<String>,
    stored: bool,
}

impl EntryState {
    pub fn set(&mut self, stage: Stage) {
        self.stage = stage;
        self.stored = false;
    }

    pub fn is_stored(&self) -> bool {
        self.stored
    }
}

/// What an idempotency key stands for.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Receipt {
    pub job: Uuid,
    /// A fingerprint of the entries.
    pub batch: String,
}

/// Where to find a job, for a reader who knows no tenants.
#[derive(Serialize, Deserialize)]
pub(crate) struct Listing {
    pub tenant: String,
    pub job: Uuid,
}

/// The tenants that may have jobs.
pub(crate) async fn tenants(table: &(dyn Table + 'static)) -> Result<Vec<String>, Fault> {
    table.documents(Query::partition(TENANTS)).await
}

/// The latest jobs of all tenants, newest first.
pub(crate) async fn latest(table: &dyn Table, count: usize) -> Result<Vec<Listing>, Fault> {
    let query = Query {
        descending: true,
        page_size: Some(count),
        ..Query::partition(RECENT)
    };
    table
        .page(&query, None)
        .await?
        .rows
        .iter()
        .map(Row::document)
        .collect()
}

pub(crate) struct Store {
    table: Arc<dyn Table>,
    tenant: String,
}

impl Store {
    pub fn new(table: Arc<dyn Table>, tenant: &str) -> Self {
        Self {
            table,
            tenant: tenant.into(),
        }
    }

    /// Its lease is the right to call this tenant's FOLIO and to change its jobs.
    pub fn cursor(&self) -> Cursor<Pace> {
        Cursor::new(self.table.clone(), &format!("renewals/{}", self.tenant))
    }

    /// Stores a job, which nobody works on until it is queued.
    pub async fn create(&self, job: &Job, entries: &[Entry]) -> Result<(), Fault> {
        for (part, first) in entries
            .chunks(CHUNK * CHUNKS_AT_ONCE)
            .zip((0..).step_by(CHUNKS_AT_ONCE))
        {
            let rows = part.chunks(CHUNK).zip(first..).map(|(chunk, n)| {
                let chunk: Vec<Entry> = chunk
                    .iter()
                    .map(|entry| entry.clone().disguised(job.id))
                    .collect();
                row(job, input_key(job, n), &chunk).map(Write::Put)
            });
            self.table
                .write_many(rows.collect::<Result<_, _>>()?)
                .await?;
        }
        self.save(job).await
    }

    pub async fn save(&self, job: &Job) -> Result<(), Fault> {
        self.overwrite(vec![Write::Put(row(job, self.job_key(job.id), job)?)])
            .await
    }

    /// A job that has not expired.
    pub async fn job(&self, invocation: &Invocation, id: Uuid) -> Result<Option<Job>, Fault> {
        let job = self
            .table
            .get(&self.job_key(id))
            .await?
            .map(|row| row.document::<Job>())
            .transpose()?;
        Ok(job.filter(|job| invocation.now() < job.expires_at))
    }

    pub async fn receipt(
        &self,
        invocation: &Invocation,
        key: &str,
    ) -> Result<Option<Receipt>, Fault> {
        let now = sortable(invocation.now());
        let row = self.table.get(&self.receipt_key(key)).await?;
        row.filter(|row| row.text(UNTIL).is_some_and(|until| *until > *now))
            .map(|row| row.document())
            .transpose()
    }

    /// Ties `key` to `job` unless it is taken, and gives what it stands for now.
    pub async fn issue_receipt(
        &self,
        invocation: &Invocation,
        key: &str,
        job: &Job,
        batch: String,
    ) -> Result<Receipt, Fault> {
        let receipt = Receipt { job: job.id, batch };
        let row =
            row(job, self.receipt_key(key), &receipt)?.with_text(UNTIL, sortable(job.expires_at));
        let free = Condition::Any(vec![
            Condition::Absent,
            Condition::AtMost(UNTIL, sortable(invocation.now())),
        ]);
        match self.table.put_if(row, free).await? {
            Put::Written(_) => Ok(receipt),
            Put::Declined(Some(winner)) => winner.document(),
            Put::Declined(None) => Err(Fault::outage(
                "an idempotency key could be neither stored nor read",
            )),
        }
    }

    /// Lists the job first, so that none is worked on that an operator cannot see.
    pub async fn enqueue(&self, job: &Job) -> Result<(), Fault> {
        let tenant = Row::of(Key::new(TENANTS, &self.tenant), &self.tenant)?
            .expiring(job.expires_at, LONGEST_JOB_LIFE);
        let key = Key::new(RECENT, format!("{}#{}", sortable(job.submitted_at), job.id));
        let listing = row(
            job,
            key,
            &Listing {
                tenant: self.tenant.clone(),
                job: job.id,
            },
        )?;
        self.table
            .write_many(vec![Write::Put(tenant), Write::Put(listing)])
            .await?;
        self.table
            .put(row(job, self.queue_key(job.id), &job.id)?)
            .await
    }

    pub async fn is_queued(&self, id: Uuid) -> Result<bool, Fault> {
        Ok(self.table.get(&self.queue_key(id)).await?.is_some())
    }

    pub async fn dequeue(&self, id: Uuid) -> Result<(), Fault> {
        self.table
            .write_many(vec![Write::Delete(self.queue_key(id))])
            .await
    }

    /// The queued jobs that have work left, and the ids of the others.
    pub async fn queue(&self, invocation: &Invocation) -> Result<(Vec<Job>, Vec<Uuid>), Fault> {
        let mut ids: Vec<Uuid> = self
            .table
            .documents(Query::partition(self.partition("queue")))
            .await?;
        let keys: Vec<Key> = ids.iter().map(|id| self.job_key(*id)).collect();
        let mut jobs = self
            .table
            .get_many(&keys)
            .await?
            .iter()
            .map(Row::document)
            .collect::<Result<Vec<Job>, _>>()?;
        jobs.retain(|job| job.finished_at.is_none() && invocation.now() < job.expires_at);
        ids.retain(|id| jobs.iter().all(|job| job.id != *id));
        Ok((jobs, ids))
    }

    /// The input of some entries.
    pub async fn entries(
        &self,
        job: &Job,
        indexes: &BTreeSet<usize>,
    ) -> Result<BTreeMap<usize, Entry>, Fault> {
        let mut entries = BTreeMap::new();
        for n in indexes
            .iter()
            .map(|index| index / CHUNK)
            .collect::<BTreeSet<_>>()
        {
            let row = self.table.get(&input_key(job, n)).await?;
            let chunk: Vec<Entry> = row
                .map(|row| row.document())
                .transpose()?
                .unwrap_or_default();
            entries.extend(
                (n * CHUNK..)
                    .zip(chunk)
                    .filter(|(index, _)| indexes.contains(index)),
            );
        }
        if entries.len() < indexes.len() {
            return Err(incomplete(job));
        }
        Ok(entries)
    }

    /// The whole input, in order.
    pub async fn input(&self, job: &Job) -> Result<Vec<Entry>, Fault> {
        let first = input_key(job, 0);
        let last = input_key(job, job.entries / CHUNK);
        let query = Query::partition(first.partition).between(first.sort, last.sort);
        let entries = self.table.documents::<Vec<Entry>>(query).await?.concat();
        if entries.len() == job.entries {
            Ok(entries)
        } else {
            Err(incomplete(job))
        }
    }

    pub async fn states(
        &self,
        job: &Job,
        indexes: &[usize],
    ) -> Result<BTreeMap<usize, EntryState>, Fault> {
        let keys: Vec<Key> = indexes.iter().map(|index| entry_key(job, *index)).collect();
        let rows = self.table.get_many(&keys).await?;
        let mut states = BTreeMap::new();
        for (index, key) in indexes.iter().zip(&keys) {
            let row = rows.iter().find(|row| row.key == *key);
            let stage = match row {
                Some(row) => row.document()?,
                None => Stage::Waiting { second_try: false },
            };
            let state = EntryState {
                stage,
                token: row.and_then(Row::token),
                stored: true,
            };
            states.insert(*index, state);
        }
        Ok(states)
    }

    /// Stores an entry's stage, provided that nobody else has moved it on. Every step towards a call is taken this way.
    pub async fn advance(
        &self,
        job: &Job,
        index: usize,
        state: &mut EntryState,
    ) -> Result<(), Fault> {
        let row = row(job, entry_key(job, index), &state.stage)?;
        let Swap::Won(token) = self.table.swap(row, state.token.clone()).await? else {
            return Err(Fault::new(
                FaultKind::Fenced,
                format_args!("entry {index} of job {} was taken over", job.id),
            ));
        };
        state.token = Some(token);
        state.stored = true;
        Ok(())
    }

    /// Stores the intent to make `call`, which may be made only if this succeeds.
    pub async fn intend(
        &self,
        job: &Job,
        index: usize,
        state: &mut EntryState,
        call: &Call,
    ) -> Result<(), Fault> {
        let mut intent = EntryState {
            stage: Stage::Sent(call.clone()),
            ..state.clone()
        };
        let Err(fault) = self.advance(job, index, &mut intent).await else {
            *state = intent;
            return Ok(());
        };
        // An intent that was stored all the same must be taken back, or a call that was never made ends as unknown.
        tokio::time::sleep(LATE_WRITE).await;
        let found = self
            .states(job, &[index])
            .await
            .ok()
            .and_then(|mut states| states.remove(&index));
        if let Some(found) = found.filter(|found| found.stage == intent.stage) {
            state.token = found.token;
            state.stored = false;
        }
        Err(fault)
    }

    /// Stores those of `states` that have ended, and are not stored yet.
    pub async fn end(&self, job: &Job, states: &BTreeMap<usize, EntryState>) -> Result<(), Fault> {
        let writes = states
            .values()
            .filter(|state| !state.stored)
            .filter_map(|state| match &state.stage {
                Stage::Ended(ended) => Some(
                    row(job, entry_key(job, ended.outcome.index), &state.stage).map(Write::Put),
                ),
                _ => None,
            });
        self.overwrite(writes.collect::<Result<_, _>>()?).await
    }

    /// The entries in `range`, which is not empty, that have ended.
    pub fn ends(
        &self,
        job: &Job,
        range: Range<usize>,
    ) -> impl Stream<Item = Result<Ended, Fault>> + Send + '_ {
        let first = entry_key(job, range.start);
        let last = entry_key(job, range.end - 1);
        self.table
            .rows(Query::partition(first.partition).between(first.sort, last.sort))
            .try_filter_map(|row| {
                std::future::ready(row.document().map(|stage| match stage {
                    Stage::Ended(ended) => Some(*ended),
                    _ => None,
                }))
            })
    }

    pub async fn claims(&self, items: &BTreeSet<Uuid>) -> Result<Claims, Fault> {
        let keys: Vec<Key> = items.iter().map(|item| self.claim_key(*item)).collect();
        self.table
            .get_many(&keys)
            .await?
            .iter()
            .map(Row::document::<(Uuid, _)>)
            .collect()
    }

    pub async fn save_claims(&self, job: &Job, claims: &Claims) -> Result<(), Fault> {
        let writes = claims
            .iter()
            .map(|claims| row(job, self.claim_key(*claims.0), &claims).map(Write::Put));
        self.overwrite(writes.collect::<Result<_, _>>()?).await
    }

    /// For rows that are written more than once. A failed write must not land on top of the one that follows it.
    async fn overwrite(&self, writes: Vec<Write>) -> Result<(), Fault> {
        let written = self.table.write_many(writes).await;
        if written.is_err() {
            tokio::time::sleep(LATE_WRITE).await;
        }
        written
    }

    fn partition(&self, kind: &str) -> String {
        format!("{kind}#{}", self.tenant)
    }

    fn job_key(&self, id: Uuid) -> Key {
        Key::new(self.partition("jobs"), id)
    }

    fn queue_key(&self, id: Uuid) -> Key {
        Key::new(self.partition("queue"), id)
    }

    fn receipt_key(&self, key: &str) -> Key {
        Key::new(self.partition("keys"), fingerprint(key.as_bytes()))
    }

    fn claim_key(&self, item: Uuid) -> Key {
        Key::new(format!("{}#{item}", self.partition("item")), "-")
    }
}

fn incomplete(job: &Job) -> Fault {
    Fault::misconfigured(format_args!(
        "entries of job {} are missing from the table",
        job.id
    ))
}

fn input_key(job: &Job, chunk: usize) -> Key {
    Key::new(format!("job#{}", job.id), format!("input#{chunk:03}"))
}

fn entry_key(job: &Job, index: usize) -> Key {
    Key::new(format!("job#{}", job.id), format!("entry#{index:05}"))
}

fn row(job: &Job, key: Key, document: &impl Serialize) -> Result<Row, Fault> {
    Ok(Row::of(key, document)?.expiring(job.expires_at, LINGER))
}
