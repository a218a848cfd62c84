//! Title lists, however they are saved, and their names.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use shelfstream_kbart::line::Column;
use shelfstream_kbart::name::{Flag, Name};
use shelfstream_parsers::kbart::{quoted, read};

use crate::{cases, text};

/// Those from `Ċ` on are not in Windows-1252. In UTF-16, two of them hold the bytes of a line end.
const PIECES: &[&str] = &[
    "Acta",
    " 12",
    "été ",
    "l’œuvre",
    " «Straße» ",
    "\"",
    "\"",
    "=\"",
    ",",
    ";",
    "|",
    "\t",
    "\n",
    "Ċ",
    "ഊ",
    "😀",
    "書",
    "\u{2028}",
];
const MONTHS: [&str; 12] = [
    "Jan", "février", "MARCH", "avril", "May", "juin", "Jul", "août", "Sept", "October", "nov",
    "Dec",
];

/// A cell as it is written, and as it should be read. No reading means that it refuses its row.
type Cell = (String, Option<String>);

fn date() -> impl Strategy<Value = Cell> {
    (1_000..2_200, 1..=12_usize, 1..=28_usize, 0..8).prop_map(|(year, month, day, spelling)| {
        let name = MONTHS[month - 1];
        let iso = format!("{year}-{month:02}-{day:02}");
        match spelling {
            0 => (format!("{year}"), Some(format!("{year}-01-01"))),
            1 => (
                format!("{name} {year}"),
                Some(format!("{year}-{month:02}-01")),
            ),
            2 => (format!("{year}{month:02}{day:02}"), Some(iso)),
            3 => (format!("{name} {day}, {year}"), Some(iso)),
            4 => (format!("{year}/{month}/{day} 23:59:00"), Some(iso)),
            5 => (
                format!("{day}.{month}.{year}"),
                (day > 12 || day == month).then_some(iso),
            ),
            _ => (iso.clone(), Some(iso)),
        }
    })
}

fn cell(column: Column) -> BoxedStrategy<Cell> {
    use Column::*;
    let same = |text: String| (text.clone(), Some(text));
    let one_of = |pairs: &'static [(&str, &str)]| {
        select(pairs)
            .prop_map(|(a, b)| (a.into(), Some(b.into())))
            .boxed()
    };
    match column {
        Title => text(PIECES, 4)
            .prop_map(move |text| same(text + "T"))
            .boxed(),
        Author | Editor | Notes | Publisher | Embargo => text(PIECES, 4).prop_map(same).boxed(),
        FirstDate | LastDate | PrintDate | OnlineDate => {
            prop_oneof![date(), one_of(&[("", "")])].boxed()
        }
        PrintId | OnlineId => one_of(&[
            ("0123–456X", "0123-456X"),
            ("9.782100553693E+12", "9782100553693"),
            ("", ""),
        ]),
        Type => one_of(&[
            ("serial", "serial"),
            ("Journal", "serial"),
            ("e-book", "monograph"),
        ]),
        Access => one_of(&[("P", "P"), ("f", "F"), ("", "")]),
        Url | TitleId | ParentId | PrecedingId | Depth => {
            one_of(&[("a.0", "a.0"), ("007", "007"), ("", "")])
        }
        _ => one_of(&[("12.0", "12"), ("1.5", "1.5"), (".0", ".0"), ("", "")]),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quoting {
    Always,
    WhereNeeded,
    /// As KBART itself has it: tabs between cells, and every quote is text.
    Never,
}

/// How a table is saved.
#[derive(Clone, Debug)]
struct Style {
    encoding: &'static str,
    mark: &'static str,
    separator: &'static str,
    quoting: Quoting,
    line_end: &'static str,
    padding: &'static str,
    preamble: &'static str,
    ending: &'static str,
    /// Empty cells at the end of a row are left out.
    short_rows: bool,
    columns: Vec<Column>,
}

fn style() -> impl Strategy<Value = Style> {
    let one_of = |choices: &'static [&'static str]| select(choices);
    let parts = (
        one_of(&["UTF-8", "UTF-16LE", "UTF-16BE", "windows-1252"]),
        one_of(&["", "\u{feff}"]),
        one_of(&["\t", ",", ";", "|"]),
        select(&[Quoting::Always, Quoting::WhereNeeded, Quoting::Never][..]),
        one_of(&["\n", "\r\n", "\r"]),
        one_of(&["", "", " ", "\u{a0}"]),
        one_of(&["", "sep=SEPARATOR\n", "Our titles, 2026; all\n\n"]),
        one_of(&["", "\n", "\n\n", "\u{1a}", "\n\u{1a}"]),
        any::<bool>(),
        Just(Column::ALL.to_vec()).prop_shuffle(),
    );
    parts.prop_map(
        |(
            encoding,
            mark,
            separator,
            quoting,
            line_end,
            padding,
            preamble,
            ending,
            short_rows,
            columns,
        )| {
            Style {
                encoding,
                mark: if encoding == "windows-1252" { "" } else { mark },
                separator: if quoting == Quoting::Never {
                    "\t"
                } else {
                    separator
                },
                short_rows: short_rows && quoting != Quoting::Never,
                quoting,
                line_end,
                padding,
                preamble,
                ending,
                columns,
            }
        },
    )
}

impl Style {
    /// The text, less what this style cannot say in a way that has only one reading.
    fn sayable(&self, text: &str) -> String {
        let mut text = text.to_owned();
        if self.encoding == "windows-1252" {
            text.retain(|c| !"Ċഊ😀書\u{2028}".contains(c));
        }
        if self.quoting == Quoting::Never {
            text = text.replace(['\t', '\n'], " ");
        } else if self.separator == "\t" && (self.short_rows || text.contains('\n')) {
            text = text.replace('\t', " ");
        }
        let text = text.trim();
        let looks_quoted = text.trim_start_matches('=').starts_with('"') && text.ends_with('"');
        if self.quoting == Quoting::Never && looks_quoted {
            format!("{text}.")
        } else {
            text.into()
        }
    }

