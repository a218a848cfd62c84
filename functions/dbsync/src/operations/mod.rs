//! What an operator can ask of this pipeline.

mod compare;
mod doctor;
mod resend;
mod trace;
mod verify;
mod walk;
mod watch;

use std::sync::Arc;

use async_trait::async_trait;
use serde_json::Value;
use shelfstream_delivery::consume::Message;
use shelfstream_delivery::operations::{
    BackfillRange, Check, Compared, Installation, Operations, TraceEntry,
};
use shelfstream_delivery::parking::Parked;
use shelfstream_delivery::spill::Resend;
use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, json};

pub use self::resend::resender;
use self::walk::Walker;
pub use self::watch::watch;
use crate::intake;
use crate::path::Path;
use crate::queue::{Queued, Work};
use crate::reindex::{Jobs, Order};
use crate::worker::Worker;

const WORKER: &str = "dbsync-worker";

/// Builds the commands other than `status`, from the worker's settings.
pub fn start(
    installation: &Installation,
    backends: &dyn Backends,
) -> Result<Box<dyn Operations>, SettingError> {
    let settings = installation.of(WORKER)?;
    Ok(Box::new(Operator {
        worker: Worker::new(settings, backends)?,
        jobs: Jobs::new(settings, backends)?,
        table: backends.table(settings.text("TABLE")?),
        walker: Walker::default(),
        resender: resender(settings, backends)?,
    }))
}

struct Operator {
    worker: Worker,
    jobs: Jobs,
    table: Arc<dyn Table>,
    walker: Walker,
    resender: Box<dyn Resend>,
}

impl Operator {
    /// A path, a node's id or a resource's URL.
    fn path(&self, id: &str) -> Result<Path, Fault> {
        Path::of_id(
            id.split('#').next().unwrap_or(id),
            &self.worker.fedora.roots(),
        )
        .map_err(|why| Fault::bad_input(format_args!("{why}; give a path such as /item/a")))
    }
}

#[async_trait]
impl Operations for Operator {
    async fn trace(&self, invocation: &Invocation, id: &str) -> Result<Vec<TraceEntry>, Fault> {
        match id.parse() {
            Ok(job) => Ok(vec![TraceEntry::of(
                "reindex jobs",
                self.trace_job(job).await,
            )]),
            Err(_) => self.trace_path(invocation, &self.path(id)?).await,
        }
    }

    async fn doctor(&self, invocation: &Invocation) -> Vec<Check> {
        doctor::checks(invocation, &self.worker).await
    }

    fn concerns(&self, parked: &Parked, id: &str) -> bool {
        let same =
            |path: Path| Path::parse(&parked.id).is_ok_and(|other| other.base() == path.base());
        parked.id == id || self.path(id).is_ok_and(same)
    }

    async fn retry(
        &self,
        invocation: &Invocation,
        parked: &Parked,
        payload: &[u8],
    ) -> Result<(), Fault> {
        let work = match parked.stage.as_str() {
            "reindex" => {
                let order = json::parse(payload)
                    .map_err(|_| Fault::bad_input("the payload is not a reindex order"))?;
                return self.jobs.submit(invocation, order).await.map(drop);
            }
            "intake" => {
                // Headers are not parked, and the older form of reindex event cannot be read without this one.
                let event_type = Some("Reindex".into());
                let message = intake::Message {
                    body: payload.into(),
                    id: Some(parked.id.clone()),
                    sent: None,
                    event_type,
                };
                intake::event::read(&message, self.worker.fedora.roots()[0], invocation.now())?
                    .map(Work::Check)
            }
            _ => Some(Queued::read(payload)?.work),
        };
        self.worker
            .queue
            .send(invocation, Vec::from_iter(work))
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

    async fn verify(
        &self,
        invocation: &Invocation,
        cursor: Option<Value>,
        repair: bool,
    ) -> Result<Compared, Fault> {
        verify::page(self, invocation, cursor, repair).await
    }

    async fn backfill(
        &self,
        invocation: &Invocation,
        range: &BackfillRange,
    ) -> Result<String, Fault> {
        if range.from.is_some() || range.to.is_some() {
            return Err(Fault::bad_input(
                "Fedora cannot list what changed between two dates, so nothing was queued; \
                 leave out --from and --to, and narrow the crawl with --only PATH",
            ));
        }
        let path = self.path(range.only.as_deref().unwrap_or("/"))?;
        let job = self
            .jobs
            .submit(
                invocation,
                Order {
                    path: Some(path.clone()),
                    ..Order::default()
                },
            )
            .await?;
        Ok(format!("A crawl from {path} is queued as job {}.", job.id))
    }
}
