//! One request to FOLIO: transform, post, and find out what became of each record.

use std::collections::BTreeSet;
use std::time::Duration;

use async_trait::async_trait;
use serde_json::{Value, json};
use shelfstream_delivery::http::{Client, Request};
use shelfstream_delivery::isolate::Courier;
use shelfstream_delivery::parking::Parcel;
use shelfstream_delivery::{Fault, FaultKind, Run, json, random_id};
use shelfstream_folio::Gateway;
use shelfstream_transforms::Spec;
use uuid::Uuid;

use super::Push;
use super::journal::{ChunkEntry, Session};
use super::receipt::{Flaw, Receipt};
use crate::cache::Cached;
use crate::config::{Kind, Task};
use crate::position::{Position, Stretch};

const WITNESS_CANDIDATES: usize = 50;

/// A request that FOLIO may still be working on.
pub(super) struct Unanswered {
    pub span: (Position, Position),
    pub records: usize,
    pub waited: Duration,
    /// It held a witness, and so says nothing about the chunk.
    pub witness: bool,
}

/// One task's way to FOLIO, for one session.
pub(super) struct Sender<'a> {
    pub push: &'a Push,
    pub run: &'a Run,
    pub gateway: &'a Gateway,
    pub client: &'a Client,
    pub task: &'a Task,
    pub kind: Kind,
    pub spec: &'a Spec,
    pub session: Session,
    /// A version of a record that FOLIO has accepted.
    pub witness: Option<(String, Position)>,
    /// The first record of the latest request, which cannot be its own witness.
    pub suspect: Option<Position>,
    pub unanswered: Option<Unanswered>,
    /// The records of the current chunk that FOLIO has dropped. Isolation can send one several times.
    pub dropped: BTreeSet<Position>,
}

