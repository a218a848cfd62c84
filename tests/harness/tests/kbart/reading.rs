//! Files as they come in the wild, read leniently and by ABES's rules.

use shelfstream_harness::corpus;
use shelfstream_harness::fixtures::kbart::FILE;
use shelfstream_harness::kbart::file;
use shelfstream_kbart::file::{Checker, Findings, MAX_FILE_BYTES, MAX_LINE_BYTES, MAX_ROWS};
use shelfstream_kbart::line::{Column, Line};

fn read_as(name: &str, bytes: &[u8], strict: bool) -> (Vec<Line>, Findings) {
    let mut checker = Checker::new(name, bytes.len() as u64, strict);
    let mut lines = Vec::new();
    for chunk in bytes.chunks(333).map(Some).chain([None]) {
        match chunk {
            Some(chunk) => checker.feed(chunk),
            None => checker.finish(),
        }
        lines.extend(std::iter::from_fn(|| checker.next_line()));
    }
    (lines, checker.findings())
}

/// The lines, without their numbers, or every problem.
fn read(bytes: impl AsRef<[u8]>, strict: bool) -> Result<Vec<Line>, String> {
    let (lines, findings) = read_as(FILE, bytes.as_ref(), strict);
    let problems: Vec<String> = findings
        .problems
        .summary()
        .iter()
        .map(ToString::to_string)
        .collect();
    if findings.accepted() {
        Ok(lines
            .into_iter()
            .map(|line| Line { number: 0, ..line })
            .collect())
    } else {
        Err(problems.join("\n"))
    }
}

#[track_caller]
fn refused(bytes: impl AsRef<[u8]>, strict: bool, words: &str) {
    let problems = read(bytes, strict).unwrap_err();
    assert!(problems.contains(words), "{problems}");
}

fn clean() -> String {
    file(0..10)
}

/// It reads as the clean file does, and ABES's rules say `strictly`, or accept it.
#[track_caller]
fn same_as_clean(bytes: impl AsRef<[u8]>, strictly: Option<&str>) {
    assert_eq!(read(&bytes, false), Ok(read(clean(), true).unwrap()));
    match strictly {
        Some(words) => refused(bytes, true, words),
        None => assert_eq!(read(bytes, true), read(clean(), true)),
    }
}

fn each_row(change: impl Fn(usize, Vec<&str>) -> String) -> String {
    clean()
        .lines()
        .enumerate()
        .map(|(index, row)| change(index, row.split('\t').collect()) + "\n")
        .collect()
}

/// The clean file with one cell of line 2 replaced.
fn with(column: Column, value: &str) -> String {
    each_row(|index, cells| {
        let cell = |(place, cell)| {
            if index == 1 && place == column as usize {
                value
            } else {
                cell
            }
        };
        cells
            .into_iter()
            .enumerate()
            .map(cell)
            .collect::<Vec<_>>()
            .join("\t")
    })
}

fn first(column: Column, value: &str, strict: bool) -> String {
    read(with(column, value), strict).unwrap()[0][column].into()
}

#[test]
fn marks_encodings_and_line_ends() {
    same_as_clean(format!("\u{feff}{}", clean()), None);
    same_as_clean(clean().replace('\n', "\r"), None);
    same_as_clean(clean().trim_end().replace('\n', "\r\n"), None);
    let utf16: Vec<u8> = format!("\u{feff}{}", clean())
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    same_as_clean(utf16, Some("Format du fichier incorrect."));
    let latin: Vec<u8> = clean().chars().map(|c| c as u8).collect();
    same_as_clean(
        latin,
        Some(
            "à la ligne 2 : Format du fichier incorrect. le fichier contient des caracters qui ne sont pas en UTF8",
        ),
    );
}

#[test]
fn a_replacement_character_is_kept_with_a_warning() {
    let text = with(Column::Title, "Soci\u{fffd}t\u{fffd}");
    refused(&text, true, "pas en UTF8");
    let (lines, findings) = read_as(FILE, text.as_bytes(), false);
    assert_eq!(
        (&lines[0][Column::Title], findings.warnings.listed[0].line),
        ("Soci\u{fffd}t\u{fffd}", Some(2))
    );
}

#[test]
fn quotes_and_commas() {
    for title in ["\"Unmatched", "\"A\" and \"B\"", "Law, Culture and Society"] {
        assert_eq!(
            read(with(Column::Title, title), false),
            read(with(Column::Title, title), true)
        );
        assert_eq!(first(Column::Title, title, false), title);
    }
    same_as_clean(
        each_row(|_, cells| format!("\"{}\"", cells.join("\"\t\""))),
        Some("L’en tête devrait être comme ceci"),
    );
    for separator in [",", ";"] {
        same_as_clean(
            clean().replace('\t', separator),
            Some("Le fichier ne contient pas de tabulation"),
        );
    }
    refused(
        with(Column::Title, "Law, Culture").replace('\t', ","),
        false,
        "line 2: column 26 (unnamed): \"P\" is past",
    );
}

