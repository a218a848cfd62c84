//! Sierra's part of the demo.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use shelfstream_records::{Hop, Record, Resource};
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::{Kind, Sierra};

use super::Narrator;
use crate::judge::{Verdict, same_sierra_record};
use crate::stack::{Reader, Stack};

const BIBS: u64 = 2_000;
const ITEMS: u64 = 3_000;
const POISON: u64 = 1_234;
const DELIVERABLE: u64 = BIBS + ITEMS - 1;

/// Called during the deployment, so that the records are older than the poller's lag when it first runs.
pub(super) fn stock(sierra: &Sierra) {
    (1..=BIBS).for_each(|id| sierra.create(Kind::Bib, id));
    (1..=ITEMS).for_each(|id| sierra.create(Kind::Item, id));
    sierra.edit(Kind::Bib, POISON, |bib| {
        bib["createdDate"] = json!("0000-00-00T00:00:00Z")
    });
    meddle(sierra);
}

pub(super) async fn show(stack: &Stack, sierra: &Sierra, narrator: Narrator) -> Result<Verdict> {
    narrator.say(format_args!(
        "Sierra has {BIBS} bibs and {ITEMS} items; bib {POISON} has an impossible date"
    ));
    narrator.say("the poller is paging; records are being edited and deleted under it, and Sierra is faltering");

    let mut consumer = Consumer::new(stack).await?;
    let verdict = narrator.follow(async || {
        let mut arrived = consumer.read().await?;
        loop {
            // The schedules would do this, a minute later.
            stack.invoke("sierra-poller", &json!({})).await?.ok();
            narrator
                .hold_off(async || Ok(consumer.read().await? >= DELIVERABLE))
                .await?;
            let before = std::mem::replace(&mut arrived, consumer.read().await?);
            if arrived >= DELIVERABLE || arrived == before {
                break;
            }
            narrator.say(format_args!(
                "{arrived} records are in the Bib and Item streams"
            ));
        }
        consumer.verdict(stack, sierra).await
    });
    let verdict = verdict.await?;
    if verdict.is_clean() {
        ensure!(
            verdict.parked == [POISON.to_string()],
            "only bib {POISON} should be parked, and these are: {:?}",
            verdict.parked
        );
        let compared = compare_sample(stack, sierra).await?;
        narrator.say(format_args!(
            "the Bib and Item streams match Sierra's ledger, and so do {compared} records read from the service"
        ));
        look_up(stack, sierra).await?;
        narrator.say("its lists by bib, barcode, id and date match the ledger too, and a replay reaches ItemBulk");
    }
    Ok(verdict)
}

/// Reads three records in each hundred from the service, and gives how many that was.
async fn compare_sample(stack: &Stack, sierra: &Sierra) -> Result<usize> {
    let ids = KINDS
        .into_iter()
        .zip([BIBS, ITEMS])
        .flat_map(|(kind, count)| (1..=count).map(move |id| (kind, id)));
    let compare = async |((kind, resource), id)| {
        let target = format!("/api/v0.1/{resource}/sierra-nypl/{id}");
        let (_, reply) = stack
            .call("GET", "CatalogUrl", &target, &Value::Null)
            .await?;
        let same = sierra
            .record(kind, id)
            .is_some_and(|record| same_sierra_record(&record, &reply["data"]));
        ensure!(same, "the service has another version of {resource} {id}");
        Ok(())
    };
    let compared = stream::iter(ids.filter(|(_, id)| id % 100 < 3))
        .map(compare)
        .buffer_unordered(3);
    Ok(compared.try_collect::<Vec<()>>().await?.len())
}

