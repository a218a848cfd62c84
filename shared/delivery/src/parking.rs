//! Where a rejected record waits, with its payload and the reason, until someone acts.

use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::metrics::STILL_PARKED;
use crate::payload::{Payloads, fingerprint};
use crate::table::{Key, Query, Row, Swap, Table, Write};
use crate::{Backends, Fault, Invocation, SettingError, Settings};

const PARKED: &str = "parked";
/// Where [`crate::batch`] keeps its history.
pub(crate) const DOUBTED: &str = "doubted";
/// Ends the key of a record that a retry has set aside.
const RETRYING: &str = "#retrying";
const MAX_ID_CHARS: usize = 200;
/// Rows hold their payloads, so counting them is not free.
const MAX_COUNTED: usize = 100;

/// A record on its way to being parked.
pub struct ParkRequest {
    /// The stage that could not pass it on, with whatever tells a retry where it belongs.
    pub stage: String,
    /// The record's id, or its place in the source if it has none.
    pub id: String,
    /// What the stage was given.
    pub payload: Bytes,
}

impl ParkRequest {
    fn short_id(&self) -> String {
        self.id.chars().take(MAX_ID_CHARS).collect()
    }

    /// The payload is part of the key: a repeat changes nothing, and an old version cannot replace a new one.
    pub(crate) fn sort_key(&self) -> String {
        format!(
            "{}#{}#{}",
            self.stage,
            self.short_id(),
            fingerprint(&self.payload)
        )
    }
}

/// What is stored beside a parked payload.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Parked {
    /// See [`ParkRequest::stage`].
    pub stage: String,
    /// See [`ParkRequest::id`].
    pub id: String,
    /// Why, in our words.
    pub reason: String,
    /// Why, in the words of whoever refused it.
    pub detail: Option<String>,
    /// When it was first parked.
    pub parked_at: Timestamp,
}

/// A parked record as it is listed, with its payload still unread.
pub struct ParkedRow {
    /// What it is and why it is here.
    pub parked: Parked,
    row: Row,
}

impl ParkedRow {
    /// A short name for it that stays the same.
    pub fn handle(&self) -> String {
        handle(self.row.key.sort.trim_end_matches(RETRYING))
    }
}

/// A short name for a key, for an operator to type.
pub fn handle(key: &str) -> String {
    fingerprint(key.as_bytes())[..12].to_owned()
}

/// One pipeline's parked records.
#[derive(Clone)]
pub struct Parking {
    pipeline: String,
    table: Arc<dyn Table>,
    payloads: Payloads,
}

impl Parking {
    /// The parking in the function's `TABLE` and `BUCKET`.
    pub fn new(
        pipeline: &str,
        settings: &Settings,
        backends: &dyn Backends,
    ) -> Result<Self, SettingError> {
        let payloads = Payloads::new(
            backends.bucket(settings.text("BUCKET")?),
            format!("{pipeline}/parked"),
        );
        Ok(Self {
            pipeline: pipeline.into(),
            table: backends.table(settings.text("TABLE")?),
            payloads,
        })
    }

    /// Parks a record. Once this returns, the caller may move past it.
    pub async fn park(
        &self,
        invocation: &Invocation,
        request: ParkRequest,
        why: &Fault,
    ) -> Result<(), Fault> {
        let parked = Parked {
            stage: request.stage.clone(),
            id: request.short_id(),
            reason: why.reason.clone(),
            detail: why.detail.clone(),
            parked_at: invocation.now(),
        };
        let row = Row::of(Key::new(PARKED, request.sort_key()), &parked)?;
        let row = self.payloads.attach(row, &request.payload).await?;
        // A swap, so that a write which the SDK repeated after a lost reply still counts as ours.
        if let Swap::Won(_) = self.table.swap(row, None).await? {
            let counts = [("Parked", 1), (STILL_PARKED, 1)];
            invocation
                .metrics
                .publish_now(&self.pipeline, &counts, invocation.now());
            tracing::error!(
                stage = parked.stage,
                id = parked.id,
                reason = parked.reason,
                "record parked"
            );
        }
        Ok(())
    }

