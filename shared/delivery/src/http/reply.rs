//! What comes back, and what it means.

use std::time::Duration;

use bytes::Bytes;
use http::header::{AsHeaderName, DATE, RETRY_AFTER};
use http::{HeaderMap, StatusCode};
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use serde::Deserialize;

use crate::{Fault, FaultKind, Origin, json};

/// A whole reply.
pub struct Reply {
    /// The status.
    pub status: StatusCode,
    /// The headers.
    pub headers: HeaderMap,
    /// The body.
    pub body: Bytes,
}

impl Reply {
    /// The fault that this reply's status stands for, when it is not the one that was hoped for.
    pub fn fault(&self) -> Fault {
        let kind = match self.status.as_u16() {
            401 | 403 => FaultKind::Denied,
            // A gateway gave up waiting, and the system behind it may still be at work. FOLIO's
            // Eureka platform says so with 408.
            408 | 504 => FaultKind::NoAnswer,
            400 | 409 | 413 | 414 | 422 | 500 => FaultKind::SuspectInput,
            501 => FaultKind::Misconfigured,
            200..=299 | 425 | 429 | 502.. => FaultKind::Outage,
            _ => FaultKind::Misconfigured,
        };
        let start = &self.body[..self.body.len().min(8192)];
        let origin = match self.status.as_u16() {
            425 | 429 | 503 => Origin::Elsewhere,
            _ => Origin::Request,
        };
        Fault::new(kind, format_args!("HTTP {}", self.status.as_u16()))
            .caused_by(origin)
            .with_detail(String::from_utf8_lossy(start))
    }

    /// The body of a successful reply. One that is empty or not what was expected is an outage, never a result.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Fault> {
        if !self.status.is_success() {
            return Err(self.fault());
        }
        json::parse(&self.body).map_err(|error| {
            let what = if self.body.is_empty() {
                "an empty body"
            } else {
                "a body that is not the expected JSON"
            };
            Fault::outage(format_args!("HTTP {} with {what}", self.status.as_u16()))
                .caused_by(Origin::Request)
                .with_detail(error)
        })
    }

    /// The server's clock, from the `Date` header.
    pub fn date(&self) -> Option<Timestamp> {
        http_date(self.text(DATE)?)
    }

    /// How long `Retry-After` asks us to wait.
    pub fn retry_after(&self, now: Timestamp) -> Option<Duration> {
        let text = self.text(RETRY_AFTER)?.trim();
        text.parse().ok().map(Duration::from_secs).or_else(|| {
            Duration::try_from(http_date(text)?.duration_since(self.date().unwrap_or(now))).ok()
        })
    }

    fn text(&self, name: impl AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

fn http_date(text: &str) -> Option<Timestamp> {
    // The year is bounded so that adding a window or an overlap to the result cannot overflow.
    let plausible = 0..32_503_680_000;
    DateTimeParser::new()
        .parse_timestamp(text)
        .ok()
        .filter(|date| plausible.contains(&date.as_second()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(status: u16, headers: &[(&'static str, &'static str)], body: &'static str) -> Reply {
        let headers = headers
            .iter()
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
            .collect();
        Reply {
            status: StatusCode::from_u16(status).unwrap(),
            headers,
            body: body.into(),
        }
    }

    #[test]
    fn no_status_alone_condemns_a_record() {
        use FaultKind::*;
        let kind = |status| reply(status, &[], "").fault().kind;
        assert!((100..600).all(|status| kind(status) != BadInput));
        assert_eq!(
            [302, 400, 401, 403, 404, 429, 500, 503, 504].map(kind),
            [
                Misconfigured,
                SuspectInput,
                Denied,
                Denied,
                Misconfigured,
                Outage,
                SuspectInput,
                Outage,
                NoAnswer
            ]
        );
    }

    #[test]
    fn a_200_is_inspected() {
        assert_eq!(reply(200, &[], "[]").json::<Vec<u8>>(), Ok(vec![]));
        assert_eq!(
            reply(200, &[], "").json::<Vec<u8>>().unwrap_err().reason,
            "HTTP 200 with an empty body"
        );
        assert_eq!(
            reply(200, &[], "<html>")
                .json::<Vec<u8>>()
                .unwrap_err()
                .kind,
            FaultKind::Outage
        );
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_on_the_servers_clock() {
        let wait = |headers| {
            reply(429, headers, "")
                .retry_after(Timestamp::UNIX_EPOCH)
                .map(|wait| wait.as_secs())
        };
        assert_eq!(wait(&[("retry-after", "7")]), Some(7));
        assert_eq!(
            wait(&[
                ("retry-after", "Sun, 20 Dec 2026 10:00:30 GMT"),
                ("date", "Sun, 20 Dec 2026 10:00:00 GMT")
            ]),
            Some(30)
        );
        assert_eq!(wait(&[("retry-after", "soon")]), None);
    }
}
