use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::post;
use crate::folio::Endpoint::{self, Pci, Pkg};
use crate::folio::{Folio, Login, TENANT_HEADER};
use crate::testing::{Answer, call, clock};

const T: &str = "library";
const SECOND: Duration = Duration::from_secs(1);

fn gateway(syncing: bool) -> Folio {
    let folio = Folio::new(clock());
    folio.add_tenant(T, Login::None, "", "");
    folio.sync_new_packages(T, syncing);
    folio
}

fn with(mut record: Value, changes: Value) -> Value {
    record
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    record
}

fn pkg(slug: &str, changes: Value) -> Value {
    let header = json!({"packageSource": "GOKb", "packageSlug": slug, "packageName": "Name"});
    json!({"header": with(header, changes), "identifiers": [{"namespace": "gokb_uuid", "value": slug}]})
}

fn pci(id: &str, changes: Value) -> Value {
    let record = json!({
        "sourceIdentifier": id, "sourceIdentifierNamespace": "GoKB", "instanceMedia": "Serial", "title": "Title",
        "url": "https://example.org/1", "platformUrl": "https://example.org",
        "contentItemPackage": {"header": pkg("p", json!({}))["header"]},
    });
    with(record, changes)
}

async fn push(folio: &Folio, endpoint: Endpoint, records: &[Value]) -> Answer {
    let body = json!({"chunkId": "c", "pushableId": "task", "pushKbUrl": "https://example.org", "records": records});
    post(folio, T, endpoint.path(), &[], body).await
}

/// Counted, new, updated, removed and not synced.
async fn tally(folio: &Folio, records: &[Value]) -> [u64; 5] {
    let result = push(folio, Pci, records).await.body["pushPCIResult"].take();
    [
        "titleCount",
        "newTitles",
        "updatedTitles",
        "removedTitles",
        "nonSyncedTitles",
    ]
    .map(|k| result[k].as_u64().unwrap())
}

#[tokio::test]
async fn a_bad_pkg_is_skipped_silently_or_stops_the_request() {
    let folio = gateway(false);
    let records = [
        json!({}),
        pkg("a", json!({})),
        pkg("b", json!({"packageName": " "})),
        pkg("c", json!({})),
    ];
    assert_eq!(
        push(&folio, Pkg, &records[..2]).await.body["pushPkgResult"],
        json!({"success": true})
    );
    assert_eq!(push(&folio, Pkg, &records).await.status, 500);
    assert_eq!(folio.packages(T).into_keys().collect::<Vec<_>>(), ["a"]);
    folio.errors_as_200(T, true);
    folio.throw_on(T, "c");
    let answer = push(&folio, Pkg, &records[3..]).await;
    assert_eq!(
        (answer.status, &answer.body["pushPkgResult"]["success"]),
        (200, &json!(false))
    );
}

#[tokio::test]
async fn some_failures_have_nothing_to_do_with_the_records() {
    let folio = gateway(false);
    assert_eq!(
        post(
            &folio,
            T,
            Pci.path(),
            &[],
            json!({"pushableId": "x".repeat(37)})
        )
        .await
        .status,
        500
    );
    folio.fail_every_record(T, true);
    assert_eq!(push(&folio, Pci, &[]).await.status, 200);
    assert_eq!(push(&folio, Pci, &[pci("1", json!({}))]).await.status, 500);
    folio.harvest_mode(T, true);
    assert!(
        push(&folio, Pci, &[]).await.body["message"]
            .as_str()
            .unwrap()
            .starts_with("pushPCIs not valid")
    );
    folio.heal(T);
    assert_eq!(tally(&folio, &[pci("1", json!({}))]).await, [1, 0, 0, 0, 1]);
    assert!(folio.titles(T).is_empty());
}

#[tokio::test]
async fn a_200_hides_skipped_titles() {
    let folio = gateway(true);
    folio.invalid(T, "3");
    folio.throw_on(T, "5");
    let invalid = [
        pci("1", json!({"url": ""})),
        pci("2", json!({"accessEnd": "2020-01-01"})),
        pci("3", json!({})),
    ];
    assert_eq!(tally(&folio, &invalid).await, [0; 5]);
    assert_eq!(
        tally(
            &folio,
            &[
                pci("4", json!({"instanceMedia": "Database"})),
                pci("5", json!({}))
            ]
        )
        .await,
        [2, 0, 0, 0, 0]
    );
    assert_eq!(folio.title_count(T), 0);

    let get = async |path: &str| {
        call(&folio.router(), "GET", path, &[(TENANT_HEADER, T)], "")
            .await
            .body
    };
    let row = get("/erm/pushKB/chunks?filters=chunkId==c").await[0]["id"].take();
    let log = get(&format!(
        "/erm/pushKB/chunks/{}/errorLog",
        row.as_str().unwrap()
    ))
    .await;
    assert_eq!(log[0]["message"], "Skipping \"1\": url is required");
}

