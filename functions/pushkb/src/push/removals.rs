//! Notes of the titles that FOLIO has removed.
//!
//! FOLIO answers a repeated removal by making a row just to remove it. So a removal that took effect is noted, and is
//! not sent again until the title has been live in between.

use std::collections::BTreeSet;

use shelfstream_delivery::Fault;
use shelfstream_delivery::table::{Key, Row, Table, Write};
use uuid::Uuid;

use crate::cache::Cached;

/// The note that a task has removed a title.
pub(crate) fn note_key(task: Uuid, uuid: &str) -> Key {
    Key::new(format!("removed#{uuid}"), task.to_string())
}

/// One task's notes.
#[derive(Clone, Copy)]
pub(super) struct RemovalNotes<'a> {
    pub table: &'a (dyn Table + 'static),
    pub task: Uuid,
    /// Only notes with this value count. A task whose transform cannot remove has none.
    pub series: Option<Uuid>,
}

impl RemovalNotes<'_> {
    /// For each record, whether its removal is noted.
    pub async fn read(self, records: &[Cached]) -> Result<Vec<bool>, Fault> {
        let Some(series) = self.series else {
            return Ok(vec![false; records.len()]);
        };
        let keys = Vec::from_iter(records.iter().map(|record| self.key(record)));
        let mut noted = BTreeSet::new();
        for row in self.table.get_many(&keys).await? {
            if row.document::<Uuid>()? == series {
                noted.insert(row.key);
            }
        }
        Ok(keys.iter().map(|key| noted.contains(key)).collect())
    }

    pub async fn add(self, records: &[Cached]) -> Result<(), Fault> {
        let mut notes = Vec::new();
        for record in records {
            notes.push(Write::Put(Row::of(self.key(record), &self.series)?));
        }
        self.table.write_many(notes).await
    }

    /// Call it before sending the titles as live ones: a note that outlived that would hold back their next removal.
    pub async fn forget(self, records: &[Cached]) -> Result<(), Fault> {
        if self.series.is_none() || records.is_empty() {
            return Ok(());
        }
        let deletes = Vec::from_iter(records.iter().map(|record| Write::Delete(self.key(record))));
        self.table.write_many(deletes).await
    }

    fn key(self, record: &Cached) -> Key {
        note_key(self.task, &record.uuid)
    }
}
