//! Title lists and their names.

use std::collections::BTreeSet;

use shelfstream_kbart::file::{Checker, Problem};
use shelfstream_kbart::line::{Column, Line};
use shelfstream_kbart::name::Name;

/// All that comes of reading a file.
#[derive(Debug, PartialEq)]
pub struct Reading {
    /// The good lines.
    pub lines: Vec<Line>,
    /// What refuses it.
    pub problems: Vec<Problem>,
    /// How many data rows were counted.
    pub rows: usize,
    warnings: Vec<Problem>,
    stopped: bool,
}

/// Reads a file in chunks whose sizes go round `sizes`.
pub fn read(mut bytes: &[u8], sizes: &[usize], strict: bool) -> Reading {
    let mut checker = Checker::new("A_B_C_2026-01-01.tsv", bytes.len() as u64, strict);
    let mut lines = Vec::new();
    for size in sizes.iter().cycle() {
        let (chunk, rest) = bytes.split_at(bytes.len().min(*size));
        if bytes.is_empty() {
            checker.finish();
        } else {
            checker.feed(chunk);
        }
        lines.extend(std::iter::from_fn(|| checker.next_line()));
        if std::mem::replace(&mut bytes, rest).is_empty() {
            break;
        }
    }
    let stopped = !checker.wants_more();
    let findings = checker.findings();
    let problems = findings.problems.summary();
    let warnings = findings.warnings.summary();
    Reading {
        lines,
        problems,
        rows: findings.rows,
        warnings,
        stopped,
    }
}

/// A cell in quotes.
pub fn quoted(cell: &str) -> String {
    format!("\"{}\"", cell.replace('"', "\"\""))
}

/// Reads the input as a name and as a file. Its length picks the size of the chunks.
pub fn check(input: &[u8]) {
    let text = std::str::from_utf8(input).ok();
    text.into_iter().for_each(check_name);
    for strict in [false, true] {
        let whole = read(input, &[usize::MAX], strict);
        assert_eq!(
            read(input, &[1 + input.len() % 61], strict),
            whole,
            "the chunks matter"
        );
        assert!(whole.lines.is_sorted_by(|a, b| a.number < b.number));
        if whole.problems.is_empty() {
            assert!(
                whole.rows > 0 && whole.lines.len() == whole.rows,
                "an accepted file lost a row"
            );
        }
        // Past the first thousand, problems are only counted.
        if !strict && !whole.stopped && whole.rows > 0 && whole.problems.len() <= 1_000 {
            check_accounts(text, &whole);
            check_settled(&whole.lines);
        }
    }
}

fn check_name(file: &str) {
    match (Name::parse(file, false), Name::parse(file, true)) {
        (Ok(name), strictly) => {
            assert!(name.stem().eq_ignore_ascii_case(&file[..file.len() - 4]));
            assert!(strictly.is_err() || (strictly.as_ref() == Ok(&name) && name.file() == file));
            assert_eq!(Name::parse(&name.file(), false), Ok(name));
        }
        (Err(_), strictly) => assert!(strictly.is_err()),
    }
}

/// Every row is either given or named in a problem. Without quotes, every line with a letter in it is a row.
fn check_accounts(text: Option<&str>, reading: &Reading) {
    let mut rows: BTreeSet<usize> = reading
        .problems
        .iter()
        .filter_map(|problem| problem.line)
        .collect();
    assert!(
        reading.lines.iter().all(|line| rows.insert(line.number)),
        "a line with a problem was given"
    );
    assert_eq!(
        rows.len(),
        reading.rows,
        "a row is neither given nor refused"
    );
    let (Some(text), Some(&first)) = (text.filter(|text| !text.contains('"')), rows.first()) else {
        return;
    };
    let letters = |line: &str| {
        line.chars()
            .filter(|c| c.is_alphanumeric())
            .collect::<String>()
    };
    let lines: Vec<String> = text
        .replace("\r\n", "\n")
        .split(['\r', '\n'])
        .map(letters)
        .collect();
    for (number, line) in (1..).zip(&lines).skip(first) {
        let repeats_header = || {
            lines[..first - 1]
                .iter()
                .any(|above| !above.is_empty() && line.starts_with(above))
        };
        assert!(
            line.is_empty() || rows.contains(&number) || repeats_header(),
            "line {number} was passed over"
        );
    }
}

/// What was read is in its standard spelling, so writing it out and reading it again changes nothing.
fn check_settled(lines: &[Line]) {
    let rows = |lines: &[Line]| {
        Vec::from_iter(lines.iter().map(|line| line.kbart_row(line.ppn.as_deref())))
    };
    let csv = |row: &String| {
        Vec::from_iter(row.trim_end_matches('\n').split('\t').map(quoted)).join(",") + "\n"
    };
    let file: String = [Line::kbart_header()]
        .iter()
        .chain(&rows(lines))
        .map(csv)
        .collect();
    assert_eq!(
        rows(&read(file.as_bytes(), &[usize::MAX], false).lines),
        rows(lines)
    );
}

/// A name, and a small file of each kind.
pub fn seeds() -> Vec<Vec<u8>> {
    let short = "publication_title;online_identifier;date_last_issue_online;publication_type;bestppn\r\n\
                 \"Été; \"\"a\"\"\r\nb\";9.782100553693E+12;21 août 2019;Book;48897507\r\n\
                 B;=\"0123-456X\";8/21/2019 12:00:00 AM;journal;\r\nC;12.0;present;serial\r\n";
    let phase_one = "A list\n\nPublication Title\tprint_identifier\tdate_first_issue_online\tcoverage_notes\n\
                     \"A\t2-07-036822-X\t20190504\t12\"\nB\t1234‑5678\t2019-xx-xx\n";
    let standard = format!(
        "{}\nT\t\t\t2019-5{}serial{}P\n",
        Column::NAMES.join("\t"),
        "\t".repeat(13),
        "\t".repeat(8)
    );
    vec![
        "CAIRN_GLOBAL_ALL-BOOKS_2026-02-28_FORCE.tsv".into(),
        short.into(),
        format!("sep=;\n{short}").chars().map(|c| c as u8).collect(),
        format!("\u{feff}{short}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        phase_one.into(),
        standard.into(),
    ]
}
