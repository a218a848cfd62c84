//! Putting a spilled batch back on the path stream. An event only says "check again", so a late one does no harm.

use async_trait::async_trait;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::spill::Resend;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};

use super::WORKER;
use crate::PIPELINE;
use crate::queue::{Queue, Queued};

/// Builds the way back for spilled batches.
pub fn resender(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Resend>, SettingError> {
    Ok(Box::new(Resender {
        queue: Queue::new(settings, backends)?,
        parking: Parking::new(PIPELINE, settings, backends)?,
    }))
}

struct Resender {
    queue: Queue,
    parking: Parking,
}

#[async_trait]
impl Resend for Resender {
    async fn resend(
        &self,
        invocation: &Invocation,
        function: &str,
        messages: &[Message],
    ) -> Result<(), Fault> {
        if function != WORKER {
            return Err(Fault::bad_input(format_args!("{function} reads no stream")));
        }
        let mut work = Vec::new();
        for Message { sequence, data } in messages {
            match Queued::read(data) {
                Ok(queued) => work.push(queued.work),
                Err(fault) => {
                    let request = ParkRequest {
                        stage: "worker".into(),
                        id: sequence.clone(),
                        payload: data.clone(),
                    };
                    self.parking.park(invocation, request, &fault).await?;
                }
            }
        }
        self.queue.send(invocation, work).await
    }
}
