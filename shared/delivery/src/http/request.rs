//! What is sent, and on what terms.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, IntoHeaderName};
use http::{HeaderMap, HeaderValue, Method};
use url::Url;

/// Which transient faults a request is sent again after.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    /// All of them.
    Always,
    /// Only no connection, 429 and 503. The request is part of a search for a bad record, so any other failure is
    /// what the caller wants to know.
    WhenBusy,
}

/// A request with its limits.
#[derive(Clone)]
pub struct Request {
    /// The method.
    pub method: Method,
    /// The address, with its query.
    pub url: Url,
    /// The headers.
    pub headers: HeaderMap,
    /// The body.
    pub body: Bytes,
    /// How long the whole exchange may take.
    pub timeout: Duration,
    /// The largest reply that is read, after decompression.
    pub max_reply_bytes: usize,
    /// How often it is sent again after a transient fault.
    pub retries: usize,
    /// After which faults.
    pub retry: Retry,
    /// Whether it may be sent again while an earlier attempt could still be taking effect, and be abandoned when
    /// the invocation's time runs out. If not, it is started only when its whole timeout fits.
    pub harmless: bool,
}

impl Request {
    /// A read.
    pub fn get(url: Url) -> Self {
        Self {
            method: Method::GET,
            url,
            headers: HeaderMap::new(),
            body: Bytes::new(),
            timeout: Duration::from_secs(30),
            max_reply_bytes: 1 << 20,
            retries: 4,
            retry: Retry::Always,
            harmless: true,
        }
    }

    /// A write.
    pub fn post(url: Url, content_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self {
            method: Method::POST,
            body: body.into(),
            harmless: false,
            ..Self::get(url)
        }
        .header(CONTENT_TYPE, HeaderValue::from_static(content_type))
    }

    /// Sets a header.
    pub fn header(mut self, name: impl IntoHeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    /// The method and address without the query, for messages.
    pub fn describe(&self) -> String {
        format!("{} {}", self.method, &self.url[..url::Position::AfterPath])
    }
}

/// Checks an address that someone configured. The error does not repeat it, as it may hold a password.
pub fn parse_base_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).map_err(|error| format!("the address is not a URL: {error}"))?;
    if !matches!(url.scheme(), "http" | "https") {
        Err("the address must start with https:// or http://".into())
    } else if !url.username().is_empty() || url.password().is_some() {
        Err("the address must not hold credentials".into())
    } else if url.query().is_some() || url.fragment().is_some() {
        Err("the address must not have a query or a fragment".into())
    } else {
        Ok(url)
    }
}

/// Appends path segments to a base address, whether or not that ends in a slash.
pub fn join(base: &Url, segments: &[&str]) -> Url {
    let mut url = base.clone();
    if let Ok(mut path) = url.path_segments_mut() {
        path.pop_if_empty().extend(segments);
    }
    url
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_stay_segments() {
        for base in ["https://example.org/v6", "https://example.org/v6/"] {
            assert_eq!(
                join(&parse_base_url(base).unwrap(), &["bibs", "a/b?"]).as_str(),
                "https://example.org/v6/bibs/a%2Fb%3F"
            );
        }
    }

    #[test]
    fn only_plain_web_addresses_are_bases() {
        for bad in [
            "example.org",
            "ftp://example.org",
            "https://a:b@example.org",
            "https://example.org/?a=1",
        ] {
            assert!(parse_base_url(bad).is_err(), "{bad}");
        }
    }
}
