//! One request to FOLIO: transform, post, and find out what became of each record.

use async_trait::async_trait;
use futures::future::join;
use shelfstream_delivery::batch::{Access, BatchSink, Canary, ParkingSink};
use shelfstream_delivery::http::Retry;
use shelfstream_delivery::parking::ParkRequest;
use shelfstream_delivery::{Fault, FaultKind};
use tokio::sync::oneshot;

use super::body::Body;
use super::canary;
use super::client::RequestCount;
use super::context::stage;
use super::journal::{self, ChunkEntry, SessionLog, runs};
use super::progress::RecordVersion;
use super::read_ahead::{ChunkContext, TaskContext};
use super::receipt::{Flaw, Receipt};
use crate::cache::Cached;
use crate::position::Position;

/// What a session's requests leave behind.
pub(super) struct SessionState {
    pub log: SessionLog,
    /// A record that FOLIO has accepted.
    pub canary: Option<RecordVersion>,
    /// Noting a removal failed. The note may still land, and must not do so after the title has been sent as live.
    pub note_in_doubt: bool,
}

/// What a batch consists of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BatchKind {
    /// Records that are harmless to send again.
    Ordinary,
    /// Removals from one package. Apart from other records, FOLIO's counts show whether they took effect.
    Removals,
}

/// The body that holds a whole batch, made while FOLIO worked on the request before.
pub(super) struct ReadyBody {
    pub body: Body,
    pub batch_size: usize,
    pub read_at: RequestCount,
}

/// Sends one batch of a chunk.
pub(super) struct FolioSink<'a> {
    pub task: TaskContext<'a>,
    pub chunk: ChunkContext,
    pub state: &'a mut SessionState,
    pub kind: BatchKind,
    /// The batch's first record. An unfinished search goes on from there, so it is not drawn as a canary.
    pub first: Position,
    pub ready: Option<ReadyBody>,
    /// Told when the first request leaves.
    pub on_send: Option<oneshot::Sender<()>>,
}

/// FOLIO's answer to a request.
struct Answer {
    receipt: Receipt,
    /// What FOLIO's rules say of each record sent.
    flaws: Vec<Option<Flaw>>,
}

#[async_trait]
impl BatchSink for FolioSink<'_> {
    type Item = Cached;

    fn access(&self) -> Access {
        Access::Write {
            settling_time: self.task.composer.push.timeout,
        }
    }

    fn may_repeat(&self) -> bool {
        self.kind == BatchKind::Ordinary
    }

    async fn send(&mut self, records: &[Cached], retry: Retry) -> Result<(), Fault> {
        // A request since the body was made may have carried a newer header of a package.
        let sent_so_far = self.task.client.request_count();
        let body = match self.ready.take() {
            Some(ready) if ready.batch_size == records.len() && ready.read_at == sent_so_far => {
                ready.body
            }
            _ => self.body(records).await?,
        };
        let answer = self.post(records, body, retry).await?;
        match self.kind {
            BatchKind::Ordinary => self.settle_ordinary(records, &answer).await,
            BatchKind::Removals => self.settle_removals(records, &answer).await,
        }
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        let last_accepted = self.state.canary.as_ref();
        let Some(record) = canary::choose(self.task, self.chunk, last_accepted, self.first).await?
        else {
            return self.send_empty_chunk().await.map(|()| Canary::Unavailable);
        };
        let records = [record];
        self.task.removal_notes(self.chunk).forget(&records).await?;
        // It is remembered again only if it is accepted, so one that has gone bad is not asked for ever.
        self.state.canary = None;
        let body = self.body(&records).await?;
        let answer = self.post(&records, body, Retry::WhenBusy).await?;
        self.settle_ordinary(&records, &answer).await?;
        Ok(Canary::Accepted)
    }
}

impl ParkingSink for FolioSink<'_> {
    fn park_request(&self, record: &Cached) -> Result<ParkRequest, Fault> {
        Ok(ParkRequest {
            stage: stage(self.task.composer.task.id()),
            id: record.uuid.clone(),
            payload: record.body.inflate()?.into(),
        })
    }
}