/// Reads through the links and each index of the deployed table, and replays a page.
async fn look_up(stack: &Stack, sierra: &Sierra) -> Result<()> {
    let items = sierra.records(Kind::Item);
    let live = |wanted: &dyn Fn(&Value) -> bool| -> BTreeSet<String> {
        items
            .iter()
            .filter(|(_, item)| item["deleted"] != true && wanted(item))
            .map(|(id, _)| id.to_string())
            .collect()
    };
    let barcode = items[&7]["barcode"].as_str().unwrap_or_default();
    let all = live(&|_| true);
    let in_nineties =
        live(&|item| ("990"..="999").contains(&item["id"].as_str().unwrap_or_default()));
    for (list, expected) in [
        (
            "bibs/sierra-nypl/13/items?limit=0".into(),
            live(&|item| item["bibIds"][0] == "13" || item["bibIds"][1] == "13"),
        ),
        (
            format!("items?barcode={barcode}"),
            live(&|item| item["barcode"] == barcode),
        ),
        ("items?id=%5B990,999%5D".into(), in_nineties),
        (
            "items?updatedDate=%5B2000-01-01,%5D&deleted=false".into(),
            all.clone(),
        ),
        (
            "items?createdDate=%5B2000-01-01,%5D&deleted=false".into(),
            all,
        ),
    ] {
        let target = format!("/api/v0.1/{list}&includeTotalCount=true");
        let (_, reply) = stack
            .call("GET", "CatalogUrl", &target, &Value::Null)
            .await?;
        let mut ids = reply["data"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|item| item["id"].as_str());
        ensure!(
            reply["totalCount"] == expected.len() && ids.all(|id| expected.contains(id)),
            "{list} should find {} items, and the reply is {:.300}",
            expected.len(),
            reply.to_string()
        );
    }
    let request = json!({"lastId": "989", "limit": 4});
    let (_, reply) = stack
        .call(
            "POST",
            "CatalogUrl",
            "/api/v0.1/item-post-requests",
            &request,
        )
        .await?;
    let replayed: BTreeSet<String> = stack
        .reader("ItemBulk")
        .await?
        .read()
        .await?
        .into_iter()
        .map(|(id, _)| id)
        .collect();
    ensure!(
        replayed.iter().eq(["99", "990", "991", "992"]),
        "ItemBulk has {replayed:?} after the reply {reply}"
    );
    Ok(())
}

/// While the poller asks for a later page, edits a record that it has passed and one that it has not reached, and
/// deletes two more. With offsets, each of the first kind would cost another record its place.
fn meddle(sierra: &Sierra) {
    let library = sierra.clone();
    let mut meddled = BTreeSet::new();
    let mut fetches = 0;
    sierra.wire().intercept(move |request| {
        let ids = request.param("id")?;
        let Some(from) = ids
            .strip_prefix('[')
            .and_then(|range| range.strip_suffix(",]")?.parse::<u64>().ok())
        else {
            fetches += 1;
            return match fetches {
                3 => Some(Fault::empty_200()),
                6 => Some(Fault::throttled(Duration::from_secs(1))),
                9 => Some(Fault::Drop),
                12 => {
                    library.expire_tokens();
                    None
                }
                _ => None,
            };
        };
        let kind = if request.path.ends_with("bibs") {
            Kind::Bib
        } else {
            Kind::Item
        };
        let hundred = from / 100 * 100;
        if hundred >= 500 && meddled.insert((request.path.clone(), hundred)) {
            for passed_or_ahead in [hundred - 200, hundred + 200] {
                library.touch(kind, passed_or_ahead + 1);
                library.delete(kind, passed_or_ahead + 2);
            }
        }
        None
    });
}

const KINDS: [(Kind, Resource); 2] = [(Kind::Bib, Resource::Bibs), (Kind::Item, Resource::Items)];

/// A downstream system that reads the `Bib` and `Item` streams, and keeps whatever came last.
pub struct Consumer {
    readers: [Reader; 2],
    records: [BTreeMap<String, Value>; 2],
}

impl Consumer {
    /// A consumer at the start of both streams.
    pub async fn new(stack: &Stack) -> Result<Self> {
        Ok(Self {
            readers: [stack.reader("Bib").await?, stack.reader("Item").await?],
            records: Default::default(),
        })
    }

    /// Reads on, and gives how many records it has.
    async fn read(&mut self) -> Result<u64> {
        for (((_, resource), reader), records) in KINDS
            .into_iter()
            .zip(&mut self.readers)
            .zip(&mut self.records)
        {
            for (key, avro) in reader.read().await? {
                records.insert(
                    key,
                    serde_json::to_value(Record::from_avro(resource, Hop::Broadcast, &avro)?)?,
                );
            }
        }
        Ok(self
            .records
            .iter()
            .map(|records| records.len() as u64)
            .sum())
    }

    /// Reads on, and compares what it has with Sierra's ledger.
    pub async fn verdict(&mut self, stack: &Stack, sierra: &Sierra) -> Result<Verdict> {
        let parked = stack.parked("sierra-bib-poster").await?;
        self.read().await?;
        let mut verdict = Verdict::default();
        for ((kind, resource), records) in KINDS.into_iter().zip(&self.records) {
            let truth = sierra
                .records(kind)
                .into_iter()
                .map(|(id, record)| (id.to_string(), record))
                .collect();
            let parked = parked
                .iter()
                .filter(|(parked, _)| parked.stage.ends_with(resource.plural()));
            verdict += Verdict::of(
                &truth,
                records,
                &parked.map(|(parked, _)| parked.id.clone()).collect(),
                same_sierra_record,
            );
        }
        Ok(verdict)
    }
}
