//! Keeping two looks at one path apart. The stream gives a path to one worker at a time, but a batch can be delivered
//! again while it is being handled.
//!
//! A look reads its path's rows, asks the repository, and writes a row on the condition that it has not changed. Then,
//! after reading a document and before writing it, it reads all the rows again. If any is not as it left them, the look
//! is overtaken, and writes nothing more. So the looks that write saw the repository in the order in which they write.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use futures::{StreamExt, TryStreamExt, stream};
use shelfstream_delivery::{Fault, Invocation};

use super::{Entry, Statuses};
use crate::path::Path;

pub struct Fence<'a> {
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

impl<'a> Fence<'a> {
    /// `rows` were read before the repository was asked anything.
    pub fn new<'e>(
        statuses: &'a Statuses,
        in_flight: usize,
        rows: impl IntoIterator<Item = &'e Entry>,
    ) -> Self {
        let fence = Self {
            statuses,
            in_flight,
            paths: Mutex::default(),
        };
        rows.into_iter().for_each(|entry| fence.note(entry));
        fence
    }

    /// Stores a row, unless its look is overtaken. Says whether it did.
    pub async fn save(&self, invocation: &Invocation, entry: &mut Entry) -> Result<bool, Fault> {
        let saved =
            !self.is_overtaken(&entry.record.path) && self.statuses.save(invocation, entry).await?;
        if saved {
            self.note(entry);
        } else {
            self.overtake(&entry.record.path);
        }
        Ok(saved)
    }

    /// Finds out which of the looks at `paths` are overtaken.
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
