//! One GOKb, one FOLIO gateway, and the functions between them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use shelfstream_delivery::operations::{Installation, Operations};
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Edges, Settings};
use shelfstream_pushkb::cache::Cache;
use shelfstream_pushkb::config::{self, Effect, Registry, bootstrap};
use shelfstream_pushkb::push::journal::{self, Session};
use shelfstream_pushkb::{ingest, operations, push};
use shelfstream_standins::Seen;
use shelfstream_standins::folio::{Folio, Login};
use shelfstream_standins::gokb::{Gokb, Kind, package, package_uuid, tipp, tipp_uuid};
use uuid::Uuid;

use crate::judge::gokb_in_folio;
use crate::world::{Answer, Lambda, World};

pub const NORTH: &str = "north";
pub const SOUTH: &str = "south";
pub const PASSWORD: &str = "correct-horse";
pub const MINUTE: Duration = Duration::from_secs(60);
/// Pages and chunks of ten keep the scenarios small.
const SETTINGS: [(&str, &str); 4] = [
    ("ACCESSIBLE_URL", "http://pushkb/"),
    ("TENANT_SECRET_PREFIX", "tenant/"),
    ("PAGE_SIZE", "10"),
    ("CHUNK_SIZE", "10"),
];

pub struct Rig {
    pub world: World,
    pub gokb: Gokb,
    pub folio: Folio,
    pub ingest: Lambda,
    pub push: Lambda,
    pub api: Lambda,
    pub settings: Settings,
    /// A day before the world began.
    pub long_ago: Timestamp,
}

/// A bootstrap file with both tasks for each tenant.
pub fn yaml(tenants: &[(&str, Login)]) -> String {
    let each = |line: &dyn Fn(&str, Login) -> String| -> String {
        tenants
            .iter()
            .map(|(name, login)| line(name, *login))
            .collect()
    };
    let tenants = each(&|name, login| {
        let login = match login {
            Login::None => "NONE".to_owned(),
            _ => format!("OKAPI, user: pusher, password: {PASSWORD}"),
        };
        format!(
            "    - {{name: {name}, tenant: {name}, baseurl: 'http://folio', authtype: {login}}}\n"
        )
    });
    let destinations = each(&|name, _| {
        format!(
            "    - {{name: {name}_PKG, foliotenant: {name}, destinationtype: PACKAGE}}
    - {{name: {name}_PCI, foliotenant: {name}, destinationtype: PCI}}\n"
        )
    });
    let tasks = each(&|name, _| {
        format!(
            "    - {{source: KB_PKG, destination: {name}_PKG}}\n    - {{source: KB_TIPP, destination: {name}_PCI}}\n"
        )
    });
    format!(
        "sources:
  gokbs:
    - {{name: KB, url: 'http://gokb'}}
  gokbsources:
    - {{name: KB_PKG, gokb: KB, type: PACKAGE}}
    - {{name: KB_TIPP, gokb: KB, type: TIPP}}
destinations:
  foliotenants:
{tenants}  foliodestinations:
{destinations}pushables:
  pushtasks:
{tasks}"
    )
}

/// A title with only what FOLIO requires, which is quick to handle by the thousand.
pub fn slim_title(n: u64, package: u64, updated: Timestamp) -> Value {
    json!({
        "uuid": tipp_uuid(n), "name": format!("Title {n}"), "url": "https://example.org/t", "publicationType": "Serial",
        "hostPlatformUrl": "https://example.org", "tippPackageUuid": package_uuid(package), "tippPackageName": "P",
        "lastUpdatedDisplay": format!("{updated:.0}"),
    })
}

pub fn titles(numbers: impl IntoIterator<Item = u64>) -> Vec<String> {
    numbers.into_iter().map(tipp_uuid).collect()
}

pub fn is_push(request: &Seen) -> bool {
    request.path.starts_with("/erm/pushKB/")
}

impl Rig {
    /// With the tenant [`NORTH`] on Okapi.
    pub async fn new() -> Self {
        Self::with(&[(NORTH, Login::Okapi)], &[]).await
    }

    pub async fn tuned(settings: &[(&str, &str)]) -> Self {
        Self::with(&[(NORTH, Login::Okapi)], settings).await
    }

    pub async fn with(tenants: &[(&str, Login)], settings: &[(&str, &str)]) -> Self {
        Self::with_gokb_ahead(SignedDuration::ZERO, tenants, settings).await
    }

