//! Choosing among electronic records that have the same score.

use std::collections::BTreeSet;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::FileContext;
use crate::line::{Column, Line};
use crate::pattern;
use crate::sudoc::Record;

/// Compared field by field, and higher is better. 1 means that there is nothing to go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    medium: u8,
    distributor: u8,
    volume: u8,
    year: u8,
}

/// The place of the one best rank, unless something speaks against it.
pub(super) fn winner(ranks: &[Rank]) -> Option<usize> {
    let (place, best) = ranks.iter().enumerate().max_by_key(|(_, rank)| **rank)?;
    let alone = ranks.iter().filter(|rank| *rank == best).count() == 1;
    (alone && best.medium > 0 && best.volume > 0 && best.year > 0).then_some(place)
}

pub(super) fn rank(record: &Record, line: &Line, context: &FileContext) -> Rank {
    let medium = medium(record);
    if !line[Column::Type].eq_ignore_ascii_case("monograph") {
        return Rank {
            medium,
            distributor: 1,
            volume: 1,
            year: 1,
        };
    }
    Rank {
        medium,
        distributor: distributor(record, context),
        volume: volume(record, line),
        year: year(record, line),
    }
}

fn medium(record: &Record) -> u8 {
    let extent = record
        .fields("215")
        .flat_map(|field| &field.subfields)
        .map(|(_, value)| value.as_str());
    let evidence: Vec<String> = record
        .values("530", "b")
        .chain(record.values("531", "b"))
        .chain(extent)
        .map(norm)
        .collect();
    let says = |words: &[&str]| {
        evidence
            .iter()
            .any(|text| words.iter().any(|word| text.contains(word)))
    };
    let online = says(&["online", "en ligne", "acces internet"]);
    let physical = says(&["cd rom", "cederom", "dvd rom", "disque optique"]);
    1 + u8::from(online) - u8::from(physical)
}

fn distributor(record: &Record, context: &FileContext) -> u8 {
    let fields = record
        .fields("214")
        .filter(|field| field.second_indicator == "2");
    let names: Vec<String> = fields
        .flat_map(|field| field.values("c"))
        .map(norm)
        .filter(|name| !name.is_empty())
        .collect();
    let Some(display_name) = context
        .provider_name
        .filter(|_| !names.is_empty() && !context.provider.trim().is_empty())
    else {
        return 1;
    };
    let code = format!(" {} ", norm(context.provider));
    let display_name = norm(display_name);
    let ours = |name: &String| {
        format!(" {name} ").contains(&code)
            || (!display_name.is_empty() && name.contains(&display_name))
    };
    if names.iter().any(ours) { 2 } else { 0 }
}

fn volume(record: &Record, line: &Line) -> u8 {
    let title = norm(&line[Column::Title]);
    let in_title =
        pattern!("(?:^| )(?:tome|volume|vol|partie|part|band) ([0-9]+|[ivxlcdm]+)(?: |$)");
    let wanted =
        volume_number(&line[Column::Volume]).or_else(|| numeral(&in_title.captures(&title)?[1]));
    if wanted.is_some()
        && record
            .values("200", "h")
            .any(|number| volume_number(number) == wanted)
    {
        3
    } else if record
        .values("200", "i")
        .map(norm)
        .any(|part| !part.is_empty() && title.contains(&part))
    {
        2
    } else {
        u8::from(wanted.is_none())
    }
}

fn year(record: &Record, line: &Line) -> u8 {
    let coded: Vec<String> = record
        .values("100", "a")
        .map(|data| data.chars().skip(9).take(4).collect())
        .collect();
    let dates = coded
        .iter()
        .map(String::as_str)
        .chain(record.values("214", "d"));
    let found: BTreeSet<&str> = dates.flat_map(years).collect();
    let [online, print] =
        [Column::OnlineDate, Column::PrintDate].map(|column| years(&line[column]).next());
    match found.first().copied() {
        _ if found.len() != 1 || online.or(print).is_none() => 1,
        year if year == online => 3,
        year if year == print => 2,
        _ => 0,
    }
}

fn years(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_digit())
        .filter(|run| run.len() == 4 && ("1800".."2200").contains(run))
}

/// Lower-case words without accents, with one space between them.
fn norm(text: &str) -> String {
    let plain: String = text.nfd().filter(|c| !is_combining_mark(*c)).collect();
    plain
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
        .to_lowercase()
}

fn volume_number(text: &str) -> Option<String> {
    numeral(
        &pattern!("^(?:(?:tome|volume|vol|partie|part|band) ?)?([0-9]+|[ivxlcdm]+)(?: .*)?$")
            .captures(&norm(text))?[1],
    )
}

/// The number in decimal digits, with no leading zeros. It stays text, so no length overflows.
fn numeral(word: &str) -> Option<String> {
    if word.starts_with(|c: char| c.is_ascii_digit()) {
        return Some(word.trim_start_matches('0').into());
    }
    if !pattern!("^m{0,3}(cm|cd|d?c{0,3})(xc|xl|l?x{0,3})(ix|iv|v?i{0,3})$").is_match(word) {
        return None;
    }
    let values: Vec<i32> = word
        .chars()
        .filter_map(|c| Some([1, 5, 10, 50, 100, 500, 1000]["ivxlcdm".find(c)?]))
        .collect();
    let signed = |(place, value): (usize, &i32)| {
        if values.get(place + 1) > Some(value) {
            -value
        } else {
            *value
        }
    };
    Some(
        values
            .iter()
            .enumerate()
            .map(signed)
            .sum::<i32>()
            .to_string(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn volumes_are_numbers_however_written() {
        for text in [
            "14",
            "014",
            "Tome XIV",
            "vol.14",
            "Partie 14, suite",
            "Band14",
        ] {
            assert_eq!(volume_number(text).as_deref(), Some("14"), "{text}");
        }
        for text in ["iiii", "Suppl. 2", "14a", ""] {
            assert_eq!(volume_number(text), None, "{text}");
        }
        assert_eq!(volume_number("99999999999").as_deref(), Some("99999999999"));
    }

    #[test]
    fn a_year_stands_alone() {
        assert_eq!(
            years("cop. 2019, [1799] 120200 2200-1850").collect::<Vec<_>>(),
            ["2019", "1850"]
        );
    }
}
