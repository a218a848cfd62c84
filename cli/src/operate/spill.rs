//! The batches that Lambda's mappings gave up on, which lie in the spill bucket.

use anyhow::{Context, Result};
use shelfstream_console::overview::ParkedView;
use shelfstream_console::pipelines::Pipeline;
use shelfstream_delivery::parking::handle;
use shelfstream_delivery::spill::{self, Batch, Report};

use super::step;
use crate::stack::Stack;

/// What the bucket holds. A stack without streams has none.
pub struct Spill {
    bucket: Option<spill::Spill>,
    batches: Vec<Batch>,
}

pub fn view(batch: &Batch) -> ParkedView {
    let next = if batch.held {
        "it is held for you, and `parked show` says why"
    } else {
        "it is sent again once its function is well"
    };
    ParkedView {
        handle: handle(&batch.key),
        stage: format!("mapping/{}", batch.function),
        id: batch.key.splitn(4, '/').last().unwrap_or_default().into(),
        reason: format!("Lambda gave up on this whole batch; {next}"),
        parked_at: batch.at,
    }
}

impl Spill {
    pub async fn list(stack: &Stack) -> Result<Self> {
        let settings = stack.function("console").await?.settings();
        let Some(name) = settings.optional("SPILL_BUCKET") else {
            return Ok(Self {
                bucket: None,
                batches: Vec::new(),
            });
        };
        let bucket = spill::Spill::new(&settings, &stack.aws)?;
        let batches = bucket.contents(&step()).await?.batches;
        if let Some(stray) = batches.iter().find(|batch| batch.function.is_empty()) {
            eprintln!(
                "note: s3://{name}/{} names no function, so it is left out",
                stray.key.escape_debug()
            );
        }
        Ok(Self {
            bucket: Some(bucket),
            batches,
        })
    }

    pub fn of(&self, pipeline: &'static Pipeline) -> impl Iterator<Item = &Batch> {
        self.batches
            .iter()
            .filter(|batch| batch.function.starts_with(pipeline.name))
    }

    fn bucket(&self) -> Result<&spill::Spill> {
        self.bucket
            .as_ref()
            .context("the stack has no spill bucket")
    }

    /// The batch's event, and why it is in the bucket.
    pub async fn open(&self, batch: &Batch) -> Result<(String, String)> {
        let Report {
            event, condition, ..
        } = self.bucket()?.open(batch).await?;
        let held = self
            .bucket()?
            .why_held(batch)
            .await?
            .map(|why| format!("; then: {why}"));
        Ok((event, condition + &held.unwrap_or_default()))
    }

    pub async fn remove(&self, batch: &Batch) -> Result<()> {
        Ok(self.bucket()?.remove(batch).await?)
    }
}
