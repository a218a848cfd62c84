//! Lists, a page at a time. They are of configuration, which is small, so they are sorted in memory.

use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use super::call::{Problem, Reply, reply};

const MAX_SIZE: usize = 1_000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// From 0.
    page: Option<u32>,
    /// At most, and by default, 1000.
    size: Option<i32>,
    /// A field, optionally followed by `,asc` or `,desc`.
    sort: Option<String>,
}

impl<S: Sync> FromRequestParts<S> for Paging {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let paging = Query::<Self>::try_from_uri(&parts.uri);
        paging
            .map(|Query(paging)| paging)
            .map_err(|refusal| Problem::bad(refusal.body_text()))
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Page<T> {
    content: Vec<T>,
    pageable: Pageable,
    total_size: usize,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Pageable {
    size: usize,
    number: usize,
    sort: Value,
    mode: String,
}

impl Paging {
    pub fn of(&self, mut all: Vec<Value>) -> Reply {
        let size = self
            .size
            .and_then(|size| usize::try_from(size).ok())
            .filter(|size| (1..MAX_SIZE).contains(size));
        let size = size.unwrap_or(MAX_SIZE);
        let number = self.page.unwrap_or(0) as usize;
        let mut sort = json!({});
        if let Some(asked) = self.sort.as_deref().filter(|asked| !asked.is_empty()) {
            let (field, direction) = asked.split_once(',').unwrap_or((asked, "asc"));
            let direction = direction.to_ascii_uppercase();
            if !["ASC", "DESC"].contains(&direction.as_str()) {
                return Err(Problem::bad("sort: the direction must be asc or desc"));
            }
            if all.first().is_some_and(|one| one.get(field).is_none()) {
                return Err(Problem::bad(format!("sort: there is no field {field:?}")));
            }
            all.sort_by_cached_key(|one| (one[field].as_i64(), one[field].to_string()));
            if direction == "DESC" {
                all.reverse();
            }
            sort = json!({"orderBy": [{"property": field, "direction": direction}]});
        }
        let total_size = all.len();
        let content: Vec<Value> = all
            .into_iter()
            .skip(number.saturating_mul(size))
            .take(size)
            .collect();
        reply(&Page {
            content,
            pageable: Pageable {
                size,
                number,
                sort,
                mode: "OFFSET".into(),
            },
            total_size,
        })
    }
}
