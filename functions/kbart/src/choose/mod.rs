//! Choosing a line's PPN: collecting candidates, scoring them, and keeping the best.

mod outcome;
mod tie_break;
mod url;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use shelfstream_delivery::{Fault, FaultKind, Invocation};

pub use self::outcome::{Class, Destination, Kind, LineError, Outcome};
use crate::line::{Column, Line};
use crate::sudoc::{Hit, NOT_A_RECORD, Query, Sudoc, Support};

const ONLINE_ID_POINTS: usize = 10;
const REBOUND_POINTS: usize = 8;
const PRINT_ID_POINTS: usize = 6;
const DOI_POINTS: usize = 15;
const DAT_POINTS: usize = 20;

pub(crate) const BAD_URL: &str = "Une url dans le champ title_url du kbart n'est pas correcte";

/// What holds for every line of a file.
#[derive(Clone, Copy)]
pub struct FileContext<'a> {
    /// Lines with the same scope share their look-ups.
    pub scope: &'a str,
    /// The provider's code.
    pub provider: &'a str,
    /// Its display name, if BACON knows it.
    pub provider_name: Option<&'a str>,
    /// Whether a tie is let through.
    pub forced: bool,
}

/// The outcome, and how it was reached.
#[derive(Debug, Default)]
pub struct Assessment {
    /// The outcome.
    pub outcome: Outcome,
    /// If Sudoc was out of reach, the outcome says nothing about the line, and whoever can should try again.
    pub outage: Option<Fault>,
    /// The electronic candidates.
    pub scores: BTreeMap<String, usize>,
    /// The print candidates.
    pub print: BTreeSet<String>,
    /// Each step, in French.
    pub trace: Vec<String>,
}

/// Scores one line.
pub async fn choose(
    invocation: &Invocation,
    sudoc: &Sudoc,
    mut context: FileContext<'_>,
    line: &Line,
) -> Assessment {
    if &line[Column::Type] == "serial" {
        context.provider = "";
    }
    let mut search = Search {
        invocation,
        sudoc,
        context,
        line,
        found: Assessment::default(),
    };
    let outcome = match search.collect().await {
        Ok(()) => search.select().await,
        Err(error) => Err(error),
    };
    let outcome = outcome.unwrap_or_else(|error| Outcome {
        error: Some(error),
        ..Outcome::default()
    });
    Assessment {
        outcome,
        ..search.found
    }
}

/// Which records of a group need the provider's name or a link to its site.
#[derive(Clone, Copy)]
enum Proof {
    None,
    OfMonographs,
    OfAll,
}

struct Search<'a> {
    invocation: &'a Invocation,
    sudoc: &'a Sudoc,
    context: FileContext<'a>,
    line: &'a Line,
    found: Assessment,
}

