//! One cell's value, in its standard spelling. A reason follows the quoted cell in a sentence.

use super::dates;
use crate::line::Column;
use crate::pattern;

const MAX_QUOTED_CHARS: usize = 60;

/// The start of a cell, escaped for a message.
pub(super) fn quote(cell: &str) -> String {
    let start: String = cell.chars().take(MAX_QUOTED_CHARS).collect();
    format!(
        "{start:?}{}",
        if start.len() < cell.len() { "…" } else { "" }
    )
}

pub(super) fn clean(column: Column, cell: &str) -> Result<String, &'static str> {
    use Column::*;
    let one_of = |words: &[&str]| {
        words
            .iter()
            .find(|word| word.eq_ignore_ascii_case(cell))
            .map_or(cell, |word| word)
            .into()
    };
    match column {
        Title if cell.is_empty() => Err("is empty, and every row needs a title"),
        _ if cell.is_empty() => Ok(String::new()),
        LastDate if pattern!("^(?i:present|current|ongoing)$").is_match(cell) => Ok(String::new()),
        FirstDate | LastDate | PrintDate | OnlineDate => dates::read(cell),
        PrintId | OnlineId => Ok(whole_number(cell)?.replace(['‐', '‑', '–', '—', '−'], "-")),
        TitleId | ParentId | PrecedingId if cell.contains('+') => whole_number(cell),
        FirstVolume | FirstIssue | LastVolume | LastIssue | Volume | Edition => whole_number(cell),
        Type => match &*cell.to_lowercase().replace(['-', ' '], "") {
            "serial" | "serials" | "journal" | "ejournal" | "periodical" => Ok("serial".into()),
            "monograph" | "monographs" | "monographie" | "book" | "ebook" => Ok("monograph".into()),
            _ => Err("is neither serial nor monograph"),
        },
        Access => Ok(one_of(&["P", "F"])),
        Depth => Ok(one_of(&["fulltext", "abstracts", "selected articles"])),
        _ => Ok(cell.into()),
    }
}

/// Spells out `9.782100553693E+12`, if every digit is still there. Anything that is not a number stays as it is.
fn whole_number(cell: &str) -> Result<String, &'static str> {
    let Some(parts) = pattern!(r"^([0-9](?:[.,][0-9]+)?)[Ee]\+([0-9]{1,2})$").captures(cell) else {
        return Ok(without_point(cell).into());
    };
    let digits = parts[1].replace(['.', ','], "");
    let complete = parts[2].parse() == Ok(digits.len() - 1);
    complete
        .then_some(digits)
        .ok_or("has been rounded by a spreadsheet; format the column as text and export it again")
}

/// A data frame writes whole numbers as `12.0` in any column that has a gap.
fn without_point(cell: &str) -> &str {
    let is_number =
        |digits: &&str| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    cell.strip_suffix(".0").filter(is_number).unwrap_or(cell)
}

/// What is odd about a value that is passed on as it is.
pub(super) fn doubt(column: Column, value: &str) -> Option<&'static str> {
    let identifies = || {
        value.is_empty()
            || pattern!("^[0-9]{4}-?[0-9]{3}[0-9xX]$").is_match(value)
            || is_isbn(value)
    };
    match column {
        _ if value.contains(char::REPLACEMENT_CHARACTER) => {
            Some("holds U+FFFD: an earlier conversion lost a character")
        }
        Column::PrintId | Column::OnlineId if !identifies() => {
            Some("is neither an ISSN nor an ISBN, which is a search error if the line is scored")
        }
        Column::Type if value.is_empty() => {
            Some("is empty, so the line's ISSN or ISBN is not looked up")
        }
        _ => None,
    }
}

pub(super) fn is_isbn(value: &str) -> bool {
    pattern!("^(?:ISBN[ :]*)?(?:[0-9][ -]?){9}(?:[0-9xX]|(?:[0-9][ -]?){3}[0-9])$").is_match(value)
}

/// A PPN has nine characters, so the zeros that a spreadsheet drops can be put back. The check character tells such a
/// PPN from any other number.
pub(super) fn ppn(cell: &str) -> Result<Option<String>, &'static str> {
    if cell.is_empty() {
        return Ok(None);
    }
    let ppn = format!("{:0>9}", without_point(cell).to_uppercase());
    let checks_out = || {
        let value = |byte: u8| {
            if byte == b'X' {
                10
            } else {
                u32::from(byte - b'0')
            }
        };
        let sum: u32 = ppn
            .bytes()
            .rev()
            .zip(1..)
            .map(|(byte, weight)| value(byte) * weight)
            .sum();
        // A spreadsheet's look-up gives 0 for an empty cell.
        sum > 0 && sum.is_multiple_of(11)
    };
    let valid = pattern!("^[0-9]{8}[0-9X]$").is_match(&ppn)
        && (without_point(cell).len() == 9 || checks_out());
    if valid {
        Ok(Some(ppn))
    } else {
        Err("is not a PPN, which is eight digits and a digit or X")
    }
}
