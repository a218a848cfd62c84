//! A request as it arrived.

use axum::body::Bytes;
use axum::http::HeaderMap;
use axum::http::request::Parts;
use jiff::Timestamp;

/// One request, as fault hooks and the request log see it.
#[derive(Clone, Debug)]
pub struct Seen {
    /// When it arrived, by the stand-in's clock.
    pub at: Timestamp,
    /// The method, in capitals.
    pub method: String,
    /// The path, without the query.
    pub path: String,
    /// The decoded query pairs, in order.
    pub query: Vec<(String, String)>,
    /// The length of the path and query as sent.
    pub url_len: usize,
    /// The request headers.
    pub headers: HeaderMap,
    /// The body. Hooks see it; the log holds it empty, to stay small.
    pub body: Bytes,
    /// The length of the body in bytes.
    pub body_len: usize,
    /// The status of the reply, even a lost one. `None` while in flight, and if it hung or was dropped.
    pub status: Option<u16>,
}

impl Seen {
    pub(super) fn new(parts: &Parts, body: Bytes, at: Timestamp) -> Self {
        Self {
            at,
            method: parts.method.to_string(),
            path: parts.uri.path().to_owned(),
            query: pairs(parts.uri.query().unwrap_or_default().as_bytes()),
            url_len: parts
                .uri
                .path_and_query()
                .map_or(0, |target| target.as_str().len()),
            headers: parts.headers.clone(),
            body_len: body.len(),
            body,
            status: None,
        }
    }

    /// The first value of a query parameter.
    pub fn param(&self, name: &str) -> Option<&str> {
        self.query
            .iter()
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.as_str())
    }

    /// The first value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// What follows `scheme`, in any case, in the `Authorization` header.
    pub(crate) fn credentials(&self, scheme: &str) -> Option<&str> {
        let (given, credentials) = self.header("authorization")?.split_once(' ')?;
        given.eq_ignore_ascii_case(scheme).then_some(credentials)
    }

    /// A field of a form body.
    pub(crate) fn form(&self, name: &str) -> Option<String> {
        let form = self
            .has_type("application/x-www-form-urlencoded")
            .then(|| pairs(&self.body))?;
        form.into_iter()
            .find(|(key, _)| key == name)
            .map(|(_, value)| value)
    }

    pub(crate) fn has_type(&self, media_type: &str) -> bool {
        self.header("content-type")
            .is_some_and(|given| given.starts_with(media_type))
    }
}

fn pairs(encoded: &[u8]) -> Vec<(String, String)> {
    url::form_urlencoded::parse(encoded).into_owned().collect()
}
