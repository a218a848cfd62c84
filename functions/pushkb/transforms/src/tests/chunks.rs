//! What the built-in transforms do with a chunk as a whole.

use serde_json::{Value, json};

use crate::{ApplyError, BUILT_IN, PACKAGE_V1, Spec, SpecError, TIPP_V1, built_in};

fn through_all(chunk: &Value) -> Vec<Value> {
    BUILT_IN
        .iter()
        .map(|transform| Spec::parse(transform.text).unwrap().apply(chunk).unwrap())
        .collect()
}

#[test]
fn built_ins_are_found_by_their_exact_slug() {
    assert_eq!(built_in("GOKb_Package_to_Pkg_V1"), Some(&PACKAGE_V1));
    assert_eq!(built_in("GOKb_TIPP_to_PCI_V1"), Some(&TIPP_V1));
    assert_eq!(built_in("gokb_tipp_to_pci_v1"), None);
}

#[test]
fn specs_and_errors_can_cross_threads() {
    let spec = Spec::parse(r#""$.a""#).unwrap();
    let applied: Result<Value, ApplyError> = std::thread::scope(|threads| {
        threads
            .spawn(|| spec.apply(&json!({"a": 1})))
            .join()
            .unwrap()
    });
    assert_eq!(applied, Ok(json!(1)));
    let refused: Result<Spec, SpecError> = std::thread::spawn(|| Spec::parse("{")).join().unwrap();
    assert!(refused.is_err());
}

#[test]
fn the_envelope_is_copied() {
    let chunk = json!({"sessionId": "s", "chunkId": "c", "pushableId": "p", "pushKbUrl": "u", "records": []});
    assert_eq!(through_all(&chunk), vec![chunk; BUILT_IN.len()]);
}

#[test]
fn b3_only_the_parent_task_id_is_sent() {
    for output in
        through_all(&json!({"pushableId": "parent", "temporaryPushableId": "child", "records": []}))
    {
        assert_eq!(output, json!({"pushableId": "parent", "records": []}));
    }
}

#[test]
fn no_records_come_out_as_an_empty_list() {
    for chunk in [json!({"records": []}), json!({"records": null}), json!({})] {
        assert_eq!(
            through_all(&chunk),
            vec![json!({"records": []}); BUILT_IN.len()]
        );
    }
}

#[test]
fn records_map_one_to_one_in_order_whatever_their_status_or_shape() {
    let chunk = json!({"records": [
        {"uuid": "c", "status": "Deleted"}, {}, null, 7, [], {"uuid": "a", "status": "Retired"}, {"uuid": "c"},
    ]});
    for (output, pointer) in through_all(&chunk).iter().zip([
        "/header/packageSlug",
        "/sourceIdentifier",
        "/sourceIdentifier",
    ]) {
        let ids: Vec<_> = output["records"]
            .as_array()
            .unwrap()
            .iter()
            .map(|record| record.pointer(pointer))
            .collect();
        assert_eq!(json!(ids), json!(["c", null, null, null, null, "a", "c"]));
    }
}
