//! DbSync's part of the demo.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_delivery::table::{Query, Table};
use shelfstream_standins::fedora::{Fedora, ROOT_PATH, Resource, TOKEN_PATH};
use shelfstream_standins::{Clock, Fault, Server, Wire, serve};

use super::Narrator;
use crate::events;
use crate::judge::Verdict;
use crate::osmem::Osmem;
use crate::remotes::address;
use crate::repository::{self, Documents, MODELS};
use crate::stack::{Stack, until};

const ITEMS: usize = 40;
const EVENTS: usize = 2_000;
const WAVES: usize = 4;

/// Fedora, its gateway and the search server, on sockets.
pub struct Systems {
    /// The repository.
    pub fedora: Fedora,
    /// The template's parameters for them.
    pub parameters: Vec<(&'static str, String)>,
    /// The search server.
    pub osmem: Osmem,
    search_wire: Wire,
    web: reqwest::Client,
    _servers: [Server; 3],
}

impl Systems {
    /// Starts them, empty.
    pub async fn start() -> Result<Self> {
        let fedora = Fedora::new(Clock::system());
        let osmem = Osmem::start().await?;
        let search_wire = Wire::new(Clock::system());
        let servers = [
            serve(fedora.router()).await,
            serve(fedora.gateway_router()).await,
            serve(osmem.behind(&search_wire)).await,
        ];
        let parameters = vec![
            ("FedoraUrl", address(&servers[0]) + ROOT_PATH),
            ("FedoraGatewayUrl", address(&servers[1]) + ROOT_PATH),
            ("FedoraGatewayTokenUrl", address(&servers[1]) + TOKEN_PATH),
            ("SearchUrl", address(&servers[2])),
        ];
        Ok(Self {
            fedora,
            parameters,
            osmem,
            search_wire,
            web: reqwest::Client::new(),
            _servers: servers,
        })
    }

