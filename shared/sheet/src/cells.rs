//! Cutting a line into cells. A quote counts only if it opens a cell and is properly closed; any other is text.

/// A line's cells.
pub(crate) struct Split {
    pub cells: Vec<String>,
    /// A cell opens a quote that a later line could close.
    pub open: bool,
    /// A line end lies outside any quotes, so this is more than one row.
    pub loose_line_end: bool,
}

pub(crate) fn split(line: &str, separator: char) -> Split {
    let mut split = Split {
        cells: Vec::new(),
        open: false,
        loose_line_end: false,
    };
    let mut rest = Some(line);
    while let Some(text) = rest {
        // `="0123"` is how exports keep a spreadsheet from dropping leading zeros.
        let start = past_padding(text, separator);
        match start
            .strip_prefix('"')
            .or_else(|| start.strip_prefix("=\""))
            .map(|inside| closing(inside, separator))
        {
            Some(Closing::Found(cell, after)) => {
                split
                    .cells
                    .push(trim(&cell.replace("\"\"", "\"")).to_owned());
                rest = after;
                continue;
            }
            Some(Closing::NotYet) => split.open = true,
            Some(Closing::Stray) | None => {}
        }
        let (cell, after) = text
            .split_once(separator)
            .map_or((text, None), |(cell, after)| (cell, Some(after)));
        split.loose_line_end |= cell.contains('\n');
        split.cells.push(trim(cell).to_owned());
        rest = after;
    }
    split
}

/// The cells if every quote is text.
pub(crate) fn literal(line: &str, separator: char) -> Vec<String> {
    line.split(separator)
        .map(|cell| trim(cell).to_owned())
        .collect()
}

enum Closing<'a> {
    /// The cell, and what follows its separator.
    Found(&'a str, Option<&'a str>),
    NotYet,
    Stray,
}

fn closing(inside: &str, separator: char) -> Closing<'_> {
    let mut from = 0;
    while let Some(quote) = inside[from..].find('"').map(|offset| from + offset) {
        let after = &inside[quote + 1..];
        if after.starts_with('"') {
            from = quote + 2;
            continue;
        }
        let after = past_padding(after, separator);
        let next = after.strip_prefix(separator);
        return if after.is_empty() || next.is_some() {
            Closing::Found(&inside[..quote], next)
        } else {
            Closing::Stray
        };
    }
    Closing::NotYet
}

/// White space and what else cannot be seen: marks left by joining files, zero-width spaces, and DOS's end of file.
fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

fn past_padding(text: &str, separator: char) -> &str {
    text.trim_start_matches(|c| is_padding(c) && c != separator && c != '\n')
}

fn trim(cell: &str) -> &str {
    cell.trim_matches(is_padding)
}
