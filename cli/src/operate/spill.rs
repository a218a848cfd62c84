//! The batches that Lambda's mappings gave up on, which lie in the spill bucket.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use jiff::Timestamp;
use serde_json::Value;
use shelfstream_aws::sdk_fault;
use shelfstream_console::overview::ParkedView;
use shelfstream_console::pipelines::Pipeline;
use shelfstream_delivery::Edges;
use shelfstream_delivery::parking::handle;

use crate::stack::Stack;

/// Where Lambda writes, followed by the mapping's id.
const PREFIX: &str = "aws/lambda/";

/// What the bucket holds.
pub struct Spill<'a> {
    stack: &'a Stack,
    bucket: String,
    batches: Vec<Batch>,
}

#[derive(Clone)]
pub struct Batch {
    key: String,
    /// Without the stack's name.
    pub function: String,
    at: Timestamp,
}

impl Batch {
    pub fn view(&self) -> ParkedView {
        ParkedView {
            handle: handle(&self.key),
            stage: format!("mapping/{}", self.function),
            id: self.key.splitn(4, '/').last().unwrap_or_default().into(),
            reason: "Lambda gave up on this whole batch".into(),
            parked_at: self.at,
        }
    }
}

impl<'a> Spill<'a> {
    pub async fn list(stack: &'a Stack) -> Result<Self> {
        let settings = stack.function("console").await?.settings();
        let mut spill =
            Self { stack, bucket: settings.optional("SPILL_BUCKET").unwrap_or_default().into(), batches: Vec::new() };
        if spill.bucket.is_empty() {
            return Ok(spill);
        }
        // Only an object's content names its function, and all those of one mapping have the same.
        let mut functions: BTreeMap<String, String> = BTreeMap::new();
        let mut pages = stack.aws.s3().list_objects_v2().bucket(&spill.bucket).prefix(PREFIX).into_paginator().send();
        while let Some(page) =
            pages.try_next().await.map_err(|error| sdk_fault("ListObjectsV2", &spill.bucket, &error))?
        {
            for object in page.contents() {
                let key = object.key().unwrap_or_default().to_owned();
                let mapping = key.split('/').nth(2).unwrap_or_default().to_owned();
                if !functions.contains_key(&mapping) {
                    let document = spill.read(&key).await?;
                    let name = document["requestContext"]["functionArn"]
                        .as_str()
                        .and_then(|arn| arn.split(':').nth(6))
                        .unwrap_or_default();
                    functions
                        .insert(mapping.clone(), name.strip_prefix(&format!("{}-", stack.name)).unwrap_or(name).into());
                }
                let at =
                    object.last_modified().and_then(|at| Timestamp::from_second(at.secs()).ok()).unwrap_or_default();
                spill.batches.push(Batch { key, function: functions[&mapping].clone(), at });
            }
        }
        Ok(spill)
    }

    pub fn of(&self, pipeline: &'static Pipeline) -> impl Iterator<Item = &Batch> {
        self.batches.iter().filter(|batch| batch.function.starts_with(pipeline.name))
    }

    async fn read(&self, key: &str) -> Result<Value> {
        let body = self.stack.aws.bucket(&self.bucket).get(key).await?;
        serde_json::from_slice(&body)
            .with_context(|| format!("s3://{}/{key} is not one of Lambda's failure reports", self.bucket))
    }

    /// The batch's event, and why Lambda gave up on it.
    pub async fn open(&self, batch: &Batch) -> Result<(String, String)> {
        let report = self.read(&batch.key).await?;
        let event = crate::replay::spilled_event(&report).with_context(|| format!("{} holds no event", batch.key))?;
        Ok((event, report["requestContext"]["condition"].as_str().unwrap_or("no reason given").into()))
    }

    pub async fn remove(&self, batch: &Batch) -> Result<()> {
        let request = self.stack.aws.s3().delete_object().bucket(&self.bucket).key(&batch.key);
        Ok(request.send().await.map(drop).map_err(|error| sdk_fault("DeleteObject", &self.bucket, &error))?)
    }
}
