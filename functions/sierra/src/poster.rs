//! The poster: sends a stream of records to a Bib/Item service, ours or an existing one.

use async_trait::async_trait;
use bytes::Bytes;
use serde_json::Value;
use shelfstream_delivery::batch::{Access, BatchSink, Batcher, Canary, ParkingSink, Stopped};
use shelfstream_delivery::consume::{Acknowledger, Message, messages};
use shelfstream_delivery::http::Retry;
use shelfstream_delivery::newest::Newest;
use shelfstream_delivery::parking::{ParkRequest, Parking};
use shelfstream_delivery::publish::pack;
use shelfstream_delivery::{Backends, Fault, Function, Invocation, SettingError, Settings, json};
use shelfstream_records::{Hop, Record, Resource, Version};

use crate::PIPELINE;
use crate::service::{Complaint, Service};

/// Builds the poster for one resource.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let resource: Resource = settings.parsed("RESOURCE")?;
    Ok(Box::new(Poster {
        resource,
        service: Service::new(resource, settings, backends)?,
        // NYPL's service stores a longer request and then fails it.
        max_records: settings.number("POST_MAX_RECORDS", 200, 1..=500)?,
        // The body is escaped again inside a Lambda event, which may weigh 6 MB.
        max_bytes: settings.number("POST_MAX_BYTES", 2 << 20, 1_024..=4 << 20)?,
        parking: Parking::new(PIPELINE, settings, backends)?,
        acknowledger: Acknowledger::new(settings)?,
    }))
}

struct Poster {
    resource: Resource,
    service: Service,
    max_records: usize,
    max_bytes: usize,
    parking: Parking,
    acknowledger: Acknowledger,
}

/// The newest copy that a batch holds of one record.
#[derive(Clone)]
struct Post {
    id: String,
    version: Version,
    json: String,
    avro: Bytes,
    /// The first message with any copy of it.
    message: usize,
}

#[async_trait]
impl Function for Poster {
    async fn invoke(&self, event: &str, invocation: &Invocation) -> Result<Value, Fault> {
        let messages = messages(event, invocation)?;
        let posts = self.newest_copies(invocation, &messages).await?;
        self.acknowledger.reply(
            invocation,
            &messages,
            self.post_all(invocation, &posts).await,
        )
    }
}

impl Poster {
    /// An existing service keeps whichever copy comes last, so it is sent only the newest.
    async fn newest_copies(
        &self,
        invocation: &Invocation,
        messages: &[Message],
    ) -> Result<Vec<Post>, Fault> {
        let mut posts = Newest::<_, Post>::default();
        for (index, message) in messages.iter().enumerate() {
            let record = Record::from_avro(self.resource, Hop::PostRequest, &message.data)
                .and_then(|record| {
                    if record.id().is_empty() {
                        Err(Fault::bad_input("the record has no id"))
                    } else {
                        Ok(record)
                    }
                });
            let record = match record {
                Ok(record) => record,
                Err(fault) => {
                    self.parking
                        .park(
                            invocation,
                            self.park_request(&message.sequence, &message.data),
                            &fault,
                        )
                        .await?;
                    continue;
                }
            };
            let id = record.id().to_owned();
            let avro = message.data.clone();
            let key = (record.source().to_owned(), id.clone());
            let message = posts.get(&key).map_or(index, |held| held.message);
            let post = Post {
                id,
                version: Version::of(&record),
                json: json::text(&record)?,
                avro,
                message,
            };
            posts.offer(key, post, |post| post.version);
        }
        Ok(posts.into_vec())
    }

    async fn post_all(&self, invocation: &Invocation, posts: &[Post]) -> Result<(), Stopped> {
        let loaded = Batcher::load(invocation, &self.parking, self.stage(), self.max_records).await;
        let mut batcher = loaded.map_err(|fault| Stopped { settled: 0, fault })?;
        let mut sender = Sender {
            poster: self,
            invocation,
            accepted: None,
            failure: None,
        };
        let mut outcome = Ok(());
        // A comma or a bracket follows each record, and one bracket opens the list.
        for part in pack(
            posts.iter().map(|post| post.json.len() + 1),
            usize::MAX,
            self.max_bytes - 1,
        ) {
            let posts = &posts[part];
            if let Err(Stopped { settled, fault }) = batcher.deliver(&mut sender, posts).await {
                outcome = Err(sender.checkpoint(posts[settled].message, fault));
                break;
            }
        }
        batcher.save(&outcome).await;
        outcome
    }

    fn stage(&self) -> String {
        format!("poster/{}", self.resource)
    }

    fn park_request(&self, id: &str, avro: &Bytes) -> ParkRequest {
        ParkRequest {
            stage: self.stage(),
            id: id.into(),
            payload: avro.clone(),
        }
    }
}

struct Sender<'a> {
    poster: &'a Poster,
    invocation: &'a Invocation,
    /// The latest record of this batch that the service has taken. One from an earlier batch cannot be the canary,
    /// since it may have been replaced since.
    accepted: Option<Post>,
    /// How the last request with records failed, if it did.
    failure: Option<Fault>,
}

impl Sender<'_> {
    /// Where the batch is to come again from. While a record is in doubt, the last good one comes again with it, to be
    /// its canary: otherwise a bad record at the end of a batch would be left with nothing to compare it with.
    fn checkpoint(&self, unsent: usize, fault: Fault) -> Stopped {
        let in_doubt = fault.may_depend_on_request()
            || self
                .failure
                .as_ref()
                .is_some_and(Fault::may_depend_on_request);
        let canary = self.accepted.as_ref().filter(|_| in_doubt);
        Stopped {
            settled: canary.map_or(unsent, |post| post.message.min(unsent)),
            fault,
        }
    }
}

#[async_trait]
impl BatchSink for Sender<'_> {
    type Item = Post;

    fn access(&self) -> Access {
        Access::Write {
            settling_time: self.poster.service.timeout(),
        }
    }

    async fn send(&mut self, posts: &[Post], retry: Retry) -> Result<(), Fault> {
        let records: Vec<&str> = posts.iter().map(|post| post.json.as_str()).collect();
        let posted = self
            .poster
            .service
            .post(self.invocation, &records, retry)
            .await;
        self.failure = posted.as_ref().err().cloned();
        let complaints = posted?;
        for Complaint { index, message } in &complaints {
            let fault = Fault::bad_input("the service listed the record among its errors")
                .with_detail(message);
            self.poster
                .parking
                .park(self.invocation, self.park_request(&posts[*index])?, &fault)
                .await?;
        }
        if complaints.is_empty() {
            self.accepted = posts.last().cloned();
        }
        self.invocation
            .metrics
            .count("Delivered", posts.len().saturating_sub(complaints.len()));
        Ok(())
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        let service = &self.poster.service;
        match &self.accepted {
            Some(post) => service
                .post(self.invocation, &[&post.json], Retry::WhenBusy)
                .await
                .map(|_| Canary::Accepted),
            None => service
                .answers_empty_list(self.invocation, self.failure.as_ref())
                .await
                .map(|()| Canary::Unavailable),
        }
    }
}

impl ParkingSink for Sender<'_> {
    fn park_request(&self, post: &Post) -> Result<ParkRequest, Fault> {
        Ok(self.poster.park_request(&post.id, &post.avro))
    }
}
