//! One request to FOLIO: transform, post, and find out what became of each record.

use std::collections::BTreeSet;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::join;
use shelfstream_delivery::isolate::{Courier, Stopped, deliver};
use shelfstream_delivery::parking::ParkRequest;
use shelfstream_delivery::table::Row;
use shelfstream_delivery::{Fault, FaultKind, Invocation};
use tokio::sync::oneshot;
use uuid::Uuid;

use super::Push;
use super::ahead::{Draft, Preparer};
use super::body::{Body, Composer, Role, ordinary};
use super::journal::{self, ChunkEntry, Session, runs};
use super::line::Line;
use super::progress::Scope;
use super::receipt::{Flaw, Receipt};
use crate::cache::{Cached, Selection};
use crate::position::Position;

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
    pub invocation: &'a Invocation,
    pub line: &'a Line,
    pub composer: Composer<'a>,
    /// The cache as it was committed before the current chunk was read. A witness from above that could be a newer
    /// version of one of the chunk's records, and be overwritten by it.
    pub all: Selection<'static>,
    /// See [`super::Progress::removals`].
    pub removals: Option<Uuid>,
    pub session: Session,
    /// A version of a record that FOLIO has accepted.
    pub witness: Option<(String, Position)>,
    /// The first record of the latest request, which cannot be its own witness.
    pub suspect: Option<Position>,
    pub unanswered: Option<Unanswered>,
    /// The records of the current chunk that FOLIO has dropped. Isolation can send one several times.
    pub dropped: BTreeSet<Position>,
    /// Noting a removal failed. The note may still land, and must not do so after the title has been sent as live.
    pub note_in_doubt: bool,
    /// The latest request's row of the journal. It is written beside whatever comes next.
    pub unwritten: Option<Row>,
    /// The body of the next request, if it was made beforehand.
    ready: Option<Body>,
    /// Told when the next request leaves.
    leaving: Option<oneshot::Sender<()>>,
}

impl<'a> Sender<'a> {
    pub fn new(
        Preparer {
            invocation,
            line,
            composer,
        }: Preparer<'a>,
        session: Session,
    ) -> Self {
        Self {
            push: composer.push,
            invocation,
            line,
            composer,
            all: Selection {
                source: composer.task.source,
                extent: Default::default(),
                package: None,
            },
            removals: None,
            session,
            witness: None,
            suspect: None,
            unanswered: None,
            dropped: BTreeSet::new(),
            note_in_doubt: false,
            unwritten: None,
            ready: None,
            leaving: None,
        }
    }