#[tokio::test]
async fn repeats_are_harmless_except_for_removals() {
    let folio = gateway(true);
    let first = pci(
        "1",
        json!({"embargo": "P1Y", "coverage": [{"startDate": "2001-01-01"}]}),
    );
    assert_eq!(
        tally(&folio, &[first.clone(), first]).await,
        [2, 1, 0, 0, 0]
    );
    let second = pci(
        "1",
        json!({"title": "Other", "embargo": "", "coverage": [{"startDate": "2002-01-01"}, {}]}),
    );
    assert_eq!(
        tally(&folio, std::slice::from_ref(&second)).await,
        [1, 0, 1, 0, 0]
    );
    let row = folio.title_rows(T).remove(0);
    assert_eq!((row.record, row.embargo.as_deref()), (second, Some("P1Y")));
    assert_eq!(row.coverage, [json!({"startDate": "2001-01-01"})]);
    let removal = pci("1", json!({"removedTimestamp": 1}));
    assert_eq!(
        tally(&folio, &[removal.clone(), removal]).await,
        [2, 0, 0, 2, 0]
    );
    assert_eq!((folio.title_count(T), folio.removed(T).len()), (0, 2));
}

#[tokio::test]
async fn a_pci_wipes_its_package_even_when_paused() {
    let folio = gateway(false);
    let kept = json!({"lifecycleStatus": "Current", "sourceTitleCount": 3});
    let wiped = json!({"packageName": "New", "description": "Text", "contentTypes": [{"contentType": "Book"}]});
    let full = pkg("p", with(kept.clone(), wiped));
    push(&folio, Pkg, std::slice::from_ref(&full)).await;
    assert_eq!(folio.packages(T)["p"].header, full["header"]);
    push(&folio, Pci, &[pci("1", json!({}))]).await;
    assert_eq!(folio.packages(T)["p"].header, pkg("p", kept)["header"]);
    assert_eq!(folio.packages(T)["p"].identifiers.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_call_back_needs_both_a_pkg_and_a_pci() {
    let folio = gateway(false);
    folio.on_call_back(|_, _| async { 409 });
    push(&folio, Pkg, &[pkg("p", json!({}))]).await;
    assert_eq!(folio.switch_on(T, "p").await, None);
    folio.switch_off(T, "p");
    push(&folio, Pci, &[pci("1", json!({}))]).await;
    let body = json!({"packageIds": [folio.packages(T)["p"].id], "syncState": "SYNCHRONIZING"});
    post(&folio, T, "/erm/packages/controlSync", &[], body).await;
    sleep(SECOND).await;
    let [call] = &folio.call_backs()[..] else {
        panic!("expected one call-back")
    };
    assert_eq!(
        (call.url.as_str(), call.status),
        ("https://example.org/public/temporarypushtask", Some(409))
    );
    assert_eq!(
        call.body,
        json!({"pushTaskId": "task", "filterContext": "p"})
    );
}

#[tokio::test(start_paused = true)]
async fn an_abandoned_push_goes_on_and_overwrites_a_newer_one() {
    let folio = gateway(true);
    folio.hang_on(T, "1", 60 * SECOND);
    assert!(
        timeout(
            SECOND,
            push(&folio, Pci, &[pci("1", json!({"title": "Old"}))])
        )
        .await
        .is_err()
    );
    folio.heal(T);
    push(&folio, Pci, &[pci("1", json!({"title": "New"}))]).await;
    assert_eq!(
        folio
            .chunks(T)
            .iter()
            .map(|chunk| chunk.status)
            .collect::<Vec<_>>(),
        [None, Some(200)]
    );
    sleep(60 * SECOND).await;
    assert_eq!(
        (&folio.titles(T)["1"]["title"], folio.peak_in_flight(T)),
        (&json!("Old"), 2)
    );
}

#[tokio::test]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn corpus_bodies_are_answered_as_mod_agreements_answers_them() {
    let corpus = std::env::var("SHELFSTREAM_CORPUS").expect("SHELFSTREAM_CORPUS names the corpus");
    let folio = gateway(false);
    let send = async |endpoint: Endpoint, file: &str| {
        let body =
            serde_json::from_slice(&std::fs::read(format!("{corpus}/pushkb/{file}")).unwrap())
                .unwrap();
        post(&folio, T, endpoint.path(), &[], body).await.body
    };
    for file in ["folio_pkg_body_1000.json", "folio_pkg_body_single.json"] {
        assert_eq!(send(Pkg, file).await["pushPkgResult"]["success"], true);
    }
    let result = send(Pci, "folio_pci_body.json").await["pushPCIResult"].take();
    assert_eq!(
        (&result["titleCount"], &result["nonSyncedTitles"]),
        (&json!(98), &json!(98))
    );
    assert!(
        folio.packages(T).len() >= 1000
            && folio.chunks(T).iter().all(|chunk| chunk.errors.is_empty())
    );
}
