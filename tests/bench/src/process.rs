//! One function's process, behind a stand-in for Lambda's Runtime API. Its memory and CPU time are read from `/proc`.

use std::fs;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use axum::Router;
use axum::body::{Bytes, to_bytes};
use axum::extract::{DefaultBodyLimit, Path, Request};
use axum::routing::{get, post};
use http::StatusCode;
use serde_json::Value;
use shelfstream_harness::events;
use shelfstream_standins::{Server, serve};
use tokio::process::{Child, Command};
use tokio::sync::{Mutex, mpsc};

use crate::sink::Record;

const TIMEOUT: Duration = Duration::from_secs(900);
/// Lambda's limit on an event.
const MAX_EVENT_BYTES: usize = 6 << 20;

/// A running function. It ends when this is dropped.
pub struct Process {
    name: &'static str,
    child: Child,
    events: mpsc::Sender<String>,
    replies: mpsc::Receiver<(String, Bytes, Instant)>,
    spawned: Instant,
    /// When it first asked for an event, and when it first answered one.
    asked: Arc<OnceLock<Instant>>,
    answered: Option<Instant>,
    busy: Duration,
    _server: Server,
}

/// What a process has used so far.
#[derive(Clone, Copy)]
pub struct Usage {
    pub binary: &'static str,
    /// From each event to its reply, in all.
    pub seconds: f64,
    pub cpu_seconds: f64,
    /// The most memory that it has had resident, in MiB.
    pub peak_mb: f64,
}

impl Process {
    pub async fn start(name: &'static str, mut command: Command) -> Result<Self> {
        let (events, waiting) = mpsc::channel::<String>(1);
        let (replied, replies) = mpsc::channel(1);
        let waiting = Arc::new(Mutex::new(waiting));
        let asked = Arc::new(OnceLock::new());
        let first = asked.clone();
        let next = async move || {
            first.get_or_init(Instant::now);
            let event = waiting.lock().await.recv().await.unwrap_or_default();
            let deadline = (jiff::Timestamp::now() + TIMEOUT)
                .as_millisecond()
                .to_string();
            (
                [
                    ("lambda-runtime-aws-request-id", "request".to_owned()),
                    ("lambda-runtime-deadline-ms", deadline),
                ],
                event,
            )
        };
        let reply = async move |Path(kind): Path<String>, body: Bytes| {
            replied
                .send((kind, body, Instant::now()))
                .await
                .map_or(StatusCode::GONE, |()| StatusCode::ACCEPTED)
        };
        let router = Router::new()
            .route("/2018-06-01/runtime/invocation/next", get(next))
            .route("/2018-06-01/runtime/invocation/request/{kind}", post(reply));
        let server = serve(router.layer(DefaultBodyLimit::disable())).await;
        command.kill_on_drop(true).envs([
            (
                "AWS_LAMBDA_RUNTIME_API",
                format!("127.0.0.1:{}", server.port()).as_str(),
            ),
            ("AWS_LAMBDA_FUNCTION_NAME", name),
            ("AWS_LAMBDA_FUNCTION_MEMORY_SIZE", "256"),
            ("AWS_LAMBDA_FUNCTION_VERSION", "$LATEST"),
        ]);
        let spawned = Instant::now();
        let child = command
            .spawn()
            .with_context(|| format!("cannot start {:?}", command.as_std().get_program()))?;
        Ok(Self {
            name,
            child,
            events,
            replies,
            spawned,
            asked,
            answered: None,
            busy: Duration::ZERO,
            _server: server,
        })
    }

    /// Invokes it, and gives the reply and the seconds that it took.
    pub async fn timed(&mut self, event: impl ToString) -> Result<(Value, f64)> {
        let event = event.to_string();
        let name = self.name;
        ensure!(
            event.len() <= MAX_EVENT_BYTES,
            "an event for {name} is over Lambda's limit"
        );
        let sent = Instant::now();
        self.events.send(event).await?;
        let (kind, body, at) = tokio::select! {
            Some(reply) = self.replies.recv() => reply,
            status = self.child.wait() => bail!("{name} ended: {}", status?),
            () = tokio::time::sleep(TIMEOUT) => bail!("{name} did not answer by its deadline"),
        };
        ensure!(
            kind == "response",
            "{name} failed: {}",
            String::from_utf8_lossy(&body)
        );
        // Starting up has benchmarks of its own.
        let took = at - self.asked.get().map_or(sent, |asked| sent.max(*asked));
        self.answered.get_or_insert(at);
        self.busy += took;
        Ok((serde_json::from_slice(&body)?, took.as_secs_f64()))
    }

