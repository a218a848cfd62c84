//! Finding out whether Sierra serves any record, when it has failed on some.

use shelfstream_delivery::batch::Canary;
use shelfstream_delivery::http::{Reply, Retry};
use shelfstream_delivery::{Fault, Invocation};
use shelfstream_records::Resource;

use super::reply::{Stamps, with_entries};
use super::{Fetch, LISTED_FIELDS, Selection, Sierra};

/// If this many of Sierra's first records all fail, Sierra does.
const FIRST_RECORDS_TRIED: usize = 3;
/// With no record further than this above those in doubt, there are too few to tell by.
const NEARBY: u64 = 16;
/// Before any of Sierra's edits and deletions.
const LONG_AGO: &str = "1980-01-01";

/// The kind of request that has failed. A canary is of the same kind, since a firewall can block lists of ids and let
/// ranges through, and a date filter can fail alone.
#[derive(Clone, Copy)]
pub(crate) enum RequestKind<'a> {
    /// Records by id, with these fields.
    Fetch(&'a str),
    /// A page of this selection.
    Listing(Selection),
}

/// The live records, or those that a filter like the selection's finds in all of Sierra's history.
fn filter(kind: RequestKind) -> (&'static str, String) {
    match kind {
        RequestKind::Listing(Selection::Updated(_, to)) => {
            ("updatedDate", format!("[{LONG_AGO}T00:00:00Z,{to:.0}]"))
        }
        RequestKind::Listing(Selection::Deleted(_, to)) => {
            ("deletedDate", format!("[{LONG_AGO},{to}]"))
        }
        RequestKind::Listing(Selection::Everything) | RequestKind::Fetch(_) => {
            ("deleted", "false".into())
        }
    }
}

impl Sierra {
    /// Asks for another record, where those up to the number `highest` are in doubt. No record is known to be good,
    /// and the catalogue's very first may be a bad one, so several are tried.
    pub(crate) async fn canary(
        &self,
        invocation: &Invocation,
        resource: Resource,
        kind: RequestKind<'_>,
        highest: u64,
    ) -> Result<Canary, Fault> {
        let serves = |from_id| async move {
            match self.serve_first(invocation, resource, kind, from_id).await {
                Err(fault) if fault.may_depend_on_request() => Ok(Served::Failure(fault)),
                other => other,
            }
        };
        let failure = match serves(0).await? {
            Served::Record => return Ok(Canary::Accepted),
            Served::Nothing => return Ok(Canary::Unavailable),
            Served::Failure(fault) => fault,
        };
        let above = serves(highest + 1).await?;
        if above == Served::Record {
            return Ok(Canary::Accepted);
        }
        let bare_list = [filter(kind), ("fields", "id".into())];
        let first = self
            .first_ids(
                invocation,
                resource,
                &bare_list,
                0,
                FIRST_RECORDS_TRIED,
                Retry::WhenBusy,
            )
            .await;
        let too_few_to_tell = match first {
            Ok(ids) => {
                for from_id in ids.iter().skip(1) {
                    if serves(*from_id).await? == Served::Record {
                        return Ok(Canary::Accepted);
                    }
                }
                ids.len() < FIRST_RECORDS_TRIED
            }
            // The first record fails even in a bare list, so a good one's number has to be guessed. Each guess can
            // cost a time-out, so there is one, and the next delivery makes another.
            Err(fault) if fault.may_depend_on_request() => {
                let from_id = match fastrand::u8(..3) {
                    0 => fastrand::u64(1..=highest.max(1)),
                    1 => highest + fastrand::u64(2..=NEARBY),
                    _ => highest + (NEARBY << fastrand::u32(1..10)),
                };
                match serves(from_id).await? {
                    Served::Record => return Ok(Canary::Accepted),
                    Served::Nothing if from_id <= highest + NEARBY => true,
                    _ => above == Served::Nothing,
                }
            }
            Err(fault) => return Err(fault),
        };
        if too_few_to_tell {
            Ok(Canary::Unavailable)
        } else {
            Err(failure)
        }
    }

    /// Asks for the first live record from `from_id` up, to see whether the server answers for these fields at all.
    /// Gives whether there is one.
    pub async fn fetch_first(
        &self,
        invocation: &Invocation,
        resource: Resource,
        from_id: u64,
        fields: &str,
    ) -> Result<bool, Fault> {
        let query = [
            filter(RequestKind::Fetch(fields)),
            ("fields", fields.into()),
        ];
        let ids = self
            .first_ids(invocation, resource, &query, from_id, 1, Retry::Always)
            .await?;
        Ok(!ids.is_empty())
    }

    /// Makes a request of this kind for the first record from `from_id` up.
    async fn serve_first(
        &self,
        invocation: &Invocation,
        resource: Resource,
        kind: RequestKind<'_>,
        from_id: u64,
    ) -> Result<Served, Fault> {
        let retry = Retry::WhenBusy;
        let fields = match kind {
            RequestKind::Fetch(fields) => fields,
            RequestKind::Listing(_) => LISTED_FIELDS,
        };
        let query = [filter(kind), ("fields", fields.into())];
        let ids = self
            .first_ids(invocation, resource, &query, from_id, 1, retry)
            .await?;
        let Some(id) = ids.first() else {
            return Ok(Served::Nothing);
        };
        if let RequestKind::Fetch(_) = kind {
            let fetch = Fetch {
                resource,
                fields,
                retry,
            };
            self.fetch_once(invocation, fetch, &[*id], &|_, _| ())
                .await?;
        }
        Ok(Served::Record)
    }

    async fn first_ids(
        &self,
        invocation: &Invocation,
        resource: Resource,
        more: &[(&str, String)],
        from_id: u64,
        limit: usize,
        retry: Retry,
    ) -> Result<Vec<u64>, Fault> {
        let mut query = vec![
            ("id", format!("[{from_id},]")),
            ("limit", limit.to_string()),
        ];
        query.extend_from_slice(more);
        let ids = |reply: &Reply| {
            with_entries(reply, |entries| {
                entries
                    .iter()
                    .map(|entry| Stamps::of(entry)?.id())
                    .collect()
            })
        };
        self.call(
            invocation,
            self.request(&[resource.plural()], &query, retry),
            ids,
        )
        .await
    }
}

#[derive(PartialEq)]
enum Served {
    Record,
    Nothing,
    Failure(Fault),
}
