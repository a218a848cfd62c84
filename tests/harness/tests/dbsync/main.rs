//! DbSync, from a broker's message to the index and the status rows.

mod api;
mod convergence;
mod corpus;
mod cost;
mod failures;
mod field;
mod index;
mod intake;
mod operations;
mod reindex;
mod rig;
mod verify;
mod worker;
