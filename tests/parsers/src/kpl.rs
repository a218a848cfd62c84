//! KPL aggregates, written and read by hand from protobuf's wire format.

use std::sync::Arc;
use std::time::Duration;

use md5::{Digest, Md5};
use shelfstream_delivery::{Invocation, SystemClock, consume};
use shelfstream_harness::events;

use crate::varint;

/// A field of bytes, text or a message.
pub fn delimited(field: u64, bytes: &[u8]) -> Vec<u8> {
    [&varint(field << 3 | 2), &varint(bytes.len() as u64), bytes].concat()
}

/// A field that holds a number.
pub fn number(field: u64, value: u64) -> Vec<u8> {
    [varint(field << 3), varint(value)].concat()
}

/// The message between the magic number and its digest.
pub fn framed(message: &[u8]) -> Vec<u8> {
    [b"\xF3\x89\x9A\xC2", message, &Md5::digest(message)[..]].concat()
}

/// What a consumer is handed for a batch of records: each payload, after the place of the record that carried it.
pub fn consumed(records: &[Vec<u8>]) -> Vec<(usize, Vec<u8>)> {
    let invocation = Invocation::lasting(Arc::new(SystemClock), Duration::from_secs(60));
    let messages = consume::messages(&events::kinesis(0, records).to_string(), &invocation)
        .expect("the event is a batch");
    messages
        .into_iter()
        .map(|message| {
            (
                message.sequence.parse().expect("a number"),
                message.data.into(),
            )
        })
        .collect()
}

enum Unread {
    Damaged,
    /// A form that protobuf has given up and no producer writes. A reader may skip it or refuse it.
    Group,
}

fn take_number(bytes: &mut &[u8]) -> Result<u64, Unread> {
    let length = bytes
        .iter()
        .take(10)
        .position(|byte| *byte < 0x80)
        .ok_or(Unread::Damaged)?
        + 1;
    let digits = bytes.split_off(..length).ok_or(Unread::Damaged)?;
    let number = digits
        .iter()
        .rev()
        .fold(0_u128, |high, byte| high << 7 | u128::from(byte & 0x7F));
    number.try_into().map_err(|_| Unread::Damaged)
}

/// The values of field 3, which is an aggregate's records and a record's data.
fn third_fields(mut bytes: &[u8]) -> Result<Vec<&[u8]>, Unread> {
    let mut values = Vec::new();
    while !bytes.is_empty() {
        let key = u32::try_from(take_number(&mut bytes)?).map_err(|_| Unread::Damaged)?;
        let length = match (key >> 3, key & 7) {
            (1.., 2) => take_number(&mut bytes)?,
            (0 | 3, _) => return Err(Unread::Damaged),
            (_, 0) => take_number(&mut bytes).map(|_| 0)?,
            (_, 1) => 8,
            (_, 5) => 4,
            (_, 3) => return Err(Unread::Group),
            _ => return Err(Unread::Damaged),
        };
        let value = bytes.split_off(..length as usize).ok_or(Unread::Damaged)?;
        values.extend((key >> 3 == 3).then_some(value));
    }
    Ok(values)
}

fn members(message: &[u8]) -> Result<Vec<Vec<u8>>, Unread> {
    let data = |record| {
        third_fields(record)?
            .pop()
            .map(<[u8]>::to_vec)
            .ok_or(Unread::Damaged)
    };
    third_fields(message)?.into_iter().map(data).collect()
}

/// The input is the message. It is given its right digest, which a fuzzer would never hit on.
pub fn check(message: &[u8]) {
    let record = framed(message);
    let payloads = Vec::from_iter(
        consumed(std::slice::from_ref(&record))
            .into_iter()
            .map(|(_, data)| data),
    );
    match members(message) {
        Ok(members) if !members.is_empty() => assert_eq!(payloads, members),
        Ok(_) | Err(Unread::Damaged) => assert_eq!(payloads, [record]),
        Err(Unread::Group) => assert!(!payloads.is_empty(), "the record vanished"),
    }
}

/// Messages with every field that the library writes.
pub fn seeds() -> Vec<Vec<u8>> {
    let tag = delimited(4, &[delimited(1, b"key"), delimited(2, b"value")].concat());
    let plain = delimited(3, &[number(1, 0), delimited(3, b"\x0212")].concat());
    let tagged = delimited(
        3,
        &[number(1, 0), number(2, 0), delimited(3, &[7; 130]), tag].concat(),
    );
    vec![
        [delimited(1, b"k"), plain.clone()].concat(),
        [delimited(1, b"k"), delimited(2, b"9"), tagged, plain].concat(),
    ]
}
