//! From lines to rows: finding the header and the separator, and joining the lines of a quoted cell.

use std::collections::VecDeque;

use crate::cells::{self, split};
use crate::decode::{Line, TextLines};
use crate::{Cause, Error};

/// How far down a header is looked for.
pub const MAX_LINES_ABOVE_HEADER: usize = 50;
const MAX_LINES_IN_ROW: usize = 50;
/// In order of preference.
const SEPARATORS: [char; 4] = ['\t', ';', ',', '|'];

/// How to recognise the header, given a line's cells. What is above it is skipped.
#[derive(Clone, Copy)]
pub enum Header {
    /// A file without one is an error.
    Required(fn(&[String]) -> bool),
    /// In a file without one, every line is a row.
    Optional(fn(&[String]) -> bool),
}

/// What a file is expected to be like.
#[derive(Clone, Copy)]
pub struct Options {
    /// The longest line, and the longest row of several lines. UTF-16 is measured as UTF-8.
    pub max_line_bytes: usize,
    /// The header.
    pub header: Header,
}

/// A row that is not blank.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// The line that it starts on, from 1.
    pub line: usize,
    /// Its cells, unquoted and trimmed. There may be more or fewer than the header has.
    pub cells: Vec<String>,
}

/// Reads one file: [`Reader::feed`] it a chunk, take rows until there are none, and so on; then [`Reader::finish`]
/// and take the last rows.
pub struct Reader {
    options: Options,
    source: TextLines,
    ahead: VecDeque<Line>,
    finished: bool,
    failed: bool,
    separator: Option<char>,
    header: Option<Row>,
}

/// The header, if there is one, and the rows of a file that is all in memory. Stops at the first error.
pub fn read(bytes: &[u8], options: Options) -> Result<(Option<Row>, Vec<Row>), Error> {
    let mut reader = Reader::new(options);
    reader.feed(bytes);
    reader.finish();
    let rows = std::iter::from_fn(|| reader.next_row().transpose()).collect::<Result<_, _>>()?;
    Ok((reader.header, rows))
}

impl Reader {
    /// A reader at the start of a file.
    pub fn new(options: Options) -> Self {
        let source = TextLines::new(options.max_line_bytes);
        Self {
            options,
            source,
            ahead: VecDeque::new(),
            finished: false,
            failed: false,
            separator: None,
            header: None,
        }
    }

    /// Adds the next bytes.
    pub fn feed(&mut self, bytes: &[u8]) {
        if !self.finished && !self.failed {
            self.source.feed(bytes, false);
        }
    }

    /// Says that the file ends here.
    pub fn finish(&mut self) {
        if !std::mem::replace(&mut self.finished, true) {
            self.source.feed(&[], true);
        }
    }

    /// The header. It is known by the time the first row is given.
    pub fn header(&self) -> Option<&Row> {
        self.header.as_ref()
    }

    /// The separator. It is known by the time the first row is given.
    pub fn separator(&self) -> Option<char> {
        self.separator
    }

