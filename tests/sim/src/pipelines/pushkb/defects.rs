//! Defects of the kind that other senders have. The judge must find each.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use shelfstream_delivery::Fault;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::table::{Put, Row, Table};
use tokio::time::{sleep, timeout};

use crate::defect::{Defect, Plant, Tampered};
use crate::pipelines::Pipeline;
use crate::run::assert_caught;
use crate::verdict::Breach;

/// A way of sending pushes wrongly.
#[derive(Clone, Copy)]
enum Habit {
    /// Takes any 200 for success.
    Credulous,
    /// Sends a request that failed once more, minutes later, as it was.
    Belated,
    /// Sends a slow request again without waiting for the first to end.
    Impatient,
}

struct Sending(Habit, Arc<dyn Transport>);

impl Defect for Habit {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Sending(*self, sound))
    }
}

#[async_trait]
impl Transport for Sending {
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        let Self(habit, sound) = self;
        if !request.url.path().starts_with("/erm/") {
            return sound.exchange(request).await;
        }
        match habit {
            Habit::Credulous => {
                let reply = sound.exchange(request).await?;
                let success = r#"{"pushPkgResult": {"success": true}}"#.into();
                Ok(if reply.status == 200 {
                    Reply {
                        body: success,
                        ..reply
                    }
                } else {
                    reply
                })
            }
            Habit::Belated => {
                let reply = sound.exchange(request).await;
                if !reply.as_ref().is_ok_and(|reply| reply.status == 200) {
                    let (sound, request) = (sound.clone(), request.clone());
                    tokio::spawn(async move {
                        sleep(Duration::from_secs(200)).await;
                        sound.exchange(&request).await
                    });
                }
                reply
            }
            Habit::Impatient => {
                match timeout(Duration::from_secs(2), sound.exchange(request)).await {
                    Ok(reply) => reply,
                    Err(_) => sound.exchange(request).await,
                }
            }
        }
    }
}

/// Saves its own copy of a task's pointers, whatever an operator has written meanwhile.
struct Unfenced;

impl Defect for Unfenced {
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        let table = sound.clone();
        Arc::new(Tampered(sound, move |row: Row, condition| {
            let table = table.clone();
            async move {
                if row.key.partition.starts_with("cursor#task#") {
                    return table.put(row).await.map(|()| Put::Written(None));
                }
                table.put_if(row, condition).await
            }
        }))
    }
}

fn assert_push_caught(defect: fn() -> Box<dyn Defect>, breach: Breach) {
    assert_caught(
        Pipeline::Pushkb.scenario(),
        Plant {
            function: "push",
            defect,
        },
        breach,
        400,
    );
}

#[test]
fn taking_any_200_for_success_is_caught() {
    assert_push_caught(|| Box::new(Habit::Credulous), Breach::Lost);
}

#[test]
fn a_chunk_that_is_sent_again_later_is_caught() {
    assert_push_caught(|| Box::new(Habit::Belated), Breach::Stale);
}

#[test]
fn two_requests_at_once_are_caught() {
    assert_push_caught(|| Box::new(Habit::Impatient), Breach::Harmful);
}

#[test]
fn a_worker_that_undoes_a_reset_is_caught() {
    assert_push_caught(|| Box::new(Unfenced), Breach::Lost);
}
