//! The account's Lambda quota, and how much of it the HTTP services can reserve.

use anyhow::{Context, Result};
use shelfstream_aws::sdk_fault;

use crate::stack::Stack;

/// What each HTTP service reserves where there is room.
pub const RESERVATION: usize = 20;
/// Lambda refuses a reservation that leaves less than this for the account's other functions.
const KEPT_UNRESERVED: usize = 100;

/// Concurrent executions in the account and region.
#[derive(Clone, Copy, serde::Serialize)]
pub struct Quota {
    pub limit: usize,
    pub unreserved: usize,
}

impl Quota {
    pub async fn read(stack: &Stack) -> Result<Self> {
        let settings = stack.lambda.get_account_settings().send().await;
        let settings =
            settings.map_err(|error| sdk_fault("GetAccountSettings", "the account", &error))?;
        let found = settings
            .account_limit
            .context("Lambda's answer has no limits")?;
        let limit = found.concurrent_executions;
        let unreserved = found.unreserved_concurrent_executions.unwrap_or(limit);
        Ok(Self {
            limit: limit.try_into()?,
            unreserved: unreserved.try_into()?,
        })
    }

    /// Whether a stack that reserves `held` now can reserve `wanted` instead.
    pub fn allows(self, held: usize, wanted: usize) -> bool {
        wanted <= held || self.unreserved >= wanted - held + KEPT_UNRESERVED
    }

    /// What to do about a stack whose HTTP services reserve nothing.
    pub fn advice(self, services: usize) -> String {
        let limit = self.limit;
        let wanted = services * RESERVATION;
        let risk = "The HTTP services reserve no concurrency, so a flood of requests can throttle the pipelines.";
        if self.allows(0, wanted) {
            return format!(
                "{risk} The account's Lambda quota of {limit} has room: set ServiceConcurrency={RESERVATION}."
            );
        }
        let needed = limit.saturating_sub(self.unreserved) + wanted + KEPT_UNRESERVED;
        format!(
            "{risk} The account's Lambda quota of {limit} has no room. Ask Service Quotas for at least {needed} \
             concurrent executions, and then set ServiceConcurrency={RESERVATION}."
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hundred_stay_unreserved() {
        let quota = |unreserved| Quota {
            limit: 1_000,
            unreserved,
        };
        assert!(quota(140).allows(0, 40) && !quota(139).allows(0, 40));
        assert!(quota(120).allows(40, 60) && quota(10).allows(40, 40) && quota(10).allows(0, 0));
        assert!(
            quota(140)
                .advice(2)
                .ends_with("has room: set ServiceConcurrency=20.")
        );
        assert!(quota(139).advice(2).contains("at least 1001 "));
        assert!(
            Quota {
                limit: 10,
                unreserved: 10
            }
            .advice(6)
            .contains("at least 220 ")
        );
    }
}
