//! One pass over a stored file, a chunk at a time.

use shelfstream_delivery::files::Files;
use shelfstream_delivery::{Fault, Invocation};

use crate::file::{Checker, Findings};
use crate::line::Line;

const CHUNK_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub(super) struct StoredFile<'a> {
    pub files: &'a dyn Files,
    pub name: &'a str,
    pub key: &'a str,
    pub tag: &'a str,
    pub size: u64,
}

pub(super) struct Reading<'a> {
    file: StoredFile<'a>,
    checker: Checker,
    /// Nothing once the end has been passed on.
    offset: Option<u64>,
    replaced: bool,
}

impl<'a> Reading<'a> {
    pub fn new(file: StoredFile<'a>, strict: bool) -> Self {
        Self {
            file,
            checker: Checker::new(file.name, file.size, strict),
            offset: Some(0),
            replaced: false,
        }
    }

    pub async fn next_line(&mut self, invocation: &Invocation) -> Result<Option<Line>, Fault> {
        loop {
            if let Some(line) = self.checker.next_line() {
                return Ok(Some(line));
            }
            let Some(offset) = self
                .offset
                .filter(|_| self.checker.wants_more() && !self.replaced)
            else {
                return Ok(None);
            };
            if offset == self.file.size {
                self.checker.finish();
                self.offset = None;
                continue;
            }
            invocation.proceed()?;
            let end = self.file.size.min(offset + CHUNK_BYTES);
            match self
                .file
                .files
                .read(self.file.key, self.file.tag, offset..end)
                .await?
            {
                Some(bytes) => self.checker.feed(&bytes),
                None => self.replaced = true,
            }
            self.offset = Some(end);
        }
    }

    /// Nothing if the file was replaced meanwhile.
    pub fn findings(self) -> Option<Findings> {
        (!self.replaced).then(|| self.checker.findings())
    }
}
