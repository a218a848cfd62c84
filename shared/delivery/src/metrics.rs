//! Metrics in CloudWatch's embedded format.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::{SettingError, Settings};

/// What the parked alarm watches. Parking a record sends 1, and the redrive function sends the number that are parked.
pub const STILL_PARKED: &str = "StillParked";

/// Whether an alarm needs this figure. A metric is billed for the hours in which it is sent, so a count of 0 is not.
pub fn is_for_alarms(name: &str, value: u64) -> bool {
    name == "Lag"
        || value > 0
            && (matches!(name, "Parked" | STILL_PARKED | "Faults" | "RenewalErrors")
                || name.starts_with("Spilled"))
}

/// What a function's figures are published under.
#[derive(Clone)]
pub struct Dimensions {
    function: String,
    /// The stack and the pipeline, which the alarms watch.
    pipeline: Option<(String, String)>,
    /// Whether every figure is also a metric of the function.
    detailed: bool,
}

impl Dimensions {
    /// From a deployed function's settings. Its pipeline is the first word of its name, as in `sierra-poller`.
    pub fn new(settings: &Settings) -> Result<Self, SettingError> {
        let pipeline = settings.function()?.split('-').next().unwrap_or_default();
        Ok(Self {
            function: settings.text("AWS_LAMBDA_FUNCTION_NAME")?.into(),
            pipeline: settings
                .optional("STACK")
                .map(|stack| (stack.into(), pipeline.into())),
            // An earlier template does not set it, and its alarms watch each function.
            detailed: settings.optional("DETAILED_METRICS").is_none()
                || settings.flag("DETAILED_METRICS")?,
        })
    }

    /// For a function that runs outside Lambda, where no alarm watches it.
    pub fn of_function(function: &str) -> Self {
        Self {
            function: function.into(),
            pipeline: None,
            detailed: true,
        }
    }

    /// The same, with the alarms of `pipeline` watching.
    fn in_pipeline(&self, pipeline: &str) -> Self {
        let mut dimensions = self.clone();
        if let Some((_, own)) = &mut dimensions.pipeline {
            *own = pipeline.into();
        }
        dimensions
    }
}

#[derive(Clone, Copy)]
struct Figure {
    value: u64,
    unit: &'static str,
    /// The part of `value` that [`Metrics::publish_now`] has written already.
    published: u64,
}

impl Figure {
    fn zero(unit: &'static str) -> Self {
        Self {
            value: 0,
            unit,
            published: 0,
        }
    }

    /// What is still to be written, if anything is.
    fn unpublished(self) -> Option<Self> {
        let value = self.value - self.published;
        (value > 0 || self.published == 0).then_some(Self {
            value,
            ..Self::zero(self.unit)
        })
    }
}

type Figures = BTreeMap<&'static str, Figure>;

/// Where lines go that cannot wait for the invocation's end.
struct Log {
    dimensions: Dimensions,
    write: Box<dyn Fn(Value) + Send + Sync>,
}

/// One invocation's figures. Names are fixed strings, because each distinct name is billed.
#[derive(Default)]
pub struct Metrics {
    figures: Mutex<Figures>,
    log: OnceLock<Log>,
}

impl Metrics {
    /// Gives [`Metrics::publish_now`] a log to write to. Only the first call has an effect.
    pub fn log_to(&self, dimensions: &Dimensions, write: impl Fn(Value) + Send + Sync + 'static) {
        self.log.get_or_init(|| Log {
            dimensions: dimensions.clone(),
            write: Box::new(write),
        });
    }

    /// Adds to a counter.
    pub fn count(&self, name: &'static str, n: usize) {
        self.figures()
            .entry(name)
            .or_insert(Figure::zero("Count"))
            .value += n as u64;
    }

