//! Comparing Sierra with the service. Sierra orders ids as numbers and the service as text, so the two lists cannot be
//! merged: each is walked in its own order, and its ids are looked up in the other.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use shelfstream_delivery::operations::{Compared, Finding, Mismatch};
use shelfstream_delivery::{Fault, FaultKind, Invocation, json};
use shelfstream_records::{PerResource, Record, Resource};

use super::clients::ResourceClients;
use super::compare::{caveat, difference};
use crate::api::{Selection, parse_id};
use crate::listing::{self, Lister, Paging, Step};
use crate::service::Held;

const PAGE: usize = 200;
/// Sorts before every id.
pub const FIRST_ID: &str = "!";

#[derive(Serialize, Deserialize)]
struct Position {
    resource: Resource,
    walk: Walk,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Walk {
    /// For what is missing or stale, from this record number up.
    Sierra(u64),
    /// For orphans. The first `skip` records from the id `from` on are done.
    Service { from: String, skip: usize },
}

pub async fn page(
    invocation: &Invocation,
    by_resource: &PerResource<ResourceClients>,
    position: Option<Value>,
    repair: bool,
) -> Result<Compared, Fault> {
    let start = |resource| Position {
        resource,
        walk: Walk::Sierra(0),
    };
    let position = position.map_or(Ok(start(Resource::Bibs)), serde_json::from_value);
    let Position { resource, walk } = position.map_err(|_| {
        Fault::misconfigured("the comparison's stored place cannot be read; use --restart")
    })?;
    let clients = &by_resource[resource];
    let service = clients.service()?;
    let mut compared = Compared::default();
    let walk = match walk {
        Walk::Sierra(from) => {
            let ids = next_ids(invocation, clients, from).await?;
            compared.checked = ids.len();
            compared.findings = missing_and_stale(invocation, clients, &ids, repair).await?;
            Some(match ids.last() {
                Some(last) => Walk::Sierra(last + 1),
                None => Walk::Service {
                    from: FIRST_ID.into(),
                    skip: 0,
                },
            })
        }
        Walk::Service { from, skip } => {
            let held = service
                .list(invocation, &clients.shape.source, &from, skip, PAGE)
                .await?;
            let next = after(&held, from, skip)?;
            compared.checked = held.len();
            compared.findings = orphans(invocation, clients, &held, repair).await?;
            next
        }
    };
    let next_resource = Resource::ALL
        .into_iter()
        .skip_while(|other| *other != resource)
        .nth(1);
    let next = walk
        .map(|walk| Position { resource, walk })
        .or(next_resource.map(start));
    compared.next = next.as_ref().map(json::value).transpose()?;
    Ok(compared)
}

/// The next page of Sierra's ids. One that it cannot list is a page of its own, and may still be served by id.
async fn next_ids(
    invocation: &Invocation,
    clients: &ResourceClients,
    next_id: u64,
) -> Result<Vec<u64>, Fault> {
    let lister = Lister {
        invocation,
        sierra: clients.sierra()?,
        resource: clients.shape.resource,
        max_records: PAGE,
    };
    let mut walk = listing::Walk {
        selection: Selection::Everything,
        next_id,
    };
    let mut paging = Paging::default();
    loop {
        match lister.step(&mut walk, &mut paging).await? {
            Step::End => return Ok(Vec::new()),
            Step::Unlistable(id, _) => return Ok(vec![id]),
            Step::Records(records) if !records.is_empty() => {
                return Ok(records.iter().map(|record| record.id).collect());
            }
            Step::Records(_) | Step::Searching(_) => {}
        }
    }
}

fn after(page: &[Held], from: String, skip: usize) -> Result<Option<Walk>, Fault> {
    if skip > 0 && page.last().is_some_and(|last| last.id == from) {
        return Err(Fault::misconfigured(
            "the service gave the same page twice, so it cannot be paged by id",
        ));
    }
    // Not every id can be the end of a range.
    let usable =
        |held: &Held| !held.id.is_empty() && !held.id.contains(',') && held.id.trim() == held.id;
    Ok(match page.iter().rposition(usable) {
        _ if page.is_empty() => None,
        Some(last) => Some(Walk::Service {
            from: page[last].id.clone(),
            skip: page.len() - last,
        }),
        None => Some(Walk::Service {
            from,
            skip: skip + page.len(),
        }),
    })
}

async fn missing_and_stale(
    invocation: &Invocation,
    clients: &ResourceClients,
    ids: &[u64],
    repair: bool,
) -> Result<Vec<Finding>, Fault> {
    // The service first: a copy that is newer than what Sierra says afterwards is damage, and not an edit in between.
    let held = clients
        .service()?
        .get(invocation, &clients.shape.source, ids)
        .await?;
    let mut current = clients.current(invocation, ids).await?;
    let mut findings = Vec::new();
    let mut again = Vec::new();
    let mut clock = None;
    for &id in ids {
        let held = held.get(&id.to_string());
        let unserved = || {
            Err(Fault::outage(
                "Sierra lists it, and finds nothing under its id",
            ))
        };
        let record = match current.remove(&id).unwrap_or_else(unserved) {
            Ok(record) => record,
            Err(fault) => {
                let damage = if held.is_some() {
                    Mismatch::Stale
                } else {
                    Mismatch::Missing
                };
                let note = format!("cannot be compared or repaired: {fault}");
                findings.push(Finding {
                    damage,
                    id: clients.name(id),
                    note,
                    repaired: false,
                });
                continue;
            }
        };
        let Some(wrong) = difference(&record, held) else {
            continue;
        };
        let now = match clock {
            Some(now) => now,
            None => *clock.insert(clients.sierra()?.clock(invocation).await?),
        };
        let note = wrong.note + caveat(&record, now);
        let mut finding = Finding {
            damage: wrong.damage,
            id: clients.name(id),
            note,
            repaired: repair,
        };
        if repair && wrong.ahead {
            force(invocation, clients, &record, &mut finding).await?;
            // At once, so that an edit which the forced copy has just overwritten comes again whatever fails next.
            clients.request(invocation, [id]).await?;
        } else if repair {
            again.push(id);
        }
        findings.push(finding);
    }
    if !again.is_empty() {
        clients.request(invocation, again).await?;
    }
    Ok(findings)
}

async fn orphans(
    invocation: &Invocation,
    clients: &ResourceClients,
    page: &[Held],
    repair: bool,
) -> Result<Vec<Finding>, Fault> {
    let finding = |id: &str, note: &str| Finding {
        damage: Mismatch::Orphaned,
        id: clients.name(id),
        note: note.into(),
        repaired: false,
    };
    let mut findings = Vec::new();
    let mut ids = Vec::new();
    for Held { id, .. } in page.iter().filter(|held| held.json["deleted"] != true) {
        match parse_id(id).filter(|number| number.to_string() == *id) {
            Some(number) => ids.push(number),
            None => findings.push(finding(
                id,
                "not a record number, so Sierra cannot be asked and it is not repaired",
            )),
        }
    }
    let suspects = clients.unknown(invocation, &ids).await?;
    if suspects.is_empty() {
        return Ok(findings);
    }
    // "Nothing" counts only between two answers that show that Sierra finds what it has.
    let answered_before = finds_by_id(invocation, clients).await?;
    let unknown = clients.unknown(invocation, &suspects).await?;
    let confirmed = answered_before && finds_by_id(invocation, clients).await?;
    for id in unknown.iter().map(u64::to_string) {
        let mut finding = finding(&id, "Sierra has neither a record nor a tombstone");
        if !confirmed {
            finding.note += "; not repaired, since Sierra finds no other record either: check SierraUrl and the API key";
        } else if repair {
            let today = invocation.now().strftime("%Y-%m-%d").to_string();
            let tombstone = json!({"id": id, "deleted": true, "deletedDate": today, "bibIds": []});
            force(
                invocation,
                clients,
                &clients.shape.record(&tombstone.to_string())?,
                &mut finding,
            )
            .await?;
        }
        findings.push(finding);
    }
    Ok(findings)
}

async fn finds_by_id(invocation: &Invocation, clients: &ResourceClients) -> Result<bool, Fault> {
    let first = clients
        .sierra()?
        .list(
            invocation,
            clients.shape.resource,
            Selection::Everything,
            0,
            1,
        )
        .await?;
    let Some(first) = first.first() else {
        return Ok(false);
    };
    Ok(clients.unknown(invocation, &[first.id]).await?.is_empty())
}

/// One record that the service turns down must not stop the comparison.
async fn force(
    invocation: &Invocation,
    clients: &ResourceClients,
    record: &Record,
    finding: &mut Finding,
) -> Result<(), Fault> {
    let outcome = clients.service()?.force(invocation, record).await;
    finding.repaired = outcome.is_ok();
    match outcome {
        Err(fault) if matches!(fault.kind, FaultKind::SuspectInput | FaultKind::BadInput) => {
            finding.note += &format!("; the repair was refused: {fault}");
            Ok(())
        }
        outcome => outcome,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_walk_passes_ids_that_cannot_end_a_range() {
        let next = |ids: &[&str]| {
            let page: Vec<_> = ids
                .iter()
                .map(|id| Held {
                    id: (*id).into(),
                    json: Value::Null,
                })
                .collect();
            after(&page, "1".into(), 1).map(|walk| json!(walk)["service"].clone())
        };
        assert_eq!(next(&["2", "3"]).unwrap(), json!({"from": "3", "skip": 1}));
        assert_eq!(
            next(&["2", "2,5"]).unwrap(),
            json!({"from": "2", "skip": 2})
        );
        assert_eq!(
            next(&["1 ", "1,5"]).unwrap(),
            json!({"from": "1", "skip": 3})
        );
        assert_eq!(next(&[]).unwrap(), Value::Null);
        assert!(next(&["1"]).is_err());
    }
}