#[test]
fn short_rows_and_missing_columns() {
    let short = clean().replace("\t\t\t\t\t\tP\n", "\n");
    refused(
        &short,
        true,
        "à la ligne 2 : Format du fichier incorrect. Nombre de colonnes incorrect",
    );
    assert_eq!(
        read(short, false),
        read(clean().replace("\tP\n", "\t\n"), false)
    );
    let without = |rows: std::ops::Range<usize>| {
        each_row(|index, cells| {
            if rows.contains(&index) {
                [&cells[..1], &cells[3..]].concat()
            } else {
                cells
            }
            .join("\t")
        })
    };
    refused(without(0..99), true, "L’en tête");
    let lines = read(without(0..99), false).unwrap();
    assert_eq!(
        (&lines[1][Column::OnlineId], &lines[1][Column::Url]),
        ("", "https://books.example/1")
    );
    refused(
        without(1..99),
        false,
        "line 2: column 17 (publication_type): \"2021\" is neither",
    );
}

#[test]
fn blank_rows_titles_and_other_headers() {
    let no_title = Some("ne contient pas de publication_title");
    same_as_clean(clean() + "\n", no_title);
    same_as_clean(clean() + &"\t".repeat(24), no_title);
    same_as_clean(
        format!("Our titles\n\n{}", clean()),
        Some("pas de tabulation"),
    );
    same_as_clean(
        each_row(|_, cells| {
            cells
                .into_iter()
                .chain(["x"])
                .rev()
                .collect::<Vec<_>>()
                .join("\t")
        }),
        Some("L’en tête"),
    );
    let words = |index, cells: Vec<&str>| {
        if index == 0 {
            cells.join("\t").to_uppercase().replace('_', " ")
        } else {
            cells.join("\t")
        }
    };
    same_as_clean(each_row(words), Some("L’en tête"));
    assert_eq!(read(file(0..4) + &file(4..10), false), read(clean(), false));
    refused(
        clean() + "Total: 10 titles\n",
        false,
        "line 12: the row has no identifier",
    );
    refused(
        clean().replace("first_editor", "Notes"),
        false,
        "line 1: columns 15 and 22 are both",
    );
    for empty in [String::new(), file(0..0)] {
        refused(&empty, true, "Le fichier est vide !");
        assert!(read(empty, false).is_err());
    }
}

#[test]
fn phase_one_gets_its_type_from_its_identifiers() {
    let lines = read(
        each_row(|_, cells| cells[..16].join("\t").replace("notes", "coverage_notes")),
        false,
    )
    .unwrap();
    assert_eq!(
        (&lines[6][Column::Type], &lines[7][Column::Type]),
        ("monograph", "serial")
    );
}

#[test]
fn dates() {
    let cells = [
        "2019",
        "2019-5",
        "20190504",
        "2019-xx-xx",
        "2019-05-04 00:00:00",
        "",
    ];
    let read = |strict| cells.map(|cell| first(Column::PrintDate, cell, strict));
    assert_eq!(
        read(false),
        [
            "2019-01-01",
            "2019-05-01",
            "2019-05-04",
            "2019-01-01",
            "2019-05-04",
            ""
        ]
    );
    assert_eq!(
        read(true),
        [
            "2019-01-01",
            "2019-5-01-01",
            "20190504-01-01",
            "2019-xx-xx-01-01",
            "2019-05-04 00:00:00",
            ""
        ]
    );
    let words = "line 2: column 4 (date_first_issue_online): \"03/04/2019\" could be day first or month first";
    refused(with(Column::FirstDate, "03/04/2019"), false, words);
    refused(
        with(Column::FirstDate, "n/a"),
        true,
        "à la ligne 2 : Format de date non reconnu",
    );
}

#[test]
fn identifiers_types_and_volumes() {
    assert_eq!(first(Column::OnlineId, "2326067x", false), "2326067x");
    assert_eq!(
        [false, true].map(|strict| first(Column::OnlineId, " 2326-067X ", strict)),
        ["2326-067X", " 2326-067X "]
    );
    assert_eq!(
        first(Column::OnlineId, "9.782100553693E+12", false),
        "9782100553693"
    );
    refused(
        with(Column::OnlineId, "9.782E+12"),
        false,
        "rounded by a spreadsheet",
    );
    for kind in ["book", "Monograph"] {
        same_as_clean(
            clean()
                .replace("\tmonograph\t", &format!("\t{kind}\t"))
                .replace("serial", "journal"),
            Some("PUBLICATION_TYPE est invalide"),
        );
    }
    for volume in ["12-13", "Suppl. 2", ".0"] {
        assert_eq!(
            [false, true].map(|strict| first(Column::FirstVolume, volume, strict)),
            [volume; 2]
        );
    }
    let title = "😀".repeat(2_001);
    refused(
        with(Column::Title, &title),
        true,
        "PUBLICATION_TITLE est trop grande (grandeur acceptée : 4000, grandeur actuelle : 4002)",
    );
    refused(with(Column::Title, &title), false, "has 4002 characters");
}

