//! Fedora, the gateway and the search server under faults, with those that depend on a resource or on a size.

use serde_json::Value;
use shelfstream_harness::fixtures::dbsync::{Fixture, text};
use shelfstream_harness::repository::Resources;
use shelfstream_standins::fedora::{ROOT_PATH, TOKEN_PATH};
use shelfstream_standins::{Fault, Seen};

use super::SLOWEST;
use super::workload::{BOX, Workload};
use crate::injected::InjectedFault::{EditDuringPaging, ExpiredToken};
use crate::{Addresses, Remote, Sim};

/// The repository is small, so a larger limit would never be met.
const LARGEST_LIMIT: usize = 2;

/// At Fedora the path is the record. An address is one transform, the ACLs, or all else that is asked by one method.
const REPOSITORY: Addresses = Addresses {
    of: |request| match request.path.split_once("/svc:") {
        Some((_, transform)) => transform,
        None if request.method == "GET" && request.path.ends_with("/fcr:acl") => "acl",
        None => &request.method,
    },
    is_an_answer: |request, status| request.path != TOKEN_PATH && matches!(status, 403 | 404 | 410),
};

const SEARCH: Addresses = Addresses {
    is_an_answer: |request, status| request.path.starts_with("/_alias/") && status == 404,
    ..Addresses::PATHS
};

/// Which requests about a bad version fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailsAt {
    /// Those to Fedora itself.
    Fedora,
    /// Those to the gateway for its headers.
    Gateway,
    /// Those to the gateway for what is indexed.
    Transform,
    /// The writes that hold its node.
    Index,
}

/// A version of a resource that makes requests fail for as long as it lasts.
#[derive(Clone)]
pub struct BadVersion {
    pub path: String,
    pub name: String,
    pub fails_at: FailsAt,
    pub fault: Fault,
}

impl BadVersion {
    pub fn is_current(&self, resources: &Resources) -> bool {
        let resource = resources.get(&self.path);
        resource.is_some_and(|resource| resource.name == self.name)
    }

    /// Access is checked first, so what is forbidden does not get as far as failing.
    fn fails_read(&self, resources: &Resources, request: &Seen) -> bool {
        let is_forbidden = resources.iter().any(|(above, resource)| {
            resource.forbidden && format!("{}/", self.path).starts_with(&format!("{above}/"))
        });
        resource_of(request) == Some(&self.path) && self.is_current(resources) && !is_forbidden
    }

    fn fails_write(&self, request: &Seen) -> bool {
        let is_own = |node: &Value| node["@id"] == *self.path && node["name"] == *self.name;
        lines(request).any(|line| line["@graph"].as_array().into_iter().flatten().any(is_own))
    }
}

pub struct Remotes {
    fedora: Remote,
    gateway: Remote,
    search: Remote,
}

impl Remotes {
    pub fn new(sim: &Sim, fixture: &Fixture, workload: &Workload) -> Self {
        Self {
            fedora: repository(sim, fixture, workload, FailsAt::Fedora),
            gateway: repository(sim, fixture, workload, FailsAt::Gateway),
            search: search(sim, fixture, workload),
        }
    }

    /// Whether Fedora itself twice failed requests about the resource.
    pub fn fedora_refused(&self, path: &str) -> bool {
        self.fedora
            .refused_twice(|request| resource_of(request) == Some(path))
    }

    /// Whether any of the three did, among the requests that `counts` picks. For the search server, a request is
    /// about the resource if it names only one document, which the resource's node can be in.
    pub fn refused(&self, path: &str, counts: impl Fn(&Seen) -> bool) -> bool {
        let reads_it = |request: &Seen| counts(request) && resource_of(request) == Some(path);
        let can_hold_it = |id: &str| id == BOX || format!("{path}/").starts_with(&format!("{id}/"));
        let writes_it = |request: &Seen| {
            counts(request) && matches!(&ids(request)[..], [id] if can_hold_it(id))
        };
        self.fedora.refused_twice(reads_it)
            || self.gateway.refused_twice(reads_it)
            || self.search.refused_twice(writes_it)
    }
}

/// `headers` tells Fedora from the gateway.
fn repository(sim: &Sim, fixture: &Fixture, workload: &Workload, headers: FailsAt) -> Remote {
    let injector = sim.injector.clone();
    let fedora = fixture.fedora.clone();
    let workload = workload.clone();
    let wire = match headers {
        FailsAt::Fedora => fedora.wire(),
        _ => fedora.gateway_wire(),
    };
    sim.disturb_addresses(REPOSITORY, wire, SLOWEST, move |request| {
        let is_transform = request.path.contains("/svc:");
        if is_transform && injector.strikes(ExpiredToken) {
            fedora.expire_tokens();
            return Some(Fault::status(401));
        }
        let is_midway = is_transform || request.path.contains("/fcr:acl");
        if is_midway && workload.may_interrupt() && injector.strikes(EditDuringPaging) {
            workload.interrupt(&request.path);
        }
        let asked = match headers {
            FailsAt::Gateway if request.method == "GET" => FailsAt::Transform,
            other => other,
        };
        let ledger = workload.ledger();
        let mut bad = ledger.bad_versions.iter();
        let bad =
            bad.find(|bad| bad.fails_at == asked && bad.fails_read(ledger.resources(), request))?;
        Some(REPOSITORY.failure_for(request, bad.fault.clone()))
    })
}

fn search(sim: &Sim, fixture: &Fixture, workload: &Workload) -> Remote {
    let injector = sim.injector.clone();
    let workload = workload.clone();
    let size_limit = injector.size_limit(LARGEST_LIMIT, SLOWEST);
    let limited = ["/_bulk", "/_bulk", "/_mget", "/_search"][injector.rng().usize(..4)];
    sim.disturb_addresses(SEARCH, fixture.search.clone(), SLOWEST, move |request| {
        if let Some((most, fault)) = &size_limit
            && request.path.ends_with(limited)
            && ids(request).len() > *most
        {
            return Some(fault.clone());
        }
        if !request.path.ends_with("/_bulk") {
            return None;
        }
        if workload.may_interrupt() && injector.strikes(EditDuringPaging) {
            workload.interrupt(&request.path);
        }
        let ledger = workload.ledger();
        let mut bad = ledger.bad_versions.iter();
        let bad = bad.find(|bad| bad.fails_at == FailsAt::Index && bad.fails_write(request))?;
        Some(bad.fault.clone())
    })
}

/// The resource that a request to the repository is about.
fn resource_of(request: &Seen) -> Option<&str> {
    let path = request.path.strip_prefix(ROOT_PATH)?;
    let end = path.find("/svc:").or(path.find("/fcr:"));
    Some(&path[..end.unwrap_or(path.len())])
}

fn lines(request: &Seen) -> impl Iterator<Item = Value> {
    serde_json::Deserializer::from_slice(&request.body)
        .into_iter()
        .map_while(Result::ok)
}

/// The documents that a request to the search server reads or writes, or the nodes that it searches for.
fn ids(request: &Seen) -> Vec<String> {
    let mut ids = Vec::new();
    for line in lines(request) {
        let listed = [&line["ids"], &line["query"]["terms"]["@graph.@id"]];
        let listed = listed.into_iter().filter_map(Value::as_array).flatten();
        let written = ["create", "index", "delete"].map(|action| &line[action]["_id"]);
        let named = listed.chain(written).filter(|id| id.is_string());
        ids.extend(named.map(|id| text(id).to_owned()));
    }
    ids
}