    fn row(&self, cell: impl Fn(Column) -> String) -> String {
        let mut cells = Vec::from_iter(self.columns.iter().map(|column| cell(*column)));
        while self.short_rows && cells.pop_if(|cell| cell.is_empty()).is_some() {}
        let spelt = cells.into_iter().map(|cell| {
            let needed = cell.contains(['"', '\n']) || cell.contains(self.separator);
            let quote =
                self.quoting == Quoting::Always || (self.quoting == Quoting::WhereNeeded && needed);
            [
                self.padding,
                &if quote { quoted(&cell) } else { cell },
                self.padding,
            ]
            .concat()
        });
        Vec::from_iter(spelt).join(self.separator)
    }

    fn bytes(&self, text: &str) -> Vec<u8> {
        let text = text.replace('\n', self.line_end);
        match self.encoding {
            "UTF-8" => text.into(),
            "UTF-16LE" => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            "UTF-16BE" => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => encoding_rs::WINDOWS_1252.encode(&text).0.into(),
        }
    }
}

fn row() -> impl Strategy<Value = Vec<Cell>> {
    Column::ALL.map(cell).to_vec()
}

fn chunk_sizes() -> impl Strategy<Value = Vec<usize>> {
    (vec(prop_oneof![0..4_usize, 0..600_usize], 0..4), 1..8_usize)
        .prop_map(|(sizes, last)| [sizes, vec![last]].concat())
}

proptest! {
    #![proptest_config(cases(250))]

    #[test]
    fn a_table_reads_back_cell_for_cell_however_it_is_saved_and_cut(
        rows in vec((row(), 0..12), 1..6),
        style in style(),
        sizes in chunk_sizes(),
    ) {
        let header = style.row(|column| column.name().into());
        let mut file = [style.mark, &style.preamble.replace("SEPARATOR", style.separator), &header].concat();
        let mut good = Vec::new();
        let mut bad = Vec::new();
        for (cells, above) in &rows {
            file += &match above {
                0 => "\n\n".into(),
                1 => format!("\n{}\n", style.row(|_| String::new())),
                // Another file was joined on here.
                2 => format!("\n{}{header}\n", style.mark),
                _ => "\n".into(),
            };
            let number = file.matches('\n').count() + 1;
            file += &style.row(|column| style.sayable(&cells[column as usize].0));
            match cells.iter().map(|(_, read)| Some(style.sayable(read.as_ref()?))).collect::<Option<Vec<_>>>() {
                Some(cells) => good.push((number, cells)),
                None => bad.push(Some(number)),
            }
        }
        file += style.ending;
        let reading = read(&style.bytes(&file), &sizes, false);
        let mut refused = Vec::from_iter(reading.problems.iter().map(|problem| problem.line));
        refused.dedup();
        let lines = reading.lines.into_iter().map(|line| (line.number, Vec::from_iter(line.cells.into_iter().flatten())));
        prop_assert_eq!((Vec::from_iter(lines), refused, reading.rows), (good, bad, rows.len()), "{:?}", file);
    }

    #[test]
    fn strict_reading_takes_every_cell_as_it_stands(
        rows in vec(row(), 1..4),
        line_end in select(&["\n", "\r\n", "\r"][..]),
        sizes in chunk_sizes(),
    ) {
        let plain = |(_, read): Cell| read.unwrap_or_default().replace(['\t', '\n'], " ");
        let mut rows = Vec::from_iter(rows.into_iter().map(|row| Vec::from_iter(row.into_iter().map(plain))));
        // ABES refuses a row whose last cell is empty.
        rows.iter_mut().for_each(|row| row[Column::Access as usize] = "P".into());
        let file = rows.iter().fold(Column::NAMES.join("\t"), |file, row| file + line_end + &row.join("\t"));
        let reading = read(file.as_bytes(), &sizes, true);
        prop_assert_eq!(reading.problems, []);
        let lines = reading.lines.into_iter().map(|line| Vec::from_iter(line.cells.into_iter().flatten()));
        prop_assert_eq!(Vec::from_iter(lines), rows);
    }

    #[test]
    fn a_name_gives_back_its_parts(
        parts in vec(select(&["CAIRN", "a-1", "FORCE", "BYPASS", "1999-01-01", "é", "a b"][..]), 1..5),
        (year, month, day) in (1_990..2_110_i16, 1..=13_i8, 27..=31_i8),
        (written, flag) in select(&[
            ("", None), ("_FORCE", Some(Flag::Force)), ("_BYPASS", Some(Flag::Bypass)), ("_Bypass", Some(Flag::Bypass)),
        ][..]),
        ending in select(&["tsv", "tsv", "TSV", "txt", "csv", "xlsx"][..]),
    ) {
        let file = format!("{}_{year}-{month:02}-{day:02}{written}.{ending}", parts.join("_"));
        let sound = parts.len() > 1 && !file.contains(['é', ' ']) && ending != "xlsx";
        let date = jiff::civil::Date::new(year, month, day).ok().filter(|_| sound);
        let name = date.map(|date| Name { provider: parts[0].into(), package: parts[1..].join("_"), date, flag });
        prop_assert_eq!(&Name::parse(&file, false).ok(), &name);
        let exact = parts.len() == 3 && ending == "tsv" && written != "_Bypass";
        prop_assert_eq!(Name::parse(&file, true).ok(), name.filter(|_| exact));
    }
}
