//! DbSync, from a broker's message to the index and the status rows.

mod access;
mod api;
mod blame;
mod convergence;
mod corpus;
mod cost;
mod failures;
mod field;
mod fixture;
mod index;
mod intake;
mod operations;
mod overlap;
mod reindex;
mod released;
mod verify;
mod worker;
