//! A whole installation in one process: the real handlers, in-memory AWS, and the stand-ins, all on tokio's clock.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use futures::TryStreamExt;
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_delivery::heartbeat::WithHeartbeat;
use shelfstream_delivery::operations::Operations;
use shelfstream_delivery::parking::{Parked, Parking};
use shelfstream_delivery::{Backends, Fault, FaultKind, Function, Invocation, Settings, Start};
use shelfstream_standins::Clock;

use crate::events;
use crate::memory::{Memory, lock};

/// The bearer that the services accept.
pub const API_TOKEN: &str = "api-token-for-tests";
/// How long a function may run unless a test says otherwise.
pub const TIMEOUT: Duration = Duration::from_secs(900);

/// Create it inside `#[tokio::test(start_paused = true)]`.
pub struct World {
    /// True time, which starts at noon on 2026-03-10.
    pub clock: Clock,
    /// AWS, and the network to plug stand-ins into.
    pub aws: Memory,
    /// How far each stream has been consumed.
    offsets: Mutex<BTreeMap<String, usize>>,
}

/// A stand-in's clock, as a handler's.
pub struct Ticking(pub Clock);

impl shelfstream_delivery::Clock for Ticking {
    fn now(&self) -> Timestamp {
        self.0.now()
    }
}

/// A deployed function, kept warm.
#[derive(Clone)]
pub struct Lambda {
    function: Arc<dyn Function>,
    start: Start,
    settings: Arc<Settings>,
    aws: Memory,
    /// The function's own clock.
    pub clock: Clock,
    /// When an invocation is killed.
    pub timeout: Duration,
}

/// A service's reply.
#[derive(Debug)]
pub struct Answer {
    /// The status.
    pub status: u16,
    /// The headers, as an object.
    pub headers: Value,
    /// The body as JSON, or as a string if it is not JSON.
    pub body: Value,
}

impl World {
    /// An empty world, whose random choices follow from `seed`.
    pub fn new(seed: u64) -> Self {
        fastrand::seed(seed);
        let aws = Memory::default();
        aws.set_secret("api-token", API_TOKEN);
        Self {
            clock: Clock::starting_at(Timestamp::constant(1_773_144_000, 0)),
            aws,
            offsets: Mutex::default(),
        }
    }

    /// `settings`, on top of a table and a bucket named `pipeline` and the services' token.
    pub fn settings(pipeline: &str, settings: &[(&str, &str)]) -> Settings {
        let common = [
            ("TABLE", pipeline),
            ("BUCKET", pipeline),
            ("API_TOKEN_SECRET", "api-token"),
            ("PARTIAL_BATCH_RESPONSES", "true"),
        ];
        common.iter().chain(settings).copied().collect()
    }

    /// Starts a function with [`World::settings`].
    pub fn deploy(&self, start: Start, pipeline: &str, settings: &[(&str, &str)]) -> Lambda {
        let settings = Arc::new(Self::settings(pipeline, settings));
        let function = start(&settings, &self.aws)
            .unwrap_or_else(|error| panic!("{error}"))
            .into();
        Lambda {
            function,
            start,
            settings,
            aws: self.aws.clone(),
            clock: self.clock.clone(),
            timeout: TIMEOUT,
        }
    }

    /// Starts the function of that name, such as `sierra-poller`, as the deployed binary would pick it.
    pub fn function(&self, name: &str, settings: &[(&str, &str)]) -> Lambda {
        let pipeline = name.split('-').next().unwrap_or_default();
        self.deploy(
            shelfstream_lambda::start,
            pipeline,
            &[&[("HANDLER", name)], settings].concat(),
        )
    }

    /// An invocation for calling library code directly.
    pub fn invocation(&self) -> Invocation {
        Invocation::lasting(Arc::new(Ticking(self.clock.clone())), TIMEOUT)
    }

    /// Plays the event source mapping: hands `consumer` what is new in `stream`, and honours partial replies.
    /// Gives false if it stopped at a batch that made no progress.
    pub async fn pump(&self, stream: &str, consumer: &Lambda, batch_size: usize) -> bool {
        loop {
            let offset = lock(&self.offsets).get(stream).copied().unwrap_or(0);
            let batch: Vec<_> = self
                .aws
                .entries(stream)
                .iter()
                .skip(offset)
                .take(batch_size)
                .map(|entry| entry.data().clone())
                .collect();
            if batch.is_empty() {
                return true;
            }
            let Ok(reply) = consumer.invoke(events::kinesis(offset, &batch)).await else {
                return false;
            };
            let next = offset + events::acknowledged(&reply, offset, batch.len());
            lock(&self.offsets).insert(stream.into(), next);
            if next == offset {
                return false;
            }
        }
    }

    /// What a pipeline has parked, with the payloads.
    pub async fn parked(&self, pipeline: &str) -> Vec<(Parked, Vec<u8>)> {
        self.parking(pipeline)
            .list()
            .try_collect()
            .await
            .expect("parked records can be read")
    }

