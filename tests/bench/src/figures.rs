//! The results, and the targets that they are held against.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use anyhow::{Context, Result};

use self::Target::{AtLeast, AtMost};

const TARGETS: [(&str, Target); 10] = [
    ("retriever_speedup", AtLeast(20.0)),
    ("cold_start_over_floor", AtMost(1.5)),
    ("stream_peak_mb", AtMost(32.0)),
    ("push_peak_mb", AtMost(64.0)),
    ("push_busy_share", AtLeast(0.95)),
    ("kbart_speedup", AtLeast(13.0)),
    ("dbsync_speedup", AtLeast(20.0)),
    ("renewals_speedup", AtLeast(3.5)),
    ("growth_time", AtMost(11.0)),
    ("growth_memory", AtMost(1.3)),
];

#[derive(Clone, Copy)]
enum Target {
    AtLeast(f64),
    AtMost(f64),
}

/// Figures by name. As text, they are those that have a target, each beside it.
#[derive(Default)]
pub struct Figures(BTreeMap<String, f64>);

impl Figures {
    /// Notes a figure, and prints it.
    pub fn add(&mut self, name: impl Into<String>, figure: f64) {
        let name = name.into();
        let figure = (figure * 1e3).round() / 1e3;
        println!("  {name:<44}{figure:>12}");
        self.0.insert(name, figure);
    }

    /// Notes the highest of `parts` as `name`, provided that all of them are there.
    pub fn add_worst(&mut self, name: &str, parts: impl IntoIterator<Item = String>) {
        if let Some(worst) = parts
            .into_iter()
            .try_fold(0.0, |worst, part| Some(self.0.get(&part)?.max(worst)))
        {
            self.add(name, worst);
        }
    }

    /// Writes them. With `keep`, the file's other figures stay.
    pub fn write(&self, path: &Path, keep: bool) -> Result<()> {
        let mut all = BTreeMap::new();
        if keep && path.exists() {
            all = serde_json::from_slice(&std::fs::read(path)?)
                .with_context(|| format!("{}", path.display()))?;
        }
        all.extend(self.0.clone());
        Ok(std::fs::write(
            path,
            serde_json::to_string_pretty(&all)? + "\n",
        )?)
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (name, target) in TARGETS {
            let Some(&figure) = self.0.get(name) else {
                continue;
            };
            let (sign, bound, met) = match target {
                AtLeast(bound) => ('≥', bound, figure >= bound),
                AtMost(bound) => ('≤', bound, figure <= bound),
            };
            writeln!(
                out,
                "{name:<24}{figure:>9}   {sign} {bound:<6}{}",
                if met { "met" } else { "MISSED" }
            )?;
        }
        Ok(())
    }
}

/// The median, or zero of no samples.
pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut sorted = Vec::from_iter(samples);
    sorted.sort_by(f64::total_cmp);
    match sorted.len() {
        0 => 0.0,
        count => sorted[(count - 1) / 2].midpoint(sorted[count / 2]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_is_the_middle_or_between_the_two() {
        assert_eq!(
            [median([9.0, 1.0, 2.0]), median([4.0, 1.0, 9.0, 2.0])],
            [2.0, 3.0]
        );
    }

    #[test]
    fn the_worst_needs_every_part_and_a_miss_is_named() {
        let mut figures = Figures::default();
        figures.add("a", 12.0);
        figures.add("b", 9.0);
        figures.add("kbart_speedup", 13.0);
        figures.add_worst("growth_time", ["a", "b"].map(String::from));
        figures.add_worst("growth_memory", ["a", "c"].map(String::from));
        let text = figures
            .to_string()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ");
        assert_eq!(text, "kbart_speedup 13 ≥ 13 met growth_time 12 ≤ 11 MISSED");
    }
}