    pub fn preparer(&self) -> Preparer<'a> {
        Preparer {
            invocation: self.invocation,
            line: self.line,
            composer: self.composer,
        }
    }

    /// Delivers or parks a chunk. `leaving` is told when what should be its last request leaves.
    pub async fn settle(
        &mut self,
        records: &[Cached],
        draft: Draft,
        leaving: Option<oneshot::Sender<()>>,
    ) -> Result<(), Stopped> {
        self.settle_removals(records, &draft)
            .await
            .map_err(|fault| Stopped { settled: 0, fault })?;
        let Draft {
            roles,
            body,
            read_at,
            ..
        } = draft;
        self.session.skipped += roles.iter().filter(|role| **role == Role::LeftOut).count();
        // Only these go through isolation, which sends an accepted record again and takes any success as evidence.
        let places: Vec<usize> = (0..records.len())
            .filter(|place| roles[*place] == Role::Ordinary)
            .collect();
        // A request since the body was made may have carried a newer header of a package.
        (self.ready, self.leaving) = (body.filter(|_| self.line.mark() == read_at), leaving);
        let (invocation, push) = (self.invocation, self.push);
        let delivered = deliver(invocation, &push.parking, self, &ordinary(records, &roles)).await;
        (self.ready, self.leaving) = (None, None);
        delivered.map_err(|Stopped { settled, fault }| Stopped {
            settled: places[settled],
            fault,
        })
    }

    /// Makes one request. Gives FOLIO's answer, and what its rules say of each record sent.
    pub async fn post(
        &mut self,
        records: &[Cached],
    ) -> Result<(Receipt, Vec<Option<Flaw>>), Fault> {
        self.suspect = records.first().map(|record| record.position);
        let Body {
            chunk_id,
            text,
            flaws,
        } = match self.ready.take() {
            Some(body) => body,
            None => self.composer.body(records).await?,
        };
        let (sent, started) = (flaws.len(), self.invocation.now());
        // Nobody need be listening.
        self.leaving
            .take()
            .and_then(|leaving| leaving.send(()).ok());
        let posted = self.line.post(self.invocation, self.composer.kind, text);
        let (receipt, ()) = join(
            posted,
            journal::enter(
                self.invocation,
                &*self.push.store.table,
                self.unwritten.take(),
            ),
        )
        .await;
        let [first, last] = [records.first(), records.last()]
            .map(|end| end.map(|record| record.position).unwrap_or_default());
        match receipt.as_ref().map_err(|fault| fault.kind) {
            Err(FaultKind::OutOfTime) => return Err(Fault::out_of_time()),
            Err(FaultKind::NoAnswer) => {
                let span = (first.min(last), first.max(last));
                let waited = self.invocation.since(started);
                self.unanswered = Some(Unanswered {
                    span,
                    records: records.len(),
                    waited,
                    witness: false,
                });
            }
            _ => {}
        }
        let entry = ChunkEntry {
            id: chunk_id,
            sent: started,
            records: sent,
            span: (first.instant(), last.instant()),
            held: runs(records.iter().map(|record| record.position).collect()),
            uncounted: receipt
                .as_ref()
                .ok()
                .and_then(|receipt| receipt.invalid(sent))
                .unwrap_or(0),
            unaccounted: receipt.as_ref().map_or(0, Receipt::unaccounted),
            error: receipt.as_ref().err().map(|fault| fault.reason.clone()),
        };
        self.unwritten = Some(self.session.note(self.invocation, &entry)?);
        Ok((receipt?, flaws))
    }

    /// The record last accepted, or else any other: whatever FOLIO accepts shows that it is up.
    async fn choose_witness(&self) -> Result<Option<Cached>, Fault> {
        let Self {
            push,
            invocation,
            all,
            ..
        } = *self;
        if let Some((uuid, position)) = &self.witness {
            let unchanged = push
                .store
                .cache
                .get(all.source, uuid)
                .await?
                .filter(|record| record.position == *position);
            if let Some(witness) = self.any_ordinary(Vec::from_iter(unchanged)).await? {
                return Ok(Some(witness));
            }
        }
        self.any_ordinary(
            push.store
                .cache
                .chunk(invocation, all, all.whole(), WITNESS_CANDIDATES)
                .await?
                .records,
        )
        .await
    }

    async fn any_ordinary(&self, records: Vec<Cached>) -> Result<Option<Cached>, Fault> {
        let (roles, _) = self.composer.sort(&records, Scope::default()).await?;
        let fit = |(record, role): (Cached, Role)| {
            (role == Role::Ordinary && Some(record.position) != self.suspect).then_some(record)
        };
        let chosen = fastrand::choice(
            records
                .into_iter()
                .zip(roles)
                .filter_map(fit)
                .collect::<Vec<_>>(),
        );
        self.forget_removals(chosen.as_slice()).await?;
        Ok(chosen)
    }

    /// Parks what FOLIO dropped, or refuses the request if the rules do not explain FOLIO's count: sending its halves
    /// again is harmless, and their counts find the records.
    async fn account(
        &mut self,
        records: &[Cached],
        flaws: &[Option<Flaw>],
        receipt: &Receipt,
    ) -> Result<(), Fault> {
        let expected = flaws
            .iter()
            .filter(|flaw| matches!(flaw, Some(Flaw::Invalid(_))))
            .count();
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
            return Err(Fault::suspect_input(format_args!(
                "FOLIO dropped {} of {} records behind a 200",
                invalid.max(named.len()),
                flaws.len()
            )));
        }
        for (index, flaw) in &named {
            self.push
                .parking
                .park(
                    self.invocation,
                    self.parcel(&records[*index])?,
                    &flaw.fault(),
                )
                .await?;
            self.dropped.insert(records[*index].position);
        }
        if let Some((good, _)) = records
            .iter()
            .zip(flaws)
            .find(|(_, flaw)| aligned && flaw.is_none())
        {
            self.witness = Some((good.uuid.clone(), good.position));
        }
        self.session.paused += receipt.non_synced_titles;
        self.session.unaccounted += receipt.unaccounted().saturating_sub(
            named
                .iter()
                .filter(|(_, flaw)| **flaw == Flaw::NoTitle)
                .count(),
        );
        Ok(())
    }
}

#[async_trait]
impl Courier for Sender<'_> {
    type Item = Cached;

    async fn send(&mut self, records: &[Cached]) -> Result<(), Fault> {
        let (receipt, flaws) = self.post(records).await?;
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

    fn parcel(&self, record: &Cached) -> Result<ParkRequest, Fault> {
        Ok(ParkRequest {
            stage: format!("push/{}", self.composer.task.id()),
            id: record.uuid.clone(),
            payload: record.body.inflate()?.into(),
        })
    }
}
