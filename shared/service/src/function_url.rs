//! Function URL events (payload format 2.0) in, and their replies out.

use std::collections::BTreeMap;

use async_trait::async_trait;
use axum::Router;
use axum::body::Body;
use axum::extract::DefaultBodyLimit;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderName, HeaderValue, Request};
use serde::Deserialize;
use serde_json::{Value, json};
use shelfstream_delivery::{Fault, Function, Invocation};
use tower::ServiceExt;

/// The largest reply body, measured by [`escaped_len`]. Lambda's 6 MiB also has to hold the status and the headers.
pub const MAX_REPLY_BYTES: usize = 6_000_000;

/// The length of JSON text once it is a string inside a Lambda reply.
pub fn escaped_len(json: &str) -> usize {
    json.len()
        + json
            .bytes()
            .filter(|byte| matches!(byte, b'"' | b'\\'))
            .count()
}

/// A router as a Lambda function. Its handlers get the invocation as `Extension<Invocation>`.
pub struct Service(Router);

impl Service {
    /// Serves `router`. Bodies are limited by [`crate::body::parse`], whose refusal is in the service's own words.
    pub fn new(router: Router) -> Self {
        Self(router.layer(DefaultBodyLimit::disable()))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Event {
    raw_path: String,
    raw_query_string: Option<String>,
    headers: Option<BTreeMap<String, String>>,
    cookies: Option<Vec<String>>,
    body: Option<String>,
    #[serde(default)]
    is_base64_encoded: bool,
    request_context: Context,
}

#[derive(Deserialize)]
struct Context {
    http: Http,
}

#[derive(Deserialize)]
struct Http {
    method: String,
}

impl Event {
    fn into_request(self) -> Option<Request<Body>> {
        let target = format!(
            "{}?{}",
            encoded(&self.raw_path, b"?"),
            encoded(&self.raw_query_string.unwrap_or_default(), b"")
        );
        let body = self.body.unwrap_or_default();
        let body = if self.is_base64_encoded {
            BASE64_STANDARD.decode(body).ok()?
        } else {
            body.into_bytes()
        };
        let mut request = Request::builder()
            .method(&*self.request_context.http.method)
            .uri(target)
            .body(body.into())
            .ok()?;
        let cookies = self
            .cookies
            .map(|cookies| ("cookie".to_owned(), cookies.join("; ")));
        for (name, value) in self.headers.into_iter().flatten().chain(cookies) {
            if let (Ok(name), Ok(value)) =
                (HeaderName::try_from(name), HeaderValue::try_from(value))
            {
                request.headers_mut().try_insert(name, value).ok()?;
            }
        }
        Some(request)
    }
}

/// Percent-encodes what a front door lets through raw and a URI cannot hold.
fn encoded(text: &str, also: &[u8]) -> String {
    let plain = |byte: &u8| {
        byte.is_ascii_graphic() && !b"\"#<>`{}|\\^".contains(byte) && !also.contains(byte)
    };
    text.bytes()
        .map(|byte| {
            if plain(&byte) {
                char::from(byte).to_string()
            } else {
                format!("%{byte:02X}")
            }
        })
        .collect()
}

#[async_trait]
impl Function for Service {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        // The parser's words could quote a bearer, so only the place is given.
        let event: Event = serde_json::from_str(event).map_err(|error| {
            Fault::bad_input(format_args!(
                "the event is not a function URL request (at line {} column {})",
                error.line(),
                error.column()
            ))
        })?;
        let Some(mut request) = event.into_request() else {
            let headers = json!({"content-type": "text/plain"});
            return Ok(
                json!({"statusCode": 400, "headers": headers, "body": "The request is not valid HTTP.", "isBase64Encoded": false}),
            );
        };
        request.extensions_mut().insert(invocation.clone());
        let Ok(response) = self.0.clone().oneshot(request).await;
        let (parts, body) = response.into_parts();
        if parts.status.is_server_error() && invocation.last_fault().is_none() {
            invocation.report(
                "request",
                &Fault::outage(format_args!("answered with HTTP {}", parts.status.as_u16())),
            );
        }
        let body = axum::body::to_bytes(body, usize::MAX)
            .await
            .map_err(Fault::outage)?;
        let headers: BTreeMap<&str, &str> = parts
            .headers
            .iter()
            .filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)))
            .collect();
        let mut reply = json!({"statusCode": parts.status.as_u16(), "headers": headers});
        let text = String::from_utf8(body.into());
        reply["isBase64Encoded"] = text.is_err().into();
        reply["body"] = text
            .unwrap_or_else(|binary| BASE64_STANDARD.encode(binary.as_bytes()))
            .into();
        Ok(reply)
    }
}
