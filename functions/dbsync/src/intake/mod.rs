//! Intake: every message ends up on the stream or parked, unless it is one of fin's health checks.

mod broker;
pub(crate) mod event;

use async_trait::async_trait;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;
use shelfstream_delivery::http::Url;
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::payload::fingerprint;
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings, json};

use crate::PIPELINE;
use crate::queue::{Queue, Work};

/// The header that marks the older form of reindex event.
pub(crate) const EVENT_TYPE_HEADER: &str = "edu.ucdavis.library.eventType";

/// Builds the function that Amazon MQ's mappings invoke.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    Ok(Box::new(Intake::new(settings, backends)?))
}

/// A message, with what its carrier says of it.
#[derive(Default)]
pub(crate) struct Message {
    pub body: Vec<u8>,
    pub id: Option<String>,
    pub sent: Option<Timestamp>,
    pub event_type: Option<String>,
}

impl Message {
    fn id(&self) -> String {
        self.id
            .clone()
            .unwrap_or_else(|| format!("message:{}", fingerprint(&self.body)))
    }
}

/// What became of some messages.
#[derive(Default, Serialize)]
pub(crate) struct Receipt {
    queued: usize,
    skipped: usize,
    parked: Vec<Unreadable>,
}

#[derive(Serialize)]
struct Unreadable {
    index: usize,
    reason: String,
}

pub(crate) struct Intake {
    root: Url,
    queue: Queue,
    parking: Parking,
}

impl Intake {
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            root: settings.url("FEDORA_URL")?,
            queue: Queue::new(settings, backends)?,
            parking: Parking::new(PIPELINE, settings, backends)?,
        })
    }

    /// Fails only if the hand-off does, since a broker repeats the whole batch and soon gives up.
    pub async fn accept(
        &self,
        invocation: &Invocation,
        messages: Vec<Message>,
    ) -> Result<Receipt, Fault> {
        let mut receipt = Receipt::default();
        let mut work = Vec::new();
        let mut unreadable = Vec::new();
        for (index, message) in messages.into_iter().enumerate() {
            match event::read(&message, self.root.as_str(), invocation.now()) {
                Ok(Some(path_event)) => work.push(Work::Check(path_event)),
                Ok(None) => receipt.skipped += 1,
                Err(fault) => unreadable.push((index, message, fault)),
            }
        }
        receipt.queued = work.len();
        self.queue.send(invocation, work).await?;
        invocation.metrics.count("Queued", receipt.queued);
        for (index, message, fault) in unreadable {
            let request = ParkRequest {
                stage: "intake".into(),
                id: message.id(),
                payload: message.body.into(),
            };
            self.parking.park(invocation, request, &fault).await?;
            receipt.parked.push(Unreadable {
                index,
                reason: fault.reason,
            });
        }
        Ok(receipt)
    }
}

#[async_trait]
impl Function for Intake {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        json::value(
            &self
                .accept(invocation, broker::messages(&json::event(event)?)?)
                .await?,
        )
    }
}
