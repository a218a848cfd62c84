//! The lines that files are made of, and what must become of each. The answers follow from how Sudoc was stocked.

use fastrand::Rng;
use shelfstream_harness::kbart::{TIED, electronic_ppn, file};
use shelfstream_kbart::line::Column;

/// Few, so that files repeat each other's look-ups and their own.
pub const SOUND: usize = 30;
/// How many titles Sudoc must have.
pub const CATALOGUED: usize = 40;
/// The ISBN of [`Title::Poisoned`].
pub const POISON: &str = "9782000000032";
const SUPPLIED_PPN: &str = "048897507";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Title {
    Sound(usize),
    /// It comes with a PPN that Sudoc would not give.
    Supplied,
    /// An input error.
    BadUrl,
    Tied,
    BadIdentifier,
    /// Sudoc always fails on it.
    Poisoned,
}

impl Title {
    pub fn sound(rng: &mut Rng) -> Self {
        Self::Sound(rng.usize(..SOUND))
    }

    pub fn any(rng: &mut Rng) -> Self {
        let odd = [
            Self::Supplied,
            Self::Supplied,
            Self::BadUrl,
            Self::BadUrl,
            Self::Tied,
            Self::BadIdentifier,
        ];
        odd.into_iter()
            .chain([Self::Poisoned])
            .nth(rng.usize(..100))
            .unwrap_or_else(|| Self::sound(rng))
    }

    pub fn number(self) -> usize {
        match self {
            Self::Sound(n) => n,
            Self::BadIdentifier => 31,
            Self::Poisoned => 32,
            Self::BadUrl => 34,
            Self::Supplied => 39,
            Self::Tied => TIED,
        }
    }

    /// Its 25 cells. The notes, which no decision reads, tell which edition of a list a published line is from.
    pub fn cells(self, edition: usize) -> Vec<String> {
        let text = file([self.number()]);
        let mut cells: Vec<String> = text
            .lines()
            .skip(1)
            .flat_map(|row| row.split('\t'))
            .map(Into::into)
            .collect();
        cells[Column::Notes as usize] = edition.to_string();
        match self {
            Self::BadUrl => cells[Column::Url as usize] = "books.example/34".into(),
            Self::BadIdentifier => cells[Column::OnlineId as usize] = "n/a".into(),
            _ => {}
        }
        cells
    }

    pub fn supplied(self) -> Option<&'static str> {
        (self == Self::Supplied).then_some(SUPPLIED_PPN)
    }

    /// What a Sudoc without faults makes of it.
    pub fn expected(self, bypassed: bool) -> Expected {
        match self {
            Self::Supplied => Expected::Ppn(SUPPLIED_PPN.into()),
            _ if bypassed => Expected::Unscored,
            Self::Sound(n) if n % 10 == 8 => Expected::InPrint,
            Self::Sound(n) => electronic_ppn(n).map_or(Expected::Nowhere, Expected::Ppn),
            Self::BadUrl => Expected::InputError,
            Self::Tied | Self::BadIdentifier | Self::Poisoned => Expected::SearchError,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expected {
    Ppn(String),
    InPrint,
    Nowhere,
    Unscored,
    InputError,
    SearchError,
}

impl Expected {
    pub fn ppn(&self) -> &str {
        if let Self::Ppn(ppn) = self { ppn } else { "" }
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::InputError | Self::SearchError)
    }
}