    /// Compares the index with the repository.
    pub async fn verdict(&self) -> Result<Verdict> {
        let mut indexed = Documents::new();
        for model in MODELS {
            let answer = self
                .web
                .get(format!(
                    "{}/{model}-read/_search?size=10000",
                    self.osmem.url()
                ))
                .send()
                .await?;
            indexed.extend(repository::found(
                model,
                &serde_json::from_slice(&answer.bytes().await?)?,
            ));
        }
        Ok(repository::verdict(&self.fedora, &indexed))
    }
}

async fn cli(stack: &Stack, arguments: &[&str]) -> Result<String> {
    let output = stack.cli().arg("dbsync").args(arguments).output().await?;
    ensure!(
        output.status.success(),
        "dbsync {} failed: {}",
        arguments[0],
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?)
}

/// Stores the secrets and applies the sample models, as a user would.
pub async fn configure(stack: &Stack) -> Result<()> {
    for (name, value) in repository::secrets() {
        stack.aws.vault().write(name, &value.to_string()).await?;
    }
    cli(stack, &["apply", "examples/dbsync.yaml"])
        .await
        .map(drop)
}

/// Sends a third each as ActiveMQ, as RabbitMQ and by HTTP, all at once.
async fn send(stack: &Stack, events: &[Value]) -> Result<()> {
    let (active, rest) = events.split_at(events.len() / 3);
    let (rabbit, posted) = rest.split_at(rest.len() / 2);
    let texts = |events: &[Value]| events.iter().map(Value::to_string).collect::<Vec<_>>();
    let active = events::active_mq(texts(active));
    let rabbit = events::rabbit_mq(texts(rabbit));
    let posted = json!(posted);
    let (active, rabbit, (status, _)) = tokio::try_join!(
        stack.invoke("dbsync-intake", &active),
        stack.invoke("dbsync-intake", &rabbit),
        stack.call("POST", "DbSyncUrl", "/events", &posted)
    )?;
    ensure!(
        active.is_ok() && rabbit.is_ok() && status == 202,
        "intake failed: {active:?}, {rabbit:?}, {status}"
    );
    Ok(())
}

/// Writes a document back unchanged just before each of the first few `_bulk` calls that replace one, as another
/// shard's worker would with a sibling. The emulator itself runs one batch at a time. Gives the count of races.
fn race_siblings(systems: &Systems) -> Arc<AtomicUsize> {
    let races = Arc::new(AtomicUsize::new(0));
    let url = systems.osmem.url();
    let counted = races.clone();
    let web = systems.web.clone();
    systems.search_wire.intercept(move |seen| {
        let lines = seen
            .body
            .split(|byte| *byte == b'\n')
            .filter_map(|line| serde_json::from_slice::<Value>(line).ok());
        let id = lines
            .filter_map(|line| line["index"]["_id"].as_str().map(str::to_owned))
            .next()?;
        if seen.path != "/item-write/_bulk" || counted.load(Ordering::Relaxed) >= 3 {
            return None;
        }
        let url = format!("{url}/item-write/_doc/{}", id.replace('/', "%2F"));
        let counted = counted.clone();
        let web = web.clone();
        tokio::spawn(async move {
            let stored: Value =
                serde_json::from_slice(&web.get(&url).send().await?.bytes().await?)?;
            let url = format!(
                "{url}?if_seq_no={}&if_primary_term={}",
                stored["_seq_no"], stored["_primary_term"]
            );
            let put = web.put(url).header("content-type", "application/json");
            let won = put
                .body(stored["_source"].to_string())
                .send()
                .await?
                .status()
                .is_success();
            anyhow::Ok(counted.fetch_add(won.into(), Ordering::Relaxed))
        });
        Some(Fault::Delay(std::time::Duration::from_millis(500)))
    });
    races
}

/// Whether the worker has no batch in hand, and has come to the end of what the last tick queued.
async fn is_idle(table: &(dyn Table + 'static)) -> Result<bool> {
    let marks: Vec<Value> = table.documents(Query::partition("queue")).await?;
    Ok(marks.iter().all(|mark| !mark["finishedAt"].is_null()))
}

pub(super) async fn show(stack: &Stack, systems: &Systems, narrator: Narrator) -> Result<Verdict> {
    let fedora = &systems.fedora;
    let mut random = fastrand::Rng::with_seed(5);
    configure(stack).await?;
    let races = race_siblings(systems);
    fedora.put("/item", Resource::named("Items"));
    (0..ITEMS).for_each(|n| repository::ingest(fedora, n, 0));
    let mut sent: Vec<Value> = Vec::new();
    for wave in 0..WAVES {
        if wave == 2 {
            fedora
                .gateway_wire()
                .fail_next(60, "/svc:", Fault::status(503));
        }
        let mut events = fedora.take_events();
        while events.len() < EVENTS / WAVES * 2 / 5 {
            repository::churn(fedora, &mut random, ITEMS);
            events.extend(fedora.take_events());
        }
        sent.extend(events.iter().cloned());
        while events.len() < EVENTS / WAVES {
            events.push(sent[random.usize(..sent.len())].clone());
        }
        random.shuffle(&mut events);
        let bulks = systems.search_wire.count("_bulk");
        send(stack, &events).await?;
        narrator.say(format_args!(
            "sent {} events, shuffled and with repeats{}",
            events.len(),
            if wave == 2 {
                "; the gateway answers 503 for a spell"
            } else {
                ""
            }
        ));
        // The next changes are made while these are being written.
        until("the worker writes", async || {
            Ok(systems.search_wire.count("_bulk") > bulks)
        })
        .await?;
    }
    let table = stack
        .aws
        .table(stack.settings("dbsync-worker").await?.text("TABLE")?);
    let follow = || {
        narrator.follow(async || {
            // The schedule would do this, a minute later. Sooner than the worker is done, it would repeat its retries.
            if is_idle(&*table).await? {
                stack.tick("dbsync-reindexer").await?;
            }
            systems.verdict().await
        })
    };
    let verdict = follow().await?;
    if !verdict.is_clean() {
        return Ok(verdict);
    }
    let refused = fedora
        .gateway_wire()
        .requests()
        .iter()
        .filter(|seen| seen.status == Some(503))
        .count();
    let races = races.load(Ordering::Relaxed);
    ensure!(
        refused > 0 && races > 0,
        "the faults did not happen: {refused} refusals, {races} races"
    );
    narrator.say(format_args!(
        "the indexes match the repository, after {refused} refusals and {races} lost races"
    ));

    fedora.put("/item/quiet", Resource::named("Never announced"));
    let victim = (0..ITEMS)
        .map(repository::item)
        .find(|path| repository::expected(fedora).contains_key(&format!("item {path}")));
    fedora.delete(&victim.unwrap_or_default());
    ensure!(
        !systems.verdict().await?.is_clean(),
        "the judge missed two unannounced changes"
    );
    cli(stack, &["reindex", "/item"]).await?;
    narrator.say("the events of a creation and a deletion were lost; crawling /item");
    let verdict = follow().await?;
    if verdict.is_clean() {
        until("the new item has its status", async || {
            Ok(cli(stack, &["status", "/item/quiet"])
                .await?
                .contains("updated"))
        })
        .await?;
        let (status, listed) = stack
            .call(
                "GET",
                "DbSyncUrl",
                "/status?action=deleted&prefix=/item/",
                &Value::Null,
            )
            .await?;
        ensure!(
            status == 200 && listed["rows"][0]["action"] == "deleted",
            "no deletion is listed: {status} {listed}"
        );
        ensure!(
            cli(stack, &["jobs"]).await?.contains("done"),
            "the crawl is not listed as done"
        );
        ensure!(
            stack.parked("dbsync-worker").await?.is_empty(),
            "something was parked"
        );
        narrator.say("the crawl mended both");
    }
    Ok(verdict)
}
