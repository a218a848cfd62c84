//! Ways in which a file could go out early, in part, out of turn or wrong. The judge must find each.

use std::sync::Arc;

use async_trait::async_trait;
use serde_json::Value;
use shelfstream_delivery::Fault;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::publish::{Entry, Stream};
use shelfstream_delivery::table::{Put, Row, Table};

use crate::defect::{Defect, Plant, Tampered};
use crate::pipelines::Pipeline;
use crate::run::assert_caught;
use crate::verdict::Breach;

/// Takes the first line that has no outcome for the end of the file.
struct LeakyBarrier;

impl Defect for LeakyBarrier {
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let table = sound.clone();
        Arc::new(Tampered(sound, move |mut row: Row, condition| {
            let (table, mut cursor) = (table.clone(), row.document::<Value>().unwrap_or_default());
            let counted = cursor["state"]["matched"]["lines"]
                .as_u64()
                .filter(|lines| *lines > 0);
            if let Some(counted) = counted {
                cursor["state"]["total"] = counted.into();
                row.attributes
                    .extend(Row::of(row.key.clone(), &cursor).unwrap().attributes);
            }
            async move { table.put_if(row, condition).await }
        }))
    }
}

/// Does not read which records of a `PutRecords` call failed.
struct UnreadReplies;

struct Trusting(Arc<dyn Stream>);

impl Defect for UnreadReplies {
    fn stream(&self, sound: Arc<dyn Stream>) -> Arc<dyn Stream> {
        Arc::new(Trusting(sound))
    }
}

#[async_trait]
impl Stream for Trusting {
    async fn put_records(&self, entries: &[Entry]) -> Result<Vec<Option<String>>, Fault> {
        self.0
            .put_records(entries)
            .await
            .map(|_| vec![None; entries.len()])
    }
}

/// Does not note which version of a package is the latest.
struct ForgottenVersions;

impl Defect for ForgottenVersions {
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let table = sound.clone();
        Arc::new(Tampered(sound, move |row: Row, condition| {
            let (table, forgotten) = (
                table.clone(),
                row.key.partition.starts_with("cursor#package#"),
            );
            async move {
                if forgotten {
                    Ok(Put::Written(None))
                } else {
                    table.put_if(row, condition).await
                }
            }
        }))
    }
}

/// Takes an outage of Sudoc for "no match".
struct OutageAsAnswer;

struct Credulous(Arc<dyn Transport>);

impl Defect for OutageAsAnswer {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Credulous(sound))
    }
}

#[async_trait]
impl Transport for Credulous {
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        let reply = self.0.exchange(request).await?;
        let empty = Reply {
            status: Default::default(),
            headers: Default::default(),
            body: r#"{"ppns":[]}"#.into(),
        };
        Ok(if matches!(reply.status.as_u16(), 429 | 502 | 503) {
            empty
        } else {
            reply
        })
    }
}

#[test]
fn publishing_before_the_last_line_is_caught() {
    let plant = Plant {
        function: "publisher",
        defect: || Box::new(LeakyBarrier),
    };
    assert_caught(Pipeline::Kbart.scenario(), plant, Breach::Premature, 200);
}

#[test]
fn publishing_in_part_is_caught() {
    let plant = Plant {
        function: "publisher",
        defect: || Box::new(UnreadReplies),
    };
    assert_caught(Pipeline::Kbart.scenario(), plant, Breach::Premature, 200);
}

#[test]
fn an_older_file_after_a_newer_one_is_caught() {
    let plant = Plant {
        function: "publisher",
        defect: || Box::new(ForgottenVersions),
    };
    assert_caught(Pipeline::Kbart.scenario(), plant, Breach::Stale, 200);
}

#[test]
fn an_outage_taken_for_no_match_is_caught() {
    let plant = Plant {
        function: "matcher",
        defect: || Box::new(OutageAsAnswer),
    };
    assert_caught(Pipeline::Kbart.scenario(), plant, Breach::Invented, 200);
}