    /// Keeps the parked alarm on, if anything is parked. It reads one page, so the count stops at 100 records or 1 MB.
    pub async fn publish_count(&self, invocation: &Invocation) -> Result<(), Fault> {
        let query = Query {
            page_size: Some(MAX_COUNTED),
            ..Query::partition(PARKED)
        };
        let count = self.table.page(&query, None).await?.rows.len();
        if count > 0 {
            invocation.metrics.publish_now(
                &self.pipeline,
                &[(STILL_PARKED, count)],
                invocation.now(),
            );
        }
        Ok(())
    }

    /// Whether this very payload is parked.
    pub(crate) async fn holds(&self, request: &ParkRequest) -> Result<bool, Fault> {
        let key = Key::new(PARKED, request.sort_key());
        Ok(self.table.get(&key).await?.is_some())
    }

    pub(crate) fn table(&self) -> &(dyn Table + 'static) {
        &*self.table
    }

    /// Every parked record, by stage and id.
    pub fn rows(&self) -> impl Stream<Item = Result<ParkedRow, Fault>> + Send + Unpin + '_ {
        let open =
            |row: Row| std::future::ready(row.document().map(|parked| ParkedRow { parked, row }));
        self.table.rows(Query::partition(PARKED)).and_then(open)
    }

    /// The earlier name of [`Parking::rows`].
    #[deprecated = "renamed to `rows`"]
    pub fn slots(&self) -> impl Stream<Item = Result<ParkedRow, Fault>> + Send + Unpin + '_ {
        self.rows()
    }

    /// A parked record's payload.
    pub async fn payload(&self, record: &ParkedRow) -> Result<Vec<u8>, Fault> {
        self.payloads.load(&record.row).await?.inflate()
    }

    /// Every parked record with its payload.
    pub fn list(&self) -> impl Stream<Item = Result<(Parked, Vec<u8>), Fault>> + Send + '_ {
        self.rows().and_then(move |record| async move {
            self.payload(&record)
                .await
                .map(|payload| (record.parked, payload))
        })
    }

    /// Forgets a parked record.
    pub async fn discard(&self, record: &ParkedRow) -> Result<(), Fault> {
        let doubt = Key::new(DOUBTED, record.row.key.sort.trim_end_matches(RETRYING));
        self.table
            .write_many(vec![
                Write::Delete(record.row.key.clone()),
                Write::Delete(doubt),
            ])
            .await
    }

    /// Takes a record out once `resubmit` has handed it on. Meanwhile it waits under another key: a crash must leave it
    /// parked, and a stage that rejects it again at once must not find it "parked already" just before it is removed.
    pub async fn retry(
        &self,
        record: &ParkedRow,
        resubmit: impl Future<Output = Result<(), Fault>>,
    ) -> Result<(), Fault> {
        let home = Key::new(PARKED, record.row.key.sort.trim_end_matches(RETRYING));
        let aside = Key::new(PARKED, format!("{}{RETRYING}", home.sort));
        if record.row.key == home {
            self.table
                .put(Row {
                    key: aside.clone(),
                    ..record.row.clone()
                })
                .await?;
            self.discard(record).await?;
        }
        let outcome = resubmit.await;
        if outcome.is_err() {
            self.table
                .put(Row {
                    key: home,
                    ..record.row.clone()
                })
                .await?;
        }
        self.table
            .write_many(vec![Write::Delete(aside)])
            .await
            .and(outcome)
    }
}

/// The earlier name of [`ParkRequest`].
#[deprecated = "renamed to `ParkRequest`"]
pub type Parcel = ParkRequest;

/// The earlier name of [`ParkedRow`].
#[deprecated = "renamed to `ParkedRow`"]
pub type Slot = ParkedRow;
