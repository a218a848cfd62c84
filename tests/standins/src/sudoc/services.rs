//! The four look-ups.

use axum::response::Response;
use serde_json::{Value, json};

use super::record::{identifier_term, text_term};
use super::{Catalogue, Medium, Record};
use crate::{Seen, reply};

const BAD_PARAMETERS: &str = "Erreur dans les paramètres de la requête";
const MAX_TITLE_HITS: usize = 9;

fn bad_request(message: &str, debug: &str) -> Response {
    let body = json!({"status": "BAD_REQUEST", "timestamp": "01-01-2026 10:00:00", "message": message, "debugMessage": debug});
    reply::json(400, &body)
}

/// Check digits are not verified, and nothing is trimmed.
fn well_formed(identifier: &str, serial: bool) -> bool {
    let body = identifier
        .strip_suffix(['X', 'x'])
        .map_or(identifier.into(), |rest| format!("{rest}0"));
    let groups: Vec<&str> = body.split(['-', ' ']).collect();
    let digits = groups
        .iter()
        .all(|group| !group.is_empty() && group.bytes().all(|byte| byte.is_ascii_digit()));
    let lengths: Vec<usize> = groups.iter().map(|group| group.len()).collect();
    digits
        && if serial {
            matches!(lengths[..], [8] | [4, 4]) && !body.contains(' ')
        } else {
            (10..=17).contains(&body.len())
        }
}

impl Catalogue {
    pub(super) fn by_identifier(&self, path: &[String]) -> Response {
        let service = &*path[0];
        let kind = &*path[1];
        let identifier = &path[2];
        let provider = path.get(3).map_or("", String::as_str);
        if !matches!(service, "onlineId2ppn" | "printId2ppn") {
            return reply::text(404, "Not Found");
        }
        if !matches!(kind, "serial" | "monograph") {
            return bad_request(BAD_PARAMETERS, &format!("Le type {kind} est incorrect"));
        }
        if !well_formed(identifier, kind == "serial") {
            let standard = if kind == "serial" { "ISSN" } else { "ISBN" };
            return bad_request(
                BAD_PARAMETERS,
                &format!("Le format de l'{standard} {identifier} est incorrect"),
            );
        }
        let found = self.find(&identifier_term(identifier));
        if service == "onlineId2ppn" {
            return self.electronic_only(found, provider);
        }
        let hits = found.into_iter().flat_map(|record| {
            let linked = record
                .electronic_versions
                .iter()
                .filter_map(|ppn| self.records.get(ppn));
            let rebounds: Vec<Value> = linked
                .filter(|linked| !linked.deleted)
                .map(|linked| self.hit(linked, provider, true))
                .collect();
            if rebounds.is_empty() {
                vec![self.hit(record, provider, false)]
            } else {
                rebounds
            }
        });
        self.answer(hits.collect(), Vec::new())
    }

    pub(super) fn by_doi(&self, request: &Seen) -> Response {
        let Some(doi) = request.param("doi") else {
            return bad_request(BAD_PARAMETERS, "Le DOI est absent");
        };
        let found = Some(self.find(&text_term("doi", doi))).filter(|found| found.len() == 1);
        self.electronic_only(
            found.unwrap_or_default(),
            request.param("provider").unwrap_or_default(),
        )
    }

    pub(super) fn by_title(&self, request: &Seen) -> Response {
        if !request.has_type("application/json") {
            return reply::text(415, "Unsupported Media Type");
        }
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let (Some(title), Some(year)) = (body["titre"].as_str(), body["date"].as_i64()) else {
            return bad_request(BAD_PARAMETERS, "Le titre et la date sont obligatoires");
        };
        let found = self.find(&text_term("title", title)).into_iter();
        let found = found
            .filter(|record| !record.serial && record.year == year.to_string())
            .take(MAX_TITLE_HITS);
        self.electronic_only(
            found.collect(),
            body["providerName"].as_str().unwrap_or_default(),
        )
    }

    fn find(&self, term: &String) -> Vec<&Record> {
        let records = self
            .index
            .get(term)
            .into_iter()
            .flatten()
            .map(|ppn| &self.records[ppn]);
        records
            .filter(|record| !record.deleted && record.terms().contains(term))
            .collect()
    }

    fn electronic_only(&self, found: Vec<&Record>, provider: &str) -> Response {
        let (electronic, others): (Vec<&Record>, Vec<&Record>) = found
            .iter()
            .partition(|record| record.medium == Medium::Electronic);
        let errors = others
            .iter()
            .map(|record| format!("Le PPN {} n'est pas une ressource électronique", record.ppn));
        // The newest Sudoc flags every hit of these services as a rebound, which a client must not hold against it.
        self.answer(
            electronic
                .iter()
                .map(|record| self.hit(record, provider, true))
                .collect(),
            errors.collect(),
        )
    }

    fn hit(&self, record: &Record, provider: &str, rebound: bool) -> Value {
        let mentions = |name: &str| {
            record
                .distributor
                .to_lowercase()
                .contains(&name.to_lowercase())
        };
        let named = self
            .providers
            .get(provider)
            .is_none_or(|display_name| mentions(provider) || mentions(display_name));
        let electronic = record.medium == Medium::Electronic;
        json!({
            "ppn": record.ppn,
            "typeSupport": if electronic { "ELECTRONIQUE" } else { "IMPRIME" },
            "typeDocument": if record.serial { "PERIODIQUE" } else { "MONOGRAPHIE" },
            "providerPresent": electronic && named,
            "foundByRebound": rebound,
        })
    }

    fn answer(&self, hits: Vec<Value>, mut errors: Vec<String>) -> Response {
        if self.database_down {
            return bad_request(
                "Erreur dans l'accès aux données",
                "Failed to obtain JDBC Connection",
            );
        }
        if hits.is_empty() && errors.is_empty() {
            errors.push("Aucune notice ne correspond à la recherche".into());
        }
        reply::json(200, &json!({"ppns": hits, "erreurs": errors}))
    }
}
