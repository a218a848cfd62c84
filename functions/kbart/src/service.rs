//! `GET /api/v1/bestPpn`: the choice for one line, always as if forced.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{RawQuery, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};
use quick_xml::escape::escape;
use serde::Serialize;
use serde_json::json;
use shelfstream_delivery::{
    Backends, Fault, Function, Invocation, SettingError, Settings, random_id,
};
use shelfstream_service::{Guard, Service};

use crate::choose::{Assessment, BAD_URL, FileContext, Kind, LineError, choose};
use crate::file::MAX_LINE_BYTES;
use crate::line::{Column, Line};
use crate::store::Store;
use crate::sudoc::{Effort, Sudoc};

const PATH: &str = "/api/v1/bestPpn";
const PATIENCE: Duration = Duration::from_secs(10);

/// Builds the service.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let permits = settings.number("SUDOC_CONNECTIONS", 4, 1..=100)?;
    let service = BestPpn {
        store: Store::new(settings, backends)?,
        sudoc: Sudoc::from_settings(settings, backends, permits, Effort::Brief)?,
        guard: (!settings.flag("PUBLIC")?)
            .then(|| Guard::new(settings, backends))
            .transpose()?,
        permits,
    };
    let router = Router::new()
        .route(PATH, get(best_ppn).options(preflight))
        .fallback(async || problem(StatusCode::NOT_FOUND, &format!("The only route is {PATH}.")))
        .layer(axum::middleware::map_response(open_to_all_origins));
    Ok(Box::new(Service::new(router.with_state(Arc::new(service)))))
}

struct BestPpn {
    store: Store,
    sudoc: Sudoc,
    guard: Option<Guard>,
    /// How many requests may be talking to Sudoc, each over one connection.
    permits: usize,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Answer {
    #[serde(skip_serializing_if = "Option::is_none")]
    ppn: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    type_support: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    logs: Option<Vec<String>>,
}

impl Answer {
    fn xml(&self) -> String {
        let element = |name: &str, text: &str| {
            // XML has no way to write these, even escaped.
            let text = text.replace(
                |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
                " ",
            );
            format!("<{name}>{}</{name}>", escape(&text))
        };
        let ppn = self.ppn.iter().map(|ppn| element("ppn", ppn));
        let support = self
            .type_support
            .map(|support| element("typeSupport", support));
        let logs = self.logs.as_ref().map(|logs| {
            logs.iter()
                .map(|log| element("logs", log))
                .collect::<String>()
        });
        let members: String = ppn
            .chain(support)
            .chain(logs.map(|logs| format!("<logs>{logs}</logs>")))
            .collect();
        format!("<BestPpnDto>{members}</BestPpnDto>")
    }
}

async fn open_to_all_origins(mut response: Response) -> Response {
    response.headers_mut().insert(
        header::ACCESS_CONTROL_ALLOW_ORIGIN,
        HeaderValue::from_static("*"),
    );
    response
        .headers_mut()
        .insert(header::VARY, HeaderValue::from_static("accept"));
    response
}

async fn preflight() -> Response {
    let allowed = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, *"),
    ];
    (StatusCode::NO_CONTENT, allowed).into_response()
}

