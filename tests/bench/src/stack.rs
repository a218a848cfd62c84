//! An empty installation: the sink, the remote systems, and the settings that its functions start with.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use aws_sdk_dynamodb::config::{Credentials, Region};
use axum::Router;
use jiff::{SignedDuration, Timestamp};
use shelfstream_aws::Aws;
use shelfstream_delivery::Settings;
use shelfstream_harness::emulator::REGION;
use shelfstream_harness::world::API_TOKEN;
use shelfstream_standins::Clock;
use tokio::process::Command;

use crate::Plan;
use crate::pipelines::Pass;
use crate::process::{Process, Usage};
use crate::remote::{Host, Remote};
use crate::sink::Sink;

pub const TABLE: &str = "table";
/// Answers that are later than this, in seconds, show a busy machine or a stand-in that cannot keep up.
const LATE: f64 = 0.003;

pub struct Stack {
    pub sink: Sink,
    plan: Plan,
    host: Host,
    remotes: Vec<Arc<Remote>>,
    settings: BTreeMap<String, String>,
}

impl Stack {
    pub fn new(plan: &Plan) -> Result<Self> {
        let sink = Sink::default();
        sink.set_secret("api-token", API_TOKEN);
        let host = Host::start(sink.router())?;
        let endpoint = host.url.clone();
        let mut stack = Self {
            sink,
            plan: plan.clone(),
            host,
            remotes: Vec::new(),
            settings: BTreeMap::new(),
        };
        stack.set(&[
            ("AWS_ENDPOINT_URL", &endpoint),
            ("AWS_REGION", REGION),
            ("AWS_ACCESS_KEY_ID", "test"),
            ("AWS_SECRET_ACCESS_KEY", "test"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("STACK", "bench"),
            ("TABLE", TABLE),
            ("BUCKET", "bucket"),
            ("API_TOKEN_SECRET", "api-token"),
            ("PARTIAL_BATCH_RESPONSES", "true"),
        ]);
        Ok(stack)
    }

    /// Changes the settings of the functions that start from now on.
    pub fn set(&mut self, settings: &[(&str, &str)]) {
        self.settings.extend(
            settings
                .iter()
                .map(|(name, value)| ((*name).into(), (*value).into())),
        );
    }

    /// Serves a remote system. `latency` is given each request's path.
    pub fn remote(&mut self, router: Router, latency: fn(&str) -> Duration) -> Result<Arc<Remote>> {
        Ok(self
            .remotes
            .push_mut(Arc::new(Remote::start(router, latency)?))
            .clone())
    }

    /// The settings and the backends, for configuring a pipeline as the CLI would.
    pub async fn backends(&self) -> (Settings, Aws) {
        let loader = Aws::loader()
            .endpoint_url(&self.host.url)
            .region(Region::new(REGION));
        let aws = Aws::connect(
            loader.credentials_provider(Credentials::new("test", "test", None, None, "sink")),
        )
        .await;
        (self.settings.iter().collect(), aws)
    }

    /// Starts a function from cold. It inherits nothing of this process's environment.
    pub async fn start(&self, binary: &'static str) -> Result<Process> {
        let mut command = Command::new(self.plan.binary(binary));
        let log = File::options()
            .append(true)
            .create(true)
            .open(crate::log())?;
        command
            .env_clear()
            .envs(&self.settings)
            .stdout(log.try_clone()?)
            .stderr(log);
        // The handlers for bibs and items are the same, and `RESOURCE` tells them apart.
        command.env(
            "HANDLER",
            binary
                .replace("sierra-retriever", "sierra-bib-retriever")
                .replace("sierra-poster", "sierra-bib-poster"),
        );
        Process::start(binary, command).await
    }

    /// Plays an event source mapping: hands `consumer` a stream in batches, until nothing is left.
    pub async fn pump(
        &self,
        stream: &str,
        consumer: &mut Process,
        batch_size: usize,
    ) -> Result<()> {
        let mut offset = 0;
        loop {
            let batch = self.sink.records(stream, offset, batch_size);
            if batch.is_empty() {
                return Ok(());
            }
            consumer.consume(offset, &batch).await?;
            offset += batch.len();
        }
    }

    /// Ends a pass through these stages, which must have parked nothing.
    pub fn finish(&self, stages: Vec<Usage>) -> Result<Pass> {
        ensure!(self.sink.rows(TABLE, "parked") == 0, "records were parked");
        let lateness = self
            .remotes
            .iter()
            .map(|remote| remote.lateness())
            .fold(0.0, f64::max);
        if lateness > LATE {
            eprintln!(
                "warning: a stand-in's answers were {:.1} ms late; is the machine busy?",
                lateness * 1e3
            );
        }
        Ok(Pass {
            seconds: stages.iter().map(|stage| stage.seconds).sum(),
            stages,
            requests: self.remotes.iter().map(|remote| remote.requests()).sum(),
            overrun: 0.0,
        })
    }
}

/// The system's clock, and a way to set it some seconds ahead or behind.
pub fn adjustable_clock() -> (Clock, impl Fn(i64)) {
    let offset = Arc::new(AtomicI64::new(0));
    let read = offset.clone();
    let clock = Clock::new(move || {
        Timestamp::now() + SignedDuration::from_secs(read.load(Ordering::Relaxed))
    });
    (clock, move |seconds| {
        offset.store(seconds, Ordering::Relaxed)
    })
}
