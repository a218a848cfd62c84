//! The `main` of every Lambda binary.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use jiff::Timestamp;
use lambda_runtime::{Diagnostic, LambdaEvent, service_fn};
use serde_json::Value;
use serde_json::value::RawValue;
use shelfstream_delivery::heartbeat::WithHeartbeat;
use shelfstream_delivery::metrics::Dimensions;
use shelfstream_delivery::{Backends, Function, Invocation, Settings, Start, SystemClock};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use crate::probe::{PROBE, probe};
use crate::roots::Roots;
use crate::{Aws, Web};

/// Sends logs to `writer`, one JSON object a line. The level is fixed: below it, the SDKs log what they send.
pub fn log_json<W: for<'a> MakeWriter<'a> + Send + Sync + 'static>(writer: W) {
    let levels = Targets::new()
        .with_target("shelfstream", LevelFilter::INFO)
        // Its span gives every line the request id.
        .with_target("lambda_runtime::layers::trace", LevelFilter::INFO)
        .with_default(LevelFilter::WARN);
    let lines = tracing_subscriber::fmt::layer()
        .json()
        .flatten_event(true)
        .with_span_list(false)
        .with_writer(writer);
    tracing_subscriber::registry()
        .with(lines)
        .with(levels)
        .init();
}

/// Builds the function from the environment and serves Lambda's events with it.
#[tokio::main(flavor = "current_thread")]
pub async fn serve(start: Start) -> ExitCode {
    log_json(std::io::stdout);
    match try_serve(start).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!(%error, "the function cannot run");
            ExitCode::FAILURE
        }
    }
}

async fn try_serve(start: Start) -> Result<(), lambda_runtime::Error> {
    let settings = Settings::from_env();
    // Every function's first event needs them, for AWS.
    let roots = Roots::load();
    let aws = Aws::connect(Aws::loader().http_client(roots.sdk_client()?)).await;
    let aws = Aws {
        web: Arc::new(Web::trusting(roots)),
        ..aws
    };
    let mut function = start(&settings, &aws)?;
    settings.text("AWS_LAMBDA_RUNTIME_API")?;
    let dimensions = Dimensions::new(&settings)?;
    if let Some(table) = settings.optional("TABLE") {
        function = Box::new(WithHeartbeat::new(
            function,
            settings.function()?,
            aws.table(table),
        ));
    }
    let handle = async |event: LambdaEvent<Box<RawValue>>| match event.payload.get() {
        PROBE => Ok(serde_json::json!(probe(&aws, &settings).await)),
        _ => invoke(&*function, &dimensions, event).await,
    };
    lambda_runtime::run(service_fn(handle)).await
}

async fn invoke(
    function: &dyn Function,
    dimensions: &Dimensions,
    event: LambdaEvent<Box<RawValue>>,
) -> Result<Value, Diagnostic> {
    let deadline =
        Timestamp::try_from(event.context.deadline()).unwrap_or_else(|_| Timestamp::now());
    let invocation = Invocation::until(Arc::new(SystemClock), deadline);
    invocation.metrics.log_to(dimensions, print_metrics);
    let reply = crate::during(
        &invocation,
        function.invoke(event.payload.get(), &invocation),
    )
    .await;
    if let Some(line) = invocation.metrics.line(dimensions, invocation.now()) {
        print_metrics(line);
    }
    reply.map_err(|fault| Diagnostic {
        error_type: format!("{:?}", fault.kind),
        error_message: fault.reason,
    })
}

/// Printed directly, since CloudWatch ignores metrics that a logger has wrapped. They are not worth failing for.
fn print_metrics(line: Value) {
    let _ = writeln!(std::io::stdout(), "{line}");
}