    pub async fn with_gokb_ahead(
        skew: SignedDuration,
        tenants: &[(&str, Login)],
        settings: &[(&str, &str)],
    ) -> Self {
        let world = World::new(1);
        let (gokb, folio) = (
            Gokb::new(world.clock.skewed(skew)),
            Folio::new(world.clock.clone()),
        );
        world.aws.network.plug("gokb", gokb.router());
        world.aws.network.plug("folio", folio.router());
        for (name, login) in tenants {
            folio.add_tenant(name, *login, "pusher", PASSWORD);
            folio.sync_new_packages(name, true);
        }
        let settings = [&SETTINGS, settings].concat();
        let rig = Self {
            ingest: world.function("pushkb-ingest", &settings),
            push: world.function("pushkb-push", &settings),
            api: world.function("pushkb-api", &settings),
            settings: World::settings("pushkb", &settings),
            long_ago: world.clock.now() - MINUTE * 24 * 60,
            world,
            gokb,
            folio,
        };
        rig.take_call_backs(&rig.api);
        if !tenants.is_empty() {
            rig.apply(&yaml(tenants)).await;
        }
        rig
    }

    /// Makes FOLIO call back to `api`.
    pub fn take_call_backs(&self, api: &Lambda) {
        let api = api.clone();
        self.folio.on_call_back(move |url, body| {
            let api = api.clone();
            async move {
                let (path, body) = (url.strip_prefix("http://pushkb").unwrap(), body.to_string());
                api.request("POST", path, &[], body.as_bytes()).await.status
            }
        });
    }

    pub fn registry(&self) -> Registry {
        Registry::new(&self.settings, &self.world.aws).unwrap()
    }

    pub fn operations(&self) -> Box<dyn Operations> {
        let functions =
            ["pushkb-ingest", "pushkb-push"].map(|name| (name.to_owned(), self.settings.clone()));
        operations::start(&Installation(functions.into()), &self.world.aws).unwrap()
    }

    pub fn table(&self) -> Arc<dyn Table> {
        self.world.aws.table("pushkb")
    }

    pub async fn apply(&self, yaml: &str) -> Vec<Effect> {
        self.registry()
            .apply(&bootstrap::parse(yaml, &|_| None).unwrap().objects)
            .await
            .unwrap()
    }

    /// The body of a request with the bearer, which must get `status`.
    pub async fn expect(&self, status: u16, method: &str, target: &str, body: Value) -> Value {
        let answer = self.api.call(method, target, &body).await;
        assert_eq!(answer.status, status, "{method} {target}: {}", answer.body);
        answer.body
    }

    pub async fn get(&self, target: &str) -> Value {
        self.expect(200, "GET", target, Value::Null).await
    }

    /// A PUT to one of the controls of [`NORTH`]'s task for titles.
    pub async fn control(&self, name: &str, body: Value) -> Value {
        let task = self.task(NORTH, config::Kind::Titles).await;
        self.expect(200, "PUT", &format!("/pushtasks/{task}/{name}"), body)
            .await
    }

    /// The call-back for that task, as FOLIO makes it.
    pub async fn ask_for(&self, package: &str) -> Answer {
        let body = json!({"pushTaskId": self.task(NORTH, config::Kind::Titles).await, "filterContext": package});
        self.api
            .request(
                "POST",
                "/public/temporarypushtask",
                &[],
                body.to_string().as_bytes(),
            )
            .await
    }

    /// Pushes, and runs `meanwhile` while FOLIO has the first chunk in hand.
    pub async fn during_the_first_chunk(&self, meanwhile: impl Future<Output = ()>) {
        self.folio.set_record_time(NORTH, Duration::from_secs(1));
        let meanwhile = async {
            tokio::time::sleep(Duration::from_millis(500)).await;
            assert_eq!(self.folio.wire().in_flight(), 1);
            meanwhile.await;
        };
        tokio::join!(self.push.tick(), meanwhile).0.unwrap();
    }

    pub fn at(&self, second: u64) -> Timestamp {
        self.long_ago + Duration::from_secs(second)
    }

    /// Titles of package 0, each a second after the one before.
    pub fn add_titles(&self, numbers: Range<u64>) {
        numbers.for_each(|n| self.gokb.put(Kind::Tipp, slim_title(n, 0, self.at(n))));
    }

    /// The same, with all the fields of real ones.
    pub fn add_full_titles(&self, numbers: Range<u64>, package: u64) {
        numbers.for_each(|n| self.gokb.put(Kind::Tipp, tipp(n, package, self.at(n))));
    }

