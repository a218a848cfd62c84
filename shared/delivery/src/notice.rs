//! Telling people.

use async_trait::async_trait;

use crate::Fault;

const MAX_SUBJECT_CHARS: usize = 99;
/// At four bytes each, this stays within SNS's 256 KB.
const MAX_BODY_CHARS: usize = 60_000;

/// A message that SNS will accept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    subject: String,
    body: String,
}

impl Notice {
    /// Cuts both to SNS's limits, and keeps the subject to one line of ASCII.
    pub fn new(subject: &str, body: &str) -> Self {
        let plain = |c: char| {
            if c == ' ' || c.is_ascii_graphic() {
                c
            } else {
                '?'
            }
        };
        Self {
            subject: subject
                .trim()
                .chars()
                .take(MAX_SUBJECT_CHARS)
                .map(plain)
                .collect(),
            body: body.chars().take(MAX_BODY_CHARS).collect(),
        }
    }

    /// The subject of the mail.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// The message.
    pub fn body(&self) -> &str {
        &self.body
    }
}

/// An SNS topic.
#[async_trait]
pub trait Topic: Send + Sync {
    /// One `Publish` call.
    async fn notify(&self, notice: &Notice) -> Result<(), Fault>;
}
