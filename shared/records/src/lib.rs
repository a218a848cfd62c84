//! Bib and item records, as Sierra and the Bib/Item service write them in JSON and as the streams carry them in Avro.
//!
//! One [`Record`] type serves every hop. It reads leniently, and writes every field in wire order.

mod avro;
mod fields;
mod per_resource;
mod record;
mod schema;
mod version;

pub use avro::{decode_id, encode_id};
pub use fields::{
    CodeName, CodeValue, FixedField, FixedFields, Scalar, Status, Subfield, VarField,
};
pub use per_resource::PerResource;
pub use record::{Bib, Item, Record, Resource};
pub use schema::{Hop, schema_named};
pub use version::{Version, parse_instant};

/// The `nyplSource` of records that name none.
pub const DEFAULT_SOURCE: &str = "sierra-nypl";
