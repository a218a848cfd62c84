//! One package's titles, in order of position.
//!
//! The index is eventually consistent, so it is asked only about changes that it has had ample time to learn of. Newer
//! ones come from the feed, which is read consistently and carries a tag of each title's package.

use std::future::ready;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use shelfstream_delivery::Fault;
use shelfstream_delivery::payload::{fingerprint, shard};
use shelfstream_delivery::table::{Index, Query, Row};
use uuid::Uuid;

use super::feed::Feed;
use super::{Entries, record_uuid};
use crate::position::{Position, Stretch};

const INDEX: Index = Index("byPackage");
/// A large package's titles arrive together, and would all go to one index partition.
const SHARDS: u8 = 4;
/// A write may land up to an invocation after its position was chosen. The index then usually takes under a second.
const TRUSTED_AFTER: Duration = Duration::from_secs(30 * 60);
const ROWS_PER_READ: usize = 300;

fn partition(source: Uuid, package: &str, shard: u8) -> String {
    format!("{source}#{package}#{shard}")
}

pub(super) fn tag(package: &str) -> u32 {
    u32::from_str_radix(&fingerprint(package.as_bytes())[..8], 16).unwrap_or_default()
}

/// Enters a record's row in the index.
pub(super) fn enter(row: Row, source: Uuid, package: &str, position: Position) -> Row {
    let partition = partition(source, package, shard(&record_uuid(&row), SHARDS));
    row.indexed(INDEX, partition, position.key())
}

/// The package that a record's row was entered under.
pub(super) fn package(row: &Row) -> Option<&str> {
    Some(
        row.text(&INDEX.partition_attribute())?
            .split_once('#')?
            .1
            .rsplit_once('#')?
            .0,
    )
}

pub(super) fn entries<'a>(
    feed: &Feed<'a>,
    package: &str,
    stretch: Stretch,
    now: Timestamp,
) -> Entries<'a> {
    let trusted = Position::at(now - TRUSTED_AFTER);
    let mut parts: Vec<Entries<'a>> = Vec::new();
    if trusted < stretch.through {
        let wanted = Some(tag(package));
        let recent = feed.changes(Stretch {
            above: stretch.above.max(trusted),
            ..stretch
        });
        let ours = recent.try_filter_map(move |change| {
            ready(Ok(
                (change.tag == wanted).then_some((change.position, change.uuid))
            ))
        });
        parts.push(ours.fuse().boxed());
    }
    let from = Position(stretch.above.0 + 1);
    let to = stretch.through.min(trusted);
    for shard in (0..SHARDS).filter(|_| from <= to) {
        let query = Query {
            index: Some(INDEX),
            descending: stretch.descending,
            page_size: Some(ROWS_PER_READ),
            ..Query::partition(partition(feed.source, package, shard))
        };
        let rows = feed.table.rows(query.between(from.key(), to.key()));
        parts.push(rows.and_then(|row| ready(entry(&row))).fuse().boxed());
    }
    merged(parts, stretch.descending)
}

fn entry(row: &Row) -> Result<(Position, String), Fault> {
    let position = row
        .text(&INDEX.sort_attribute())
        .and_then(|key| key.parse().ok());
    Ok((
        Position(position.ok_or_else(|| row.damaged("its index key is not a position"))?),
        record_uuid(row),
    ))
}

/// A sorted stream, with its first entry taken off.
type Part<'a> = (Option<(Position, String)>, Entries<'a>);

fn merged(parts: Vec<Entries<'_>>, descending: bool) -> Entries<'_> {
    let parts: Vec<Part<'_>> = parts.into_iter().map(|part| (None, part)).collect();
    let merged = stream::try_unfold(parts, move |mut parts| async move {
        for part in &mut parts {
            if part.0.is_none() {
                part.0 = part.1.try_next().await?;
            }
        }
        let next = take_first(&mut parts, descending);
        Ok::<_, Fault>(next.map(|entry| (entry, parts)))
    });
    merged.boxed()
}

fn take_first(parts: &mut [Part<'_>], descending: bool) -> Option<(Position, String)> {
    let heads = parts
        .iter_mut()
        .map(|part| &mut part.0)
        .filter(|head| head.is_some());
    heads
        .min_by_key(|head| {
            head.as_ref()
                .map(|(at, _)| if descending { -at.0 } else { at.0 })
        })?
        .take()
}
