//! The Proteus interpreter and the built-in GOKb transforms.
//!
//! A transform is a JSON document in a subset of the Proteus spec language. It looks like the output it makes, with
//! paths into the input and `#type` components where values are to be filled in. [`Spec`] compiles such a document
//! once and applies it to any number of inputs. [`BUILT_IN`] holds those that turn chunks of GOKb records into what
//! FOLIO's mod-agreements accepts. The language and its limits are described in `docs/transforms.md`.
//!
//! ```
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use serde_json::json;
//! use shelfstream_transforms::Spec;
//!
//! let spec = Spec::parse(r#"{"title": "$.name", "source": "GOKb"}"#)?;
//! assert_eq!(spec.apply(&json!({"name": "Acta"}))?, json!({"title": "Acta", "source": "GOKb"}));
//! # Ok(())
//! # }
//! ```
//!
//! The crate does no I/O. Specs may come from users, so whatever is not understood is refused at load, and every
//! application runs on a budget.

mod budget;
mod built_in;
mod compile;
mod context;
mod error;
mod eval;
mod limits;
mod node;
mod path;
mod pattern;
mod spec;
#[cfg(test)]
mod tests;
mod text;

pub use built_in::{BUILT_IN, BuiltIn, PACKAGE_V1, TIPP_V1, TIPP_V2, built_in};
pub use context::add_context;
pub use error::{ApplyError, SpecError};
pub use limits::MAX_SPEC_BYTES;
pub use spec::Spec;
