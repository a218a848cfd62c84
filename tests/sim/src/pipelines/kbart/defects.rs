//! Ways in which a file could go out early, in part, out of turn or wrong. The judge must find each.

use std::sync::Arc;

use serde_json::Value;
use shelfstream_delivery::Fault;
use shelfstream_delivery::http::Reply;
use shelfstream_delivery::publish::{Entry, Stream};
use shelfstream_delivery::table::{Put, Row, Table};
use shelfstream_harness::PipelineId;

use crate::defect::{Defect, Misreading, Plant, Puts, Tampered};
use crate::pipelines::scenario;
use crate::run::assert_caught;
use crate::verdict::Breach;

/// Takes the first line that has no outcome for the end of the file.
struct LeakyBarrier;

impl Defect for LeakyBarrier {
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let table = sound.clone();
        Arc::new(Tampered(sound, move |mut row: Row, condition| {
            let table = table.clone();
            let mut cursor = row.document::<Value>().unwrap_or_default();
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

impl Defect for UnreadReplies {
    fn stream(&self, sound: Arc<dyn Stream>) -> Arc<dyn Stream> {
        Arc::new(Puts(move |entries: Vec<Entry>| {
            let sound = sound.clone();
            async move {
                sound.put_records(&entries).await?;
                Ok(vec![None; entries.len()])
            }
        }))
    }
}

/// Does not note which version of a package is the latest.
struct ForgottenVersions;

impl Defect for ForgottenVersions {
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let table = sound.clone();
        Arc::new(Tampered(sound, move |row: Row, condition| {
            let table = table.clone();
            let forgotten = row.key.partition.starts_with("cursor#package#");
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

fn no_match() -> Reply {
    Reply {
        status: Default::default(),
        headers: Default::default(),
        body: r#"{"ppns":[]}"#.into(),
    }
}

/// Takes an outage of Sudoc for "no match".
const OUTAGE_AS_ANSWER: Misreading = Misreading(|_, reply| match reply {
    Ok(reply) if matches!(reply.status.as_u16(), 429 | 502 | 503) => Ok(no_match()),
    other => other,
});

/// Takes a failure for the server's, unless its status is 400 or 500. One bad question then holds up the stream.
const BAD_QUESTION_AS_OUTAGE: Misreading = Misreading(|_, reply| match reply {
    Ok(reply) if !matches!(reply.status.as_u16(), 200 | 400 | 404 | 500) => {
        Err(Fault::outage("Sudoc is down"))
    }
    other => other,
});

/// Takes every made-up canary to have passed, so a service that is down is held against the lines.
const UNREAD_CANARY: Misreading = Misreading(|request, reply| {
    let path = request.url.path();
    let is_canary = path.contains("/9780000000002") || path.contains("/0000-0000");
    if is_canary { Ok(no_match()) } else { reply }
});

#[test]
fn publishing_before_the_last_line_is_caught() {
    let plant = Plant {
        function: "publisher",
        defect: || Box::new(LeakyBarrier),
    };
    assert_caught(scenario(PipelineId::Kbart), plant, Breach::Premature, 200);
}

#[test]
fn publishing_in_part_is_caught() {
    let plant = Plant {
        function: "publisher",
        defect: || Box::new(UnreadReplies),
    };
    assert_caught(scenario(PipelineId::Kbart), plant, Breach::Premature, 200);
}

#[test]
fn an_older_file_after_a_newer_one_is_caught() {
    let plant = Plant {
        function: "publisher",
        defect: || Box::new(ForgottenVersions),
    };
    assert_caught(scenario(PipelineId::Kbart), plant, Breach::Stale, 200);
}

#[test]
fn an_outage_taken_for_no_match_is_caught() {
    let plant = Plant {
        function: "matcher",
        defect: || Box::new(OUTAGE_AS_ANSWER),
    };
    assert_caught(scenario(PipelineId::Kbart), plant, Breach::Invented, 200);
}

#[test]
fn a_bad_question_taken_for_an_outage_is_caught() {
    let plant = Plant {
        function: "matcher",
        defect: || Box::new(BAD_QUESTION_AS_OUTAGE),
    };
    assert_caught(scenario(PipelineId::Kbart), plant, Breach::Stuck, 200);
}

#[test]
fn a_line_blamed_for_a_service_that_is_down_is_caught() {
    let plant = Plant {
        function: "matcher",
        defect: || Box::new(UNREAD_CANARY),
    };
    assert_caught(scenario(PipelineId::Kbart), plant, Breach::Misparked, 200);
}
