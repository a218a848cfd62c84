//! What an operator can ask of this pipeline.

mod doctor;
mod retry;
mod status;
mod trace;

use async_trait::async_trait;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::operations::{Check, Installation, Operations, Sighting, Watch};
use shelfstream_delivery::parking::Parked;
use shelfstream_delivery::spill::Resend;
use shelfstream_delivery::{Edges, Fault, Run, SettingError, Settings};

use self::retry::Resender;
pub use self::retry::resender;
use crate::publisher::output::Output;
use crate::store::Store;
use crate::sudoc::{Effort, Sudoc};

/// Builds what `status` reads.
pub fn watch(settings: &Settings, edges: &dyn Edges) -> Result<Box<dyn Watch>, SettingError> {
    Ok(Box::new(Store::new(settings, edges)?))
}

/// Builds the other commands.
pub fn start(
    installation: &Installation,
    edges: &dyn Edges,
) -> Result<Box<dyn Operations>, SettingError> {
    let (matcher, publisher) = (
        installation.of("kbart-matcher")?,
        installation.of("kbart-publisher")?,
    );
    Ok(Box::new(Operator {
        store: Store::new(matcher, edges)?,
        sudoc: Sudoc::from_settings(matcher, edges, 1, Effort::Brief)?,
        resender: Resender::new(installation.of("kbart-intake")?, edges)?,
        output: Output::new(publisher, edges)?,
        report_bucket: publisher.text("REPORT_BUCKET")?.into(),
    }))
}

struct Operator {
    store: Store,
    sudoc: Sudoc,
    resender: Resender,
    output: Output,
    report_bucket: String,
}

#[async_trait]
impl Operations for Operator {
    async fn trace(&self, _run: &Run, id: &str) -> Result<Vec<Sighting>, Fault> {
        self.sightings(id).await
    }

    async fn doctor(&self, run: &Run) -> Vec<Check> {
        self.checks(run).await
    }

    async fn retry(&self, run: &Run, parked: &Parked, payload: &[u8]) -> Result<(), Fault> {
        self.resender.resend_parked(run, parked, payload).await
    }

    async fn retry_batch(
        &self,
        run: &Run,
        function: &str,
        messages: &[Message],
    ) -> Result<(), Fault> {
        self.resender.resend(run, function, messages).await
    }
}
