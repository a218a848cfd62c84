use super::*;

fn names_title(cells: &[String]) -> bool {
    cells.iter().any(|cell| cell == "title")
}

const OPTIONS: Options = Options {
    max_line_bytes: 200,
    header: Header::Required(names_title),
};

/// Reads whole and byte by byte, which must agree.
fn rows(bytes: impl AsRef<[u8]>) -> Result<Vec<String>, Error> {
    let whole = read(bytes.as_ref(), OPTIONS).map(|(_, rows)| rows);
    let mut reader = Reader::new(OPTIONS);
    let mut trickled = Vec::new();
    for byte in bytes.as_ref().iter().map(Some).chain([None]) {
        match byte {
            Some(byte) => reader.feed(&[*byte]),
            None => reader.finish(),
        }
        trickled.extend(std::iter::from_fn(|| reader.next_row().transpose()));
    }
    assert_eq!(trickled.into_iter().collect::<Result<Vec<_>, _>>(), whole);
    Ok(whole?.iter().map(|row| row.cells.join("|")).collect())
}

#[test]
fn every_way_of_saving_gives_the_same_rows() {
    let clean = format!("title\tid\n{}", "L’été, à Noël\t1\n".repeat(60));
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{clean}");
    let files = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&clean, u16::to_le_bytes),
        utf16(&clean, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(&clean).0.into(),
        marked.into(),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.replace('\n', "\n\t\n \n").into(),
        clean.replace('\t', " ; ").into(),
        clean.trim_end().into(),
        format!("sep=:\n{}", clean.replace('\t', ":")).into(),
        format!("Titles, 2026\n\n{clean}\u{1a}").into(),
        clean
            .replace("L’été, à Noël", "\"L’été, à Noël\"")
            .replace('\t', ",")
            .replace('1', "=\"1\"")
            .into(),
    ];
    for (index, file) in files.iter().enumerate() {
        assert_eq!(
            rows(file).unwrap(),
            vec!["L’été, à Noël|1"; 60],
            "file {index}"
        );
    }
}

#[test]
fn stray_quotes_are_text_and_swallow_nothing() {
    let read = |body: &str| rows(format!("title\tid\tnote\n{body}")).unwrap();
    assert_eq!(read("\"A\t1\tx\nB 12\"\t2\ty"), ["\"A|1|x", "B 12\"|2|y"]);
    assert_eq!(read("\"A\t1\nB 12\"\t2"), ["\"A|1", "B 12\"|2"]);
    assert_eq!(read("\"A\nB \"b\" c\t2"), ["\"A", "B \"b\" c|2"]);
    assert_eq!(read("\"A\t1\t12\""), ["\"A|1|12\""]);
    assert_eq!(read("\"A\" and \"B\"\t1"), ["\"A\" and \"B\"|1"]);
    assert_eq!(
        read("\"A \"\"a\"\"\nB\"\t1\t\"x\ty\"\nC\t2"),
        ["A \"a\"\nB|1|x\ty", "C|2"]
    );
    assert_eq!(
        rows("title,id\n\"A,1\nB\",2\n").unwrap(),
        ["\"A|1", "B\"|2"]
    );
}

#[test]
fn quotes_count_whatever_unseen_characters_are_around_them() {
    let file = "title,id\n\u{feff}\"A\",\t\"1\"\n\u{a0}\"B, b\"\u{a0},\"2\"\u{1a}";
    assert_eq!(rows(file).unwrap(), ["A|1", "B, b|2"]);
}

#[test]
fn a_cell_may_hold_both_a_tab_and_a_line_end_where_tabs_separate_nothing() {
    assert_eq!(rows("title,id\n\"A\ta\nb\",1\n").unwrap(), ["A\ta\nb|1"]);
}

#[test]
fn rows_know_their_lines_and_a_header_can_be_optional() {
    let options = Options {
        header: Header::Optional(names_title),
        ..OPTIONS
    };
    let lines = |text: &str| {
        let (header, rows) = read(text.as_bytes(), options).unwrap();
        (
            header.map(|header| header.line),
            rows.iter()
                .map(|row| (row.line, row.cells.len()))
                .collect::<Vec<_>>(),
        )
    };
    assert_eq!(
        lines("A list\r\ntitle,id\r\n\r\n\"a\r\nb\",1\r\nc,2"),
        (Some(2), vec![(4, 2), (6, 2)])
    );
    assert_eq!(lines("1;a, b\n\n2;c\n"), (None, vec![(1, 2), (3, 2)]));
    assert_eq!(lines(""), (None, vec![]));
}

#[test]
fn what_cannot_be_read_says_where_and_why() {
    let error = |bytes: &[u8]| {
        rows(bytes)
            .map_err(|error| (error.line, error.cause))
            .unwrap_err()
    };
    assert_eq!(
        error(b"title\n\xC3\xA9\n\xE9\n"),
        (3, Cause::MixedEncodings("UTF-8"))
    );
    assert_eq!(
        error(b"title\n\xE9\n\xC3\xA9\n"),
        (3, Cause::MixedEncodings("windows-1252"))
    );
    assert_eq!(
        error(b"title\n\xC2\xEE\xE9\xED\xE0\n"),
        (2, Cause::UnknownEncoding)
    );
    assert_eq!(
        error(b"title\nSoci\x8Et\x8E\n"),
        (2, Cause::UnknownEncoding)
    );
    assert_eq!(
        error(b"title\n\xEB B\xC3\xA4b\n"),
        (2, Cause::MixedEncodings("UTF-8"))
    );
    assert_eq!(error(b"title\na\0b\n"), (2, Cause::Nul));
    assert_eq!(error(b"a\nb\n"), (1, Cause::NoHeader));
    assert_eq!(
        error(b"PK\x03\x04").1,
        Cause::NotText("a workbook or a zip archive")
    );
    assert_eq!(
        error(format!("title\n{}", "x".repeat(201)).as_bytes()),
        (2, Cause::LineTooLong(200))
    );
    assert!(rows(format!("title\n{}\r\n", "x".repeat(200))).is_ok());
}

#[test]
fn no_written_cell_is_a_formula() {
    assert_eq!(
        write::csv_row(["=1+1", " @a", "-1", "-1+1", "a\"b"]),
        "\"'=1+1\",\"' @a\",\"-1\",\"'-1+1\",\"a\"\"b\"\n"
    );
    assert_eq!(
        write::tsv_row(["+x", "a\t=b", "\"=c\"", "d"]),
        "'+x\t\"a\t=b\"\t\"\"\"=c\"\"\"\td\n"
    );
}