#[test]
fn supplied_ppns() {
    let text = |name: &str, ppn: &str| {
        each_row(|index, cells| {
            format!(
                "{}\t{}",
                cells.join("\t"),
                if index == 0 { name } else { ppn }
            )
        })
    };
    let ppn = |text: String, strict| read(text, strict).unwrap().remove(0).ppn.unwrap();
    assert_eq!(
        [
            ppn(text("best_ppn", "048897507"), true),
            ppn(text("bestPpn", "48897507"), false),
            ppn(text("", "048897507"), false)
        ],
        ["048897507"; 3]
    );
    refused(text("bestPpn", "048897507"), true, "L’en tête");
    for number in ["48897508", "0", "0.0"] {
        refused(text("bestppn", number), false, "is not a PPN");
    }
    let (_, findings) = read_as(
        "A_B_C_2026-01-01_BYPASS.tsv",
        text("bestppn", "").as_bytes(),
        true,
    );
    assert!(
        findings.problems.listed[0]
            .message
            .contains("L'option _BYPASS n'est pas compatible")
    );
}

#[test]
fn limits_refuse_at_once() {
    for strict in [false, true] {
        refused(
            with(Column::Author, &"x".repeat(MAX_LINE_BYTES)),
            strict,
            "line 2: the line is over the limit of 65536 bytes",
        );
        assert!(
            read(
                with(Column::Author, &"x".repeat(MAX_LINE_BYTES - 200)),
                strict
            )
            .is_ok()
        );
        assert!(!Checker::new(FILE, MAX_FILE_BYTES + 1, strict).wants_more());
    }
    let (_, findings) = read_as(
        FILE,
        format!("{}{}", file(0..0), "\0\n".repeat(MAX_ROWS + 9)).as_bytes(),
        false,
    );
    assert_eq!(
        findings.problems.listed[0].to_string(),
        "line 1000002: the file is over the limit of 1000000 rows"
    );
    assert!(findings.problems.listed.len() <= 1_001);
}

#[test]
fn damaged_files_never_panic() {
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..300 {
        let mut bytes = file(6..9).into_bytes();
        for _ in 0..random.usize(1..20) {
            let place = random.usize(..bytes.len());
            bytes[place] = *random.choice(b"\t\n\r\",;-/.0X \0\xC3\xFF").unwrap();
        }
        for strict in [false, true] {
            let (lines, findings) = read_as(FILE, &bytes, strict);
            assert!(!findings.accepted() || lines.len() == findings.rows);
        }
    }
}

#[test]
#[ignore = "needs SHELFSTREAM_CORPUS"]
fn corpus_files_get_their_verdicts_and_are_read() {
    // The start of the name, the rows, and under ABES's rules the number of problems, the first line and its words.
    let expected = [
        ("EDPSCIENCES", 120, None),
        ("AIP", 117, None),
        ("NPG", 96, None),
        ("CAIRN", 56, None),
        ("DUKE", 60, Some((1, 36, "pas en UTF8"))),
        ("WILEY", 187, Some((13, 7, "Nombre de colonnes incorrect"))),
        (
            "CambridgeBooks_EdinburghUniversityPress.",
            59,
            Some((1, 61, "pas de tabulation")),
        ),
        (
            "CambridgeBooks_EdinburghUniversityPress_",
            59,
            Some((59, 2, "PUBLICATION_TYPE")),
        ),
        ("ScienceDirect", 199, Some((1, 1, "L’en tête"))),
        ("AnnualReviews", 47, Some((1, 1, "L’en tête"))),
        (
            "Testdata",
            71,
            Some((1, 73, "ne contient pas de publication_title")),
        ),
    ];
    let paths: Vec<_> = std::fs::read_dir(corpus::path("best-ppn/kbart"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert_eq!(paths.len(), expected.len());
    let mut cambridge = Vec::new();
    for (start, rows, refusal) in expected {
        let path = paths
            .iter()
            .find(|path| {
                path.file_name()
                    .unwrap()
                    .to_str()
                    .unwrap()
                    .starts_with(start)
            })
            .unwrap();
        let bytes = std::fs::read(path).unwrap();
        let lines = read(&bytes, false).unwrap_or_else(|problems| panic!("{start}: {problems}"));
        assert_eq!(lines.len(), rows, "{start}");
        assert!(
            lines
                .iter()
                .all(|line| line[Column::Url].starts_with("http")
                    && !line[Column::Title].starts_with('"')),
            "{start}"
        );
        let (_, Findings { problems, .. }) = read_as(FILE, &bytes, true);
        match refusal {
            None => assert_eq!(read(&bytes, true).as_ref(), Ok(&lines), "{start}"),
            Some((count, line, words)) => {
                assert_eq!(
                    (problems.count, problems.listed[0].line),
                    (count, Some(line)),
                    "{start}"
                );
                assert!(
                    problems
                        .listed
                        .iter()
                        .all(|problem| problem.message.contains(words)),
                    "{start}"
                );
            }
        }
        cambridge.extend(start.starts_with("Cambridge").then_some(lines));
    }
    assert_eq!(cambridge[0], cambridge[1]);
    assert_eq!(&cambridge[0][0][Column::PrintDate], "2008-05-19");
}
