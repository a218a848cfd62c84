//! Replies that NYPL's services gave, reproduced from their records.

use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_harness::corpus;

use crate::fixture::*;

fn recorded(name: &str) -> Value {
    corpus::json(&format!("sierra/services/{name}.json"))
}

/// Stores the records of `data`, less what the service derives, and turns `data` into what should be read back.
async fn load(fixture: &Fixture, resource: &str, data: &mut Value) {
    let records = match data {
        Value::Array(records) => &mut records[..],
        record => std::slice::from_mut(record),
    };
    // The recorded lists are in no defined order, and ours are by id.
    records.sort_by_key(|record| record["id"].to_string());
    for record in records {
        let mut posted = record.clone();
        posted
            .as_object_mut()
            .unwrap()
            .retain(|key, _| !matches!(&**key, "standardNumbers" | "controlNumber"));
        fixture.store(resource, json!([posted])).await;
        for name in ["updatedDate", "createdDate"] {
            record[name] = json!(record[name].as_str().unwrap().parse::<Timestamp>().unwrap());
        }
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn corpus_service_replies_are_reproduced() {
    let fixture = Fixture::new(&[]);
    for (name, resource, target) in [
        ("get-bib-20970375", "bibs", "bibs/sierra-nypl/20970375"),
        ("get-bib-recap-cul-578091", "bibs", "bibs/recap-cul/578091"),
        (
            "get-items-list-of-1",
            "items",
            "bibs/sierra-nypl/20970375/items",
        ),
        (
            "get-items-list-of-3",
            "items",
            "bibs/sierra-nypl/10010064/items",
        ),
    ] {
        let mut reply = recorded(name);
        load(&fixture, resource, &mut reply["data"]).await;
        assert_eq!(fixture.get(target).await.body, reply, "{name}");
    }
    for id in [12_082_323, 21_581_489] {
        let mut bib = recorded(&format!("record-bib-{id}"));
        load(&fixture, "bibs", &mut bib).await;
        assert_eq!(fixture.stored("bibs", id).await, bib);
    }
    assert_eq!(
        fixture.get("bibs/sierra-nypl/1").await.body,
        recorded("error-404-single")
    );
    assert_eq!(
        fixture.get("bibs/sierra-nypl/1/items").await.body,
        recorded("error-404-list")
    );
}

#[tokio::test(start_paused = true)]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn corpus_the_registrys_reply_is_reproduced() {
    let mut replies = [
        Fixture::new(&[]).get("current-schemas/Bib").await.body,
        recorded("current-schemas-Bib"),
    ];
    for reply in &mut replies {
        // The text is laid out differently, and the recording is older than `totalCount`.
        reply["data"]["schema"] =
            serde_json::from_str(reply["data"]["schema"].as_str().unwrap()).unwrap();
        reply.as_object_mut().unwrap().remove("totalCount");
    }
    assert_eq!(replies[0], replies[1]);
}
