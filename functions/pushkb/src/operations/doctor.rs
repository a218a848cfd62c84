//! Trying each GOKb and each tenant.

use std::time::Duration;

use futures::future::{join, join_all};
use shelfstream_delivery::http::{Attempt, Request, parse_base_url};
use shelfstream_delivery::operations::Check;
use shelfstream_delivery::{Fault, Invocation};
use shelfstream_folio::Gateway;

use super::Operator;
use super::names::{self, Subject};
use crate::config::{Config, Source, Tenant};

const TIMEOUT: Duration = Duration::from_secs(20);

impl Operator {
    pub(super) async fn checks(&self, invocation: &Invocation) -> Vec<Check> {
        let config = match self.store.registry.load().await {
            Ok(config) => config,
            Err(fault) => {
                return vec![Check::of::<()>(
                    "the configuration",
                    Err(fault),
                    "Check your own permissions.",
                )];
            }
        };
        let any = if config.tasks.is_empty() {
            Err(Fault::misconfigured("there is no push task"))
        } else {
            Ok(())
        };
        let mut checks = vec![Check::of(
            "the configuration",
            any,
            "Run `shelfstream pushkb apply FILE`.",
        )];
        for (name, subject) in names::all(&config) {
            if let Subject::Task(task) = subject
                && let Err(why) = config.ends(task)
            {
                checks.push(Check::of::<()>(
                    format!("task {name}"),
                    Err(Fault::misconfigured(why)),
                    "Create that, or delete the task.",
                ));
            }
        }
        let sources: Vec<_> = config
            .sources
            .values()
            .map(|source| self.try_source(invocation, &config, source))
            .collect();
        let tenants: Vec<_> = config
            .tenants
            .values()
            .map(|tenant| self.try_tenant(invocation, tenant))
            .collect();
        let (sources, tenants) = join(join_all(sources), join_all(tenants)).await;
        checks.extend(sources.into_iter().chain(tenants));
        checks
    }

    async fn try_source(&self, invocation: &Invocation, config: &Config, source: &Source) -> Check {
        let read = async { self.reader.of(config, source)?.sample(invocation).await };
        // GOKb's own words may be shown on the operator's terminal, though not logged.
        let with_detail = |fault: Fault| match fault.detail.as_deref() {
            None | Some("") => fault,
            Some(detail) => Fault::new(fault.kind, format_args!("{fault}: {detail:.200}")),
        };
        Check::of(
            format!("GOKb answers for {}", source.name),
            read.await.map_err(with_detail),
            "Check the server's url, which ends before /gokb.",
        )
    }

    async fn try_tenant(&self, invocation: &Invocation, tenant: &Tenant) -> Check {
        let what = format!("FOLIO tenant {} lets us log in and push", tenant.name);
        let gateway = parse_base_url(&tenant.base_url)
            .map_err(Fault::misconfigured)
            .and_then(|base| Gateway::new(base, &tenant.tenant));
        let Ok(gateway) = gateway else {
            return Check::of(what, gateway, "Correct the tenant and apply it again.");
        };
        let client =
            gateway.probing_client(self.transport.clone(), self.store.registry.login(tenant));
        // Even an empty push is logged in FOLIO's tables. This passes the gateway's check, and cannot be read after it.
        let request = Request {
            timeout: TIMEOUT,
            harmless: true,
            ..gateway.post(&["erm", "pushKB", "pkg"], "{".into())
        };
        let (fault, advice) = match client.attempt(invocation, &request).await {
            Attempt::Answered(reply) => match reply.status.as_u16() {
                400 | 422 | 500 => {
                    return Check {
                        what,
                        problem: None,
                    };
                }
                401 | 403 => (
                    reply.fault(),
                    "Give the tenant a user who has erm.pushkb.manage.",
                ),
                _ => (
                    reply.fault(),
                    "Check the baseurl, and that mod-agreements is enabled for the tenant.",
                ),
            },
            Attempt::Unsent(fault) => (
                fault,
                "Check the tenant's baseurl, id, user and password, and apply them again.",
            ),
            Attempt::Unanswered(fault) => (fault, "Check that mod-agreements is running."),
        };
        Check::of::<()>(what, Err(fault), advice)
    }
}
