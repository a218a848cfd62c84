//! The cache with GOKb. Only a record that the scroll did not show is asked for, since each look-up costs GOKb a scroll.

use futures::{StreamExt, TryStreamExt};
use shelfstream_delivery::Fault;
use shelfstream_delivery::operations::Mismatch;

use super::{Comparison, Stage, Survey};
use crate::cache::Selection;
use crate::config::Source;
use crate::ingest::gokb::{self, Scroller};
use crate::position::{Position, Stretch};

const MAX_LOOK_UPS: usize = 20;

impl Comparison<'_> {
    pub(super) async fn orphans(
        &mut self,
        source: &Source,
        mut survey: Survey,
        mut above: Position,
    ) -> Result<Option<Stage>, Fault> {
        let (operator, invocation, id) = (self.operator, self.invocation, source.id());
        let (cache, extent) = (
            &operator.store.cache,
            operator.store.ingested(id).await?.extent,
        );
        let stretch = Stretch {
            above,
            through: survey.through,
            descending: false,
        };
        let entries = cache.entries(
            invocation,
            Selection {
                source: id,
                extent,
                package: None,
            },
            stretch,
        );
        let mut entries: Vec<(Position, String)> = entries
            .take(operator.reader.page_size)
            .try_collect()
            .await?;
        let (Some(&(low, _)), Some(&(high, _))) = (entries.first(), entries.last()) else {
            if survey.mended {
                operator
                    .write(invocation, id, |extent| {
                        cache.recount(invocation, id, extent)
                    })
                    .await?;
            }
            return Ok(None);
        };
        let marks = cache.marks(survey.id, low, high).await?;
        entries.retain(|(position, _)| !marks.contains(position));
        above = entries
            .get(MAX_LOOK_UPS)
            .map_or(high, |(next, _)| Position(next.0 - 1));
        entries.truncate(MAX_LOOK_UPS);

        let (scroller, live) = (
            operator.reader.of(self.config, source)?,
            cache.live(id, &entries).await?,
        );
        let (mut orphans, mut void) = (Vec::new(), Vec::new());
        for entry in entries {
            if !live.contains(&entry.0) {
                void.push(entry);
            } else if scroller.find(invocation, &entry.1).await?.is_none() {
                orphans.push(entry);
            }
        }
        self.page.checked = orphans.len();
        if !orphans.is_empty() {
            let credible = self.answering_total(&scroller).await? * 2 >= extent.records;
            let note = if credible {
                "GOKb has expunged it; FOLIO keeps its copy"
            } else {
                "GOKb does not have it, but has under half of the cache's records and may be re-indexing, so it is kept"
            };
            for (_, uuid) in &orphans {
                self.found(Mismatch::Orphaned, uuid, note, self.repair && credible);
            }
            orphans.retain(|_| credible);
        }
        if self.repair && orphans.len() + void.len() > 0 {
            let (orphans, void) = (&orphans, &void);
            operator
                .write(invocation, id, |extent| async move {
                    cache.evict(id, orphans, void).await.map(|()| extent)
                })
                .await?;
            survey.mended = true;
        }
        Ok(Some(Stage::Orphans { survey, above }))
    }

    /// How many records GOKb has, once it has shown that it can find one by its uuid.
    async fn answering_total(&self, scroller: &Scroller) -> Result<u64, Fault> {
        let sample = scroller.sample(self.invocation).await?;
        let read = sample
            .records
            .first()
            .map(|raw| gokb::read(raw, scroller.kind));
        match read
            .and_then(|read| read.map_or_else(|unusable| unusable.uuid, |record| Some(record.uuid)))
        {
            Some(uuid) if scroller.find(self.invocation, &uuid).await?.is_some() => {
                Ok(sample.total)
            }
            _ => Err(Fault::outage(format_args!(
                "GOKb finds no record of {} at all, so none is taken for expunged; check its index",
                self.name
            ))),
        }
    }
}
