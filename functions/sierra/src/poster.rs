//! The poster: sends a stream of records to a Bib/Item service, ours or an existing one.

use async_trait::async_trait;
use bytes::Bytes;
use serde_json::Value;
use shelfstream_delivery::consume::{Acknowledger, Message, messages};
use shelfstream_delivery::isolate::{Courier, Stopped, deliver};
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
                            self.parcel(&message.sequence, &message.data),
                            &fault,
                        )
                        .await?;
                    continue;
                }
            };
            let (id, avro) = (record.id().to_owned(), message.data.clone());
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
        let mut sender = Sender {
            poster: self,
            invocation,
            accepted: None,
        };
        // A comma or a bracket follows each record, and one bracket opens the list.
        for request in pack(
            posts.iter().map(|post| post.json.len() + 1),
            self.max_records,
            self.max_bytes - 1,
        ) {
            let posts = &posts[request];
            let outcome = deliver(invocation, &self.parking, &mut sender, posts).await;
            outcome.map_err(|stopped| Stopped {
                settled: posts[stopped.settled].message,
                ..stopped
            })?;
        }
        Ok(())
    }

    fn parcel(&self, id: &str, avro: &Bytes) -> ParkRequest {
        ParkRequest {
            stage: format!("poster/{}", self.resource),
            id: id.into(),
            payload: avro.clone(),
        }
    }
}

struct Sender<'a> {
    poster: &'a Poster,
    invocation: &'a Invocation,
    /// A record of this batch that the service has taken. One from an earlier batch may have been replaced since.
    accepted: Option<String>,
}

#[async_trait]
impl Courier for Sender<'_> {
    type Item = Post;

    async fn send(&mut self, posts: &[Post]) -> Result<(), Fault> {
        let records: Vec<&str> = posts.iter().map(|post| post.json.as_str()).collect();
        let complaints = self.poster.service.post(self.invocation, &records).await?;
        for Complaint { index, message } in &complaints {
            let fault = Fault::bad_input("the service listed the record among its errors")
                .with_detail(message);
            self.poster
                .parking
                .park(self.invocation, self.parcel(&posts[*index])?, &fault)
                .await?;
        }
        if complaints.is_empty() {
            self.accepted = posts.first().map(|post| post.json.clone());
        }
        self.invocation
            .metrics
            .count("Delivered", posts.len() - complaints.len());
        Ok(())
    }

    async fn send_witness(&mut self) -> Option<Result<(), Fault>> {
        Some(
            self.poster
                .service
                .post(self.invocation, &[self.accepted.as_deref()?])
                .await
                .map(drop),
        )
    }

    fn parcel(&self, post: &Post) -> Result<ParkRequest, Fault> {
        Ok(self.poster.parcel(&post.id, &post.avro))
    }
}
