//! What Sudoc is asked, and what its replies amount to.

use std::sync::Arc;

use http::StatusCode;
use http::header::{ACCEPT, HeaderValue};
use serde::Deserialize;
use serde_json::{Value, json};
use shelfstream_delivery::http::{Reply, Request, Url, join};
use shelfstream_delivery::{Fault, FaultKind};

use super::Record;
use super::question::Heard;

/// One look-up.
#[derive(Clone, Copy)]
pub(crate) enum Query<'a> {
    Identifier {
        service: &'static str,
        kind: &'a str,
        identifier: &'a str,
        provider: &'a str,
    },
    Doi {
        doi: &'a str,
        provider: &'a str,
    },
    Dat {
        year: i32,
        author: &'a str,
        title: &'a str,
        provider: &'a str,
    },
}

impl Query<'_> {
    pub(super) fn request(self, base: &Url) -> Request {
        let request = match self {
            Self::Identifier {
                service,
                kind,
                identifier,
                provider,
            } => {
                let segments = [service, kind, identifier, provider];
                Request::get(join(
                    base,
                    &segments[..if provider.is_empty() { 3 } else { 4 }],
                ))
            }
            Self::Doi { doi, provider } => {
                let mut url = join(base, &["doi2ppn"]);
                url.query_pairs_mut()
                    .append_pair("provider", provider)
                    .append_pair("doi", &doi.to_uppercase());
                Request::get(url)
            }
            Self::Dat {
                year,
                author,
                title,
                provider,
            } => {
                let body = json!({
                    "date": year,
                    "auteur": Some(author).filter(|author| !author.is_empty()),
                    "titre": title,
                    "isCheckProviderInNotice": true,
                    "providerName": provider,
                });
                Request {
                    harmless: true,
                    ..Request::post(
                        join(base, &["dat2ppn"]),
                        "application/json",
                        body.to_string(),
                    )
                }
            }
        };
        request.header(ACCEPT, HeaderValue::from_static("application/json"))
    }

    /// A well-formed question that the service answers whenever it is healthy. It keeps the type and the provider,
    /// since ISBNs, ISSNs and providers are looked up in different places, and one can be down alone.
    pub(super) fn canary(self) -> Self {
        match self {
            Self::Identifier {
                service,
                kind: kind @ "monograph",
                provider,
                ..
            } => Self::Identifier {
                service,
                kind,
                identifier: "9780000000002",
                provider,
            },
            Self::Identifier {
                service, provider, ..
            } => Self::Identifier {
                service,
                kind: "serial",
                identifier: "0000-0000",
                provider,
            },
            Self::Doi { provider, .. } => Self::Doi {
                doi: "10.5555/0",
                provider,
            },
            Self::Dat { provider, .. } => Self::Dat {
                year: 2000,
                author: "",
                title: "shelfstream",
                provider,
            },
        }
    }

    /// Such a question for each service, with the service's name.
    pub(crate) fn probes() -> [(&'static str, Query<'static>); 4] {
        let by_identifier = |service| {
            (
                service,
                Query::Identifier {
                    service,
                    kind: "",
                    identifier: "",
                    provider: "",
                },
            )
        };
        let doi = Query::Doi {
            doi: "",
            provider: "",
        };
        let dat = Query::Dat {
            year: 0,
            author: "",
            title: "",
            provider: "",
        };
        [
            by_identifier("onlineId2ppn"),
            by_identifier("printId2ppn"),
            ("doi2ppn", doi),
            ("dat2ppn", dat),
        ]
        .map(|(service, query)| (service, query.canary()))
    }

    pub(super) fn judge(self, reply: &Reply) -> Result<Heard<Arc<[Hit]>>, Fault> {
        #[derive(Deserialize)]
        struct Answer {
            ppns: Option<Vec<Hit>>,
        }
        if reply.status == StatusCode::OK
            && reply.body.is_empty()
            && matches!(self, Self::Doi { .. })
        {
            return Ok(Heard::Blank);
        }
        if reply.status == StatusCode::BAD_REQUEST {
            // Through JSON if it is JSON, since accents may be escaped.
            let body = serde_json::from_slice::<Value>(&reply.body);
            let text = body.as_ref().map_or_else(
                |_| String::from_utf8_lossy(&reply.body).into_owned(),
                Value::to_string,
            );
            let no_match = text.contains("Aucune notice ne correspond à la recherche");
            if no_match && matches!(self, Self::Identifier { .. }) {
                return Ok(Heard::NoMatch);
            }
            // Sudoc also answers 400 when its database is down, and then in other words.
            if no_match
                || text.contains("Erreur dans les paramètres")
                || text.contains("Erreur dans la notice")
            {
                let words = body
                    .as_ref()
                    .ok()
                    .and_then(|body| body["debugMessage"].as_str())
                    .unwrap_or(&text);
                return Err(Fault::bad_input("HTTP 400").with_detail(words));
            }
        }
        let answer: Answer = reply.json().map_err(|fault| retryable(reply, fault))?;
        Ok(match answer.ppns {
            Some(hits) if !hits.is_empty() => Heard::Found(hits.into()),
            _ => Heard::NoMatch,
        })
    }
}

/// What a record's fault says when the reply is not a record.
pub(crate) const NOT_A_RECORD: &str = "the reply is not a UNIMARC record";

/// A deleted record is no match.
pub(super) fn judge_record(reply: &Reply) -> Result<Heard<Arc<Record>>, Fault> {
    match reply.status {
        StatusCode::NOT_FOUND | StatusCode::GONE => Ok(Heard::NotFound),
        StatusCode::OK => match Record::parse(&reply.body) {
            Some(record) if record.is_deleted() => Ok(Heard::NoMatch),
            Some(record) => Ok(Heard::Found(Arc::new(record))),
            None => Err(Fault::new(FaultKind::NoAnswer, NOT_A_RECORD)),
        },
        _ => Err(retryable(reply, reply.fault())),
    }
}

/// Classes a failure so that the client sends the question again. With Sudoc, no status shows that a retry is
/// useless: it answers 400 while its database is down, for example.
fn retryable(reply: &Reply, fault: Fault) -> Fault {
    if fault.kind == FaultKind::Outage && !reply.status.is_success() {
        fault
    } else {
        fault.classed(FaultKind::NoAnswer)
    }
}

/// A record in an answer.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Hit {
    pub ppn: String,
    pub type_support: Support,
    type_document: Option<String>,
    provider_present: Option<bool>,
    found_by_rebound: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub(crate) enum Support {
    #[serde(rename = "ELECTRONIQUE")]
    Electronic,
    #[serde(rename = "IMPRIME")]
    Print,
    #[serde(other)]
    Other,
}

impl Hit {
    pub fn is_monograph(&self) -> bool {
        self.type_document.as_deref() == Some("MONOGRAPHIE")
    }

    pub fn names_provider(&self) -> bool {
        self.provider_present == Some(true)
    }

    pub fn is_rebound(&self) -> bool {
        self.found_by_rebound == Some(true)
    }
}
