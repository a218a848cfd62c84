//! Reading a list of loans. Every cell stays text, so barcodes keep their leading zeros.

use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use shelfstream_renewals::batch::{MAX_ENTRIES, Renewal};
use shelfstream_sheet::{Cause, Header, Options, Row};

const MAX_FILE_BYTES: usize = 50_000_000;
const MAX_LINE_BYTES: usize = 100_000;
const MAX_PROBLEMS_SHOWN: usize = 20;

/// One entry, and where it stands in the file.
#[derive(Debug)]
pub struct ListRow {
    pub number: usize,
    pub renewal: Renewal,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Column {
    ItemId,
    ItemBarcode,
    UserId,
    UserBarcode,
    ExpectedCount,
}

fn letters(heading: &str) -> String {
    heading
        .chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

/// What each column of a header holds.
fn columns(header: &[String]) -> Vec<Option<Column>> {
    let column = |heading: &String| match &*letters(heading)
        .replace("patron", "user")
        .replace("borrower", "user")
    {
        "itemid" | "itemuuid" => Some(Column::ItemId),
        "itembarcode" => Some(Column::ItemBarcode),
        "userid" | "useruuid" => Some(Column::UserId),
        "userbarcode" => Some(Column::UserBarcode),
        "expectedrenewalcount" => Some(Column::ExpectedCount),
        _ => None,
    };
    let mut columns: Vec<_> = header.iter().map(column).collect();
    if !names(&columns, [Column::ItemId, Column::ItemBarcode]) {
        let bare = columns
            .iter_mut()
            .zip(header)
            .filter(|(_, heading)| letters(heading) == "barcode");
        bare.for_each(|(column, _)| *column = Some(Column::ItemBarcode));
    }
    columns
}

fn names(columns: &[Option<Column>], either: [Column; 2]) -> bool {
    columns
        .iter()
        .flatten()
        .any(|column| either.contains(column))
}

fn is_header(cells: &[String]) -> bool {
    let columns = columns(cells);
    names(&columns, [Column::ItemId, Column::ItemBarcode])
        && names(&columns, [Column::UserId, Column::UserBarcode])
}

pub fn read(path: &Path) -> Result<Vec<ListRow>> {
    parse(&crate::input::read_bytes(path, MAX_FILE_BYTES)?)
}

/// All of the lines, or what is wrong with them. Half a list is never sent.
fn parse(bytes: &[u8]) -> Result<Vec<ListRow>> {
    let options = Options {
        max_line_bytes: MAX_LINE_BYTES,
        header: Header::Required(is_header),
    };
    let mut reader = shelfstream_sheet::Reader::new(options);
    reader.feed(bytes);
    reader.finish();
    let mut rows = Vec::new();
    while let Some(row) = reader.next_row().map_err(explained)? {
        // Joining two exports repeats the header.
        if reader
            .header()
            .is_none_or(|header| header.cells != row.cells)
        {
            ensure!(
                rows.len() < MAX_ENTRIES,
                "line {}: a list may have {MAX_ENTRIES} entries; split it",
                row.line
            );
            rows.push(row);
        }
    }
    let Some(header) = reader.header().filter(|_| !rows.is_empty()) else {
        bail!("it has no entries")
    };
    let columns = columns(&header.cells);
    if let Some(at) = (0..columns.len())
        .find(|at| columns[*at].is_some() && columns[..*at].contains(&columns[*at]))
    {
        bail!(
            "line {}: two columns mean {:?}; remove one",
            header.line,
            header.cells[at]
        );
    }
    let mut lines = Vec::new();
    let mut problems = Vec::new();
    for row in rows {
        match renewal(&columns, &row) {
            Ok(renewal) => lines.push(ListRow {
                number: row.line,
                renewal,
            }),
            Err(problem) => problems.push(format!("\n  line {}: {problem}", row.line)),
        }
    }
    let shown = problems[..problems.len().min(MAX_PROBLEMS_SHOWN)].concat();
    ensure!(
        problems.is_empty(),
        "{} of its lines cannot be used{shown}",
        problems.len()
    );
    Ok(lines)
}

fn explained(error: shelfstream_sheet::Error) -> anyhow::Error {
    match error.cause {
        Cause::NoHeader => anyhow!(
            "no line is a header that names itemBarcode or itemId, and userBarcode or userId"
        ),
        _ => error.into(),
    }
}

fn renewal(columns: &[Option<Column>], row: &Row) -> Result<Renewal, String> {
    if row
        .cells
        .iter()
        .skip(columns.len())
        .any(|cell| !cell.is_empty())
    {
        return Err(
            "it has more cells than the header; put quotes around a cell that holds the separator"
                .into(),
        );
    }
    let cell = |column| {
        let cell = row
            .cells
            .get(columns.iter().position(|other| *other == Some(column))?)?;
        // An apostrophe is how a spreadsheet is told that a cell is text.
        Some(cell.strip_prefix('\'').unwrap_or(cell).to_owned()).filter(|cell| !cell.is_empty())
    };
    // An id is preferred, since no spreadsheet takes it for a number.
    let barcode = |id: &Option<String>, column, whose: &str| match cell(column)
        .filter(|_| id.is_none())
    {
        Some(barcode) if is_mangled(&barcode) => Err(format!(
            "the {whose} barcode {barcode} was turned into a number by a spreadsheet; import that column as text and save again"
        )),
        barcode => Ok(barcode),
    };
    let count = |cell: String| {
        let whole = cell
            .split_once(['.', ','])
            .filter(|(_, zeros)| matches!(*zeros, "0" | "00"))
            .map_or(&*cell, |split| split.0);
        whole
            .parse()
            .map_err(|_| format!("expectedRenewalCount {cell:?} is not a whole number"))
    };
    let item_id = cell(Column::ItemId);
    let user_id = cell(Column::UserId);
    let renewal = Renewal {
        item_barcode: barcode(&item_id, Column::ItemBarcode, "item")?,
        user_barcode: barcode(&user_id, Column::UserBarcode, "user")?,
        expected_renewal_count: cell(Column::ExpectedCount).map(count).transpose()?,
        item_id,
        user_id,
    };
    renewal.check().map(|()| renewal)
}

/// Whether this is a number as a spreadsheet shows it: `3.1E+13`, `31000000001.0` or `31,000,000,001`.
fn is_mangled(barcode: &str) -> bool {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let decimal = |text: &str| {
        text.split_once(['.', ','])
            .is_some_and(|(whole, part)| digits(whole) && digits(part))
    };
    let scientific = barcode
        .split_once(['E', 'e'])
        .is_some_and(|(number, power)| match power.strip_prefix('+') {
            Some(power) => digits(power) && (digits(number) || decimal(number)),
            None => digits(power) && decimal(number),
        });
    let padded = decimal(barcode)
        && [".0", ",0", ".00", ",00"]
            .iter()
            .any(|end| barcode.ends_with(end));
    let groups: Vec<&str> = barcode
        .split([',', '.', '\'', '’', '\u{a0}', '\u{202f}'])
        .collect();
    let grouped = groups.len() > 2
        && groups.iter().all(|group| digits(group))
        && groups[0].len() <= 3
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    scientific || padded || grouped
}

#[cfg(test)]
mod tests {
    use super::*;

    fn barcodes(bytes: impl AsRef<[u8]>) -> Vec<[String; 2]> {
        let lines = parse(bytes.as_ref()).unwrap().into_iter();
        lines
            .map(|line| {
                [
                    line.renewal.item_barcode.unwrap(),
                    line.renewal.user_barcode.unwrap(),
                ]
            })
            .collect()
    }

    fn problem(text: &str) -> String {
        parse(text.as_bytes()).unwrap_err().to_string()
    }

    #[test]
    fn every_spelling_of_a_list_keeps_its_zeros() {
        let utf16 = "\u{feff}itemBarcode\tuserBarcode\r\n0031\t007é\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes);
        for file in [
            utf16.collect(),
            b"Loans due\n\nPATRON BARCODE;Title;Barcode\n007\xE9;\"a;b\";0031\n;;\n".to_vec(),
            "item_barcode,Borrower-Barcode\n=\"0031\",'007é\nitem_barcode,Borrower-Barcode\n"
                .into(),
        ] {
            assert_eq!(barcodes(file), [["0031", "007é"]]);
        }
    }

    #[test]
    fn a_mangled_barcode_is_named_with_its_line() {
        for bad in [
            "3.1E+13",
            "3,10E+13",
            "3e+13",
            "3.1E13",
            "31000000001.0",
            "31,000,000,001",
        ] {
            let words = problem(&format!("itemBarcode;userBarcode\n1;2\n{bad};2\n"));
            assert!(
                words.contains(&format!(
                    "line 3: the item barcode {bad} was turned into a number"
                )),
                "{words}"
            );
        }
        assert!(
            !["12E4", "E+1", "3.1", "0031", "AB.0", "100.200"]
                .into_iter()
                .any(is_mangled)
        );
    }

    #[test]
    fn what_is_wrong_with_a_list_is_said() {
        assert!(problem("1,2\n").starts_with("no line is a header"));
        assert_eq!(problem("itemId,userId\n"), "it has no entries");
        assert!(
            problem("itemId,userId,Patron ID\n1,2,3").contains("two columns mean \"Patron ID\"")
        );
        let words = problem("itemBarcode,userBarcode\n1,\n3,1E+13,2\n");
        assert!(
            words.contains("line 2: userId or userBarcode is required")
                && words.contains("line 3: it has more cells")
        );
        let list = |entries| format!("itemBarcode,userBarcode\n{}", "1,2\n".repeat(entries));
        assert_eq!(barcodes(list(10_000)).len(), 10_000);
        assert!(problem(&list(10_001)).starts_with("line 10002: a list may have 10000 entries"));
    }
}
