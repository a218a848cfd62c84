//! The workload: curators at work in Fedora, and a ledger of every state that they left it in.

use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_harness::fixtures::dbsync::Fixture;
use shelfstream_harness::repository::{COLLECTION, OCR, Resources};
use shelfstream_standins::Clock;
use shelfstream_standins::fedora::{Fedora, Resource};
use tokio::sync::mpsc::UnboundedSender;

use super::remotes::{BadVersion, FailsAt};
use crate::injector::FaultInjector;
use crate::lock;

/// Archival groups, each with its pages. They are few, so that changes meet, and one name starts with another.
const GROUPS: [(&str, usize); 3] = [("/item/a", 3), ("/item/ab", 1), ("/collection/c", 1)];
/// A document that nodes move to, and that no resource is named for.
pub const BOX: &str = "/item/box";
/// What an earlier indexer left behind.
pub const ORPHAN: &str = "/item/orphan";
/// Each change causes requests, which would cause more changes without end.
const MAX_INTERRUPTIONS: usize = 6;

#[derive(Clone)]
pub struct Workload {
    injector: FaultInjector,
    fedora: Fedora,
    clock: Clock,
    outbox: UnboundedSender<Value>,
    ledger: Arc<Mutex<Ledger>>,
}

pub struct Ledger {
    rng: Rng,
    interruptions: usize,
    /// Oldest first. A resource has a new name after each change to what is indexed of it.
    pub states: Vec<(Timestamp, Resources)>,
    pub bad_versions: Vec<BadVersion>,
}

impl Ledger {
    /// The repository as it is now.
    pub fn resources(&self) -> &Resources {
        &self.states.last().expect("there is a first state").1
    }

    /// Every state that a resource was in, with the time at which it began.
    pub fn history<'a>(&'a self, path: &'a str) -> impl Iterator<Item = (Timestamp, &'a Resource)> {
        let states = self.states.iter();
        states.filter_map(move |(since, resources)| Some((*since, resources.get(path)?)))
    }

    /// A document's roles cannot be had without its resource's headers, and access is never excused. So those fail
    /// only for a page that no document is or was named for.
    fn ways_to_fail(&self, path: &str, resource: &Resource) -> &'static [FailsAt] {
        use FailsAt::{Fedora, Gateway, Index, Transform};
        let mut states = self
            .history(path)
            .map(|(_, earlier)| earlier)
            .chain([resource]);
        if states.all(|state| state.workflows.is_empty() && !state.archival_group) {
            &[Fedora, Gateway, Transform, Index]
        } else {
            &[Transform, Index]
        }
    }
}

pub fn is_malformed(resource: &Resource) -> bool {
    resource.broken || resource.answer.is_some() || resource.position.is_some()
}

pub fn mend(resource: &mut Resource) {
    resource.broken = false;
    resource.answer = None;
    resource.position = None;
}

/// Creates the item index, with a document for a resource that Fedora does not have.
pub async fn leave_orphan(fixture: &Fixture) {
    let mappings = json!({"properties": {"@graph.@id": {"type": "keyword"}, "@graph.position": {"type": "integer"}}});
    fixture
        .ask(
            "PUT",
            "item-1",
            json!({"mappings": mappings, "aliases": {"item-read": {}, "item-write": {}}}),
        )
        .await;
    fixture.plant(ORPHAN, &[ORPHAN]).await;
    fixture.refresh().await;
}

impl Workload {
    pub fn new(
        injector: &FaultInjector,
        fixture: &Fixture,
        outbox: UnboundedSender<Value>,
    ) -> Self {
        let fedora = fixture.fedora.clone();
        let clock = fixture.world.clock.clone();
        let states = vec![(Timestamp::MIN, Resources::new())];
        let ledger = Ledger {
            rng: injector.rng(),
            interruptions: 0,
            states,
            bad_versions: Vec::new(),
        };
        Self {
            injector: injector.clone(),
            fedora,
            clock,
            outbox,
            ledger: Arc::new(Mutex::new(ledger)),
        }
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        lock(&self.ledger)
    }

    /// The resources that Fedora cannot serve in their present versions.
    pub fn unreadable(&self) -> Vec<String> {
        let ledger = self.ledger();
        let bad = ledger.bad_versions.iter();
        let current =
            bad.filter(|bad| bad.fails_at == FailsAt::Fedora && bad.is_current(ledger.resources()));
        current.map(|bad| bad.path.clone()).collect()
    }

    fn has_broken(&self) -> bool {
        self.fedora
            .resources()
            .values()
            .any(|resource| resource.broken)
    }

    /// Fills the repository, with events or from before there were any.
    pub fn populate(&self, without_events: bool) {
        let ledger = &mut *self.ledger();
        GROUPS
            .into_iter()
            .for_each(|group| self.create(ledger, group));
        self.commit(ledger, !without_events);
    }

    pub fn work(&self) {
        let changes = self.ledger().rng.choice([1, 1, 2, 4]).unwrap_or_default();
        (0..changes).for_each(|_| self.change("", true));
    }

    /// Changes whose events Fedora fails to send.
    pub fn work_without_events(&self) {
        (0..3).for_each(|_| self.change("", false));
    }

    pub fn may_interrupt(&self) -> bool {
        self.ledger().interruptions < MAX_INTERRUPTIONS
    }

