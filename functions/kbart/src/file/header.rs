//! Finding columns by name.

use shelfstream_sheet::Row;

use super::Findings;
use super::values::quote;
use crate::line::{Column, PPN_COLUMN};

/// The place of the column of PPNs, after those of [`Column::ALL`].
const PPN: usize = 25;
/// Phase I's name, and those that publishers' exports are known to use.
const ALIASES: [(&str, Column); 3] = [
    ("coverage_notes", Column::Notes),
    ("parent_publication_id", Column::ParentId),
    ("preceding_publication_id", Column::PrecedingId),
];

/// Which column a header cell names, whatever its case, spaces and punctuation.
fn recognise(cell: &str) -> Option<usize> {
    let letters = |text: &str| {
        text.chars()
            .filter(|c| c.is_alphanumeric())
            .collect::<String>()
            .to_lowercase()
    };
    let known = Column::NAMES.into_iter().chain([PPN_COLUMN]).zip(0..);
    let wanted = letters(cell);
    let mut known = known.chain(ALIASES.map(|(name, column)| (name, column as usize)));
    known
        .find(|(name, _)| name.bytes().filter(|&byte| byte != b'_').eq(wanted.bytes()))
        .map(|(_, place)| place)
}

pub(super) fn is_header(cells: &[String]) -> bool {
    cells.iter().filter_map(|cell| recognise(cell)).count() >= 2
}

/// Where each column is in one file.
pub(super) struct Layout {
    places: [Option<usize>; 26],
    /// The header's cells, up to the last that has a name.
    pub names: Vec<String>,
}

impl Layout {
    pub fn new(header: &Row, findings: &mut Findings) -> Self {
        let width = header
            .cells
            .iter()
            .rposition(|cell| !cell.is_empty())
            .map_or(0, |last| last + 1);
        let mut layout = Self {
            places: [None; 26],
            names: header.cells[..width].to_vec(),
        };
        for (place, cell) in layout.names.iter().enumerate() {
            let number = place + 1;
            match recognise(cell).map(|column| layout.places[column].replace(place)) {
                Some(None) => {}
                Some(Some(first)) => findings.stop(
                    header.line,
                    format_args!(
                        "columns {} and {number} are both {}; remove one",
                        first + 1,
                        quote(cell)
                    ),
                ),
                None => findings.warnings.add(
                    header.line,
                    format_args!(
                        "column {number}, {}, is not KBART and is left out",
                        quote(cell)
                    ),
                ),
            }
        }
        let missing: Vec<_> = Column::ALL
            .into_iter()
            .filter(|&column| !layout.has(column))
            .map(Column::name)
            .collect();
        if !layout.has(Column::Title) {
            findings.stop(header.line, "the header has no publication_title column");
        } else if !missing.is_empty() {
            findings.warnings.add(
                header.line,
                format_args!("the header has no {}", missing.join(", ")),
            );
        }
        if !layout.has(Column::Type) {
            findings.warnings.add(
                header.line,
                "a line with an ISBN is taken as a monograph, and any other as a serial",
            );
        }
        findings.has_ppns = layout.places[PPN].is_some();
        layout
    }

    pub fn has(&self, column: Column) -> bool {
        self.places[column as usize].is_some()
    }

    pub fn place(&self, column: Column) -> Option<usize> {
        self.places[column as usize]
    }

    /// ABES takes a 26th cell for a PPN even under a header of the 25 standard names.
    pub fn ppn_place(&self) -> Option<usize> {
        let standard = self.names.len() == PPN && self.places[PPN - 1] == Some(PPN - 1);
        self.places[PPN].or(standard.then_some(PPN))
    }
}