impl Sender<'_> {
    /// The request body, and what FOLIO's rules say of each record. The trees live only as long as this call, which
    /// does not yield, so only one tenant at a time has them.
    fn transform(&self, chunk_id: Uuid, records: &[Cached]) -> Result<(String, Vec<Option<Flaw>>), Fault> {
        let parse = |record: &Cached| json::parse::<Value>(&record.body.inflate()?).map_err(Fault::refused);
        let mut input = json!({
            "sessionId": self.session.id, "chunkId": chunk_id, "pushableId": self.task.id(), "pushKbUrl": self.push.own_url,
        });
        input["records"] = records.iter().map(parse).collect::<Result<_, _>>()?;
        let output =
            self.spec.apply(&input).map_err(|error| Fault::refused(format_args!("the transform failed: {error}")))?;
        // FOLIO answers success to a body without records, and the pointers would move on.
        let sent = output["records"]
            .as_array()
            .ok_or_else(|| Fault::misconfigured("the transform gives no list of records"))?;
        Ok((json::text(&output)?, sent.iter().map(|record| Flaw::of(self.kind, record)).collect()))
    }

    async fn post(&mut self, chunk_id: Uuid, body: String, records: &[Cached], sent: usize) -> Result<Receipt, Fault> {
        let path = ["erm", "pushKB", ["pkg", "pci"][self.kind as usize]];
        let request = Request { timeout: self.push.timeout, ..self.gateway.post(&path, body) };
        let started = self.run.now();
        let receipt = self.client.call(self.run, &request, Receipt::of).await;
        let [first, last] =
            [records.first(), records.last()].map(|end| end.map(|record| record.position).unwrap_or_default());
        match receipt.as_ref().map_err(|fault| fault.kind) {
            Err(FaultKind::OutOfTime) => return receipt,
            Err(FaultKind::NoAnswer) => {
                let span = (first.min(last), first.max(last));
                let waited = self.run.since(started);
                self.unanswered = Some(Unanswered { span, records: records.len(), waited, witness: false });
            }
            _ => {}
        }
        let entry = ChunkEntry {
            id: chunk_id,
            sent: started,
            records: sent,
            span: (first.instant(), last.instant()),
            uncounted: receipt.as_ref().ok().and_then(|receipt| receipt.invalid(sent)).unwrap_or(0),
            unaccounted: receipt.as_ref().map_or(0, Receipt::unaccounted),
            error: receipt.as_ref().err().map(|fault| fault.reason.clone()),
        };
        let noted = self.session.note(self.run, &*self.push.table, &entry).await;
        receipt.and_then(|receipt| noted.map(|()| receipt))
    }

    /// The record last accepted, or else any other: whatever FOLIO accepts shows that it is up.
    async fn choose_witness(&self) -> Result<Option<Cached>, Fault> {
        let Self { push, task, .. } = *self;
        if let Some((uuid, position)) = self.witness.as_ref().filter(|(_, position)| Some(*position) != self.suspect)
            && let Some(record) = push.cache.get(task.source, uuid).await?
            && record.position == *position
        {
            return Ok(Some(record));
        }
        let all =
            Stretch { above: Position::default(), through: push.watermark(task.source).await?, descending: false };
        let mut others = push.cache.chunk(task.source, all, WITNESS_CANDIDATES).await?.records;
        others.retain(|record| Some(record.position) != self.suspect);
        Ok(fastrand::choice(others))
    }

    /// Parks what FOLIO dropped, or refuses the request if the rules do not explain FOLIO's count: sending its halves
    /// again is harmless, and their counts find the records.
    async fn account(&mut self, records: &[Cached], flaws: &[Option<Flaw>], receipt: &Receipt) -> Result<(), Fault> {
        let expected = flaws.iter().filter(|flaw| matches!(flaw, Some(Flaw::Invalid(_)))).count();
        let invalid = receipt.invalid(flaws.len()).unwrap_or(expected);
        let dropped = |flaw: &&Flaw| match flaw {
            Flaw::Invalid(_) => invalid > 0,
            Flaw::NoTitle => receipt.unaccounted() > 0,
        };
        let named: Vec<(usize, &Flaw)> = flaws
            .iter()
            .enumerate()
            .filter_map(|(index, flaw)| Some((index, flaw.as_ref().filter(dropped)?)))
            .collect();
        // A transform need not give one record for each that it takes.
        let aligned = flaws.len() == records.len();
        if (invalid != 0 && invalid != expected) || (!aligned && !named.is_empty()) {
            if let [only] = records {
                self.dropped.insert(only.position);
            }
            return Err(Fault::refused(format_args!(
                "FOLIO dropped {} of {} records behind a 200",
                invalid.max(named.len()),
                flaws.len()
            )));
        }
        for (index, flaw) in &named {
            self.push.parking.park(self.run, self.parcel(&records[*index])?, &flaw.fault()).await?;
            self.dropped.insert(records[*index].position);
        }
        if let Some((good, _)) = records.iter().zip(flaws).find(|(_, flaw)| aligned && flaw.is_none()) {
            self.witness = Some((good.uuid.clone(), good.position));
        }
        self.session.paused += receipt.non_synced_titles;
        self.session.unaccounted +=
            receipt.unaccounted().saturating_sub(named.iter().filter(|(_, flaw)| **flaw == Flaw::NoTitle).count());
        Ok(())
    }
}

#[async_trait]
impl Courier for Sender<'_> {
    type Item = Cached;

    async fn send(&mut self, records: &[Cached]) -> Result<(), Fault> {
        let chunk_id = random_id();
        self.suspect = records.first().map(|record| record.position);
        let (body, flaws) = self.transform(chunk_id, records)?;
        let receipt = self.post(chunk_id, body, records, flaws.len()).await?;
        self.account(records, &flaws, &receipt).await
    }

    async fn send_witness(&mut self) -> Option<Result<(), Fault>> {
        let witness = match self.choose_witness().await.transpose()? {
            Ok(witness) => witness,
            Err(fault) => return Some(Err(fault)),
        };
        // It is remembered again only if it is accepted, so one that has gone bad is not asked for ever.
        self.witness = None;
        let sent = self.send(&[witness]).await;
        if let Some(unanswered) = &mut self.unanswered {
            unanswered.witness = true;
        }
        Some(sent)
    }

    fn parcel(&self, record: &Cached) -> Result<Parcel, Fault> {
        Ok(Parcel {
            stage: format!("push/{}", self.task.id()),
            id: record.uuid.clone(),
            payload: record.body.inflate()?.into(),
        })
    }
}
