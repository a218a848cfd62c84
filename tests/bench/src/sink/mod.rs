//! AWS as a fast local sink, in the wire formats of the real SDK clients. What it holds is its ledger.
//!
//! The harness's in-memory twins favour plainness and faults, and would be what is timed at 100,000 rows.

mod dynamo;
mod s3;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail, ensure};
use axum::Router;
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::lock;

/// DynamoDB, Kinesis, S3, Secrets Manager and SNS. Tables, streams and buckets exist from their first use.
#[derive(Clone, Default)]
pub struct Sink(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    tables: dynamo::Tables,
    streams: HashMap<String, Vec<Record>>,
    objects: s3::Objects,
    secrets: HashMap<String, String>,
    notices: Vec<String>,
    calls: usize,
}

/// A record on a stream.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Record {
    pub partition_key: String,
    /// In base64, as it arrives and as Lambda hands it on.
    pub data: String,
}

impl Record {
    pub fn new(key: &str, payload: &[u8]) -> Self {
        Self {
            partition_key: key.into(),
            data: BASE64_STANDARD.encode(payload),
        }
    }

    pub fn payload(&self) -> Result<Vec<u8>> {
        Ok(BASE64_STANDARD.decode(&self.data)?)
    }
}

impl Sink {
    pub fn router(&self) -> Router {
        let state = self.0.clone();
        let handle = async move |request: Parts, body: Bytes| {
            lock(&state).answer(&request, body).unwrap_or_else(|error| {
                refusal(json!({"__type": "ValidationException", "message": format!("{error:#}")}))
            })
        };
        Router::new()
            .fallback(handle)
            .layer(DefaultBodyLimit::disable())
    }

    pub fn set_secret(&self, name: &str, value: impl ToString) {
        lock(&self.0).secrets.insert(name.into(), value.to_string());
    }

    /// Stores an object, and gives its tag.
    pub fn put_object(&self, bucket: &str, key: &str, body: Bytes) -> String {
        lock(&self.0).objects.put(format!("/{bucket}/{key}"), body)
    }

    /// Up to `most` of a stream's records, after the first `skip`.
    pub fn records(&self, stream: &str, skip: usize, most: usize) -> Vec<Record> {
        let state = lock(&self.0);
        let rest = state
            .streams
            .get(stream)
            .and_then(|records| records.get(skip..))
            .unwrap_or_default();
        rest.iter().take(most).cloned().collect()
    }

    /// The keys and payloads of all of a stream's records.
    pub fn payloads(&self, stream: &str) -> Result<Vec<(String, Vec<u8>)>> {
        let records = self.records(stream, 0, usize::MAX).into_iter();
        records
            .map(|record| {
                record
                    .payload()
                    .map(|payload| (record.partition_key, payload))
            })
            .collect()
    }

    /// The messages that were published to any topic.
    pub fn notices(&self) -> Vec<String> {
        lock(&self.0).notices.clone()
    }

    /// How many rows of a table have this partition key.
    pub fn rows(&self, table: &str, partition: &str) -> usize {
        lock(&self.0).tables.count(table, partition)
    }

    /// How many calls it has had.
    pub fn calls(&self) -> usize {
        lock(&self.0).calls
    }
}

impl State {
    fn answer(&mut self, request: &Parts, body: Bytes) -> Result<Response> {
        self.calls += 1;
        match header(&request.headers, "x-amz-target").and_then(|target| target.rsplit_once('.')) {
            Some((service, action)) if service.starts_with("DynamoDB") => {
                self.tables.answer(action, &body)
            }
            Some((_, "PutRecords")) => self.put_records(&body),
            Some(("secretsmanager", action)) => {
                self.secret(action, &serde_json::from_slice(&body)?)
            }
            Some((service, action)) => bail!("the sink does not take {service}.{action}"),
            None if request.uri.path() == "/" => self.publish(&body),
            None => self.objects.answer(request, body),
        }
    }

    fn put_records(&mut self, body: &[u8]) -> Result<Response> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Request {
            stream_name: String,
            records: Vec<Record>,
        }
        let Request {
            stream_name,
            records,
        } = serde_json::from_slice(body)?;
        ensure!(
            (1..=500).contains(&records.len()),
            "a call takes 1 to 500 records"
        );
        let stream = self.streams.entry(stream_name).or_default();
        let receipt =
            |n| format!(r#"{{"SequenceNumber":"{n:056}","ShardId":"shardId-000000000000"}}"#);
        let receipts: Vec<String> = (stream.len()..).take(records.len()).map(receipt).collect();
        stream.extend(records);
        Ok(format!(
            r#"{{"FailedRecordCount":0,"Records":[{}]}}"#,
            receipts.join(",")
        )
        .into_response())
    }

    fn secret(&mut self, action: &str, request: &Value) -> Result<Response> {
        let name = request["SecretId"]
            .as_str()
            .or(request["Name"].as_str())
            .context("no secret is named")?;
        if action != "CreateSecret" && !self.secrets.contains_key(name) {
            return Ok(refusal(json!({"__type": "ResourceNotFoundException"})));
        }
        match (action, request["SecretString"].as_str()) {
            ("GetSecretValue", _) => {
                return Ok(json!({"SecretString": self.secrets[name]})
                    .to_string()
                    .into_response());
            }
            ("CreateSecret" | "PutSecretValue", Some(value)) => {
                self.secrets.insert(name.into(), value.into())
            }
            ("DeleteSecret", _) => self.secrets.remove(name),
            _ => bail!("the sink does not take this {action}"),
        };
        Ok("{}".into_response())
    }

    fn publish(&mut self, form: &[u8]) -> Result<Response> {
        let message = url::form_urlencoded::parse(form).find(|(name, _)| name == "Message");
        self.notices.push(
            message
                .context("of SNS, the sink takes only Publish")?
                .1
                .into(),
        );
        Ok("<PublishResponse><PublishResult><MessageId>1</MessageId></PublishResult></PublishResponse>".into_response())
    }
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

fn refusal(error: Value) -> Response {
    (StatusCode::BAD_REQUEST, error.to_string()).into_response()
}

#[cfg(test)]
mod tests {
    use shelfstream_delivery::Backends;
    use shelfstream_delivery::notice::Notice;
    use shelfstream_harness::conformance;

    use crate::stack::Stack;

    #[tokio::test]
    async fn behind_the_real_clients_the_sink_passes_the_checks_that_aws_must() {
        let stack = Stack::new(&crate::Plan::default()).unwrap();
        let aws = stack.backends().await.1;
        conformance::table(&*aws.table("table")).await;
        conformance::stream(&*aws.stream("stream"), async || {
            stack.sink.payloads("stream").unwrap()
        })
        .await;
        conformance::bucket(&*aws.bucket("bucket")).await;
        conformance::files(&*aws.files("bucket"), &*aws.bucket("bucket")).await;
        conformance::vault(&*aws.vault()).await;
        aws.topic("topic")
            .notify(&Notice::new("subject", "é & +"))
            .await
            .unwrap();
        assert_eq!(stack.sink.notices(), ["é & +"]);
    }
}
