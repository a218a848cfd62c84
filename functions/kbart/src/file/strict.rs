//! ABES's own checks, in its own words. Columns are read by position, and quotes are text.

use std::collections::BTreeMap;

use shelfstream_sheet::Lines;

use super::{Findings, MAX_LINE_BYTES, Problems, too_long};
use crate::line::{Column, Line};
use crate::pattern;

const BAD_FORMAT: &str = "Format du fichier incorrect.";

/// The checks of the whole file, in ABES's order. The first that fails is the only one reported.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Flaw {
    NoTab,
    BypassWithPpns,
    Header,
    Empty,
    NoTitle,
}

impl Flaw {
    fn message(self) -> String {
        match self {
            Self::NoTab => "Le fichier ne contient pas de tabulation".into(),
            Self::BypassWithPpns => {
                "L'option _BYPASS n'est pas compatible avec la présence d'une colonne best_pnn"
                    .into()
            }
            Self::Header => format!(
                "L’en tête devrait être comme ceci : {} et best_ppn",
                Column::NAMES.join("\t")
            ),
            Self::Empty => "Le fichier est vide !".into(),
            Self::NoTitle => {
                "Le fichier a une ligne qui ne contient pas de publication_title".into()
            }
        }
    }
}

pub(super) struct Strict {
    pub lines: Lines,
    bypassed: bool,
    /// Each with the first line that has it.
    flaws: BTreeMap<Flaw, usize>,
    /// The line before, if it was blank and had no tab. Only the last line is excused for that.
    blank: Option<usize>,
}

impl Strict {
    pub fn new(bypassed: bool) -> Self {
        Self {
            lines: Lines::new(MAX_LINE_BYTES),
            bypassed,
            flaws: BTreeMap::new(),
            blank: None,
        }
    }

    pub fn next_line(&mut self, findings: &mut Findings) -> Option<Line> {
        while !findings.stopped {
            let (number, bytes) = self
                .lines
                .next_line()
                .map_err(|error| findings.stop(error.line, error.cause))
                .ok()??;
            let text = String::from_utf8_lossy(bytes).into_owned();
            let cells: Vec<&str> = text.trim_end_matches('\t').split('\t').collect();
            self.check_file(number, &text, &cells, findings);
            if number > 1 && findings.count_row(number) {
                match row(number, &text, &cells) {
                    Ok(line) => {
                        findings.has_ppns |= line.has_ppn();
                        return Some(line);
                    }
                    Err(message) => findings.problems.add(
                        number,
                        format_args!(
                            "Erreur dans le fichier en entrée à la ligne {number} : {message}"
                        ),
                    ),
                }
            }
        }
        None
    }

    fn check_file(&mut self, number: usize, text: &str, cells: &[&str], findings: &mut Findings) {
        let mut flaw = |flaw, found: bool, line| {
            if found {
                self.flaws.entry(flaw).or_insert(line);
            }
        };
        flaw(Flaw::NoTab, self.blank.is_some(), number - 1);
        self.blank = (!text.contains('\t') && text.trim().is_empty()).then_some(number);
        flaw(
            Flaw::NoTab,
            !text.contains('\t') && self.blank.is_none(),
            number,
        );
        if number == 1 {
            findings.has_ppns = text.contains("bestppn") || text.contains("best_ppn");
            flaw(
                Flaw::BypassWithPpns,
                self.bypassed && findings.has_ppns,
                number,
            );
            let wide_enough = cells.len() == 25 || (cells.len() == 26 && findings.has_ppns);
            flaw(
                Flaw::Header,
                !wide_enough || !text.contains(&Column::NAMES.join("\t")),
                number,
            );
        }
        flaw(Flaw::Empty, number == 2 && text.is_empty(), number);
        flaw(Flaw::NoTitle, cells[0].is_empty(), number);
    }

    pub fn conclude(mut self, findings: &mut Findings) {
        if findings.rows == 0 {
            self.flaws.insert(Flaw::Empty, 2);
        }
        if let Some((flaw, line)) = self.flaws.pop_first() {
            findings.problems = Problems::default();
            findings
                .problems
                .add(line, format_args!("{BAD_FORMAT} {}", flaw.message()));
        }
    }
}

fn row(number: usize, text: &str, cells: &[&str]) -> Result<Line, String> {
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(format!(
            "{BAD_FORMAT} le fichier contient des caracters qui ne sont pas en UTF8"
        ));
    }
    if !(25..=26).contains(&cells.len()) {
        return Err(format!("{BAD_FORMAT} Nombre de colonnes incorrect"));
    }
    let mut line = Line::of(number, |column| match cells[column as usize] {
        url if column == Column::Url => url.trim_matches(|c| c <= ' ').into(),
        cell => cell.into(),
    });
    line.ppn = cells.get(25).map(|&ppn| ppn.into());
    if Column::DATES
        .iter()
        .any(|&date| !line[date].is_empty() && !pattern!("[0-9]{4}").is_match(&line[date]))
    {
        return Err(
            "Format de date non reconnu, la date doit être au format YYYY ou YYYY-MM ou YYYY-MM-DD"
                .into(),
        );
    }
    if let Some((column, limit, length)) = too_long(&line) {
        let column = column.name().to_uppercase();
        return Err(format!(
            "{BAD_FORMAT} La valeur de {column} est trop grande (grandeur acceptée : {limit}, grandeur actuelle : {length})"
        ));
    }
    if !matches!(&line[Column::Type], "monograph" | "serial") {
        return Err(format!(
            "{BAD_FORMAT} La valeur de PUBLICATION_TYPE est invalide. (valeurs acceptées : monograph, serial)"
        ));
    }
    Ok(line.with_padded_dates())
}
