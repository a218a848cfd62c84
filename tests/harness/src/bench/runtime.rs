//! A stand-in for Lambda's Runtime API, with one function's process behind it.

use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Path};
use axum::routing::{get, post};
use http::StatusCode;
use serde_json::Value;
use shelfstream_standins::{Server, serve};
use tokio::process::{Child, Command};
use tokio::sync::{Mutex, mpsc};

use crate::binary;
use crate::emulator::REGION;

const TIMEOUT: Duration = Duration::from_secs(900);

/// A running function. It ends when this is dropped.
pub struct Process {
    child: Child,
    events: mpsc::Sender<String>,
    replies: mpsc::Receiver<(String, Bytes)>,
    _server: Server,
}

impl Process {
    /// Starts the packaged build of `name`, with AWS at `endpoint`.
    pub async fn start(name: &str, endpoint: &str, settings: &[(&str, &str)]) -> Result<Self> {
        let ((events, waiting), (replied, replies)) = (mpsc::channel::<String>(1), mpsc::channel(1));
        let waiting = Arc::new(Mutex::new(waiting));
        let next = async move || {
            let event = waiting.lock().await.recv().await.unwrap_or_default();
            let deadline = (jiff::Timestamp::now() + TIMEOUT).as_millisecond().to_string();
            ([("lambda-runtime-aws-request-id", "request".to_owned()), ("lambda-runtime-deadline-ms", deadline)], event)
        };
        let reply = async move |Path(kind): Path<String>, body: Bytes| {
            replied.send((kind, body)).await.map_or(StatusCode::GONE, |()| StatusCode::ACCEPTED)
        };
        let router = Router::new()
            .route("/2018-06-01/runtime/invocation/next", get(next))
            .route("/2018-06-01/runtime/invocation/request/{kind}", post(reply));
        let server = serve(router.layer(DefaultBodyLimit::disable())).await;
        let mut command = Command::new(binary(&format!("../lambda/{name}/bootstrap")));
        command.env_clear().envs(settings.iter().copied()).stdout(Stdio::null()).kill_on_drop(true).envs([
            ("AWS_LAMBDA_RUNTIME_API", format!("127.0.0.1:{}", server.port()).as_str()),
            ("AWS_LAMBDA_FUNCTION_NAME", name),
            ("AWS_LAMBDA_FUNCTION_MEMORY_SIZE", "256"),
            ("AWS_LAMBDA_FUNCTION_VERSION", "$LATEST"),
            ("AWS_ENDPOINT_URL", endpoint),
            ("AWS_REGION", REGION),
            ("AWS_ACCESS_KEY_ID", "test"),
            ("AWS_SECRET_ACCESS_KEY", "test"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ]);
        let child = command.spawn().with_context(|| format!("{name} is not packaged; run `make bench`"))?;
        Ok(Self { child, events, replies, _server: server })
    }

    /// Invokes it, and gives the reply and how long it took.
    pub async fn invoke(&mut self, event: &Value) -> Result<(Value, Duration)> {
        let (event, start) = (event.to_string(), Instant::now());
        self.events.send(event).await?;
        tokio::select! {
            Some((kind, body)) = self.replies.recv() => match kind.as_str() {
                "response" => Ok((serde_json::from_slice(&body)?, start.elapsed())),
                _ => bail!("the function failed: {}", String::from_utf8_lossy(&body)),
            },
            status = self.child.wait() => bail!("the function ended: {}", status?),
        }
    }

    /// The most memory that it has had resident, in MiB. This needs Linux.
    pub fn peak_mb(&self) -> Result<f64> {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.child.id().context("the function has ended")?))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("the kernel gives no peak")?;
        Ok(peak.trim().trim_end_matches(" kB").parse::<f64>()? / 1024.0)
    }
}
