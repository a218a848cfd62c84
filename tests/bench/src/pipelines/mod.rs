//! Each pipeline's pass: records through all its stages, in a fresh installation, checked against the ledgers.

mod dbsync;
mod kbart;
pub mod pushkb;
mod renewals;
pub mod sierra;

use std::fmt;

use anyhow::Result;

use crate::Plan;
use crate::figures::median;
use crate::process::Usage;
use crate::stack::Stack;

#[derive(Clone, Copy, Debug)]
pub enum Pipeline {
    Sierra,
    Pushkb,
    Kbart,
    Dbsync,
    Renewals,
}

/// How many requests a pipeline may have in flight. Sierra and PushKB always run at their defaults.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// The template's defaults.
    Usual,
    /// The original's pattern.
    OneByOne,
    /// As many as the settings allow, so that a large pass is short and our own work weighs more in it.
    Wide,
}

/// What a pass took.
pub struct Pass {
    /// From end to end, with one stage at work at a time.
    pub seconds: f64,
    pub stages: Vec<Usage>,
    /// To the remote systems.
    pub requests: usize,
    /// The seconds that the destination's stand-in took beyond its set times. Only PushKB's pass notes them.
    pub overrun: f64,
}

impl Pass {
    pub fn cpu_seconds(&self) -> f64 {
        self.stages.iter().map(|stage| stage.cpu_seconds).sum()
    }
}

impl Pipeline {
    pub const ALL: [Self; 5] = [
        Self::Sierra,
        Self::Pushkb,
        Self::Kbart,
        Self::Dbsync,
        Self::Renewals,
    ];

    /// The median of each figure over several passes.
    pub async fn median(
        self,
        plan: &Plan,
        records: usize,
        pace: Pace,
        samples: usize,
    ) -> Result<Pass> {
        let mut passes = Vec::new();
        for _ in 0..plan.samples(samples) {
            let stack = Stack::new(plan)?;
            passes.push(match self {
                Self::Sierra => sierra::pass(stack, records).await?,
                Self::Pushkb => pushkb::pass(stack, records).await?,
                Self::Kbart => kbart::pass(stack, records, pace).await?,
                Self::Dbsync => dbsync::pass(stack, records, pace).await?,
                Self::Renewals => renewals::pass(stack, records, pace).await?,
            });
        }
        let of = |figure: &dyn Fn(&Pass) -> f64| median(passes.iter().map(figure));
        let stage = |(at, stage): (usize, &Usage)| Usage {
            binary: stage.binary,
            seconds: of(&|pass| pass.stages[at].seconds),
            cpu_seconds: of(&|pass| pass.stages[at].cpu_seconds),
            peak_mb: of(&|pass| pass.stages[at].peak_mb),
        };
        Ok(Pass {
            seconds: of(&|pass| pass.seconds),
            stages: passes[0].stages.iter().enumerate().map(stage).collect(),
            requests: of(&|pass| pass.requests as f64) as usize,
            overrun: of(&|pass| pass.overrun),
        })
    }

    /// Gives the stack this pipeline's settings, with its remote systems at `url`.
    pub fn configure(self, stack: &mut Stack, url: &str) {
        match self {
            Self::Sierra => sierra::configure(stack, url),
            Self::Pushkb => pushkb::configure(stack, url),
            Self::Kbart => kbart::configure(stack, url),
            Self::Dbsync => dbsync::configure(stack, [url; 3]),
            Self::Renewals => renewals::configure(stack, url),
        }
    }
}

impl fmt::Display for Pipeline {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}