    pub fn add_packages(&self, numbers: Range<u64>) {
        numbers.for_each(|n| self.gokb.put(Kind::Package, package(n, self.at(n))));
    }

    pub fn touch(&self, title: u64) {
        assert!(self.gokb.touch(Kind::Tipp, &tipp_uuid(title)));
    }

    /// An ingest and a push, both of which must succeed.
    pub async fn sync(&self) {
        self.ingest.tick().await.unwrap();
        self.push.tick().await.unwrap();
    }

    /// Push ticks a minute apart, whatever comes of them.
    pub async fn keep_pushing(&self, minutes: usize) {
        for _ in 0..minutes {
            self.push.tick().await.ok();
            tokio::time::sleep(MINUTE).await;
        }
    }

    /// A push that sends `chunks` chunks and then finds FOLIO down.
    pub async fn push_only(&self, chunks: usize) {
        let mut seen = 0;
        self.folio.wire().intercept(move |request| {
            seen += usize::from(is_push(request));
            (seen > chunks).then(|| shelfstream_standins::Fault::status(503))
        });
        self.push.tick().await.unwrap_err();
        self.folio.wire().heal();
    }

    pub async fn source(&self, kind: config::Kind) -> Uuid {
        let config = self.registry().load().await.unwrap();
        config
            .sources
            .values()
            .find(|source| source.kind == kind)
            .unwrap()
            .id()
    }

    pub async fn task(&self, tenant: &str, kind: config::Kind) -> Uuid {
        let config = self.registry().load().await.unwrap();
        let name = format!("{tenant}_{}", ["PKG", "PCI"][kind as usize]);
        config
            .tasks
            .values()
            .find(|task| config.destinations[&task.destination].name == name)
            .unwrap()
            .id()
    }

    /// The cursor of the source of titles.
    pub async fn ingested(&self) -> ingest::Progress {
        ingest::cursor(self.table(), self.source(config::Kind::Titles).await)
            .read()
            .await
            .unwrap()
            .state
    }

    /// The pointers of [`NORTH`]'s task for titles.
    pub async fn pointers(&self) -> push::Pointers {
        let task = self.task(NORTH, config::Kind::Titles).await;
        push::cursor(self.table(), task)
            .read()
            .await
            .unwrap()
            .state
            .lane
            .pointers
    }

    /// That task's sessions, newest first.
    pub async fn sessions(&self) -> Vec<Session> {
        journal::sessions(
            &*self.table(),
            self.task(NORTH, config::Kind::Titles).await,
            100,
        )
        .await
        .unwrap()
    }

    /// The ids in each request that reached a tenant.
    pub fn requests(&self, tenant: &str) -> Vec<Vec<String>> {
        self.folio
            .chunks(tenant)
            .into_iter()
            .map(|chunk| chunk.ids)
            .collect()
    }

    pub fn sizes(&self) -> Vec<usize> {
        self.requests(NORTH).iter().map(Vec::len).collect()
    }

    /// The reason for each parked id.
    pub async fn parked(&self) -> BTreeMap<String, String> {
        self.world
            .parked("pushkb")
            .await
            .into_iter()
            .map(|(parked, _)| (parked.id, parked.reason))
            .collect()
    }

    /// The cache holds exactly GOKb's titles, and counts them right.
    pub async fn assert_cached(&self) {
        let (cache, source) = (
            Cache::new(&self.settings, &self.world.aws).unwrap(),
            self.source(config::Kind::Titles).await,
        );
        let truth = self.gokb.records(Kind::Tipp);
        for (uuid, record) in &truth {
            let cached = cache
                .get(source, uuid)
                .await
                .unwrap()
                .unwrap_or_else(|| panic!("{} is missing", record["name"]));
            assert_eq!(
                serde_json::from_slice::<Value>(&cached.body.inflate().unwrap()).unwrap(),
                *record
            );
        }
        assert_eq!(self.ingested().await.extent.records, truth.len() as u64);
    }

    /// By the ledgers, the tenant has the latest version of everything but `parked`, and just those are parked.
    pub async fn assert_in_step(&self, tenant: &str, parked: &[String]) {
        let held: BTreeSet<String> = self.parked().await.into_keys().collect();
        assert_eq!(held, parked.iter().cloned().collect());
        let verdict = gokb_in_folio(&self.gokb, &self.folio, tenant, &held);
        assert!(verdict.is_clean(), "{verdict}");
    }
}
