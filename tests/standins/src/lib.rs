//! Stand-ins for the outside systems, each with a ledger.
//!
//! They judge the product, so they share no code with it and keep the traps of the systems they stand for.
//! Each is a cheap handle over shared state. Its router runs on a socket ([`serve`]) or in-process on a paused
//! tokio clock, and its [`Wire`] logs requests and injects latency and faults.

mod clock;
pub mod fedora;
pub mod folio;
pub mod gokb;
pub mod issuer;
mod numbers;
pub mod platform;
mod reply;
pub mod search;
mod server;
pub mod sierra;
pub mod sudoc;
#[cfg(test)]
mod testing;
mod tokens;
mod wire;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use clock::Clock;
pub use server::{Server, serve, serve_on};
pub use wire::{Fault, Seen, Wire};

/// Ignores poisoning, so that a failed assertion in a test's closure is the only panic reported.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
