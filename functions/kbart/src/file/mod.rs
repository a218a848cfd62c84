//! Reading and checking a title list, a chunk at a time.

mod dates;
mod header;
mod lenient;
mod strict;
mod values;

use serde::Serialize;

use self::lenient::Lenient;
use self::strict::Strict;
use crate::line::{Column, Line};
use crate::name::Name;

/// The most rows in a file.
pub const MAX_ROWS: usize = 1_000_000;
/// The largest file.
pub const MAX_FILE_BYTES: u64 = 1 << 30;
/// The longest line.
pub const MAX_LINE_BYTES: usize = 64 << 10;
/// How many problems, and how many warnings, are spelt out. The rest are counted.
const MAX_LISTED: usize = 1_000;

/// Something that is wrong with a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Problem {
    /// The line, from 1, unless it concerns the whole file.
    pub line: Option<usize>,
    /// What, and in which column.
    pub message: String,
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

/// Problems, of which only the first are kept.
#[derive(Clone, Debug, Default)]
pub struct Problems {
    /// The first thousand.
    pub listed: Vec<Problem>,
    /// How many there are.
    pub count: usize,
}

impl Problems {
    pub(crate) fn add(&mut self, line: impl Into<Option<usize>>, message: impl ToString) {
        self.count += 1;
        if self.listed.len() < MAX_LISTED {
            self.listed.push(Problem {
                line: line.into(),
                message: message.to_string(),
            });
        }
    }

    /// Those that are listed, and a last one that counts the others.
    pub fn summary(&self) -> Vec<Problem> {
        let more = self.count - self.listed.len();
        let rest = (more > 0).then(|| Problem {
            line: None,
            message: format!("and {more} more"),
        });
        self.listed.iter().cloned().chain(rest).collect()
    }
}

/// What reading a file has shown.
#[derive(Debug, Default)]
pub struct Findings {
    /// How many data rows it has.
    pub rows: usize,
    /// Whether it has a column of PPNs.
    pub has_ppns: bool,
    /// Any of these refuses it.
    pub problems: Problems,
    /// What was assumed, ignored, or looks wrong, without refusing it.
    pub warnings: Problems,
    stopped: bool,
}

impl Findings {
    /// Whether the file can be used.
    pub fn accepted(&self) -> bool {
        self.problems.count == 0
    }

    /// Notes a problem after which there is no point in reading on. It is listed first, however many came before.
    fn stop(&mut self, line: impl Into<Option<usize>>, message: impl ToString) {
        self.problems.count += 1;
        self.problems.listed.insert(
            0,
            Problem {
                line: line.into(),
                message: message.to_string(),
            },
        );
        self.stopped = true;
    }

    /// Counts a row, and says whether it is within the limit.
    fn count_row(&mut self, line: usize) -> bool {
        self.rows += 1;
        if self.rows > MAX_ROWS {
            self.stop(
                line,
                format_args!("the file is over the limit of {MAX_ROWS} rows"),
            );
        }
        !self.stopped
    }
}

enum Rules {
    Strict(Strict),
    Lenient(Box<Lenient>),
}

/// Reads one file. Its lines count only if the findings at the end accept it, so callers read it twice.
pub struct Checker {
    rules: Rules,
    findings: Findings,
}

impl Checker {
    /// For a file of that name and size. `strict` applies ABES's checks, in their words.
    pub fn new(file: &str, size: u64, strict: bool) -> Self {
        let mut findings = Findings::default();
        let name = Name::parse(file, strict);
        let bypassed = name.as_ref().is_ok_and(Name::bypassed);
        match name {
            _ if size > MAX_FILE_BYTES => {
                findings.stop(
                    None,
                    format_args!("the file is {size} bytes, over the limit of {MAX_FILE_BYTES}"),
                );
            }
            Err(problem) if strict => findings.stop(None, problem),
            _ => {}
        }
        let rules = if strict {
            Rules::Strict(Strict::new(bypassed))
        } else {
            Rules::Lenient(Box::new(Lenient::new()))
        };
        Self { rules, findings }
    }

    /// Whether reading on could still tell anything.
    pub fn wants_more(&self) -> bool {
        !self.findings.stopped
    }

    /// Adds the next bytes. Take all the lines before adding more.
    pub fn feed(&mut self, bytes: &[u8]) {
        match &mut self.rules {
            Rules::Strict(strict) => strict.lines.feed(bytes),
            Rules::Lenient(lenient) => lenient.reader.feed(bytes),
        }
    }

    /// Says that the file ends here. Take the last lines afterwards.
    pub fn finish(&mut self) {
        match &mut self.rules {
            Rules::Strict(strict) => strict.lines.finish(),
            Rules::Lenient(lenient) => lenient.reader.finish(),
        }
    }

    /// The next good line of what has been fed.
    pub fn next_line(&mut self) -> Option<Line> {
        match &mut self.rules {
            Rules::Strict(strict) => strict.next_line(&mut self.findings),
            Rules::Lenient(lenient) => lenient.next_line(&mut self.findings),
        }
    }

    /// The verdict, once the last line has been taken.
    pub fn findings(mut self) -> Findings {
        match self.rules {
            _ if self.findings.stopped => {}
            Rules::Strict(strict) => strict.conclude(&mut self.findings),
            Rules::Lenient(lenient) => lenient.conclude(&mut self.findings),
        }
        self.findings
    }
}

/// The widths of BACON's columns, in UTF-16 units.
const MAX_LENGTHS: [(Column, usize); 2] = [(Column::Title, 4_000), (Column::Notes, 1_000)];

/// The first cell that BACON has no room for, with the limit and its length.
fn too_long(line: &Line) -> Option<(Column, usize, usize)> {
    let measured =
        MAX_LENGTHS.map(|(column, limit)| (column, limit, line[column].encode_utf16().count()));
    measured
        .into_iter()
        .find(|(_, limit, length)| length > limit)
}
