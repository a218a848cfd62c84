//! Where the second TIPP transform differs from the first.

use serde_json::{Value, json};

use super::transform;
use crate::{PACKAGE_V1, TIPP_V1, TIPP_V2, add_context};

fn tipp(changes: &Value) -> Value {
    let mut tipp = json!({
        "uuid": "t", "name": "Acta", "status": "Current", "tippPackageUuid": "p", "tippPackageName": "Old name",
        "dateCreated": "2019-05-01T10:00:00Z", "lastUpdatedDisplay": "2024-02-03T04:05:06Z",
        "identifiers": [{"namespace": "issn", "value": "1"}], "coverage": [{"startDate": "2000-01-01"}],
    });
    changes
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(name, value)| tipp[name] = value.clone());
    tipp
}

fn v2(mut tipp: Value, package: Option<Value>) -> Value {
    add_context(&mut tipp, package);
    transform(TIPP_V2, &tipp)
}

#[test]
fn a_current_title_without_a_usable_package_is_as_in_v1() {
    let tipp = tipp(&json!({"accessStartDate": "2020-01-01", "accessEndDate": "2030-01-01"}));
    for package in [None, Some(json!({"uuid": "p", "name": " "}))] {
        assert_eq!(v2(tipp.clone(), package), transform(TIPP_V1, &tipp));
    }
}

#[test]
fn the_header_is_the_one_that_the_package_itself_is_sent_with() {
    let package = json!({
        "uuid": "p", "name": "New name", "status": "Current", "description": "D", "providerName": "Press",
        "global": "Local", "curatoryGroups": ["G"], "contentType": "Book", "altname": ["A"], "shortcode": "s",
        "descriptionURL": "https://example.org", "titleCount": 3, "lastUpdatedDisplay": "2024-01-01T00:00:00Z",
    });
    let header = &transform(PACKAGE_V1, &package)["header"];
    assert_eq!(
        v2(tipp(&json!({})), Some(package))["contentItemPackage"],
        json!({"header": header})
    );
}

#[test]
fn access_to_a_retired_title_has_ended_and_never_before_it_began() {
    for (mut dates, start, end) in [
        (json!({}), "2019-05-01", "2024-02-03"),
        (
            json!({"accessStartDate": "2020-01-01", "accessEndDate": "2021-01-01"}),
            "2020-01-01",
            "2021-01-01",
        ),
        (
            json!({"accessStartDate": "2020-01-01", "accessEndDate": "2039-12-31"}),
            "2020-01-01",
            "2024-02-03",
        ),
        (
            json!({"accessStartDate": "2030-01-01", "accessEndDate": ""}),
            "2024-02-03",
            "2024-02-03",
        ),
        (
            json!({"accessEndDate": "2010-01-01"}),
            "2010-01-01",
            "2010-01-01",
        ),
    ] {
        dates["status"] = "Retired".into();
        let pci = v2(tipp(&dates), None);
        assert_eq!(
            json!([
                pci["accessStart"],
                pci["accessEnd"],
                pci["removedTimestamp"]
            ]),
            json!([start, end, null])
        );
    }
}

#[test]
fn a_deleted_title_is_removed_whatever_its_access_dates() {
    let pci = v2(
        tipp(&json!({"status": "Deleted", "accessEndDate": "2010-01-01"})),
        None,
    );
    assert_eq!(
        json!([pci["removedTimestamp"], pci["accessEnd"]]),
        json!([1_706_933_106_000_i64, null])
    );
}