impl FolioSink<'_> {
    async fn body(&self, records: &[Cached]) -> Result<Body, Fault> {
        self.task.composer_for(self.chunk).body(records).await
    }

    /// If even this fails, the route is down. If it passes, that says nothing of whether FOLIO can store a record.
    async fn send_empty_chunk(&mut self) -> Result<(), Fault> {
        match self.body(&[]).await {
            Ok(body) => self.post(&[], body, Retry::WhenBusy).await.map(drop),
            // A user's transform need not cope with an empty list.
            Err(_) => Ok(()),
        }
    }

    /// Makes one request, and enters it in the journal.
    async fn post(
        &mut self,
        records: &[Cached],
        body: Body,
        retry: Retry,
    ) -> Result<Answer, Fault> {
        let TaskContext {
            invocation,
            client,
            composer,
        } = self.task;
        let Body {
            chunk_id,
            text,
            flaws,
        } = body;
        let started = invocation.now();
        if let Some(listener) = self.on_send.take() {
            listener.send(()).ok();
        }
        let earlier_row = self.state.log.take_row();
        let (receipt, ()) = join(
            client.post(invocation, composer.kind, text, retry),
            journal::write(invocation, &*composer.push.store.table, earlier_row),
        )
        .await;
        if receipt
            .as_ref()
            .is_err_and(|fault| fault.kind == FaultKind::OutOfTime)
        {
            return Err(Fault::out_of_time());
        }
        let instant = |end: Option<&Cached>| {
            end.map(|record| record.position)
                .unwrap_or_default()
                .instant()
        };
        let counts = receipt.as_ref().ok();
        let entry = ChunkEntry {
            id: chunk_id,
            sent: started,
            records: flaws.len(),
            span: (instant(records.first()), instant(records.last())),
            held: runs(records.iter().map(|record| record.position).collect()),
            uncounted: counts
                .and_then(|counts| counts.invalid(flaws.len()))
                .unwrap_or(0),
            unaccounted: counts.map_or(0, Receipt::unaccounted),
            error: receipt.as_ref().err().map(|fault| fault.reason.clone()),
        };
        self.state.log.note_request(invocation, &entry)?;
        Ok(Answer {
            receipt: receipt?,
            flaws,
        })
    }

    /// Parks what FOLIO dropped, or fails the request if the rules do not explain FOLIO's count: sending its halves
    /// again is harmless, and their counts find the records.
    async fn settle_ordinary(&mut self, records: &[Cached], answer: &Answer) -> Result<(), Fault> {
        let Answer { receipt, flaws } = answer;
        let expected = flaws
            .iter()
            .filter(|flaw| matches!(flaw, Some(Flaw::Invalid(_))))
            .count();
        let invalid = receipt.invalid(flaws.len()).unwrap_or(expected);
        let was_dropped = |flaw: &&Flaw| match flaw {
            Flaw::Invalid(_) => invalid > 0,
            Flaw::NoTitle => receipt.unaccounted() > 0,
        };
        let dropped: Vec<(usize, &Flaw)> = flaws
            .iter()
            .enumerate()
            .filter_map(|(place, flaw)| Some((place, flaw.as_ref().filter(was_dropped)?)))
            .collect();
        // A transform need not give one record for each that it takes.
        let aligned = flaws.len() == records.len();
        if (invalid != 0 && invalid != expected) || (!aligned && !dropped.is_empty()) {
            if let [only] = records {
                self.state.log.note_dropped(only.position);
            }
            return Err(Fault::suspect_input(format_args!(
                "FOLIO dropped {} of {} records behind a 200",
                invalid.max(dropped.len()),
                flaws.len()
            )));
        }
        for (place, flaw) in &dropped {
            self.park_dropped(&records[*place], &flaw.fault()).await?;
        }
        if aligned && let Some(place) = flaws.iter().position(Option::is_none) {
            let good = &records[place];
            self.state.canary = Some(RecordVersion(good.uuid.clone(), good.position));
        }
        let without_title = dropped
            .iter()
            .filter(|(_, flaw)| **flaw == Flaw::NoTitle)
            .count();
        let session = &mut self.state.log.session;
        session.paused += receipt.non_synced_titles;
        session.unaccounted += receipt.unaccounted().saturating_sub(without_title);
        Ok(())
    }

    /// Notes the removals that took effect.
    async fn settle_removals(&mut self, records: &[Cached], answer: &Answer) -> Result<(), Fault> {
        let Answer { receipt, flaws } = answer;
        let sent = flaws.len();
        let removed = receipt.removed_titles;
        if removed == 0 && receipt.non_synced_titles > 0 {
            // Discarded, so the replay that follows when the package is switched on must send them.
            self.state.log.session.paused += receipt.non_synced_titles;
            return Ok(());
        }
        let flaw = flaws
            .iter()
            .flatten()
            .next()
            .filter(|_| records.len() == 1)
            .map(Flaw::fault);
        if receipt.title_count == Some(0) {
            return Err(flaw.unwrap_or_else(|| {
                Fault::suspect_input("FOLIO dropped the removal behind a 200")
            }));
        }
        if receipt.title_count.is_some() && removed < sent {
            // Sending them again to find out which would repeat the others.
            let doubt =
                format!("FOLIO reported {removed} of the {sent} removals in this request as done");
            let why = flaw.unwrap_or_else(|| Fault::bad_input(doubt));
            for record in records {
                self.park_dropped(record, &why).await?;
            }
            // A note would hold back the removal of a mended version too.
            if removed == 0 {
                return Ok(());
            }
        }
        let noted = self.task.removal_notes(self.chunk).add(records).await;
        self.state.note_in_doubt |= noted.is_err();
        noted
    }

    async fn park_dropped(&mut self, record: &Cached, why: &Fault) -> Result<(), Fault> {
        let request = self.park_request(record)?;
        let parking = &self.task.composer.push.parking;
        parking.park(self.task.invocation, request, why).await?;
        self.state.log.note_dropped(record.position);
        Ok(())
    }
}
