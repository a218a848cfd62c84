//! The crawl. Paths still to visit and paths visited are rows, so it can stop anywhere and go on from there.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use serde_json::Value;
use shelfstream_delivery::parking::ParkRequest;
use shelfstream_delivery::table::{Key, Query, Row, Write};
use shelfstream_delivery::{Fault, Invocation, json};

use super::jobs::{Job, LIFE, Order, Phase};
use super::read::{Listing, Read, Readable, read};
use super::{Advance, Reindexer};
use crate::fedora::Links;
use crate::graph::node_id;
use crate::jsonld::{BINARY, texts};
use crate::path::Path;
use crate::queue::PathEvent;

const CONTAINS: &str = "http://www.w3.org/ns/ldp#contains";
const PATHS_PER_STEP: usize = 100;
const IN_FLIGHT: usize = 8;
const ROWS_PER_CALL: usize = 1_000;
const TO_VISIT: &str = "toVisit";
const VISITED: &str = "visited";

pub struct Crawl<'a> {
    pub reindexer: &'a Reindexer,
    pub invocation: &'a Invocation,
    pub job: &'a Job,
    pub start: &'a Path,
}

impl Crawl<'_> {
    /// Does one bounded piece of work.
    pub async fn step(&self, phase: Phase) -> Result<Advance, Fault> {
        match phase {
            Phase::Waiting => self
                .note(TO_VISIT, std::slice::from_ref(self.start))
                .await
                .map(|()| Advance::to(Phase::Crawling)),
            Phase::Crawling => self.visit_some().await,
            Phase::Rows { after } => self.orphans_on_record(after).await,
            Phase::Documents { model, after } => self.orphans_in_index(&model, after).await,
            _ => Ok(Advance::to(Phase::Done)),
        }
    }

    /// Removes what a cancelled crawl had still to visit.
    pub async fn tidy(&self) -> Result<(), Fault> {
        let table = &self.reindexer.jobs.0;
        loop {
            self.invocation.proceed()?;
            let rows = table
                .page(&Query::partition(self.partition(TO_VISIT)), None)
                .await?
                .rows;
            if rows.is_empty() {
                return Ok(());
            }
            table
                .write_many(rows.into_iter().map(|row| Write::Delete(row.key)).collect())
                .await?;
        }
    }

    async fn visit_some(&self) -> Result<Advance, Fault> {
        let table = &self.reindexer.jobs.0;
        let query = Query {
            page_size: Some(PATHS_PER_STEP),
            ..Query::partition(self.partition(TO_VISIT))
        };
        let rows = table.page(&query, None).await?.rows;
        if rows.is_empty() {
            let next = if self.job.order.crawls() {
                Phase::Rows { after: None }
            } else {
                Phase::Done
            };
            return Ok(Advance::to(next));
        }
        let paths: Vec<Path> = rows.iter().map(Row::document).collect::<Result<_, _>>()?;
        let visits: Vec<_> = paths.iter().map(|path| self.visit(path)).collect();
        let mut visits = stream::iter(visits).buffered(IN_FLIGHT);
        // A slow repository must leave time to note what was done, or the same page would be started for ever.
        let mut events = Vec::new();
        let mut done = 0;
        let reserve = self.invocation.time_left() / 2;
        while let Some(found) = visits.try_next().await? {
            events.extend(found);
            done += 1;
            if self.invocation.time_left() < reserve {
                break;
            }
        }
        drop(visits);
        let visited: BTreeSet<Path> = events.iter().map(|event| event.path.clone()).collect();
        let queued = self.reindexer.send(self.invocation, events).await?;
        self.note(VISITED, &Vec::from_iter(visited)).await?;
        table
            .write_many(
                rows.into_iter()
                    .take(done)
                    .map(|row| Write::Delete(row.key))
                    .collect(),
            )
            .await?;
        Ok(Advance {
            next: Phase::Crawling,
            queued,
        })
    }

    /// Notes where a resource leads, and gives its events. A missing one gets an event too, which removes it.
    async fn visit(&self, path: &Path) -> Result<Vec<PathEvent>, Fault> {
        let event = |path: &Path, types| PathEvent::reindex(self.invocation, path.clone(), types);
        let Some(links) = self.read_or_park::<Links>(path, path).await? else {
            return Ok(vec![event(path, Vec::new())]);
        };
        let description = (links.types.iter().any(|kind| kind == BINARY) && !path.is_description())
            .then(|| path.description());
        let mut events = vec![event(path, links.types)];
        events.extend(
            description
                .iter()
                .map(|description| event(description, Vec::new())),
        );
        if !self.job.order.crawls() || description.is_some() && self.job.order.follow.is_empty() {
            return Ok(events);
        }
        let listed = description.as_ref().unwrap_or(path);
        let Some(Listing(nodes)) = self.read_or_park(listed, path).await? else {
            return Ok(events);
        };
        let roots = self.reindexer.fedora.roots();
        let targets = targets(&nodes, &path.base(), &self.job.order.follow, &roots);
        for targets in Vec::from_iter(targets).chunks(ROWS_PER_CALL) {
            self.note(
                TO_VISIT,
                &self.unvisited(targets.iter().cloned().collect()).await?,
            )
            .await?;
        }
        Ok(events)
    }

    /// One resource that cannot be had must not stop the rest. The parked order crawls its `branch`.
    async fn read_or_park<T: Readable>(
        &self,
        path: &Path,
        branch: &Path,
    ) -> Result<Option<T>, Fault> {
        let fault = match read(&self.reindexer.fedora, self.invocation, path).await? {
            Read::Found(found) => return Ok(Some(found)),
            Read::Absent => return Ok(None),
            Read::AtFault(fault) => fault,
        };
        let order = Order {
            path: Some(branch.clone()),
            ..self.job.order.clone()
        };
        let request = ParkRequest {
            stage: "reindex".into(),
            id: branch.to_string(),
            payload: json::text(&order)?.into(),
        };
        self.reindexer
            .parking
            .park(self.invocation, request, &fault)
            .await?;
        Ok(None)
    }

    pub(super) async fn unvisited(&self, paths: BTreeSet<Path>) -> Result<Vec<Path>, Fault> {
        let keys: Vec<Key> = paths
            .iter()
            .map(|path| Key::new(self.partition(VISITED), path.as_str()))
            .collect();
        let rows = self.reindexer.jobs.0.get_many(&keys).await?;
        let visited: BTreeSet<String> = rows.into_iter().map(|row| row.key.sort).collect();
        Ok(paths
            .into_iter()
            .filter(|path| !visited.contains(path.as_str()))
            .collect())
    }

    async fn note(&self, list: &str, paths: &[Path]) -> Result<(), Fault> {
        let put = |path: &Path| {
            let row = Row::of(Key::new(self.partition(list), path.as_str()), path)?;
            // A path that is still to be visited must outlast any outage.
            Ok(Write::Put(if list == VISITED {
                row.expiring(self.invocation.now(), LIFE)
            } else {
                row
            }))
        };
        let writes = paths.iter().map(put).collect::<Result<_, Fault>>()?;
        self.reindexer.jobs.0.write_many(writes).await
    }

    fn partition(&self, list: &str) -> String {
        format!("{list}#{}", self.job.id)
    }
}

/// The resources in this repository that `path`'s own node contains or points to.
pub fn targets(nodes: &[Value], path: &Path, follow: &[String], roots: &[&str]) -> BTreeSet<Path> {
    let Some(main) = nodes
        .iter()
        .find(|node| Path::of_id(node_id(node), roots).as_ref() == Ok(path))
    else {
        return BTreeSet::new();
    };
    // Behind a proxy, Fedora calls itself by a name that we were not given.
    let own_root = node_id(main)
        .trim_end_matches('/')
        .strip_suffix(path.as_str().trim_end_matches('/'));
    let roots: Vec<&str> = roots.iter().copied().chain(own_root).collect();
    let followed = follow.iter().map(|name| {
        if name.contains(':') {
            name.clone()
        } else {
            format!("http://schema.org/{name}")
        }
    });
    let links = followed
        .chain([CONTAINS.into()])
        .flat_map(|property| texts(&main[property]));
    links
        .filter_map(|link| Path::of_link(link, &roots))
        .collect()
}
