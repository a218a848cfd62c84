//! A Fedora 6 repository, and fin's gateway in front of it with two transform services.
//!
//! Its ledger is the repository itself. Each change also leaves the events that Fedora would send.

mod routes;
mod transforms;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

use axum::{Extension, Router};
use serde_json::{Value, json};

use crate::tokens::Tokens;
use crate::{Clock, Seen, Wire, lock};
pub use transforms::{ITEM_TRANSFORM, PAGE_TRANSFORM};

/// The path of the REST root, on Fedora and on the gateway.
pub const ROOT_PATH: &str = "/fcrepo/rest";
/// The path of the gateway's token endpoint.
pub const TOKEN_PATH: &str = "/auth/protocol/openid-connect/token";
/// What Fedora calls itself in ids, which is not where it is reached.
pub const OWN_ROOT: &str = "https://repository.example/fcrepo/rest";
/// The account, for both doors.
pub const USERNAME: &str = "fedoraAdmin";
/// Its password, which is also the client's secret.
pub const PASSWORD: &str = "fedora-password-for-tests";
/// The OAuth client.
pub const CLIENT_ID: &str = "dbsync";

const DESCRIPTION: &str = "/fcr:metadata";
const ACL: &str = "/fcr:acl";
const REPOSITORY: &str = "http://fedora.info/definitions/v4/repository#";

/// A container or a binary.
#[derive(Clone, Debug, Default)]
pub struct Resource {
    /// Its `schema:name`.
    pub name: String,
    /// Whether it is a binary, with a description.
    pub binary: bool,
    /// Whether its ACL also decides the roles of what it contains.
    pub archival_group: bool,
    /// Its own types.
    pub types: Vec<String>,
    /// Its completed workflows.
    pub workflows: Vec<String>,
    /// Fragments, each of which the item transform makes a node of.
    pub parts: Vec<String>,
    /// The document that the item transform puts it in, if not the usual one.
    pub document: Option<String>,
    /// Links, as a schema.org name and a URL.
    pub links: Vec<(String, String)>,
    /// What every transform answers for it, in place of its own result.
    pub answer: Option<Value>,
    /// Every transform throws for it.
    pub broken: bool,
    /// The `position` that the item transform gives its node.
    pub position: Option<Value>,
    /// The readers in its ACL, if it has one.
    pub readers: Option<Vec<String>>,
    /// The gateway answers 403 for it, and not for what it contains.
    pub forbidden: bool,
}

impl Resource {
    /// A container.
    pub fn named(name: impl ToString) -> Self {
        Self {
            name: name.to_string(),
            ..Self::default()
        }
    }

    /// What a transform makes of it at `path`, if there is such a transform.
    pub fn transformed(&self, transform: &str, path: &str) -> Option<Value> {
        transforms::apply(transform, path, self)
    }

    /// The types of the resource, or of its description or its ACL.
    fn types_at(&self, suffix: &str) -> Vec<String> {
        let ldp = |name| format!("http://www.w3.org/ns/ldp#{name}");
        let own = |name| format!("{REPOSITORY}{name}");
        let mut types = match suffix {
            ACL => {
                return vec![
                    ldp("RDFSource"),
                    "http://fedora.info/definitions/v4/webac#Acl".into(),
                ];
            }
            DESCRIPTION => vec![ldp("RDFSource"), own("NonRdfSourceDescription")],
            _ if self.binary => vec![ldp("NonRDFSource"), own("Binary")],
            _ => vec![ldp("BasicContainer"), own("Container")],
        };
        types.extend(self.archival_group.then(|| own("ArchivalGroup")));
        types.extend(self.types.iter().cloned());
        types
    }
}

#[derive(Default)]
struct State {
    resources: BTreeMap<String, Resource>,
    tombstones: BTreeSet<String>,
    events: Vec<Value>,
    sent: u64,
    tokens: Tokens,
}

/// A repository with its gateway.
#[derive(Clone)]
pub struct Fedora {
    clock: Clock,
    wire: Wire,
    gateway_wire: Wire,
    state: Arc<Mutex<State>>,
}

impl Fedora {
    /// An empty repository.
    pub fn new(clock: Clock) -> Self {
        Self {
            wire: Wire::new(clock.clone()),
            gateway_wire: Wire::new(clock.clone()),
            clock,
            state: Arc::default(),
        }
    }

    /// Fedora itself, which takes Basic credentials.
    pub fn router(&self) -> Router {
        let fedora = self.clone();
        self.wire.wrap(
            Router::new().fallback(async move |seen: Extension<Seen>| fedora.state().direct(&seen)),
        )
    }

