//! Opaque tokens that expire.

use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;
use uuid::Uuid;

use crate::clock::after;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Validity {
    Valid,
    Expired,
    Unknown,
}

#[derive(Default)]
pub(crate) struct Tokens(HashMap<String, Timestamp>);

impl Tokens {
    pub(crate) fn issue(&mut self, now: Timestamp, lifetime: Duration) -> String {
        let token = Uuid::new_v4().simple().to_string();
        self.0.insert(token.clone(), after(now, lifetime));
        token
    }

    pub(crate) fn check(&self, token: &str, now: Timestamp) -> Validity {
        match self.0.get(token) {
            Some(expiry) if now < *expiry => Validity::Valid,
            Some(_) => Validity::Expired,
            None => Validity::Unknown,
        }
    }

    pub(crate) fn expire(&mut self, token: &str) {
        self.0.insert(token.to_owned(), Timestamp::MIN);
    }

    pub(crate) fn expire_all(&mut self) {
        self.0
            .values_mut()
            .for_each(|expiry| *expiry = Timestamp::MIN);
    }

    pub(crate) fn issued(&self) -> usize {
        self.0.len()
    }
}
