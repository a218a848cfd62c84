//! Batch renewals in front of an unmodified FOLIO.
//!
//! [`routes`] checks a caller and stores a [`batch`] as a [`job::Job`]. Whoever holds the tenant's lease works on its
//! jobs: the [`worker`] on a schedule, or the service itself for a small batch. That one lease is what bounds the calls
//! to a tenant, and what keeps two batches off one item.
//!
//! FOLIO's answer to a renewal proves little, and a repeat renews again. So each call is stored before it is made, is
//! never made twice if it may have taken effect, and gets its [`outcome`] from the loan's stored `renewalCount`.
//!
//! The handlers' tests are in `tests/harness/tests/renewals`, and their simulation is in
//! `tests/sim/src/pipelines/renewals`.

pub mod batch;
mod call;
mod folio;
pub mod job;
pub mod operations;
pub mod outcome;
mod pace;
mod precheck;
pub mod routes;
mod store;
mod tenant;
pub mod worker;
