//! Dates, however they are spelt, as `YYYY`, `YYYY-MM` or `YYYY-MM-DD`.

use jiff::civil::Date;

use crate::pattern;

const UNKNOWN: &str = "is not a date; write YYYY, YYYY-MM or YYYY-MM-DD";
const MONTHS: [[&str; 3]; 12] = [
    ["january", "janvier", "janvier"],
    ["february", "février", "fevrier"],
    ["march", "mars", "mars"],
    ["april", "avril", "avril"],
    ["may", "mai", "mai"],
    ["june", "juin", "juin"],
    ["july", "juillet", "juillet"],
    ["august", "août", "aout"],
    ["september", "septembre", "septembre"],
    ["october", "octobre", "octobre"],
    ["november", "novembre", "novembre"],
    ["december", "décembre", "decembre"],
];

#[derive(Clone, Copy)]
enum Part {
    Year(i16),
    /// A day or a month. Zero stands for `00`, `xx` and `??`.
    Number(i8),
    Month(i8),
}

pub(super) fn read(cell: &str) -> Result<String, &'static str> {
    use Part::*;
    let cell = cell.to_lowercase();
    let time = pattern!(
        r"[t ] *[0-9]{1,2}:[0-9]{2}(:[0-9]{2}([.,][0-9]+)?)? *([ap]m)? *(z|utc|gmt|[+-][0-9:]{2,5})?$"
    );
    let date = time
        .find(&cell)
        .map_or(&*cell, |time| &cell[..time.start()]);
    let words: Vec<&str> = match date.len() {
        5 if is_digits(date) => return Err("may be a spreadsheet's day number; write YYYY-MM-DD"),
        8 if is_digits(date) => vec![&date[..4], &date[4..6], &date[6..]],
        _ => date
            .split(['-', '/', '.', ',', ' ', '\u{a0}', '–'])
            .filter(|word| !word.is_empty())
            .collect(),
    };
    let parts: Vec<Part> = words
        .into_iter()
        .map(part)
        .collect::<Option<_>>()
        .ok_or(UNKNOWN)?;
    let (year, month, day) = match parts[..] {
        [Year(year)] => (year, 0, 0),
        [Year(year), Number(month) | Month(month)] | [Number(month) | Month(month), Year(year)] => {
            (year, month, 0)
        }
        [Year(year), Number(month) | Month(month), Number(day)]
        | [Number(day), Month(month), Year(year)]
        | [Month(month), Number(day), Year(year)] => (year, month, day),
        [Number(day), Number(month), Year(year)] if day > 12 || day == month => (year, month, day),
        [Number(month), Number(day), Year(year)] if day > 12 => (year, month, day),
        [Number(_), Number(_), Year(_)] => {
            return Err("could be day first or month first; write YYYY-MM-DD");
        }
        _ => return Err(UNKNOWN),
    };
    match (month, day) {
        (0, 0) => Ok(year.to_string()),
        (1..=12, 0) => Ok(format!("{year}-{month:02}")),
        _ => Date::new(year, month, day)
            .map(|date| date.to_string())
            .map_err(|_| "is not a day of the calendar"),
    }
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn part(word: &str) -> Option<Part> {
    let number = ["st", "nd", "rd", "th", "er"]
        .iter()
        .find_map(|ending| word.strip_suffix(ending))
        .unwrap_or(word);
    match number.len() {
        _ if matches!(word, "xx" | "??") => Some(Part::Number(0)),
        1 | 2 if is_digits(number) => number.parse().ok().map(Part::Number),
        // Some exports write 9999 for coverage that has no end.
        4 if is_digits(word) => word
            .parse()
            .ok()
            .filter(|year| matches!(year, 1000..=2200 | 9999))
            .map(Part::Year),
        _ => {
            let named = |names: &[&str; 3]| {
                word.len() >= 3 && names.iter().any(|name| name.starts_with(word))
            };
            let mut months = (1..).zip(&MONTHS).filter(|(_, names)| named(names));
            months
                .next()
                .filter(|_| months.next().is_none())
                .map(|(month, _)| Part::Month(month))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_day_agree() {
        let spellings = "2019-08-21|2019/8/21|20190821|21/08/2019|8/21/2019|21.08.2019|21 Aug 2019|August 21st, 2019|\
                         21-aug-2019|21 août 2019|2019-08-21 00:00:00|2019-08-21T23:30:00-05:00|8/21/2019 12:00:00 AM";
        for cell in spellings.split('|') {
            assert_eq!(read(cell).as_deref(), Ok("2019-08-21"), "{cell}");
        }
    }

    #[test]
    fn precision_is_kept() {
        let dates = [
            "2019",
            "2019.0",
            "2019-xx-xx",
            "2019-5",
            "05/2019",
            "May 2019",
            "2019-05-00",
        ]
        .map(|cell| read(cell).unwrap());
        assert_eq!(
            dates,
            [
                "2019", "2019", "2019", "2019-05", "2019-05", "2019-05", "2019-05"
            ]
        );
    }

    #[test]
    fn nothing_is_guessed() {
        for cell in [
            "03/04/2019",
            "43589",
            "Jan-19",
            "21/08/19",
            "2019-02-30",
            "2019-2020",
            "2019-20",
            "jui 2019",
            "201905",
            "-",
        ] {
            assert!(read(cell).is_err(), "{cell}");
        }
    }
}
