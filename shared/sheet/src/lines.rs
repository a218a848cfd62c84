//! Cutting bytes into lines.

use crate::{Cause, Error};

/// Lines that end in LF, CRLF or a lone CR. A final line end adds no line.
pub struct Lines {
    buffer: Vec<u8>,
    start: usize,
    /// How many bytes after `start` are known to hold no line end.
    searched: usize,
    after_cr: bool,
    finished: bool,
    count: usize,
    max_bytes: usize,
}

impl Lines {
    /// Lines of at most `max_bytes`, not counting their ends.
    pub fn new(max_bytes: usize) -> Self {
        Self {
            buffer: Vec::new(),
            start: 0,
            searched: 0,
            after_cr: false,
            finished: false,
            count: 0,
            max_bytes,
        }
    }

    /// Adds the next bytes.
    pub fn feed(&mut self, bytes: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.extend_from_slice(bytes);
    }

    /// Says that no more bytes will come.
    pub fn finish(&mut self) {
        self.finished = true;
    }

    /// The next line with its number, or nothing until more is fed. A line over the limit is an error every time.
    pub fn next_line(&mut self) -> Result<Option<(usize, &[u8])>, Error> {
        if self.start < self.buffer.len()
            && std::mem::take(&mut self.after_cr)
            && self.buffer[self.start] == b'\n'
        {
            self.start += 1;
        }
        let rest = &self.buffer[self.start..];
        let end = rest[self.searched..]
            .iter()
            .position(|byte| matches!(byte, b'\n' | b'\r'));
        let length = end.map_or(rest.len(), |end| self.searched + end);
        if length > self.max_bytes {
            return Err(Error {
                line: self.count + 1,
                cause: Cause::LineTooLong(self.max_bytes),
            });
        }
        if end.is_none() && (!self.finished || rest.is_empty()) {
            self.searched = length;
            return Ok(None);
        }
        self.after_cr = rest.get(length) == Some(&b'\r');
        self.start += length + usize::from(end.is_some());
        self.searched = 0;
        self.count += 1;
        Ok(Some((self.count, &rest[..length])))
    }
}
