//! What an operator can ask of this pipeline.

mod doctor;
mod retry;
mod status;
mod trace;

use async_trait::async_trait;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::operations::{Check, Installation, Operations, TraceEntry, Watch};
use shelfstream_delivery::parking::Parked;
use shelfstream_delivery::spill::Resend;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};

use self::retry::Resender;
pub use self::retry::resender;
use crate::publisher::output::Output;
use crate::store::Store;
use crate::sudoc::{Effort, Sudoc};

/// Builds what `status` reads.
pub fn watch(settings: &Settings, backends: &dyn Backends) -> Result<Box<dyn Watch>, SettingError> {
    Ok(Box::new(Store::new(settings, backends)?))
}

/// Builds the other commands.
pub fn start(
    installation: &Installation,
    backends: &dyn Backends,
) -> Result<Box<dyn Operations>, SettingError> {
    let matcher = installation.of("kbart-matcher")?;
    let publisher = installation.of("kbart-publisher")?;
    Ok(Box::new(Operator {
        store: Store::new(matcher, backends)?,
        sudoc: Sudoc::from_settings(matcher, backends, 1, Effort::Brief)?,
        resender: Resender::new(installation.of("kbart-intake")?, backends)?,
        output: Output::new(publisher, backends)?,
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
    async fn trace(&self, _run: &Invocation, id: &str) -> Result<Vec<TraceEntry>, Fault> {
        self.entries(id).await
    }

    async fn doctor(&self, invocation: &Invocation) -> Vec<Check> {
        self.checks(invocation).await
    }

    async fn retry(
        &self,
        invocation: &Invocation,
        parked: &Parked,
        payload: &[u8],
    ) -> Result<(), Fault> {
        self.resender
            .resend_parked(invocation, parked, payload)
            .await
    }

    async fn retry_batch(
        &self,
        invocation: &Invocation,
        function: &str,
        messages: &[Message],
    ) -> Result<(), Fault> {
        self.resender.resend(invocation, function, messages).await
    }
}
