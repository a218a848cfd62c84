//! A line of a title list.

use std::ops::Index;

use crate::pattern;

macro_rules! columns {
    ($($column:ident $name:literal)*) => {
        /// The columns of KBART Phase II.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Column {
            $(#[doc = $name] $column,)*
        }

        impl Column {
            /// All of them, in their standard order.
            pub const ALL: [Self; 25] = [$(Self::$column),*];
            /// Their names, in the same order.
            pub const NAMES: [&str; 25] = [$($name),*];
        }
    };
}

columns! {
    Title "publication_title"
    PrintId "print_identifier"
    OnlineId "online_identifier"
    FirstDate "date_first_issue_online"
    FirstVolume "num_first_vol_online"
    FirstIssue "num_first_issue_online"
    LastDate "date_last_issue_online"
    LastVolume "num_last_vol_online"
    LastIssue "num_last_issue_online"
    Url "title_url"
    Author "first_author"
    TitleId "title_id"
    Embargo "embargo_info"
    Depth "coverage_depth"
    Notes "notes"
    Publisher "publisher_name"
    Type "publication_type"
    PrintDate "date_monograph_published_print"
    OnlineDate "date_monograph_published_online"
    Volume "monograph_volume"
    Edition "monograph_edition"
    Editor "first_editor"
    ParentId "parent_publication_title_id"
    PrecedingId "preceding_publication_title_id"
    Access "access_type"
}

impl Column {
    /// Those that hold dates.
    pub const DATES: [Self; 4] = [
        Self::FirstDate,
        Self::LastDate,
        Self::PrintDate,
        Self::OnlineDate,
    ];

    /// Its name in a header.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// The name that the column of PPNs is given.
pub const PPN_COLUMN: &str = "bestppn";

/// One title. Indexing by [`Column`] gives a cell, with null as the empty string.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Line {
    /// The cells, with dates padded to a day. Only a line message can hold a null.
    pub cells: [Option<String>; 25],
    /// The PPN that came with the line.
    pub ppn: Option<String>,
    /// Where it is in its file, from 1.
    pub number: usize,
    /// How many bytes were added to each of [`Column::DATES`].
    pub padding: [u8; 4],
}

impl Index<Column> for Line {
    type Output = str;

    fn index(&self, column: Column) -> &str {
        self.cells[column as usize].as_deref().unwrap_or_default()
    }
}

impl Line {
    /// A line whose cells are what `cell` gives.
    pub fn of(number: usize, mut cell: impl FnMut(Column) -> String) -> Self {
        Self {
            cells: Column::ALL.map(|column| Some(cell(column))),
            number,
            ..Self::default()
        }
    }

    /// Pads a year or a month to its first day, as BACON expects.
    pub(crate) fn with_padded_dates(mut self) -> Self {
        for (column, padding) in Column::DATES.into_iter().zip(&mut self.padding) {
            let Some(date) = self.cells[column as usize]
                .as_mut()
                .filter(|date| !date.is_empty())
            else {
                continue;
            };
            if !pattern!("[0-9]{4}-[0-9]{2}-[0-9]{2}").is_match(date) {
                let suffix = if pattern!("[0-9]{4}-[0-9]{2}").is_match(date) {
                    "-01"
                } else {
                    "-01-01"
                };
                date.push_str(suffix);
                *padding = suffix.len() as u8;
            }
        }
        self
    }

    /// Whether it came with a PPN, and so is not scored.
    pub fn has_ppn(&self) -> bool {
        self.ppn.as_ref().is_some_and(|ppn| !ppn.is_empty())
    }

    /// The bytes of text that it holds.
    pub(crate) fn weight(&self) -> usize {
        self.cells
            .iter()
            .chain([&self.ppn])
            .flatten()
            .map(String::len)
            .sum()
    }

    /// The header of a KBART file with PPNs.
    pub fn kbart_header() -> String {
        format!("{}\t{PPN_COLUMN}\n", Column::NAMES.join("\t"))
    }

    /// The line as such a file has it. Dates get their own precision back: coverage until 2019 does not end on
    /// 1 January. KBART has no quoting, so tabs and line ends within a cell become spaces.
    pub fn kbart_row(&self, ppn: Option<&str>) -> String {
        let mut cells = Column::ALL.map(|column| &self[column]);
        for (column, padding) in Column::DATES.into_iter().zip(self.padding) {
            let date = &mut cells[column as usize];
            *date = date
                .get(..date.len().saturating_sub(padding.into()))
                .unwrap_or(date);
        }
        let cells = cells.into_iter().chain([ppn.unwrap_or_default()]);
        cells
            .map(|cell| cell.replace(['\t', '\r', '\n'], " "))
            .collect::<Vec<_>>()
            .join("\t")
            + "\n"
    }
}
