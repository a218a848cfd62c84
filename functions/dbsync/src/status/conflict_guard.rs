//! Keeping two checks at one path apart. The stream gives a path to one worker at a time, but a batch can be delivered
//! again while it is being handled.
//!
//! A check reads its path's rows, asks the repository, and writes a row on the condition that it has not changed. Then,
//! after reading a document and before writing it, it reads all the rows again. If any is not as it left them, the check
//! is overtaken, and writes nothing more. So the checks that write saw the repository in the order in which they write.
//!
//! Say check A fetches version 1 and stalls, and check B fetches version 2 and writes its row and the document. A then
//! reads the document, finds that the row is no longer its own, and starts again. It does not write version 1.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use futures::{StreamExt, TryStreamExt, stream};
use shelfstream_delivery::{Fault, Invocation};

use super::{Entry, Saved, Statuses};
use crate::path::Path;

pub struct ConflictGuard<'a> {
    statuses: &'a Statuses,
    in_flight: usize,
    paths: Mutex<BTreeMap<Path, Known>>,
}

#[derive(Default)]
struct Known {
    /// Of the path's rows, by model.
    tokens: BTreeMap<String, Option<String>>,
    checked: bool,
    overtaken: bool,
}

impl<'a> ConflictGuard<'a> {
    /// `rows` were read before the repository was asked anything.
    pub fn new<'e>(
        statuses: &'a Statuses,
        in_flight: usize,
        rows: impl IntoIterator<Item = &'e Entry>,
    ) -> Self {
        let guard = Self {
            statuses,
            in_flight,
            paths: Mutex::default(),
        };
        rows.into_iter().for_each(|entry| guard.note(entry));
        guard
    }

    /// Stores a row, unless its check is overtaken.
    pub async fn save(&self, invocation: &Invocation, entry: &mut Entry) -> Result<Saved, Fault> {
        if self.is_overtaken(&entry.record.path) {
            return Ok(Saved::Overtaken);
        }
        let saved = self.statuses.save(invocation, entry).await?;
        match saved {
            Saved::Stored => self.note(entry),
            Saved::Overtaken => self.overtake(&entry.record.path),
        }
        Ok(saved)
    }

    /// Finds out which of the checks at `paths` are overtaken.
    pub async fn check(&self, paths: Vec<&Path>) -> Result<(), Fault> {
        let checks: Vec<_> = paths.into_iter().map(|path| self.check_one(path)).collect();
        stream::iter(checks)
            .buffer_unordered(self.in_flight)
            .try_collect()
            .await
    }

    pub fn is_checked(&self, path: &Path) -> bool {
        self.paths().get(path).is_some_and(|known| known.checked)
    }

    pub fn is_overtaken(&self, path: &Path) -> bool {
        self.paths().get(path).is_some_and(|known| known.overtaken)
    }

    pub fn overtake(&self, path: &Path) {
        self.paths().entry(path.clone()).or_default().overtaken = true;
    }

    async fn check_one(&self, path: &Path) -> Result<(), Fault> {
        let tokens = self.statuses.tokens(path).await?;
        let mut paths = self.paths();
        let known = paths.entry(path.clone()).or_default();
        known.checked = true;
        known.overtaken |= known.tokens != tokens;
        Ok(())
    }

    fn note(&self, Entry { record, token, .. }: &Entry) {
        self.paths()
            .entry(record.path.clone())
            .or_default()
            .tokens
            .insert(record.model.clone(), token.clone());
    }

    fn paths(&self) -> MutexGuard<'_, BTreeMap<Path, Known>> {
        self.paths.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
