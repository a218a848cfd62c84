//! The workload: curators at work in Fedora, and a ledger of every state that they left it in.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_harness::fixtures::dbsync::Fixture;
use shelfstream_harness::repository::{COLLECTION, OCR, Resources};
use shelfstream_standins::Clock;
use shelfstream_standins::fedora::{Fedora, Resource};
use tokio::sync::mpsc::UnboundedSender;

use crate::injector::FaultInjector;
use crate::lock;

/// Archival groups, each with its pages. They are few, so that changes meet, and one name starts with another.
const GROUPS: [(&str, usize); 3] = [("/item/a", 3), ("/item/ab", 1), ("/collection/c", 1)];
/// A document that nodes move to, and that no resource is named for.
pub const BOX: &str = "/item/box";
/// What an earlier indexer left behind.
pub const ORPHAN: &str = "/item/orphan";
/// Each change causes requests, which would cause more changes without end.
const MAX_MEDDLES: usize = 6;

#[derive(Clone)]
pub struct Curators {
    injector: FaultInjector,
    fedora: Fedora,
    clock: Clock,
    outbox: UnboundedSender<Value>,
    ledger: Arc<Mutex<Ledger>>,
}

pub struct Ledger {
    rng: Rng,
    meddles: usize,
    /// Oldest first. A resource has a new name after each change to what is indexed of it.
    pub states: Vec<(Timestamp, Resources)>,
    /// Resources that the worker has had reason to park.
    pub spoilt: BTreeSet<String>,
}

pub fn is_spoilt(resource: &Resource) -> bool {
    resource.broken || resource.answer.is_some() || resource.position.is_some()
}

pub fn mend(resource: &mut Resource) {
    (resource.broken, resource.answer, resource.position) = (false, None, None);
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

impl Curators {
    pub fn new(
        injector: &FaultInjector,
        fixture: &Fixture,
        outbox: UnboundedSender<Value>,
    ) -> Self {
        let (fedora, clock) = (fixture.fedora.clone(), fixture.world.clock.clone());
        let states = vec![(Timestamp::MIN, Resources::new())];
        let ledger = Ledger {
            rng: injector.rng(),
            meddles: 0,
            states,
            spoilt: BTreeSet::new(),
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

    pub fn has_broken(&self) -> bool {
        self.fedora
            .resources()
            .values()
            .any(|resource| resource.broken)
    }

    /// Fills the repository, with events or from before there were any.
    pub fn found(&self, unheard: bool) {
        let ledger = &mut *self.ledger();
        GROUPS
            .into_iter()
            .for_each(|group| self.create(ledger, group));
        self.commit(ledger, !unheard);
    }

    pub fn work(&self) {
        let changes = self.ledger().rng.choice([1, 1, 2, 4]).unwrap_or_default();
        (0..changes).for_each(|_| self.change("", true));
    }

    /// Changes whose events Fedora fails to send.
    pub fn work_unheard(&self) {
        (0..3).for_each(|_| self.change("", false));
    }

    pub fn may_meddle(&self) -> bool {
        self.ledger().meddles < MAX_MEDDLES
    }

    /// Changes something, in the group that `request` is for if it is for one.
    pub fn meddle(&self, request: &str) {
        self.ledger().meddles += 1;
        self.change(request, true);
    }

    fn change(&self, near: &str, mut heard: bool) {
        let (ledger, fedora) = (&mut *self.ledger(), &self.fedora);
        let any = GROUPS[ledger.rng.usize(..4) % GROUPS.len()];
        let (group, pages) = GROUPS
            .into_iter()
            .find(|(group, _)| near.contains(&format!("{group}/")))
            .unwrap_or(any);
        let (number, name) = (
            ledger.rng.usize(..pages),
            format!("version {}", ledger.states.len()),
        );
        let (page, resources) = (format!("{group}/{number}"), fedora.resources());
        let (either, flip) = (
            if ledger.rng.u8(..3) == 0 {
                group
            } else {
                &page
            },
            ledger.rng.bool(),
        );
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
            16..=18 => {
                ledger.spoilt.insert(either.into());
                match ledger.rng.u8(..4) {
                    0 => edit(either, &|resource| {
                        resource.answer = Some(json!({"@graph": [1]}))
                    }),
                    1 => edit(either, &|resource| resource.position = Some("first".into())),
                    _ => edit(either, &|resource| resource.broken = true),
                }
            }
            // The transform is mended, of which Fedora knows nothing.
            19 | 20 if self.has_broken() => {
                for path in resources.keys() {
                    fedora.edit(path, |resource| resource.broken = false);
                }
                heard = false;
            }
            _ => edit(either, &mend),
        }
        self.commit(ledger, heard);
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
        let (path, binary) = (format!("{group}/{number}"), number == 1);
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

    fn commit(&self, ledger: &mut Ledger, heard: bool) {
        for event in self.fedora.take_events() {
            let (kind, id, number) = (
                &event["type"][0],
                &event["object"]["id"],
                ledger.states.len(),
            );
            self.injector.note(format_args!(
                "Fedora's state {number} has the {kind} of {id}, heard: {heard}"
            ));
            if heard {
                let _ = self.outbox.send(event);
            }
        }
        ledger
            .states
            .push((self.clock.now(), self.fedora.resources()));
    }
}