    /// Changes something, in the group that `request` is for if it is for one.
    pub fn interrupt(&self, request: &str) {
        self.ledger().interruptions += 1;
        self.change(request, true);
    }

    fn change(&self, near: &str, mut with_events: bool) {
        let ledger = &mut *self.ledger();
        let fedora = &self.fedora;
        let any = GROUPS[ledger.rng.usize(..4) % GROUPS.len()];
        let (group, pages) = GROUPS
            .into_iter()
            .find(|(group, _)| near.contains(&format!("{group}/")))
            .unwrap_or(any);
        let number = ledger.rng.usize(..pages);
        let name = format!("version {}", ledger.states.len());
        let page = format!("{group}/{number}");
        let resources = fedora.resources();
        let either = if ledger.rng.u8(..3) == 0 {
            group
        } else {
            &page
        };
        let flip = ledger.rng.bool();
        let edit = |path: &str, change: &dyn Fn(&mut Resource)| {
            fedora.edit(path, |resource| {
                change(resource);
                resource.name = name.clone();
            });
        };
        match ledger.rng.u8(..24) {
            _ if !resources.contains_key(group) => {
                fedora.purge(group);
                self.create(ledger, (group, pages));
            }
            _ if !resources.contains_key(&page) && flip => self.create_page(ledger, group, number),
            0..=3 => {
                fedora.delete(either);
                flip.then(|| fedora.purge(either));
            }
            4 | 5 => fedora.set_acl(
                group,
                Some(if flip {
                    &["protected"]
                } else {
                    &["staff", "discover"]
                }),
                false,
            ),
            6..=9 if resources[group].forbidden => fedora.set_acl(group, None, false),
            6..=8 => fedora.set_acl(group, Some(&["admin"]), true),
            9 => fedora.set_acl(group, None, false),
            10..=12 => edit(either, &|resource| {
                resource.document = resource.document.is_none().then(|| BOX.into())
            }),
            13 => edit(&page, &|page| {
                page.parts = Vec::from_iter(page.parts.is_empty().then(|| "part".into()))
            }),
            14 | 15 => edit(&page, &|page| {
                page.workflows = Vec::from_iter(page.workflows.is_empty().then(|| OCR.into()))
            }),
            16 if !group.starts_with("/item/") => {
                edit(group, &|group| {
                    group.types = Vec::from_iter(group.types.is_empty().then(|| COLLECTION.into()))
                });
            }
            16..=18 => match ledger.rng.u8(..4) {
                0 => edit(either, &|resource| {
                    resource.answer = Some(json!({"@graph": [1]}))
                }),
                1 => edit(either, &|resource| resource.position = Some("first".into())),
                _ => edit(either, &|resource| resource.broken = true),
            },
            // The transform is mended, of which Fedora knows nothing.
            19 | 20 if self.has_broken() => {
                for path in resources.keys() {
                    fedora.edit(path, |resource| resource.broken = false);
                }
                with_events = false;
            }
            _ => edit(either, &mend),
        }
        self.commit(ledger, with_events);
    }

    fn create(&self, ledger: &mut Ledger, (group, pages): (&str, usize)) {
        let types = Vec::from_iter((!group.starts_with("/item/")).then(|| COLLECTION.into()));
        let named = Resource::named(format!("version {}", ledger.states.len()));
        self.fedora.put(
            group,
            Resource {
                archival_group: true,
                types,
                ..named
            },
        );
        (0..pages).for_each(|number| self.create_page(ledger, group, number));
    }

    /// The second page of a group is a binary, and its description is then written.
    fn create_page(&self, ledger: &mut Ledger, group: &str, number: usize) {
        let path = format!("{group}/{number}");
        let binary = number == 1;
        let workflows = Vec::from_iter(
            (!group.starts_with("/item/") || ledger.rng.u8(..3) == 0).then(|| OCR.into()),
        );
        self.fedora.put(
            &path,
            Resource {
                binary,
                workflows,
                ..Resource::named(format!("version {}", ledger.states.len()))
            },
        );
        if binary {
            self.fedora.edit(&path, |_| {});
        }
    }

    fn commit(&self, ledger: &mut Ledger, with_events: bool) {
        for event in self.fedora.take_events() {
            let kind = &event["type"][0];
            let id = &event["object"]["id"];
            let number = ledger.states.len();
            self.injector.note(format_args!(
                "Fedora's state {number} has the {kind} of {id}, sent: {with_events}"
            ));
            if with_events {
                let _ = self.outbox.send(event);
            }
        }
        let resources = self.fedora.resources();
        for (path, resource) in &resources {
            let earlier = ledger.resources().get(path);
            if earlier.is_none_or(|earlier| earlier.name != resource.name) {
                self.maybe_go_bad(ledger, path, resource);
            }
        }
        ledger.states.push((self.clock.now(), resources));
    }

    fn maybe_go_bad(&self, ledger: &mut Ledger, path: &str, resource: &Resource) {
        let Some(fault) = self.injector.bad_record() else {
            return;
        };
        let ways = ledger.ways_to_fail(path, resource);
        let fails_at = ways[ledger.rng.usize(..ways.len())];
        self.injector
            .note(format_args!("{path} fails at {fails_at:?} with {fault:?}"));
        ledger.bad_versions.push(BadVersion {
            path: path.into(),
            name: resource.name.clone(),
            fails_at,
            fault,
        });
    }
}
