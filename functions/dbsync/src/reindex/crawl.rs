//! The crawl. Paths still to visit and paths visited are rows, so it can stop anywhere and go on from there.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use serde_json::Value;
use shelfstream_delivery::parking::ParkRequest;
use shelfstream_delivery::table::{Key, Query, Row, Write};
use shelfstream_delivery::{Fault, FaultKind, Invocation, json};

use super::Reindexer;
use super::jobs::{Job, LIFE, Order, Phase};
use crate::fedora::{Answer, Visit};
use crate::graph::node_id;
use crate::jsonld::{BINARY, texts};
use crate::path::Path;
use crate::queue::Notice;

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
    /// Does one bounded piece of work. Gives the next phase, and how many notices were queued.
    pub async fn step(&self, phase: Phase) -> Result<(Phase, usize), Fault> {
        match phase {
            Phase::Waiting => self
                .note(TO_VISIT, std::slice::from_ref(self.start))
                .await
                .map(|()| (Phase::Crawling, 0)),
            Phase::Crawling => self.visit_some().await,
            Phase::Rows { after } => self.orphans_on_record(after).await,
            Phase::Documents { model, after } => self.orphans_in_index(&model, after).await,
            _ => Ok((Phase::Done, 0)),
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

    async fn visit_some(&self) -> Result<(Phase, usize), Fault> {
        let table = &self.reindexer.jobs.0;
        let query = Query {
            page_size: Some(PATHS_PER_STEP),
            ..Query::partition(self.partition(TO_VISIT))
        };
        let rows = table.page(&query, None).await?.rows;
        if rows.is_empty() {
            return Ok((
                if self.job.order.crawls() {
                    Phase::Rows { after: None }
                } else {
                    Phase::Done
                },
                0,
            ));
        }
        let paths: Vec<Path> = rows.iter().map(Row::document).collect::<Result<_, _>>()?;
        let visit = self.reindexer.fedora.visit(self.invocation);
        let visits: Vec<_> = paths.iter().map(|path| self.visit(&visit, path)).collect();
        let mut visits = stream::iter(visits).buffered(IN_FLIGHT);
        // A slow repository must leave time to note what was done, or the same page would be started for ever.
        let (mut notices, mut done, reserve) = (Vec::new(), 0, self.invocation.time_left() / 2);
        while let Some(found) = visits.try_next().await? {
            notices.extend(found);
            done += 1;
            if self.invocation.time_left() < reserve {
                break;
            }
        }
        drop(visits);
        let visited: BTreeSet<Path> = notices.iter().map(|notice| notice.path.clone()).collect();
        let queued = self.reindexer.send(self.invocation, notices).await?;
        self.note(VISITED, &Vec::from_iter(visited)).await?;
        table
            .write_many(
                rows.into_iter()
                    .take(done)
                    .map(|row| Write::Delete(row.key))
                    .collect(),
            )
            .await?;
        Ok((Phase::Crawling, queued))
    }

    /// Notes where a resource leads, and gives its notices. A missing one gets a notice too, which removes it.
    async fn visit(&self, visit: &Visit<'_>, path: &Path) -> Result<Vec<Notice>, Fault> {
        let notice = |path: &Path, types| Notice::reindex(self.invocation, path.clone(), types);
        let links = match visit.head_or_refusal(path).await {
            Ok(Answer::Found(links)) => links,
            Ok(_) => return Ok(vec![notice(path, Vec::new())]),
            Err(fault) => {
                return self
                    .set_aside(visit, path, fault)
                    .await
                    .map(|()| vec![notice(path, Vec::new())]);
            }
        };
        let description = (links.types.iter().any(|kind| kind == BINARY) && !path.is_description())
            .then(|| path.description());
        let mut notices = vec![notice(path, links.types)];
        notices.extend(
            description
                .iter()
                .map(|description| notice(description, Vec::new())),
        );
        if !self.job.order.crawls() || description.is_some() && self.job.order.follow.is_empty() {
            return Ok(notices);
        }
        let targets = match visit.expanded(description.as_ref().unwrap_or(path)).await {
            Ok(Answer::Found(nodes)) => targets(
                &nodes,
                &path.base(),
                &self.job.order.follow,
                &visit.fedora.roots(),
            ),
            Ok(_) => BTreeSet::new(),
            Err(fault) => self
                .set_aside(visit, path, fault)
                .await
                .map(|()| BTreeSet::new())?,
        };
        for targets in Vec::from_iter(targets).chunks(ROWS_PER_CALL) {
            self.note(
                TO_VISIT,
                &self.unvisited(targets.iter().cloned().collect()).await?,
            )
            .await?;
        }
        Ok(notices)
    }

    /// One resource that cannot be had must not stop the rest. The parked order crawls that branch.
    async fn set_aside(&self, visit: &Visit<'_>, path: &Path, fault: Fault) -> Result<(), Fault> {
        if !matches!(
            fault.kind,
            FaultKind::SuspectInput | FaultKind::Misconfigured
        ) {
            return Err(fault);
        }
        visit.is_up().await?;
        let payload = json::text(&Order {
            path: Some(path.clone()),
            ..self.job.order.clone()
        })?
        .into();
        let parcel = ParkRequest {
            stage: "reindex".into(),
            id: path.to_string(),
            payload,
        };
        self.reindexer
            .parking
            .park(self.invocation, parcel, &fault)
            .await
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
