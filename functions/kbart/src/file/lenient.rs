//! Reading a file as publishers and spreadsheets save it.

use shelfstream_sheet::{Cause, Header, MAX_LINES_ABOVE_HEADER, Options, Reader, Row};

use super::header::{Layout, is_header};
use super::values::{self, quote};
use super::{Findings, MAX_LINE_BYTES, too_long};
use crate::line::{Column, Line, PPN_COLUMN};

pub(super) struct Lenient {
    pub reader: Reader,
    layout: Option<Layout>,
}

impl Lenient {
    pub fn new() -> Self {
        let options = Options {
            max_line_bytes: MAX_LINE_BYTES,
            header: Header::Required(is_header),
        };
        Self {
            reader: Reader::new(options),
            layout: None,
        }
    }

    pub fn next_line(&mut self, findings: &mut Findings) -> Option<Line> {
        while !findings.stopped {
            match self.reader.next_row() {
                Ok(row) => {
                    let row = row?;
                    let header = self.reader.header()?;
                    let layout = self.layout.get_or_insert_with(|| Layout::new(header, findings));
                    // Files that were joined end to end repeat their header.
                    if !row.cells.starts_with(&layout.names)
                        && findings.count_row(row.line)
                        && let Some(line) = line(layout, &row, findings)
                    {
                        return Some(line);
                    }
                }
                Err(error) if error.cause == Cause::NoHeader => findings.stop(
                    error.line,
                    format_args!(
                        "the first {MAX_LINES_ABOVE_HEADER} lines have no KBART header (publication_title, print_identifier, …)"
                    ),
                ),
                Err(error) if error.is_fatal() => findings.stop(error.line, error.cause),
                Err(error) => {
                    findings.count_row(error.line);
                    findings.problems.add(error.line, error.cause);
                }
            }
        }
        None
    }

    pub fn conclude(self, findings: &mut Findings) {
        if findings.rows == 0 {
            findings.problems.add(
                self.reader.header().map(|header| header.line),
                "there are no rows below the header",
            );
        }
        if self.reader.encoding() == "windows-1252" {
            findings
                .warnings
                .add(None, "the file is not UTF-8, and was read as Windows-1252");
        }
    }
}

/// The line, unless it has problems.
fn line(layout: &Layout, row: &Row, findings: &mut Findings) -> Option<Line> {
    let before = findings.problems.count;
    let cell = |place: Option<usize>| {
        place
            .and_then(|place| row.cells.get(place))
            .map_or("", String::as_str)
    };
    let describe = |name: &str, place: Option<usize>, why: &str| {
        format!(
            "column {} ({name}): {} {why}",
            place.unwrap_or_default() + 1,
            quote(cell(place))
        )
    };
    let ppn = values::ppn(cell(layout.ppn_place()));
    let width = layout.names.len().max(
        layout
            .ppn_place()
            .filter(|_| ppn.is_ok())
            .map_or(0, |place| place + 1),
    );
    if let Some(last) = row
        .cells
        .iter()
        .rposition(|cell| !cell.is_empty())
        .filter(|&last| last >= width)
    {
        let why = "is past the header's last column; a separator within a cell needs quotes around the cell";
        findings
            .problems
            .add(row.line, describe("unnamed", Some(last), why));
        return None;
    }
    let mut line = Line::of(row.line, |column| {
        let place = layout.place(column);
        let value = values::clean(column, cell(place)).unwrap_or_else(|why| {
            findings
                .problems
                .add(row.line, describe(column.name(), place, why));
            cell(place).into()
        });
        if let Some(why) = values::doubt(column, &value).filter(|_| place.is_some()) {
            findings
                .warnings
                .add(row.line, describe(column.name(), place, why));
        }
        value
    });
    match ppn {
        Ok(ppn) => line.ppn = ppn,
        Err(why) => findings
            .problems
            .add(row.line, describe(PPN_COLUMN, layout.ppn_place(), why)),
    }
    findings.has_ppns |= line.has_ppn();
    if let Some((column, limit, length)) = too_long(&line) {
        let why = format!("has {length} characters, and BACON takes {limit}");
        findings.problems.add(
            row.line,
            describe(column.name(), layout.place(column), &why),
        );
    }
    let telling = [
        Column::PrintId,
        Column::OnlineId,
        Column::Url,
        Column::TitleId,
        Column::Type,
        Column::Depth,
    ];
    if telling.iter().all(|&column| line[column].is_empty()) && !line.has_ppn() {
        findings.problems.add(
            row.line,
            "the row has no identifier, URL or type; if it is a note or a total, remove it",
        );
    }
    if !layout.has(Column::Type) {
        let book = [Column::PrintId, Column::OnlineId]
            .iter()
            .any(|&column| values::is_isbn(&line[column]));
        line.cells[Column::Type as usize] = Some(if book { "monograph" } else { "serial" }.into());
    }
    (findings.problems.count == before).then(|| line.with_padded_dates())
}
