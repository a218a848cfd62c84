//! Removing titles, once each.
//!
//! FOLIO answers a repeated removal by making a row just to remove it. So removals travel apart from other records,
//! one package to a request, where FOLIO's counts show whether they took effect. Those that did are noted, and are not
//! sent again until the title has been live in between.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use shelfstream_delivery::isolate::{Courier, deliver};
use shelfstream_delivery::parking::ParkRequest;
use shelfstream_delivery::table::{Key, Row, Write};
use shelfstream_delivery::{Fault, FaultKind};
use uuid::Uuid;

use super::ahead::Draft;
use super::body::{Composer, Role};
use super::receipt::Flaw;
use super::sender::Sender;
use crate::cache::Cached;

/// The note that a task has removed a title.
pub(crate) fn note_key(task: Uuid, uuid: &str) -> Key {
    Key::new(format!("removed#{uuid}"), task.to_string())
}

impl Composer<'_> {
    /// For each record, whether its removal is noted in this series.
    pub async fn already_removed(
        self,
        records: &[Cached],
        series: Option<Uuid>,
    ) -> Result<Vec<bool>, Fault> {
        let Some(series) = series else {
            return Ok(vec![false; records.len()]);
        };
        let keys: Vec<Key> = records
            .iter()
            .map(|record| note_key(self.task.id(), &record.uuid))
            .collect();
        let mut noted = BTreeSet::new();
        for row in self.push.store.table.get_many(&keys).await? {
            if row.document::<Uuid>()? == series {
                noted.insert(row.key);
            }
        }
        Ok(keys.iter().map(|key| noted.contains(key)).collect())
    }
}

impl Sender<'_> {
    fn note_key(&self, record: &Cached) -> Key {
        note_key(self.composer.task.id(), &record.uuid)
    }

    /// Sends the removals among `records` that are news to FOLIO.
    pub async fn settle_removals(
        &mut self,
        records: &[Cached],
        draft: &Draft,
    ) -> Result<(), Fault> {
        let (mut revived, mut groups) = (Vec::new(), BTreeMap::<_, Vec<Cached>>::new());
        for (place, record) in records.iter().enumerate() {
            match (&draft.roles[place], draft.removed[place]) {
                (Role::Ordinary, true) => revived.push(record.clone()),
                (Role::Removal { .. }, true) => self.session.skipped += 1,
                // One that FOLIO is expected to drop goes alone, or it would cast doubt on the others.
                (Role::Removal { package, flawed }, false) => {
                    groups
                        .entry((package.clone(), flawed.then_some(place)))
                        .or_default()
                        .push(record.clone());
                }
                _ => {}
            }
        }
        self.forget_removals(&revived).await?;
        for group in groups.into_values() {
            self.remove(&group).await?;
        }
        Ok(())
    }

    /// Call it before sending the titles as live ones: a note that outlived that would hold back their next removal.
    pub async fn forget_removals(&self, records: &[Cached]) -> Result<(), Fault> {
        if self.removals.is_none() || records.is_empty() {
            return Ok(());
        }
        let deletes: Vec<Write> = records
            .iter()
            .map(|record| Write::Delete(self.note_key(record)))
            .collect();
        self.push.store.table.write_many(deletes).await
    }

    async fn remove(&mut self, group: &[Cached]) -> Result<(), Fault> {
        let (invocation, push) = (self.invocation, self.push);
        if group.len() > 1 {
            match self.send_removals(group).await {
                Err(fault) if fault.kind == FaultKind::SuspectInput => {}
                sent => return sent,
            }
        }
        // One at a time, because isolation would use a removal that it has just delivered as its witness.
        for alone in group.chunks(1) {
            deliver(invocation, &push.parking, &mut Remover(self), alone)
                .await
                .map_err(|stopped| stopped.fault)?;
        }
        Ok(())
    }

    async fn send_removals(&mut self, records: &[Cached]) -> Result<(), Fault> {
        let (receipt, flaws) = self.post(records).await?;
        let (sent, removed) = (flaws.len(), receipt.removed_titles);
        if removed == 0 && receipt.non_synced_titles > 0 {
            // Discarded, so the replay that follows when the package is switched on must send them.
            self.session.paused += receipt.non_synced_titles;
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
                self.push
                    .parking
                    .park(self.invocation, self.parcel(record)?, &why)
                    .await?;
                self.dropped.insert(record.position);
            }
            // A note would hold back the removal of a mended version too.
            if removed == 0 {
                return Ok(());
            }
        }
        let notes = records
            .iter()
            .map(|record| Row::of(self.note_key(record), &self.removals).map(Write::Put));
        let notes: Vec<Write> = notes.collect::<Result<_, _>>()?;
        self.push
            .store
            .table
            .write_many(notes)
            .await
            .inspect_err(|_| self.note_in_doubt = true)
    }
}

struct Remover<'a, 'b>(&'a mut Sender<'b>);

#[async_trait]
impl Courier for Remover<'_, '_> {
    type Item = Cached;

    async fn send(&mut self, records: &[Cached]) -> Result<(), Fault> {
        self.0.send_removals(records).await
    }

    async fn send_witness(&mut self) -> Option<Result<(), Fault>> {
        self.0.send_witness().await
    }

    fn parcel(&self, record: &Cached) -> Result<ParkRequest, Fault> {
        self.0.parcel(record)
    }
}