    /// Adds to counters, and writes them for the alarms of `pipeline` at once, since the invocation may be killed
    /// before its last line. That line then leaves them out. With no log, this only counts.
    pub fn publish_now(&self, pipeline: &str, counts: &[(&'static str, usize)], now: Timestamp) {
        for &(name, n) in counts {
            self.count(name, n);
        }
        let Some(log) = self.log.get() else {
            return;
        };
        let mut added = Figures::new();
        for &(name, n) in counts {
            let value = n as u64;
            added.insert(
                name,
                Figure {
                    value,
                    ..Figure::zero("Count")
                },
            );
            self.figures()
                .entry(name)
                .and_modify(|figure| figure.published += value);
        }
        if let Some(line) = embed(&added, &log.dimensions.in_pipeline(pipeline), now) {
            (log.write)(line);
        }
    }

    /// Keeps the longest of the durations given under one name.
    pub fn longest(&self, name: &'static str, duration: Duration) {
        let mut figures = self.figures();
        let figure = figures.entry(name).or_insert(Figure::zero("Seconds"));
        figure.value = figure.value.max(duration.as_secs());
    }

    /// The figure so far.
    pub fn get(&self, name: &str) -> u64 {
        self.figures().get(name).map_or(0, |figure| figure.value)
    }

    /// The object to print on a line of its own, with every figure under `function`. Nothing if nothing was measured.
    pub fn embedded(&self, function: &str, now: Timestamp) -> Option<Value> {
        self.line(&Dimensions::of_function(function), now)
    }

    /// The same for a deployed function. A figure that becomes no metric can still be searched for in the log.
    pub fn line(&self, dimensions: &Dimensions, now: Timestamp) -> Option<Value> {
        let unpublished = self
            .figures()
            .iter()
            .filter_map(|(name, figure)| Some((*name, figure.unpublished()?)))
            .collect();
        embed(&unpublished, dimensions, now)
    }

    fn figures(&self) -> MutexGuard<'_, Figures> {
        self.figures.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn embed(figures: &Figures, dimensions: &Dimensions, now: Timestamp) -> Option<Value> {
    if figures.is_empty() {
        return None;
    }
    let mut line = json!({"Function": dimensions.function});
    let mut directives = Vec::new();
    let mut declare = |names: &[&str], wanted: fn(&str, u64) -> bool| {
        let metrics: Vec<Value> = figures
            .iter()
            .filter(|(name, figure)| wanted(name, figure.value))
            .map(|(name, figure)| json!({"Name": name, "Unit": figure.unit}))
            .collect();
        if !metrics.is_empty() {
            directives.push(
                json!({"Namespace": "shelfstream", "Dimensions": [names], "Metrics": metrics}),
            );
        }
    };
    if dimensions.detailed {
        // What is still parked belongs to a pipeline, and not to the function that counted it.
        declare(&["Function"], |name, _| name != STILL_PARKED);
    }
    if let Some((stack, pipeline)) = &dimensions.pipeline {
        declare(&["Stack", "Pipeline"], is_for_alarms);
        line["Stack"] = json!(stack);
        line["Pipeline"] = json!(pipeline);
    }
    if !directives.is_empty() {
        line["_aws"] = json!({"Timestamp": now.as_millisecond(), "CloudWatchMetrics": directives});
    }
    for (name, figure) in figures {
        line[name] = json!(figure.value);
    }
    Some(line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_detail_only_what_the_alarms_watch_is_billed() {
        let named: Settings = [
            ("STACK", "lib"),
            ("AWS_LAMBDA_FUNCTION_NAME", "lib-sierra-poller"),
        ]
        .into_iter()
        .collect();
        let metrics = Metrics::default();
        let line = |detail| {
            metrics.line(
                &Dimensions::new(&named.with("DETAILED_METRICS", detail)).unwrap(),
                Timestamp::UNIX_EPOCH,
            )
        };
        metrics.count("Delivered", 5);
        metrics.count("Parked", 0);
        assert_eq!(
            line("false").unwrap(),
            json!({"Function": "lib-sierra-poller", "Stack": "lib", "Pipeline": "sierra", "Delivered": 5, "Parked": 0})
        );
        metrics.count("Faults", 1);
        let for_alarms = json!({
            "Namespace": "shelfstream", "Dimensions": [["Stack", "Pipeline"]], "Metrics": [{"Name": "Faults", "Unit": "Count"}],
        });
        assert_eq!(
            line("false").unwrap()["_aws"]["CloudWatchMetrics"],
            json!([for_alarms])
        );
        let by_function =
            metrics.embedded("", Timestamp::UNIX_EPOCH).unwrap()["_aws"]["CloudWatchMetrics"][0]
                .take();
        for detail in ["true", ""] {
            assert_eq!(
                line(detail).unwrap()["_aws"]["CloudWatchMetrics"],
                json!([by_function, for_alarms])
            );
        }
    }

    #[test]
    fn every_declared_metric_is_a_top_level_member() {
        let metrics = Metrics::default();
        assert_eq!(metrics.embedded("poster", Timestamp::UNIX_EPOCH), None);
        metrics.count("Posted", 40);
        metrics.count("Posted", 2);
        metrics.longest("Lag", Duration::from_secs(9));
        metrics.longest("Lag", Duration::from_secs(3));
        assert_eq!(
            metrics
                .embedded("poster", Timestamp::from_second(7).unwrap())
                .unwrap(),
            json!({
                "_aws": {"Timestamp": 7000, "CloudWatchMetrics": [{
                    "Namespace": "shelfstream",
                    "Dimensions": [["Function"]],
                    "Metrics": [{"Name": "Lag", "Unit": "Seconds"}, {"Name": "Posted", "Unit": "Count"}],
                }]},
                "Function": "poster", "Lag": 9, "Posted": 42,
            })
        );
    }
}