fn problem(status: StatusCode, detail: &str) -> Response {
    let title = status.canonical_reason();
    let body = json!({"type": "about:blank", "title": title, "status": status.as_u16(), "detail": detail, "instance": PATH});
    let mut response = (
        status,
        [(header::CONTENT_TYPE, "application/problem+json")],
        body.to_string(),
    )
        .into_response();
    if status == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

async fn best_ppn(
    State(service): State<Arc<BestPpn>>,
    Extension(invocation): Extension<Invocation>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Response {
    if let Some(guard) = &service.guard
        && let Err(refusal) = guard.admit(&invocation, &headers, None).await
    {
        return problem(refusal.status, &refusal.message);
    }
    let Parameters {
        provider,
        line,
        log,
    } = match parameters(&query.unwrap_or_default()) {
        Ok(parameters) => parameters,
        Err(detail) => return problem(StatusCode::BAD_REQUEST, &detail),
    };
    let Assessment {
        outcome, mut trace, ..
    } = match service.assess(&invocation, &provider, &line).await {
        Ok(Some(assessment)) => assessment,
        Ok(None) => {
            return problem(
                StatusCode::TOO_MANY_REQUESTS,
                "Every connection to Sudoc is in use; try again.",
            );
        }
        Err(fault) => {
            invocation.report("bestPpn", &fault);
            return problem(
                StatusCode::SERVICE_UNAVAILABLE,
                "The service's table cannot be reached; try again.",
            );
        }
    };
    let answer = match outcome.error {
        Some(LineError {
            kind: Kind::BadUrl, ..
        }) => {
            let body = json!({
                "status": "BAD_REQUEST",
                "timestamp": invocation.now().strftime("%d-%m-%Y %I:%M:%S").to_string(),
                "message": "Erreur dans les paramètres de la requête",
                "debugMessage": BAD_URL,
            });
            return (StatusCode::BAD_REQUEST, Json(body)).into_response();
        }
        Some(LineError {
            kind: Kind::BadRecord,
            message,
            ..
        }) => {
            return problem(StatusCode::INTERNAL_SERVER_ERROR, &message);
        }
        Some(error) => Answer {
            logs: Some(vec![error.message]),
            ..Answer::default()
        },
        None => {
            trace.extend(
                outcome
                    .note
                    .clone()
                    .or_else(|| Some(format!("Meilleur PPN : {}", outcome.ppn.as_ref()?))),
            );
            Answer {
                type_support: outcome.support(),
                ppn: outcome.ppn,
                logs: log.then_some(trace),
            }
        }
    };
    if prefers_xml(
        headers
            .get(header::ACCEPT)
            .and_then(|accept| accept.to_str().ok())
            .unwrap_or_default(),
    ) {
        (
            [(header::CONTENT_TYPE, "application/xml;charset=UTF-8")],
            answer.xml(),
        )
            .into_response()
    } else {
        Json(answer).into_response()
    }
}

impl BestPpn {
    /// Nothing if no permit came free.
    async fn assess(
        &self,
        invocation: &Invocation,
        provider: &str,
        line: &Line,
    ) -> Result<Option<Assessment>, Fault> {
        let known = self.store.provider(provider).await?;
        let Some(permit) = self
            .store
            .permit(invocation, "service", self.permits, PATIENCE)
            .await?
        else {
            return Ok(None);
        };
        let scope = random_id().to_string();
        let provider_name = known.as_ref().map(|known| known.name.as_str());
        let assessment = choose(
            invocation,
            &self.sudoc,
            FileContext {
                scope: &scope,
                provider,
                provider_name,
                forced: true,
            },
            line,
        )
        .await;
        let released = permit.release(invocation, &Ok(())).await;
        for fault in assessment.outage.iter().chain(released.as_ref().err()) {
            invocation.report("bestPpn", fault);
        }
        Ok(Some(assessment))
    }
}

/// What a request asks.
struct Parameters {
    provider: String,
    line: Line,
    /// Whether a trace is wanted.
    log: bool,
}

fn parameters(query: &str) -> Result<Parameters, String> {
    use Column::*;
    if query.len() > MAX_LINE_BYTES {
        return Err(format!(
            "The query is over the limit of {MAX_LINE_BYTES} bytes."
        ));
    }
    let given: HashMap<String, String> = url::form_urlencoded::parse(query.as_bytes())
        .into_owned()
        .collect();
    if let Some(name) = ["provider", Type.name()]
        .into_iter()
        .find(|name| !given.contains_key(*name))
    {
        return Err(format!("Required parameter '{name}' is not present."));
    }
    let value = |name: &str| given.get(name).cloned().unwrap_or_default();
    let log = match &*value("log").to_lowercase() {
        "true" | "on" | "yes" | "1" => true,
        "false" | "off" | "no" | "0" | "" => false,
        _ => return Err("Parameter 'log' must be true or false.".into()),
    };
    let taken = [
        Type, Title, OnlineId, PrintId, Url, TitleId, OnlineDate, PrintDate, Author,
    ];
    let line = Line::of(1, |column| {
        if taken.contains(&column) {
            value(column.name())
        } else {
            String::new()
        }
    });
    Ok(Parameters {
        provider: value("provider"),
        line,
        log,
    })
}

/// Whether `Accept` ranks XML above JSON. The most specific range that covers a type gives its rank.
fn prefers_xml(accept: &str) -> bool {
    let quality = |wanted: &str| {
        accept.split(',').find_map(|range| {
            let mut parts = range.split(';').map(str::trim);
            parts
                .next()
                .filter(|name| name.eq_ignore_ascii_case(wanted))?;
            Some(
                parts
                    .find_map(|part| part.strip_prefix("q=")?.parse::<f32>().ok())
                    .unwrap_or(1.0),
            )
        })
    };
    let any = quality("application/*").or(quality("*/*")).unwrap_or(0.0);
    let xml = quality("application/xml").or(quality("text/xml"));
    xml.is_some_and(|xml| {
        xml > 0.0 && quality("application/json").map_or(xml >= any, |json| xml > json)
    })
}
