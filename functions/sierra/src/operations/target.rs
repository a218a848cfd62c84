//! The ways to name a record.

use shelfstream_delivery::Fault;
use shelfstream_records::Resource;

use crate::api::parse_id;

/// Sierra's numbers have at least six digits before their check digit.
const LOWEST_PRINTED: u64 = 100_000;

/// Every record that the text can mean.
pub fn parse(text: &str) -> Result<Vec<(Resource, u64)>, Fault> {
    read(&text.trim().to_ascii_lowercase()).ok_or_else(|| {
        Fault::bad_input(format_args!(
            "{text:?} is not a record like 1234, bibs/1234, items/1234, b1234 or i1234, or its check digit is wrong"
        ))
    })
}

fn read(text: &str) -> Option<Vec<(Resource, u64)>> {
    if let Some(id) = parse_id(text) {
        return Some(Resource::ALL.map(|resource| (resource, id)).into());
    }
    if let Some((resource, id)) = text.split_once('/') {
        return Some(vec![(resource.parse().ok()?, parse_id(id)?)]);
    }
    let (dotted, text) = text
        .strip_prefix('.')
        .map_or((false, text), |rest| (true, rest));
    let (letter, digits) = text.split_at_checked(1)?;
    let resource = Resource::ALL
        .into_iter()
        .find(|resource| resource.plural().starts_with(letter))?;
    let (number, last) = digits.split_at_checked(digits.len().checked_sub(1)?)?;
    let printed = parse_id(number).filter(|id| last == "a" || last == check_digit(*id));
    let ids: Vec<u64> = match parse_id(digits) {
        Some(plain) if !dotted => [plain]
            .into_iter()
            .chain(printed.filter(|id| *id >= LOWEST_PRINTED))
            .collect(),
        _ => vec![printed?],
    };
    Some(ids.into_iter().map(|id| (resource, id)).collect())
}

/// The digits, weighted 2, 3, 4… from the right, modulo 11.
fn check_digit(id: u64) -> String {
    let sum: u64 = id
        .to_string()
        .bytes()
        .rev()
        .zip(2u64..)
        .map(|(digit, weight)| u64::from(digit - b'0') * weight)
        .sum();
    if sum % 11 == 10 {
        "x".into()
    } else {
        (sum % 11).to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_names_its_records() {
        for (text, meant) in [
            ("1234", "bibs/1234 items/1234"),
            ("items/1234", "items/1234"),
            (" B1234 ", "bibs/1234"),
            ("i19", "items/19"),
            (".b10000021", "bibs/1000002"),
            ("b1000001x", "bibs/1000001"),
            ("i1000002a", "items/1000002"),
            ("b10000022", "bibs/10000022"),
            ("b10000021", "bibs/10000021 bibs/1000002"),
        ] {
            let names: Vec<_> = parse(text)
                .unwrap()
                .iter()
                .map(|(resource, id)| format!("{resource}/{id}"))
                .collect();
            assert_eq!(names.join(" "), meant);
        }
        for bad in [
            "",
            "b",
            ".",
            "é",
            "bé",
            "p1234",
            "bibs/",
            "patrons/1",
            ".b10000022",
            "b1000002x",
            "-1",
        ] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
