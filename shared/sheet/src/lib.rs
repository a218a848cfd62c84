//! Delimited text as people and spreadsheets save it.
//!
//! A [`Reader`] is fed bytes in chunks of any size and gives [`Row`]s. It works out the encoding, the line ends, the
//! separator and where the header is, and holds little more than the chunk. [`read`] does the same for bytes that are
//! all at hand. [`Lines`] only cuts lines, for formats that allow no leeway. [`write`] makes rows that are safe to
//! open in a spreadsheet.

mod cells;
mod decode;
mod lines;
mod reader;
#[cfg(test)]
mod tests;
pub mod write;

pub use lines::Lines;
pub use reader::{Header, MAX_LINES_ABOVE_HEADER, Options, Reader, Row, read};

/// Why a line, or the rest of the file, cannot be read. It never quotes the file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Error {
    /// The line, from 1.
    pub line: usize,
    /// What is wrong there.
    pub cause: Cause,
}

/// What can be wrong with a file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// The line is over this many bytes.
    #[error("the line is over the limit of {0} bytes")]
    LineTooLong(usize),
    /// The file starts like this other kind of file.
    #[error("this is {0}; save it as tab-separated or CSV text in UTF-8")]
    NotText(&'static str),
    /// A required header was not found.
    #[error("no header row was found")]
    NoHeader,
    /// The line is not in the encoding, named here, of the lines before it.
    #[error("the file is in {0} and this line is not; save the whole file as UTF-8")]
    MixedEncodings(&'static str),
    /// The line is in some other code page.
    #[error(
        "the text is neither UTF-8 nor Western European (Windows-1252); save the file as UTF-8"
    )]
    UnknownEncoding,
    /// The line holds a zero byte.
    #[error("the line holds a NUL character, so the file is damaged or is not text")]
    Nul,
}

impl Error {
    /// Whether nothing more can be read. After any other error, reading goes on with the next line.
    pub fn is_fatal(&self) -> bool {
        matches!(
            self.cause,
            Cause::LineTooLong(_) | Cause::NotText(_) | Cause::NoHeader
        )
    }
}
