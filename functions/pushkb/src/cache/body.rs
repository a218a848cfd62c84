//! A record's JSON, as its row holds it.
//!
//! DynamoDB bills a write by the kilobyte, and half of a compressed title is the names of GOKb's fields. Compressed
//! against a vocabulary that has those names already, a usual title's row takes one write unit instead of two.

use std::cell::RefCell;
use std::io;

use bytes::Bytes;
use shelfstream_delivery::Fault;
use shelfstream_delivery::payload::{Compressed, Payloads};
use shelfstream_delivery::table::{Attribute, Row};
use zstd::bulk::{Compressor, Decompressor};

/// Stored rows cannot be read without it, so it never changes. A better one would need an attribute of its own.
const VOCABULARY: &str = include_str!("vocabulary.jsonl");
const PACKED: &str = "packed";
const PACKED_FORMAT: i64 = 2;
/// The default level leaves a usual row only just under the kilobyte.
const LEVEL: i32 = 6;
/// A larger record gains nothing, and may need S3.
const MAX_PACKED_BYTES: usize = 64 << 10;

thread_local! {
    static PACKER: RefCell<io::Result<Compressor<'static>>> =
        RefCell::new(Compressor::with_dictionary(LEVEL, vocabulary().as_bytes()));
    static UNPACKER: RefCell<io::Result<Decompressor<'static>>> =
        RefCell::new(Decompressor::with_dictionary(vocabulary().as_bytes()));
}

/// Without line ends, which a checkout may change.
fn vocabulary() -> String {
    VOCABULARY.lines().collect()
}

/// A record's JSON, still compressed.
#[derive(Clone, Debug)]
pub struct Body(Form);

#[derive(Clone, Debug)]
enum Form {
    Packed(Bytes),
    Plain(Compressed),
}

impl Body {
    /// The JSON.
    pub fn inflate(&self) -> Result<Vec<u8>, Fault> {
        match &self.0 {
            Form::Plain(body) => body.inflate(),
            Form::Packed(packed) => UNPACKER.with_borrow_mut(|unpacker| {
                let length = zstd::zstd_safe::get_frame_content_size(packed)
                    .ok()
                    .flatten();
                let length = length.unwrap_or_default().min(MAX_PACKED_BYTES as u64) as usize;
                let json = unpacker
                    .as_mut()
                    .map_err(Fault::outage)?
                    .decompress(packed, length);
                json.map_err(|error| {
                    Fault::misconfigured(format_args!("a stored body is damaged: {error}"))
                })
            }),
        }
    }
}

pub(super) async fn attach(payloads: &Payloads, row: Row, json: &[u8]) -> Result<Row, Fault> {
    if json.len() > MAX_PACKED_BYTES {
        return payloads.attach(row, json).await;
    }
    let packed = PACKER.with_borrow_mut(|packer| {
        packer
            .as_mut()
            .map_err(Fault::outage)?
            .compress(json)
            .map_err(Fault::outage)
    })?;
    // The buffer is allocated for the worst case.
    Ok(row
        .in_format(PACKED_FORMAT)
        .with(PACKED, Attribute::Binary(packed.into_boxed_slice().into())))
}

pub(super) async fn load(payloads: &Payloads, row: &Row) -> Result<Body, Fault> {
    row.check_format()?;
    Ok(Body(match row.attributes.get(PACKED) {
        Some(Attribute::Binary(packed)) => Form::Packed(packed.clone()),
        _ => Form::Plain(payloads.load(row).await?),
    }))
}

#[cfg(test)]
mod tests {
    use shelfstream_delivery::payload::fingerprint;

    use super::*;

    #[test]
    fn the_vocabulary_never_changes() {
        assert_eq!(
            fingerprint(vocabulary().as_bytes()),
            "87786f70c7f20ce6b9d4ff2bb8704e27"
        );
    }
}