    pub async fn invoke(&mut self, event: impl ToString) -> Result<Value> {
        Ok(self.timed(event).await?.0)
    }

    /// Hands it a Kinesis batch, all of which it must acknowledge. Gives the seconds that it took.
    pub async fn consume(&mut self, first: usize, records: &[Record]) -> Result<f64> {
        let (reply, seconds) = self.timed(kinesis(first, records)?).await?;
        ensure!(
            reply["batchItemFailures"][0].is_null(),
            "{} gave up on part of a batch",
            self.name
        );
        Ok(seconds)
    }

    /// The seconds from its spawn to its first request for an event, and to its first reply.
    pub fn cold_start(&self) -> Result<[f64; 2]> {
        let (asked, answered) = self
            .asked
            .get()
            .zip(self.answered)
            .context("it has answered no event")?;
        Ok([*asked, answered].map(|at| (at - self.spawned).as_secs_f64()))
    }

    pub fn usage(&self) -> Result<Usage> {
        let folder = format!(
            "/proc/{}",
            self.child.id().context("the function has ended")?
        );
        let status = fs::read_to_string(format!("{folder}/status"))
            .context("the benchmarks need Linux's /proc")?;
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .context("the kernel gives no peak")?;
        let mut nanoseconds = 0.0;
        for thread in fs::read_dir(format!("{folder}/task"))? {
            let times = fs::read_to_string(thread?.path().join("schedstat"))?;
            nanoseconds += times.split(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        Ok(Usage {
            binary: self.name,
            seconds: self.busy.as_secs_f64(),
            cpu_seconds: nanoseconds / 1e9,
            peak_mb: peak.trim().trim_end_matches(" kB").parse::<f64>()? / 1024.0,
        })
    }
}

/// A service's function URL.
pub fn function_url(service: Arc<Mutex<Process>>) -> Router {
    Router::new().fallback(async move |request: Request| {
        let (parts, body) = request.into_parts();
        let body = to_bytes(body, MAX_EVENT_BYTES).await.unwrap_or_default();
        let headers: Vec<_> = parts
            .headers
            .iter()
            .map(|(name, value)| (name.as_str(), value.to_str().unwrap_or_default()))
            .collect();
        let event = request_event(
            parts.method.as_str(),
            &parts.uri.to_string(),
            &headers,
            &String::from_utf8_lossy(&body),
        );
        let reply = service.lock().await.invoke(event).await.unwrap_or_default();
        let status = reply["statusCode"]
            .as_u64()
            .and_then(|status| StatusCode::from_u16(status as u16).ok());
        (
            status.unwrap_or(StatusCode::BAD_GATEWAY),
            reply["body"].as_str().unwrap_or_default().to_owned(),
        )
    })
}

/// A function URL's event. Lambda hands a JSON body on as text, not in base64.
pub fn request_event(method: &str, target: &str, headers: &[(&str, &str)], body: &str) -> Value {
    let mut event = events::function_url(method, target, headers, b"");
    event["body"] = body.into();
    event["isBase64Encoded"] = false.into();
    event
}

/// A batch with all the fields that Lambda sends, since they outweigh a small payload.
pub fn kinesis(first: usize, records: &[Record]) -> Result<String> {
    let arrived = jiff::Timestamp::now().as_second();
    let mut listed = Vec::new();
    for (
        n,
        Record {
            partition_key,
            data,
        },
    ) in (first..).zip(records)
    {
        let key = serde_json::to_string(partition_key)?;
        listed.push(format!(
            r#"{{"kinesis":{{"kinesisSchemaVersion":"1.0","partitionKey":{key},"sequenceNumber":"4{n:055}",
            "data":"{data}","approximateArrivalTimestamp":{arrived}.5}},"eventSource":"aws:kinesis",
            "eventVersion":"1.0","eventID":"shardId-000000000000:4{n:055}","eventName":"aws:kinesis:record",
            "invokeIdentityArn":"arn:aws:iam::000000000000:role/shelfstream-FunctionRole","awsRegion":"us-east-1",
            "eventSourceARN":"arn:aws:kinesis:us-east-1:000000000000:stream/Stream-shelfstream"}}"#
        ));
    }
    Ok(format!(r#"{{"Records":[{}]}}"#, listed.join(",")))
}