    /// The gateway, which takes a bearer from its token endpoint.
    pub fn gateway_router(&self) -> Router {
        let fedora = self.clone();
        let answer = async move |seen: Extension<Seen>| fedora.state().gateway(&seen);
        self.gateway_wire.wrap(Router::new().fallback(answer))
    }

    /// Fedora's request log, latency and faults.
    pub fn wire(&self) -> Wire {
        self.wire.clone()
    }

    /// The gateway's.
    pub fn gateway_wire(&self) -> Wire {
        self.gateway_wire.clone()
    }

    /// Creates or replaces a resource. For a binary, only its own path gets an event.
    pub fn put(&self, path: &str, resource: Resource) {
        let mut state = self.state();
        let types = resource.types_at("");
        state.tombstones.remove(path);
        let kind = if state.resources.insert(path.into(), resource).is_some() {
            "Update"
        } else {
            "Create"
        };
        self.emit(&mut state, kind, path, types);
    }

    /// Edits a resource, or a binary's description. False if there is none.
    pub fn edit(&self, path: &str, change: impl FnOnce(&mut Resource)) -> bool {
        let mut state = self.state();
        let Some(resource) = state.resources.get_mut(path) else {
            return false;
        };
        change(resource);
        let resource = resource.clone();
        for suffix in resource
            .binary
            .then_some(DESCRIPTION)
            .into_iter()
            .chain([""])
        {
            self.emit(
                &mut state,
                "Update",
                &format!("{path}{suffix}"),
                resource.types_at(suffix),
            );
        }
        true
    }

    /// Writes a resource's ACL or, with no readers given, deletes it. Only the ACL gets an event.
    pub fn set_acl(&self, path: &str, readers: Option<&[&str]>, forbidden: bool) {
        let mut state = self.state();
        let Some(resource) = state.resources.get_mut(path) else {
            return;
        };
        resource.readers =
            readers.map(|readers| readers.iter().map(|reader| (*reader).into()).collect());
        resource.forbidden = forbidden;
        let (kind, types) = if readers.is_some() {
            ("Update", resource.types_at(ACL))
        } else {
            ("Delete", Vec::new())
        };
        self.emit(&mut state, kind, &format!("{path}{ACL}"), types);
    }

    /// Deletes a resource and all in it, leaving tombstones. Each descendant, description and ACL gets an event.
    pub fn delete(&self, path: &str) {
        let mut state = self.state();
        let inside = format!("{path}/");
        let doomed: Vec<_> = state
            .resources
            .extract_if(.., |other, _| other == path || other.starts_with(&inside))
            .collect();
        for (path, resource) in doomed {
            for suffix in [
                Some(""),
                resource.binary.then_some(DESCRIPTION),
                resource.readers.map(|_| ACL),
            ]
            .into_iter()
            .flatten()
            {
                self.emit(&mut state, "Delete", &format!("{path}{suffix}"), Vec::new());
            }
            state.tombstones.insert(path);
        }
    }

    /// Removes a tombstone, so that the path answers 404 and no longer 410.
    pub fn purge(&self, path: &str) {
        let mut state = self.state();
        let inside = format!("{path}/");
        state
            .tombstones
            .retain(|other| other != path && !other.starts_with(&inside));
        self.emit(&mut state, "Purge", path, Vec::new());
    }

    /// The bodies of the events since this was last asked.
    pub fn take_events(&self) -> Vec<Value> {
        std::mem::take(&mut self.state().events)
    }

    /// Everything in the repository, by path.
    pub fn resources(&self) -> BTreeMap<String, Resource> {
        self.state().resources.clone()
    }

    /// What a transform makes of a resource, if both exist.
    pub fn transformed(&self, transform: &str, path: &str) -> Option<Value> {
        self.state()
            .resources
            .get(path)?
            .transformed(transform, path)
    }

    /// Ends every token that the gateway has given out.
    pub fn expire_tokens(&self) {
        self.state().tokens.expire_all();
    }

    fn emit(&self, state: &mut State, kind: &str, path: &str, mut types: Vec<String>) {
        state.sent += 1;
        types.push("http://www.w3.org/ns/prov#Entity".into());
        state.events.push(json!({
            "id": format!("urn:uuid:00000000-0000-4000-8000-{:012}", state.sent),
            "type": [kind],
            "published": self.clock.now().to_string(),
            "object": {"type": types, "id": format!("{OWN_ROOT}{path}"), "isPartOf": OWN_ROOT},
            "@context": ["https://www.w3.org/ns/activitystreams#"],
        }));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}
