//! Writing rows that a spreadsheet shows as text and never runs.

use std::borrow::Cow;

/// Put this first, or Excel takes UTF-8 for the local code page.
pub const BYTE_ORDER_MARK: &str = "\u{feff}";

/// The cell, behind an apostrophe if a spreadsheet would take it for a formula. A negative whole number is left alone.
pub fn safe(cell: &str) -> Cow<'_, str> {
    let formula = cell.starts_with(['\t', '\r', '\n'])
        || cell
            .trim_start()
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    let negative = cell
        .strip_prefix('-')
        .is_some_and(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()));
    if formula && !negative {
        format!("'{cell}").into()
    } else {
        cell.into()
    }
}

/// A line of CSV with its LF. Every cell is [`safe`] and quoted.
pub fn csv_row(cells: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    line(cells, ",", |cell| quoted(&safe(cell)))
}

/// A tab-separated line with its LF. Every cell is [`safe`], and quoted only where it has to be.
pub fn tsv_row(cells: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    line(cells, "\t", |cell| match safe(cell) {
        cell if cell.starts_with('"') || cell.contains(['\t', '\r', '\n']) => quoted(&cell),
        cell => cell.into_owned(),
    })
}

fn line(
    cells: impl IntoIterator<Item = impl AsRef<str>>,
    separator: &str,
    spell: impl Fn(&str) -> String,
) -> String {
    cells
        .into_iter()
        .map(|cell| spell(cell.as_ref()))
        .collect::<Vec<_>>()
        .join(separator)
        + "\n"
}

fn quoted(cell: &str) -> String {
    format!("\"{}\"", cell.replace('"', "\"\""))
}
