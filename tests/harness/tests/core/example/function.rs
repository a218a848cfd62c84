use std::time::Duration;

use async_trait::async_trait;
use serde_json::Value;
use shelfstream_delivery::batch::{Access, BatchSink, Batcher, ParkingSink};
use shelfstream_delivery::consume::{Acknowledger, Message, messages};
use shelfstream_delivery::http::{Client, Request, Retry, Url};
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings};

const STAGE: &str = "poster";
const TIMEOUT: Duration = Duration::from_secs(30);

/// Posts a stream's messages to an archive, one to a line.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    Ok(Box::new(Poster {
        url: settings.url("ARCHIVE_URL")?,
        max_records: settings.number("POST_MAX_RECORDS", 100, 1..=500)?,
        client: Client::new(backends.transport()),
        parking: Parking::new("notes", settings, backends)?,
        acknowledger: Acknowledger::new(settings)?,
    }))
}

struct Poster {
    url: Url,
    max_records: usize,
    client: Client,
    parking: Parking,
    acknowledger: Acknowledger,
}

#[async_trait]
impl Function for Poster {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let messages = messages(event, invocation)?;
        let mut batcher = Batcher::load(invocation, &self.parking, STAGE, self.max_records).await?;
        let mut archive = Archive {
            poster: self,
            invocation,
        };
        let outcome = batcher.deliver(&mut archive, &messages).await;
        batcher.save(&outcome).await;
        // Lambda delivers the messages that are neither stored nor parked again.
        self.acknowledger.reply(invocation, &messages, outcome)
    }
}

struct Archive<'a> {
    poster: &'a Poster,
    invocation: &'a Invocation,
}

#[async_trait]
impl BatchSink for Archive<'_> {
    type Item = Message;

    fn access(&self) -> Access {
        Access::Write {
            settling_time: TIMEOUT,
        }
    }

    async fn send(&mut self, notes: &[Message], retry: Retry) -> Result<(), Fault> {
        let Poster { client, url, .. } = self.poster;
        let lines: Vec<&[u8]> = notes.iter().map(|note| &*note.data).collect();
        let request = Request {
            timeout: TIMEOUT,
            retry,
            ..Request::post(url.clone(), "text/plain", lines.join(&b'\n'))
        };
        client
            .call(self.invocation, &request, |reply| reply.json::<Value>())
            .await?;
        self.invocation.metrics.count("Delivered", notes.len());
        Ok(())
    }
}

impl ParkingSink for Archive<'_> {
    fn park_request(&self, note: &Message) -> Result<ParkRequest, Fault> {
        Ok(ParkRequest {
            stage: STAGE.into(),
            id: note.sequence.clone(),
            payload: note.data.clone(),
        })
    }
}
