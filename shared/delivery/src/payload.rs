//! Record bodies: compressed, in the row when they fit and in S3 when they do not.

use std::cell::RefCell;
use std::sync::Arc;

use async_trait::async_trait;
use aws_lc_rs::digest;
use bytes::Bytes;
use jiff::Timestamp;
use zstd::bulk::{Compressor, Decompressor};

use crate::Fault;
use crate::table::{Attribute, Row};

const INLINE: &str = "body";
const OBJECT: &str = "object";
/// Leaves room for keys and other attributes within DynamoDB's 400 KB.
const MAX_INLINE_BYTES: usize = 350 * 1024;
/// No caller stores more, so anything that inflates past this is damaged.
pub const MAX_BYTES: usize = 64 << 20;

thread_local! {
    // Setting a context up takes longer than packing a record with it.
    static PACKER: RefCell<Compressor<'static>> = RefCell::default();
    static UNPACKER: RefCell<Decompressor<'static>> = RefCell::default();
}

/// An S3 bucket.
#[async_trait]
pub trait Bucket: Send + Sync {
    /// Stores an object.
    async fn put(&self, key: &str, body: Bytes) -> Result<(), Fault>;
    /// Reads an object that is known to exist.
    async fn get(&self, key: &str) -> Result<Bytes, Fault>;
    /// Some of the objects whose keys come next after `after`, in order. It is empty only if there are none.
    async fn list(&self, after: Option<&str>) -> Result<Vec<Listed>, Fault>;
    /// The same, and whether more may follow. A bucket that knows saves its callers a last, empty listing.
    async fn list_page(&self, after: Option<&str>) -> Result<Listing, Fault> {
        let objects = self.list(after).await?;
        Ok(Listing {
            more: !objects.is_empty(),
            objects,
        })
    }
    /// Deletes an object, if it exists.
    async fn remove(&self, key: &str) -> Result<(), Fault>;
}

/// One page of a bucket's objects.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    /// The objects, in order.
    pub objects: Vec<Listed>,
    /// Whether others may follow them.
    pub more: bool,
}

/// An object in a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    /// Its key.
    pub key: String,
    /// When it was written.
    pub modified: Timestamp,
}

/// A body as it is stored. It is a fraction of the size, so this is the form to hold many in.
#[derive(Clone, Debug)]
pub struct Compressed(Bytes);

impl Compressed {
    /// Compresses a body.
    pub fn new(body: &[u8]) -> Result<Self, Fault> {
        let packed = PACKER.with_borrow_mut(|packer| packer.compress(body));
        // The buffer is allocated for the worst case, and these are kept by the thousand.
        packed
            .map(|bytes| Self(bytes.into_boxed_slice().into()))
            .map_err(|error| Fault::outage(format_args!("compression failed: {error}")))
    }

    /// The body again.
    pub fn inflate(&self) -> Result<Vec<u8>, Fault> {
        let damaged = |why: &dyn std::fmt::Display| {
            Fault::misconfigured(format_args!("a stored body is damaged: {why}"))
        };
        match zstd::zstd_safe::get_frame_content_size(&self.0) {
            Ok(Some(length)) if length <= MAX_BYTES as u64 => UNPACKER
                .with_borrow_mut(|unpacker| unpacker.decompress(&self.0, length as usize))
                .map_err(|error| damaged(&error)),
            Ok(Some(_)) => Err(damaged(&"it inflates past 64 MiB")),
            _ => Err(damaged(&"it does not state its length")),
        }
    }
}

/// Where one kind of body is kept.
#[derive(Clone)]
pub struct Payloads {
    bucket: Arc<dyn Bucket>,
    prefix: String,
}

impl Payloads {
    /// Large bodies go to `bucket`, under `prefix`.
    pub fn new(bucket: Arc<dyn Bucket>, prefix: impl Into<String>) -> Self {
        Self {
            bucket,
            prefix: prefix.into(),
        }
    }

    /// Gives `row` its body. An object is named for its content and written before the row that points to it, so a
    /// writer that loses a race or crashes cannot spoil what another row points to.
    pub async fn attach(&self, row: Row, body: &[u8]) -> Result<Row, Fault> {
        let Compressed(packed) = Compressed::new(body)?;
        if packed.len() <= MAX_INLINE_BYTES {
            return Ok(row.with(INLINE, Attribute::Binary(packed)));
        }
        let object = format!("{}/{}.zst", self.prefix, fingerprint(body));
        self.bucket.put(&object, packed).await?;
        Ok(row.with_text(OBJECT, object))
    }

    /// The body that [`Payloads::attach`] gave the row.
    pub async fn load(&self, row: &Row) -> Result<Compressed, Fault> {
        row.check_format()?;
        match (row.attributes.get(INLINE), row.text(OBJECT)) {
            (Some(Attribute::Binary(packed)), _) => Ok(Compressed(packed.clone())),
            (_, Some(object)) => Ok(Compressed(self.bucket.get(object).await?)),
            _ => Err(row.damaged("it has no body")),
        }
    }
}

fn hash(bytes: &[u8]) -> u128 {
    digest::digest(&digest::SHA256, bytes)
        .as_ref()
        .iter()
        .take(16)
        .fold(0, |hash, byte| hash << 8 | u128::from(*byte))
}

/// The first 128 bits of the SHA-256, in hex.
pub fn fingerprint(bytes: &[u8]) -> String {
    format!("{:032x}", hash(bytes))
}

/// Which of `shards` partitions an id belongs to. Stored keys depend on the answer.
pub fn shard(id: &str, shards: u8) -> u8 {
    (hash(id.as_bytes()) % u128::from(shards)) as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fingerprints_and_shards_never_change() {
        assert_eq!(fingerprint(b"abc"), "ba7816bf8f01cfea414140de5dae2223");
        assert_eq!(shard("abc", 8), 3);
    }

    #[test]
    fn a_damaged_body_is_an_error() {
        let packed = Compressed::new(b"a record").unwrap();
        assert_eq!(packed.inflate().unwrap(), b"a record");
        assert!(Compressed(packed.0.slice(..9)).inflate().is_err());
        assert!(Compressed("not zstd".into()).inflate().is_err());
        assert_eq!(Compressed::new(b"").unwrap().inflate().unwrap(), b"");
    }

    #[test]
    fn bodies_are_the_bytes_that_zstd_gives_by_default() {
        let body = "a record, ".repeat(500);
        let stored =
            zstd::bulk::compress(body.as_bytes(), zstd::DEFAULT_COMPRESSION_LEVEL).unwrap();
        assert_eq!(Compressed::new(body.as_bytes()).unwrap().0, stored);
        assert_eq!(
            Compressed(stored.into()).inflate().unwrap(),
            body.as_bytes()
        );
    }
}