    /// The encoding of what has been read: `UTF-8`, `UTF-16LE`, `UTF-16BE` or `windows-1252`.
    pub fn encoding(&self) -> &'static str {
        self.source.encoding()
    }

    /// The next row below the header. Nothing means that more must be fed or, after `finish` or a fatal error, the end.
    pub fn next_row(&mut self) -> Result<Option<Row>, Error> {
        if self.failed {
            return Ok(None);
        }
        self.advance()
            .inspect_err(|error| self.failed = error.is_fatal())
    }

    fn advance(&mut self) -> Result<Option<Row>, Error> {
        if self.separator.is_none() && self.look_ahead(MAX_LINES_ABOVE_HEADER + 1)? {
            self.separator = Some(self.find_header()?);
        }
        let Some(separator) = self.separator else {
            return Ok(None);
        };
        loop {
            self.look_ahead(1)?;
            let Some(first) = self.ahead.front() else {
                return Ok(None);
            };
            let line = first.number;
            let alone = match &first.text {
                Ok(text) => self.split_alone(text, separator),
                Err(cause) => {
                    let cause = cause.clone();
                    self.ahead.pop_front();
                    return Err(Error { line, cause });
                }
            };
            if alone.open && !self.look_ahead(MAX_LINES_IN_ROW)? {
                return Ok(None);
            }
            let (lines, cells) = alone
                .open
                .then(|| self.join(separator))
                .flatten()
                .unwrap_or((1, alone.cells));
            self.ahead.drain(..lines);
            if cells.iter().any(|cell| !cell.is_empty()) {
                return Ok(Some(Row { line, cells }));
            }
        }
    }

    /// Whether `lines` lines are at hand, or all that there will be.
    fn look_ahead(&mut self, lines: usize) -> Result<bool, Error> {
        while self.ahead.len() < lines {
            let Some(line) = self.source.next_line()? else {
                return Ok(self.finished);
            };
            self.ahead.push_back(line);
        }
        Ok(true)
    }

    /// Consumes the header and what is above it, and gives the separator.
    fn find_header(&mut self) -> Result<char, Error> {
        let declared = self
            .ahead
            .front()
            .and_then(|line| declared_separator(line.text.as_ref().ok()?));
        self.ahead.drain(..usize::from(declared.is_some()));
        let separators = declared.map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
        let (Header::Required(is_header) | Header::Optional(is_header)) = self.options.header;
        for (index, line) in self.ahead.iter().enumerate() {
            let Ok(text) = &line.text else { continue };
            let readings = separators
                .iter()
                .rev()
                .map(|&separator| (separator, split(text, separator).cells));
            let widest = readings
                .filter(|(_, cells)| is_header(cells))
                .max_by_key(|(_, cells)| cells.len());
            if let Some((separator, cells)) = widest {
                self.header = Some(Row {
                    line: line.number,
                    cells,
                });
                self.ahead.drain(..=index);
                return Ok(separator);
            }
        }
        if let Header::Required(_) = self.options.header {
            return Err(Error {
                line: 1,
                cause: Cause::NoHeader,
            });
        }
        let texts = || self.ahead.iter().filter_map(|line| line.text.as_ref().ok());
        let lines_cut = |separator: &char| {
            texts()
                .filter(|text| split(text, *separator).cells.len() > 1)
                .count()
        };
        Ok(separators
            .into_iter()
            .rev()
            .max_by_key(lines_cut)
            .unwrap_or('\t'))
    }

    fn width(&self) -> Option<usize> {
        self.header.as_ref().map(|header| header.cells.len())
    }

    fn split_alone(&self, text: &str, separator: char) -> cells::Split {
        let mut found = split(text, separator);
        // Two stray quotes in one line look like a cell with tabs in it, but leave the row too short.
        if separator == '\t' && found.cells.iter().any(|cell| cell.contains('\t')) {
            let literal = cells::literal(text, separator);
            if self.width().is_some_and(|width| literal.len() <= width) {
                found.cells = literal;
            }
        }
        found
    }

    /// The row whose quoted cell runs over several lines, with their number, unless the quote is a stray one that
    /// would swallow the rows below it.
    fn join(&self, separator: char) -> Option<(usize, Vec<String>)> {
        let mut texts = self
            .ahead
            .iter()
            .take(MAX_LINES_IN_ROW)
            .map_while(|line| line.text.as_ref().ok());
        let mut joined = texts.next()?.clone();
        let is_whole_row = |text: &str| {
            self.width()
                .is_none_or(|width| text.split(separator).count() >= width)
        };
        let first_is_whole = is_whole_row(&joined);
        for (index, text) in texts.enumerate() {
            if (first_is_whole && is_whole_row(text))
                || joined.len() + text.len() >= self.options.max_line_bytes
            {
                return None;
            }
            joined.extend(["\n", text]);
            let found = split(&joined, separator);
            if !found.open {
                let swallows = separator == '\t'
                    && found
                        .cells
                        .iter()
                        .any(|cell| cell.contains('\n') && cell.contains('\t'));
                let fits = self.width().is_none_or(|width| found.cells.len() <= width);
                return (fits && !swallows && !found.loose_line_end)
                    .then_some((index + 2, found.cells));
            }
        }
        None
    }
}

/// Excel's `sep=;` line.
fn declared_separator(line: &str) -> Option<char> {
    let (key, value) = line.trim_start_matches('"').split_once('=')?;
    value.chars().next().filter(|first| {
        key.eq_ignore_ascii_case("sep") && !first.is_alphanumeric() && *first != '"'
    })
}
