//! AWS as a fast local sink: the SDKs' JSON protocol in front of the in-memory twins.

use anyhow::{Result, bail};
use axum::Router;
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};
use shelfstream_delivery::Edges;
use shelfstream_delivery::publish::Entry;

use crate::memory::Memory;

pub fn router(aws: Memory) -> Router {
    let handle = async move |headers: HeaderMap, body: Bytes| {
        let target = headers.get("x-amz-target").and_then(|target| target.to_str().ok()).unwrap_or_default();
        let request = serde_json::from_slice(&body).unwrap_or_default();
        match answer(&aws, target.rsplit('.').next().unwrap_or_default(), &request).await {
            Ok(reply) => (StatusCode::OK, reply.to_string()),
            Err(error) => (
                StatusCode::BAD_REQUEST,
                json!({"__type": "ValidationException", "message": error.to_string()}).to_string(),
            ),
        }
    };
    Router::new().fallback(handle).layer(DefaultBodyLimit::disable())
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

async fn answer(aws: &Memory, action: &str, request: &Value) -> Result<Value> {
    Ok(match action {
        "GetSecretValue" => json!({"SecretString": aws.vault().read(text(&request["SecretId"])).await?}),
        "PutRecords" => {
            let entry = |record: &Value| {
                Ok(Entry::new(text(&record["PartitionKey"]), BASE64_STANDARD.decode(text(&record["Data"]))?)?)
            };
            let entries = request["Records"].as_array().into_iter().flatten().map(entry).collect::<Result<Vec<_>>>()?;
            let results = aws.stream(text(&request["StreamName"])).put_records(&entries).await?;
            json!({"Records": results.iter().map(|code| json!({"ErrorCode": code})).collect::<Vec<_>>()})
        }
        _ => bail!("the sink does not take {action}"),
    })
}