    /// Does what `shelfstream parked retry` does, for all that a pipeline has parked.
    pub async fn retry_parked(
        &self,
        pipeline: &str,
        operations: &dyn Operations,
    ) -> Result<(), Fault> {
        let parking = self.parking(pipeline);
        let invocation = self.invocation();
        for row in parking.rows().try_collect::<Vec<_>>().await? {
            let payload = parking.payload(&row).await?;
            parking
                .retry(&row, operations.retry(&invocation, &row.parked, &payload))
                .await?;
        }
        Ok(())
    }

    fn parking(&self, pipeline: &str) -> Parking {
        Parking::new(pipeline, &Self::settings(pipeline, &[]), &self.aws)
            .expect("the settings are there")
    }
}

impl Drop for World {
    // Hooks and plugged-in functions hold the world that holds them.
    fn drop(&mut self) {
        self.aws.heal();
        self.aws.network.clear();
    }
}

impl Lambda {
    /// The same function with another timeout.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            timeout,
            ..self.clone()
        }
    }

    /// Another instance of the function, started from cold on `backends`.
    pub fn cold_start(&self, backends: &dyn Backends) -> Box<dyn Function> {
        (self.start)(&self.settings, backends).unwrap_or_else(|error| panic!("{error}"))
    }

    /// The same function, leaving heartbeats under `name` as it does in Lambda.
    pub fn watched(&self, name: &str) -> Self {
        let table = self
            .aws
            .table(self.settings.optional("TABLE").unwrap_or_default());
        self.served_by(Arc::new(WithHeartbeat::new(
            self.cold_start(&self.aws),
            name,
            table,
        )))
    }

    /// The same deployment, with `function` answering for it.
    pub fn served_by(&self, function: Arc<dyn Function>) -> Self {
        Self {
            function,
            ..self.clone()
        }
    }

    /// Invokes it. At its timeout it is dropped wherever it is, as Lambda would kill it.
    pub async fn invoke(&self, event: Value) -> Result<Value, Fault> {
        self.measured(event).await.0
    }

    /// The same, also giving the invocation with its metrics.
    pub async fn measured(&self, event: Value) -> (Result<Value, Fault>, Invocation) {
        let event = event.to_string();
        let invocation = Invocation::lasting(Arc::new(Ticking(self.clock.clone())), self.timeout);
        let start = tokio::time::Instant::now();
        let reply =
            tokio::time::timeout(self.timeout, self.function.invoke(&event, &invocation)).await;
        self.aws.count_invocation(start.elapsed());
        (
            reply
                .unwrap_or_else(|_| Err(Fault::new(FaultKind::NoAnswer, "killed at the deadline"))),
            invocation,
        )
    }

    /// A scheduled tick.
    pub async fn tick(&self) -> Result<Value, Fault> {
        self.invoke(json!({})).await
    }

    /// A request to a service, with the stack's bearer.
    pub async fn call(&self, method: &str, target: &str, body: &Value) -> Answer {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        self.request(
            method,
            target,
            &[("authorization", &format!("Bearer {API_TOKEN}"))],
            body.as_bytes(),
        )
        .await
    }

    /// A request to a service, exactly as given.
    pub async fn request(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Answer {
        let reply = self
            .invoke(events::function_url(method, target, headers, body))
            .await
            .expect("a service always replies");
        assert!(
            reply.to_string().len() <= 6 << 20,
            "the reply to {method} {target} is over Lambda's limit"
        );
        let text = reply["body"].as_str().unwrap_or_default();
        Answer {
            status: reply["statusCode"].as_u64().unwrap_or_default() as u16,
            headers: reply["headers"].clone(),
            body: serde_json::from_str(text).unwrap_or_else(|_| text.into()),
        }
    }

    /// The function's URL, to plug into the network.
    pub fn url(&self) -> Router {
        let lambda = self.clone();
        Router::new().fallback(async move |request: Request| {
            let (parts, body) = request.into_parts();
            if !events::reaches_function(&parts.uri.to_string()) {
                return (StatusCode::BAD_REQUEST, Json(json!({"message": null}))).into_response();
            }
            let body = axum::body::to_bytes(body, usize::MAX)
                .await
                .unwrap_or_default();
            let headers: Vec<_> = parts
                .headers
                .iter()
                .map(|(name, value)| (name.as_str(), value.to_str().unwrap_or_default()))
                .collect();
            let reply = lambda
                .invoke(events::function_url(
                    parts.method.as_str(),
                    &parts.uri.to_string(),
                    &headers,
                    &body,
                ))
                .await;
            let reply = reply.unwrap_or_else(|_| json!({"statusCode": 502}));
            let mut response =
                Response::builder().status(reply["statusCode"].as_u64().unwrap_or_default() as u16);
            for (name, value) in reply["headers"].as_object().into_iter().flatten() {
                response = response.header(name, value.as_str().unwrap_or_default());
            }
            response
                .body(axum::body::Body::from(
                    reply["body"].as_str().unwrap_or_default().to_owned(),
                ))
                .expect("a valid reply")
        })
    }
}
