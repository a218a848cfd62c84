//! Records that the Kinesis Producer Library has packed into one.

use bytes::Bytes;
use md5::{Digest, Md5};
use prost::Message;

const MAGIC: [u8; 4] = [0xF3, 0x89, 0x9A, 0xC2];
const DIGEST_BYTES: usize = 16;

#[derive(Message)]
struct Aggregate {
    #[prost(message, repeated, tag = "3")]
    records: Vec<Inner>,
}

#[derive(Message)]
struct Inner {
    #[prost(bytes = "bytes", optional, tag = "3")]
    data: Option<Bytes>,
}

/// The records inside `data`, or `data` itself if it is not a sound aggregate.
pub(crate) fn unpack(data: Bytes) -> Vec<Bytes> {
    // One with no records would vanish, where passing it on gets it parked.
    members(&data)
        .filter(|members| !members.is_empty())
        .unwrap_or_else(|| vec![data])
}

fn members(data: &Bytes) -> Option<Vec<Bytes>> {
    let rest = data.strip_prefix(&MAGIC)?;
    let (message, digest) = rest.split_at(rest.len().checked_sub(DIGEST_BYTES)?);
    if Md5::digest(message)[..] != *digest {
        return None;
    }
    Aggregate::decode(data.slice_ref(message))
        .ok()?
        .records
        .into_iter()
        .map(|record| record.data)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn framed(message: &[u8]) -> Bytes {
        [&MAGIC[..], message, &Md5::digest(message)[..]]
            .concat()
            .into()
    }

    /// One partition key `k`, then two records that refer to it and hold `ab` and `c`.
    const TWO: &[u8] = b"\x0a\x01k\x1a\x06\x08\x00\x1a\x02ab\x1a\x05\x08\x00\x1a\x01c";

    #[test]
    fn an_aggregate_is_opened() {
        assert_eq!(unpack(framed(TWO)), ["ab", "c"]);
    }

    #[test]
    fn anything_unsound_is_an_ordinary_record() {
        let whole = framed(TWO);
        for length in 0..whole.len() {
            assert_eq!(unpack(whole.slice(..length)), [whole.slice(..length)]);
        }
        // Not protobuf, nothing, only a key, and a record without data.
        for message in [&b"\x1a\x7f"[..], b"", b"\x0a\x01k", b"\x1a\x02\x08\x00"] {
            assert_eq!(unpack(framed(message)), [framed(message)]);
        }
    }
}