impl Search<'_> {
    async fn collect(&mut self) -> Result<(), LineError> {
        let line = self.line;
        let provider = self.context.provider;
        let kind = &line[Column::Type];
        let by_identifier = |service, column| {
            let identifier = &line[column];
            (!identifier.is_empty() && !kind.is_empty()).then_some(Query::Identifier {
                service,
                kind,
                identifier,
                provider,
            })
        };
        if let Some(query) = by_identifier("onlineId2ppn", Column::OnlineId) {
            let hits = self.ask(query, Kind::Service).await?;
            self.share(
                ONLINE_ID_POINTS,
                electronic(&hits, None),
                Proof::OfMonographs,
            )
            .await?;
        }
        if let Some(query) = by_identifier("printId2ppn", Column::PrintId) {
            let hits = self.ask(query, Kind::Service).await?;
            self.share(
                REBOUND_POINTS,
                electronic(&hits, Some(true)),
                Proof::OfMonographs,
            )
            .await?;
            self.share(
                PRINT_ID_POINTS,
                electronic(&hits, Some(false)),
                Proof::OfMonographs,
            )
            .await?;
            self.note_print(&hits, &[Support::Print]);
        }
        if let Some(doi) = url::doi(line) {
            let hits = self
                .ask(Query::Doi { doi, provider }, Kind::Service)
                .await?;
            self.share(DOI_POINTS, electronic(&hits, None), Proof::None)
                .await?;
            self.note_print(&hits, &[Support::Print, Support::Other]);
        }
        let either = |first, second| {
            if line[first].is_empty() {
                &line[second]
            } else {
                &line[first]
            }
        };
        let date = either(Column::OnlineDate, Column::PrintDate);
        if self.found.scores.is_empty()
            && self.found.print.is_empty()
            && kind == "monograph"
            && !date.is_empty()
        {
            let year = date
                .get(..4)
                .filter(|year| year.bytes().all(|byte| byte.is_ascii_digit()));
            let year = year.and_then(|year| year.parse().ok());
            let year = year.ok_or_else(|| {
                LineError::new(Kind::BadYear, "La date ne commence pas par une année", line)
            })?;
            let author = either(Column::Author, Column::Editor);
            let title = &line[Column::Title];
            let hits = self
                .ask(
                    Query::Dat {
                        year,
                        author,
                        title,
                        provider,
                    },
                    Kind::DatFailure,
                )
                .await?;
            self.share(DAT_POINTS, electronic(&hits, None), Proof::OfAll)
                .await?;
            self.note_print(&hits, &[Support::Print]);
        }
        Ok(())
    }

    async fn ask(&mut self, query: Query<'_>, failure: Kind) -> Result<Arc<[Hit]>, LineError> {
        let hits = self
            .sudoc
            .search(self.invocation, self.context.scope, query)
            .await
            .map_err(|fault| self.fail(failure, fault))?;
        let ppns: Vec<&str> = hits.iter().map(|hit| hit.ppn.as_str()).collect();
        self.found.trace.push(format!(
            "Appel de {} : [{}]",
            self.sudoc.describe(query),
            ppns.join(", ")
        ));
        Ok(hits)
    }

    fn fail(&mut self, kind: Kind, fault: Fault) -> LineError {
        let words = fault
            .detail
            .iter()
            .flat_map(|detail| detail.chars().take(300))
            .collect::<String>();
        let error = LineError::new(
            kind,
            format!("Échec de l'appel {fault} {words}").trim_end(),
            self.line,
        );
        self.found.outage = (fault.kind != FaultKind::BadInput).then_some(fault);
        error
    }

    /// Rejected members and repeated ones count in the size of the group.
    async fn share(
        &mut self,
        points: usize,
        group: Vec<&Hit>,
        proof: Proof,
    ) -> Result<(), LineError> {
        let size = group.len();
        for hit in group {
            let exempt = matches!(proof, Proof::None)
                || (matches!(proof, Proof::OfMonographs) && !hit.is_monograph());
            if exempt || hit.names_provider() || self.url_fits(&hit.ppn).await? {
                *self.found.scores.entry(hit.ppn.clone()).or_default() += points / size;
                self.found
                    .trace
                    .push(format!("Le PPN {} gagne {} points", hit.ppn, points / size));
            } else {
                self.found.trace.push(format!(
                    "Le PPN {} est écarté : ni le fournisseur ni son URL",
                    hit.ppn
                ));
            }
        }
        Ok(())
    }

    fn note_print(&mut self, hits: &[Hit], supports: &[Support]) {
        self.found.print.extend(
            hits.iter()
                .filter(|hit| supports.contains(&hit.type_support))
                .map(|hit| hit.ppn.clone()),
        );
    }

    async fn url_fits(&mut self, ppn: &str) -> Result<bool, LineError> {
        let line = self.line;
        let Some(url) = line.cells[Column::Url as usize]
            .as_deref()
            .filter(|url| !url.contains("doi.org"))
        else {
            return Ok(true);
        };
        let host = url::host(url).ok_or_else(|| LineError::new(Kind::BadUrl, BAD_URL, line))?;
        match self
            .sudoc
            .record(self.invocation, self.context.scope, ppn)
            .await
        {
            Ok(record) => Ok(record.is_some_and(|record| url::links_to(&record, host))),
            Err(fault) if fault.reason.ends_with(NOT_A_RECORD) => {
                Err(self.fail(Kind::BadRecord, fault))
            }
            Err(fault) => Err(self.fail(Kind::Service, fault)),
        }
    }

    async fn select(&mut self) -> Result<Outcome, LineError> {
        let best = self.found.scores.values().max();
        let top: Vec<String> = self
            .found
            .scores
            .iter()
            .filter(|(_, score)| Some(*score) == best)
            .map(|(ppn, _)| ppn.clone())
            .collect();
        let print: Vec<String> = self.found.print.iter().cloned().collect();
        let routed = |destination, ppn: Option<&str>, note: String| Outcome {
            ppn: ppn.map(Into::into),
            destination: Some(destination),
            note: Some(note),
            error: None,
        };
        let (kind, note) = match (&top[..], &print[..]) {
            ([ppn], _) => return Ok(Outcome::best(ppn)),
            ([], []) => {
                return Ok(routed(
                    Destination::NoPpnFoundSudoc,
                    None,
                    "Aucun ppn trouvé".into(),
                ));
            }
            ([], [ppn]) => {
                return Ok(routed(
                    Destination::PrintPpnSudoc,
                    Some(ppn),
                    format!("Ppn imprimé trouvé : {ppn}"),
                ));
            }
            ([], _) => (
                Kind::PrintTie,
                format!(
                    "Plusieurs ppn imprimés ({}) ont été trouvés.",
                    print.join(" OU ")
                ),
            ),
            _ => match self.break_tie(&top).await {
                Some(winner) => return Ok(Outcome::best(&top[winner])),
                None => (
                    Kind::ElectronicTie,
                    format!(
                        "Plusieurs ppn électroniques ({}) ont le même score.",
                        top.join(" OU ")
                    ),
                ),
            },
        };
        if self.context.forced {
            Ok(routed(Destination::BestPpnBacon, Some(""), note))
        } else {
            Err(LineError::new(kind, &note, self.line))
        }
    }

    async fn break_tie(&mut self, tied: &[String]) -> Option<usize> {
        let mut ranks = Vec::new();
        for ppn in tied {
            let record = self
                .sudoc
                .record(self.invocation, self.context.scope, ppn)
                .await;
            let record = record
                .map_err(|fault| self.fail(Kind::Service, fault))
                .ok()??;
            ranks.push(tie_break::rank(&record, self.line, &self.context));
        }
        tie_break::winner(&ranks).inspect(|&winner| {
            self.found
                .trace
                .push(format!("Départage : {}", tied[winner]))
        })
    }
}

fn electronic(hits: &[Hit], rebound: Option<bool>) -> Vec<&Hit> {
    let wanted = |hit: &&Hit| {
        hit.type_support == Support::Electronic
            && rebound.is_none_or(|rebound| hit.is_rebound() == rebound)
    };
    hits.iter().filter(wanted).collect()
}
