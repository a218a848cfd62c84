//! The poster: sends a stream of records to a Bib/Item service, ours or an existing one.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderValue, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use shelfstream_delivery::consume::{Acknowledger, Message, messages};
use shelfstream_delivery::http::{Client, ClientCredentials, CredentialStyle, Reply, Request, StoredToken, Url, join};
use shelfstream_delivery::isolate::{Courier, Stopped, deliver};
use shelfstream_delivery::parking::{Parcel, Parking};
use shelfstream_delivery::publish::pack;
use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{Edges, Fault, FaultKind, Function, Run, SettingError, Settings, json};
use shelfstream_records::{Hop, Record, Resource, Version};

use crate::PIPELINE;

/// An existing service echoes every record.
const MAX_REPLY_BYTES: usize = 16 << 20;

/// Builds the poster for one resource.
pub fn start(settings: &Settings, edges: &dyn Edges) -> Result<Box<dyn Function>, SettingError> {
    let resource: Resource = settings.parsed("RESOURCE")?;
    let secret = Secret::new(edges.vault(), settings.text("SERVICE_SECRET")?);
    let client = if settings.optional("SERVICE_TOKEN_URL").is_some() {
        let url = settings.url("SERVICE_TOKEN_URL")?;
        Client::with_login(edges.transport(), ClientCredentials { url, secret, style: CredentialStyle::Form })
    } else {
        Client::with_login(edges.transport(), StoredToken(secret))
    };
    Ok(Box::new(Poster {
        resource,
        client,
        url: join(&settings.url("SERVICE_URL")?, &[resource.plural()]),
        timeout: settings.seconds("SERVICE_TIMEOUT_SECONDS", 70, 1..=600)?,
        // NYPL's service stores a longer request and then fails it.
        max_records: settings.number("POST_MAX_RECORDS", 200, 1..=500)?,
        // The body is escaped again inside a Lambda event, which may weigh 6 MB.
        max_bytes: settings.number("POST_MAX_BYTES", 2 << 20, 1_024..=4 << 20)?,
        parking: Parking::new(PIPELINE, settings, edges)?,
        acknowledger: Acknowledger::new(settings)?,
    }))
}

struct Poster {
    resource: Resource,
    client: Client,
    url: Url,
    timeout: Duration,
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
    async fn invoke(&self, event: &str, run: &Run) -> Result<Value, Fault> {
        let messages = messages(event, run)?;
        let posts = self.newest_copies(run, &messages).await?;
        self.acknowledger.reply(run, &messages, self.post_all(run, &posts).await)
    }
}

impl Poster {
    /// An existing service keeps whichever copy comes last, so it is sent only the newest.
    async fn newest_copies(&self, run: &Run, messages: &[Message]) -> Result<Vec<Post>, Fault> {
        let mut places = HashMap::new();
        let mut posts: Vec<Post> = Vec::new();
        for (index, message) in messages.iter().enumerate() {
            let record = Record::from_avro(self.resource, Hop::PostRequest, &message.data).and_then(|record| {
                if record.id().is_empty() { Err(Fault::rejected("the record has no id")) } else { Ok(record) }
            });
            let record = match record {
                Ok(record) => record,
                Err(fault) => {
                    self.parking.park(run, self.parcel(&message.sequence, &message.data), &fault).await?;
                    continue;
                }
            };
            let (id, avro) = (record.id().to_owned(), message.data.clone());
            let post = Post { id, version: Version::of(&record), json: json::text(&record)?, avro, message: index };
            match places.entry((record.source().to_owned(), post.id.clone())) {
                Entry::Vacant(place) => {
                    place.insert(posts.len());
                    posts.push(post);
                }
                Entry::Occupied(place) => {
                    let held = &mut posts[*place.get()];
                    if post.version >= held.version {
                        *held = Post { message: held.message, ..post };
                    }
                }
            }
        }
        Ok(posts)
    }

    async fn post_all(&self, run: &Run, posts: &[Post]) -> Result<(), Stopped> {
        let mut sender = Sender { poster: self, run, accepted: None };
        // A comma or a bracket follows each record, and one bracket opens the list.
        for request in pack(posts.iter().map(|post| post.json.len() + 1), self.max_records, self.max_bytes - 1) {
            let posts = &posts[request];
            let outcome = deliver(run, &self.parking, &mut sender, posts).await;
            outcome.map_err(|stopped| Stopped { settled: posts[stopped.settled].message, ..stopped })?;
        }
        Ok(())
    }

    async fn post(&self, run: &Run, records: &[&str]) -> Result<Vec<Complaint>, Fault> {
        let request = Request::post(self.url.clone(), "application/json", format!("[{}]", records.join(",")))
            .header("prefer", HeaderValue::from_static("return=minimal"));
        let request = Request { timeout: self.timeout, max_reply_bytes: MAX_REPLY_BYTES, ..request };
        self.client.call(run, &request, |reply| judge(reply, records.len())).await
    }

    fn parcel(&self, id: &str, avro: &Bytes) -> Parcel {
        Parcel { stage: format!("poster/{}", self.resource), id: id.into(), payload: avro.clone() }
    }
}

/// A record that a service turned down within a 200.
#[derive(Debug, PartialEq, Deserialize)]
struct Complaint {
    index: usize,
    #[serde(default)]
    message: String,
}

fn judge(reply: &Reply, sent: usize) -> Result<Vec<Complaint>, Fault> {
    #[derive(Deserialize)]
    struct Stored {
        count: usize,
        #[serde(default)]
        errors: Vec<Complaint>,
    }

    if reply.status == StatusCode::UNPROCESSABLE_ENTITY {
        // Our own service says when it is certain that a record is at fault.
        let certain = json::parse::<Value>(&reply.body).is_ok_and(|body| body["error"]["type"] == "RecordRejected");
        return Err(reply.fault().classed(if certain { FaultKind::Rejected } else { FaultKind::Refused }));
    }
    let Stored { count, errors } = reply.json()?;
    if errors.len() >= sent
        || errors.iter().any(|error| error.index >= sent)
        || count.saturating_add(errors.len()) < sent
    {
        let words = errors.first().map_or("", |error| &error.message);
        return Err(Fault::refused(format_args!("the service stored {count} of {sent} records")).with_detail(words));
    }
    Ok(errors)
}

struct Sender<'a> {
    poster: &'a Poster,
    run: &'a Run,
    /// A record of this batch that the service has taken. One from an earlier batch may have been replaced since.
    accepted: Option<String>,
}

#[async_trait]
impl Courier for Sender<'_> {
    type Item = Post;

    async fn send(&mut self, posts: &[Post]) -> Result<(), Fault> {
        let records: Vec<&str> = posts.iter().map(|post| post.json.as_str()).collect();
        let complaints = self.poster.post(self.run, &records).await?;
        for Complaint { index, message } in &complaints {
            let fault = Fault::rejected("the service listed the record among its errors").with_detail(message);
            self.poster.parking.park(self.run, self.parcel(&posts[*index])?, &fault).await?;
        }
        if complaints.is_empty() {
            self.accepted = posts.first().map(|post| post.json.clone());
        }
        self.run.metrics.count("Delivered", posts.len() - complaints.len());
        Ok(())
    }

    async fn send_witness(&mut self) -> Option<Result<(), Fault>> {
        Some(self.poster.post(self.run, &[self.accepted.as_deref()?]).await.map(drop))
    }

    fn parcel(&self, post: &Post) -> Result<Parcel, Fault> {
        Ok(self.poster.parcel(&post.id, &post.avro))
    }
}
