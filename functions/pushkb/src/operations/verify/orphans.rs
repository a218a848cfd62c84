//! The cache with GOKb. Only a record that the scroll did not show is asked for, since each look-up costs GOKb a scroll.

use futures::{StreamExt, TryStreamExt};
use shelfstream_delivery::Fault;
use shelfstream_delivery::operations::Mismatch;

use super::{Comparison, SourceCheck, Stage};
use crate::cache::Selection;
use crate::config::Source;
use crate::ingest::gokb::{self, Lookup, Scroller};
use crate::position::{Position, Stretch};

const MAX_LOOK_UPS: usize = 20;

impl Comparison<'_> {
    pub(super) async fn orphans(
        &mut self,
        source: &Source,
        mut check: SourceCheck,
        mut above: Position,
    ) -> Result<Option<Stage>, Fault> {
        let operator = self.operator;
        let invocation = self.invocation;
        let id = source.id();
        let cache = &operator.store.cache;
        let extent = operator.store.ingested(id).await?.extent;
        let stretch = Stretch {
            above,
            through: check.through,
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
            if check.mended {
                operator
                    .write(invocation, id, |extent| {
                        cache.recount(invocation, id, extent)
                    })
                    .await?;
            }
            return Ok(None);
        };
        let marks = cache.marks(check.id, low, high).await?;
        entries.retain(|(position, _)| !marks.contains(position));
        above = entries
            .get(MAX_LOOK_UPS)
            .map_or(high, |(next, _)| Position(next.0 - 1));
        entries.truncate(MAX_LOOK_UPS);

        let scroller = operator.reader.of(self.config, source)?;
        let live = cache.live(id, &entries).await?;
        let mut orphans = Vec::new();
        let mut void = Vec::new();
        for entry in entries {
            if !live.contains(&entry.0) {
                void.push(entry);
            } else if let Lookup::Absent = scroller.find(invocation, &entry.1).await? {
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
            let orphans = &orphans;
            let void = &void;
            operator
                .write(invocation, id, |extent| async move {
                    cache.evict(id, orphans, void).await.map(|()| extent)
                })
                .await?;
            check.mended = true;
        }
        Ok(Some(Stage::Orphans { check, above }))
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
            Some(uuid)
                if !matches!(scroller.find(self.invocation, &uuid).await?, Lookup::Absent) =>
            {
                Ok(sample.total)
            }
            _ => Err(Fault::outage(format_args!(
                "GOKb finds no record of {} at all, so none is taken for expunged; check its index",
                self.name
            ))),
        }
    }
}
