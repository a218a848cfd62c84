//! The simulation: the real handlers on a paused clock, under faults that follow from a seed.
//!
//! A scenario in [`pipelines`] sets a pipeline up, exposes it to a [`injector::FaultInjector`], and plays a workload. Then the
//! faults stop, and its judge compares the stand-ins' ledgers until they agree or the time allowed has passed.
//!
//! A run is one thread with one timer, and draws every choice from its seed, so it repeats exactly.

mod backends;
pub mod defect;
mod fleet;
pub mod injected;
pub mod injector;
pub mod pipelines;
mod remote;
pub mod report;
pub mod run;
mod sim;
mod triggers;
pub mod verdict;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use remote::{Addresses, Remote};
pub use sim::Sim;
pub use triggers::Mapping;

/// Ignores poisoning: the panic behind it is already the run's verdict.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
