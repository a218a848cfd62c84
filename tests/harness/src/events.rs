//! Events as Lambda delivers them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

/// A Kinesis batch whose sequence numbers count up from `first`.
pub fn kinesis(first: usize, payloads: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Value {
    let record = |(sequence, data): (usize, String)| {
        json!({
            "eventSource": "aws:kinesis",
            "kinesis": {"partitionKey": "k", "sequenceNumber": sequence.to_string(), "data": data, "approximateArrivalTimestamp": 1_767_225_600},
        })
    };
    let payloads = payloads
        .into_iter()
        .map(|data| BASE64_STANDARD.encode(data));
    json!({"Records": (first..).zip(payloads).map(record).collect::<Vec<_>>()})
}

/// What Lambda writes to the spill bucket when the mapping of `function`, by its full name, gives up on `event`.
pub fn spilled(function: &str, event: &Value) -> Value {
    let records = event["Records"]
        .as_array()
        .map(Vec::as_slice)
        .unwrap_or_default();
    let arrival = |record: Option<&Value>| {
        jiff::Timestamp::from_second(record?["kinesis"]["approximateArrivalTimestamp"].as_i64()?)
            .ok()
    };
    json!({
        "requestContext": {
            "functionArn": format!("arn:aws:lambda:us-east-1:000000000000:function:{function}:$LATEST"),
            "condition": "RecordAgeExceeded",
        },
        "KinesisBatchInfo": {
            "batchSize": records.len(),
            "approximateArrivalOfFirstRecord": arrival(records.first()),
            "approximateArrivalOfLastRecord": arrival(records.last()),
        },
        "payload": event.to_string(),
    })
}

/// How many messages of a batch from [`kinesis`] a consumer's reply acknowledges.
pub fn acknowledged(reply: &Value, first: usize, size: usize) -> usize {
    let failed = reply["batchItemFailures"][0]["itemIdentifier"].as_str();
    failed.map_or(size, |sequence| {
        sequence
            .parse::<usize>()
            .expect("one of our sequence numbers")
            - first
    })
}

/// Whether a function URL passes a request for `target` on. It answers raw square brackets with a 400 of its own.
pub fn reaches_function(target: &str) -> bool {
    !target.contains(['[', ']'])
}

/// A function URL request. `target` is the path with its query.
pub fn function_url(method: &str, target: &str, headers: &[(&str, &str)], body: &[u8]) -> Value {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let headers: serde_json::Map<_, _> = headers
        .iter()
        .map(|(name, value)| (name.to_lowercase(), json!(value)))
        .collect();
    json!({
        "version": "2.0", "rawPath": path, "rawQueryString": query, "headers": headers,
        "requestContext": {"http": {"method": method, "path": path}},
        "body": BASE64_STANDARD.encode(body), "isBase64Encoded": true,
    })
}

/// A batch from Amazon MQ for ActiveMQ.
pub fn active_mq(bodies: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Value {
    let message =
        |body| json!({"messageType": "jms/text-message", "data": BASE64_STANDARD.encode(body)});
    json!({"eventSource": "aws:mq", "messages": bodies.into_iter().map(message).collect::<Vec<_>>()})
}

/// A batch from Amazon MQ for RabbitMQ.
pub fn rabbit_mq(bodies: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Value {
    let message =
        |body| json!({"basicProperties": {"headers": {}}, "data": BASE64_STANDARD.encode(body)});
    let messages: Vec<Value> = bodies.into_iter().map(message).collect();
    json!({"eventSource": "aws:rmq", "rmqMessagesByQueue": {"dbsync::/": messages}})
}

/// S3's notification of a new object. `key` is form-encoded already.
pub fn s3_put(bucket: &str, key: &str, size: usize, tag: &str, at: jiff::Timestamp) -> Value {
    let object = json!({"key": key, "size": size, "eTag": tag, "sequencer": format!("{:018X}", at.as_microsecond())});
    let s3 = json!({"bucket": {"name": bucket}, "object": object});
    json!({"Records": [{"eventSource": "aws:s3", "eventName": "ObjectCreated:Put", "eventTime": at, "s3": s3}]})
}
