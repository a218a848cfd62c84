//! Finding out whether Sierra serves any record, when it has failed on some.

use shelfstream_delivery::batch::Canary;
use shelfstream_delivery::http::{Reply, Retry};
use shelfstream_delivery::{Fault, Invocation};
use shelfstream_records::Resource;

use super::Sierra;
use super::reply::{Stamps, with_entries};

/// If this many of Sierra's first records all fail, Sierra does.
const FIRST_RECORDS_TRIED: usize = 3;

impl Sierra {
    /// Asks for a record with these fields, where those up to the number `highest` are in doubt. No record is known
    /// to be good, and the catalogue's very first may be a bad one, so several are tried.
    pub(crate) async fn canary(
        &self,
        invocation: &Invocation,
        resource: Resource,
        fields: &str,
        highest: u64,
    ) -> Result<Canary, Fault> {
        let serves = |from_id| async move {
            match self
                .first_live(invocation, resource, fields, from_id, 1, Retry::WhenBusy)
                .await
            {
                Ok(ids) if ids.is_empty() => Ok(Served::Nothing),
                Ok(_) => Ok(Served::Record),
                Err(fault) if fault.may_depend_on_request() => Ok(Served::Failure(fault)),
                Err(fault) => Err(fault),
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
        let first = self
            .first_live(
                invocation,
                resource,
                "id",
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
                    1 => highest + 2,
                    _ => highest + (4 << fastrand::u32(..12)),
                };
                match serves(from_id).await? {
                    Served::Record => return Ok(Canary::Accepted),
                    Served::Nothing if from_id <= highest + 2 => true,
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
        let ids = self
            .first_live(invocation, resource, fields, from_id, 1, Retry::Always)
            .await?;
        Ok(!ids.is_empty())
    }

    async fn first_live(
        &self,
        invocation: &Invocation,
        resource: Resource,
        fields: &str,
        from_id: u64,
        limit: usize,
        retry: Retry,
    ) -> Result<Vec<u64>, Fault> {
        let query = [
            ("id", format!("[{from_id},]")),
            ("limit", limit.to_string()),
            ("deleted", "false".into()),
            ("fields", fields.into()),
        ];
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
