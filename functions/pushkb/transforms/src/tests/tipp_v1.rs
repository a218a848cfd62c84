//! Each field of `GOKb_TIPP_to_PCI_V1`.

use serde_json::{Value, json};

use super::{check_copied, check_field, check_large_chunk_fits, transform};
use crate::TIPP_V1;

#[test]
fn status_and_title_identifiers_add_nothing_to_the_constants() {
    let expected = json!({
        "sourceIdentifierNamespace": "GoKB",
        "instanceMedium": "Electronic",
        "contentItemPackage": {"header": {"packageSource": "GOKb"}},
    });
    let record =
        json!({"status": "Deleted", "titleIdentifiers": [{"namespace": "issn", "value": "1"}]});
    assert_eq!(transform(TIPP_V1, &record), expected);
}

#[test]
fn plain_fields_are_copied() {
    for (to, from) in [
        ("/sourceIdentifier", "uuid"),
        ("/title", "name"),
        ("/url", "url"),
        ("/platformUrl", "hostPlatformUrl"),
        ("/platformName", "hostPlatformName"),
        ("/instanceMedia", "publicationType"),
        ("/instancePublicationMedia", "tippTitleMedium"),
        ("/firstAuthor", "titleFirstAuthor"),
        ("/firstEditor", "titleFirstEditor"),
        ("/dateMonographPublished", "titleDateFirstOnline"),
        ("/dateMonographPublishedPrint", "titleDateFirstInPrint"),
        ("/monographVolume", "titleVolumeNumber"),
        ("/accessStart", "accessStartDate"),
        ("/accessEnd", "accessEndDate"),
        ("/contentItemPackage/header/packageSlug", "tippPackageUuid"),
        ("/contentItemPackage/header/packageName", "tippPackageName"),
    ] {
        check_copied(TIPP_V1, to, from);
    }
    let editions = json!([
        [{"titleEdition": {"statement": "2nd"}}, "2nd"], [{"titleEdition": {"differentiator": "x"}}, null], [{}, null],
    ]);
    check_field(TIPP_V1, "/monographEdition", editions);
}

#[test]
fn print_identifiers_go_to_the_sibling() {
    let ids = |namespaces: &[&str]| -> Value {
        namespaces
            .iter()
            .map(|n| json!({"namespace": n, "value": "1"}))
            .collect()
    };
    let mixed = json!({"identifiers": ids(&["pisbn", "eissn", "issn", "ISSN", "pissn", "isbn"])});
    let print =
        json!({"identifiers": [{"namespace": "issn", "value": "1", "namespaceName": "p-ISSN"}]});
    let unnamed = json!({"identifiers": [{"value": "1", "type": ""}]});
    let none = json!({"identifiers": []});

    let siblings = json!([
        [mixed, ids(&["pisbn", "issn", "pissn"])],
        [print, ids(&["issn"])],
        [unnamed, null],
        [none, null]
    ]);
    check_field(TIPP_V1, "/siblingInstanceIdentifiers", siblings);
    let own = json!([[mixed, ids(&["eissn", "ISSN", "isbn"])], [print, null], [unnamed, [{"value": "1"}]], [none, null]]);
    check_field(TIPP_V1, "/instanceIdentifiers", own);
}

#[test]
fn coverage_keeps_only_its_bounds() {
    let table = json!([
        [{"coverage": [{"startIssue": "", "endDate": null, "coverageNote": "n"}]}, [{"startIssue": ""}]],
        [{"coverage": []}, null],
        [{"coverage": null}, null],
    ]);
    check_field(TIPP_V1, "/coverage", table);
}

#[test]
fn depth_and_embargo_come_from_the_first_entry() {
    for field in ["coverageDepth", "embargo"] {
        let table = json!([
            [{"coverage": [{field: "first"}, {field: "second"}]}, "first"],
            [{"coverage": [{field: ""}, {field: "second"}]}, ""],
            [{"coverage": [{}, {field: "second"}]}, null],
            [{"coverage": [], field: "outside"}, null],
        ]);
        check_field(TIPP_V1, &format!("/{field}"), table);
    }
}

#[test]
fn b10_every_coverage_entry_is_passed_on() {
    let closed = json!({
        "startDate": "1990-01-01", "startVolume": "1", "startIssue": "2",
        "endDate": "1999-12-31", "endVolume": "10", "endIssue": "4",
    });
    let open_ended =
        json!({"startDate": "2005-01-01", "startVolume": "16", "endVolume": "", "endIssue": ""});
    let coverage = json!([closed, open_ended, {"startVolume": "3"}, closed]);
    check_field(
        TIPP_V1,
        "/coverage",
        json!([[{"coverage": coverage}, coverage]]),
    );
}

#[test]
fn five_thousand_tipps_fit_easily() {
    let ids = ["issn", "eissn", "zdb", "ezb"]
        .map(|namespace| json!({"namespace": namespace, "value": "0000-0000"}));
    let record = json!({
        "uuid": "u".repeat(36), "name": "n".repeat(100), "url": "https://heron.example/1", "publicationType": "Serial",
        "hostPlatformUrl": "https://heron.example", "tippPackageUuid": "p".repeat(36), "identifiers": ids,
        "coverage": vec![json!({"startDate": "1990-01-01", "startVolume": "1", "endVolume": "", "embargo": ""}); 2],
    });
    check_large_chunk_fits(TIPP_V1, &[record]);
}
