//! The simulation: the real handlers on a paused clock, under faults that follow from a seed.
//!
//! A scenario in [`pipelines`] sets a pipeline up, exposes it to a [`storm::Storm`], and plays a workload. Then the
//! faults stop, and its judge compares the stand-ins' ledgers until they agree or the time allowed has passed.
//!
//! A run is one thread with one timer, and draws every choice from its seed, so it repeats exactly.

pub mod defect;
mod edges;
mod fleet;
pub mod pipelines;
mod remote;
pub mod report;
pub mod run;
mod sim;
pub mod storm;
mod triggers;
pub mod trouble;
pub mod verdict;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use remote::Remote;
pub use sim::Sim;
pub use triggers::Mapping;

/// Ignores poisoning: the panic behind it is already the run's verdict.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
