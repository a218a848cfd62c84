//! What Sierra and the service say of one record.

use serde_json::{Value, json};
use shelfstream_delivery::operations::TraceEntry;
use shelfstream_delivery::{Fault, Invocation};

use super::clients::{Current, ResourceClients};
use super::compare::{caveat, difference};
use super::parked::without_patrons;

pub async fn trace(invocation: &Invocation, clients: &ResourceClients, id: u64) -> [TraceEntry; 2] {
    // The service first: what it holds then cannot be newer than what Sierra says next.
    let held = async {
        clients
            .service()?
            .get(invocation, &clients.shape.source, &[id])
            .await
    }
    .await;
    let held = held.map(|mut found| found.remove(&id.to_string()));
    let current = clients
        .current(invocation, &[id])
        .await
        .map(|mut found| found.remove(&id));
    let in_service = held.map(|held| {
        let (says, data) = described(held.clone());
        (
            format!("{says}; {}", verdict(invocation, &current, held.as_ref())),
            data,
        )
    });
    let in_sierra = current.map(|current| match current.transpose() {
        Ok(record) => described(record.map(|record| json!(record))),
        Err(fault) => (
            format!("has it, but it cannot be passed on: {fault}"),
            Value::Null,
        ),
    });
    let name = clients.name(id);
    [
        TraceEntry::of(format!("Sierra, {name}"), in_sierra),
        TraceEntry::of(format!("Bib/Item service, {name}"), in_service),
    ]
}

fn described(record: Option<Value>) -> (String, Value) {
    let Some(record) = record else {
        return ("has no such record".into(), Value::Null);
    };
    let date = |name: &str| record[name].as_str().unwrap_or("at an unknown time");
    let says = if record["deleted"] == true {
        format!("deleted {}", date("deletedDate"))
    } else {
        format!("last edited {}", date("updatedDate"))
    };
    (says, without_patrons(record))
}

fn verdict(
    invocation: &Invocation,
    current: &Result<Option<Current>, Fault>,
    held: Option<&Value>,
) -> String {
    let wrong = match current {
        Ok(Some(Ok(record))) => {
            difference(record, held).map(|wrong| wrong.note + caveat(record, invocation.now()))
        }
        Ok(None) => held
            .filter(|held| held["deleted"] != true)
            .map(|_| "Sierra has no such record".into()),
        _ => return "cannot be compared with Sierra".into(),
    };
    wrong.map_or("agrees with Sierra".into(), |note| {
        format!("disagrees with Sierra: {note}")
    })
}
