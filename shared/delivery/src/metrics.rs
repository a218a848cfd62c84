//! Metrics in CloudWatch's embedded format.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};

/// One invocation's figures. Names are fixed strings, because each distinct name is billed.
#[derive(Default)]
pub struct Metrics(Mutex<BTreeMap<&'static str, (u64, &'static str)>>);

impl Metrics {
    /// Adds to a counter.
    pub fn count(&self, name: &'static str, n: usize) {
        self.figures().entry(name).or_insert((0, "Count")).0 += n as u64;
    }

    /// Keeps the longest of the durations given under one name.
    pub fn longest(&self, name: &'static str, duration: Duration) {
        let mut figures = self.figures();
        let figure = figures.entry(name).or_insert((0, "Seconds"));
        figure.0 = figure.0.max(duration.as_secs());
    }

    /// The figure so far.
    pub fn get(&self, name: &str) -> u64 {
        self.figures().get(name).map_or(0, |figure| figure.0)
    }

    /// The object to print on a line of its own, or nothing if nothing was measured.
    pub fn embedded(&self, function: &str, now: Timestamp) -> Option<Value> {
        let figures = self.figures();
        if figures.is_empty() {
            return None;
        }
        let declared: Vec<Value> =
            figures.iter().map(|(name, (_, unit))| json!({"Name": name, "Unit": unit})).collect();
        let mut line = json!({
            "_aws": {
                "Timestamp": now.as_millisecond(),
                "CloudWatchMetrics": [{"Namespace": "shelfstream", "Dimensions": [["Function"]], "Metrics": declared}],
            },
            "Function": function,
        });
        for (name, (value, _)) in figures.iter() {
            line[name] = json!(value);
        }
        Some(line)
    }

    fn figures(&self) -> MutexGuard<'_, BTreeMap<&'static str, (u64, &'static str)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_declared_metric_is_a_top_level_member() {
        let metrics = Metrics::default();
        assert_eq!(metrics.embedded("poster", Timestamp::UNIX_EPOCH), None);
        metrics.count("Posted", 40);
        metrics.count("Posted", 2);
        metrics.longest("Lag", Duration::from_secs(9));
        metrics.longest("Lag", Duration::from_secs(3));
        assert_eq!(
            metrics.embedded("poster", Timestamp::from_second(7).unwrap()).unwrap(),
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
