//! What the list says of a pipeline. Tests hold it to `template.yaml` and `docs/costs.md`.

use std::time::Duration;

use shelfstream_delivery::Start;
use shelfstream_delivery::operations::{StartOperations, StartWatch};
use shelfstream_delivery::spill::StartResend;

use super::PipelineId;

/// One pipeline.
pub struct Pipeline {
    /// Which one.
    pub id: PipelineId,
    /// Its name in commands, and the first word of its stages' names.
    pub name: &'static str,
    /// Where its records come from.
    pub source: &'static str,
    /// Where they go.
    pub destination: &'static str,
    /// Its functions, in the order that records pass them. The first one's `TABLE` is the pipeline's.
    pub stages: &'static [Stage],
    /// Functions that are deployed with it, and are no part of its status.
    pub other_functions: &'static [Stage],
    /// The lag past which it is behind.
    pub patience: Duration,
    /// The setting for its table, in the status page and the redrive function.
    pub table_setting: &'static str,
    /// Builds what `status` reads.
    pub watch: StartWatch,
    /// Builds what the other commands use.
    pub operations: StartOperations,
    /// Whether it can park records, which the redrive function then counts.
    pub parks: bool,
    /// What becomes of its spilled batches, if it reads a stream.
    pub spills: Option<Spills>,
    /// Its parameters and streams.
    pub deployment: Deployment,
    /// What it is billed for while idle.
    pub idle: IdleUse,
}

impl Pipeline {
    /// Its stages and its other functions.
    pub fn functions(&self) -> impl Iterator<Item = &'static Stage> + use<> {
        self.stages.iter().chain(self.other_functions)
    }
}

/// How the redrive function treats a pipeline's spilled batches.
pub struct Spills {
    /// The metric that counts them.
    pub metric: &'static str,
    /// Builds their way back.
    pub resend: StartResend,
}

/// One function.
pub struct Stage {
    /// Its name after the stack's.
    pub function: &'static str,
    /// Builds its handler.
    pub start: Start,
    /// What invokes it.
    pub trigger: Trigger,
    /// Whether it works beside the one before it, and not after it.
    pub beside: bool,
}

/// What invokes a function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    /// A schedule, so that silence is a fault.
    Schedule,
    /// Messages on a stream or a queue.
    Messages,
    /// Requests to its function URL.
    Http,
}

impl Stage {
    pub(super) const fn new(function: &'static str, trigger: Trigger, start: Start) -> Self {
        Self {
            function,
            start,
            trigger,
            beside: false,
        }
    }

    pub(super) const fn beside(self) -> Self {
        Self {
            beside: true,
            ..self
        }
    }
}

/// What `shelfstream init` needs to know of a pipeline's part of the template.
pub struct Deployment {
    /// The parameter that turns it on.
    pub switch: &'static str,
    /// The parameters that must then be set too.
    pub also_needs: &'static [&'static str],
    /// The defaults that `init` and the bill depend on.
    pub defaults: &'static [(&'static str, &'static str)],
    /// The streams between its stages, by their names in the template. `{name}StreamName` can replace one.
    pub streams: &'static [&'static str],
    /// Those that can be turned off.
    pub output_streams: &'static [OutputStream],
}

/// A stream that only other systems read.
pub struct OutputStream {
    /// Its name in `init --streams`.
    pub word: &'static str,
    /// Its name in the template.
    pub name: &'static str,
    /// What is on it.
    pub carries: &'static str,
}

impl OutputStream {
    /// The parameter that turns it on and off.
    pub fn switch(&self) -> String {
        format!("Create{}Stream", self.name)
    }
}

/// What a pipeline always has, and its idle hour on the default schedules. The bill adds what parameters turn on.
pub struct IdleUse {
    /// The metrics that its alarms watch.
    pub alarm_metrics: usize,
    /// Its stream mappings.
    pub mappings: usize,
    /// The metrics that its functions publish with `DetailedMetrics`.
    pub function_metrics: usize,
    /// The secrets that hold its logins.
    pub secrets: usize,
    /// The memory of its largest function.
    pub gigabytes: f64,
    /// Invocations in the hour.
    pub invocations: u32,
    /// DynamoDB's read units in the hour.
    pub read_units: u32,
    /// Its write units.
    pub write_units: u32,
    /// Kinesis's put units.
    pub put_units: u32,
    /// Calls to Secrets Manager.
    pub secret_calls: u32,
}
