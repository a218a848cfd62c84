//! Each field of `GOKb_Package_to_Pkg_V1`.

use serde_json::{Value, json};

use super::{check_copied, check_field, check_large_chunk_fits, transform};
use crate::PACKAGE_V1;

fn check(field: &str, table: Value) {
    check_field(PACKAGE_V1, &format!("/header/{field}"), table);
}

#[test]
fn an_empty_record_gives_the_constants() {
    let expected = json!({
        "header": {
            "packageSource": "GOKb", "availability": {"type": "general"}, "packageProvider": {},
            "availabilityConstraints": [], "alternateSlugs": [], "packageDescriptionUrls": [],
        },
        "identifiers": [{"namespace": "gokb_uuid"}],
        "packageContents": [],
    });
    assert_eq!(transform(PACKAGE_V1, &json!({})), expected);
}

#[test]
fn plain_fields_are_copied() {
    for (to, from) in [
        ("packageSlug", "uuid"),
        ("packageName", "name"),
        ("lifecycleStatus", "status"),
        ("description", "description"),
        ("sourceDataCreated", "dateCreated"),
        ("sourceDataUpdated", "lastUpdatedDisplay"),
    ] {
        check_copied(PACKAGE_V1, &format!("/header/{to}"), from);
    }
    check(
        "sourceTitleCount",
        json!([[{"titleCount": 12}, 12], [{"titleCount": 0}, 0], [{"titleCount": null}, null]]),
    );
}

#[test]
fn the_provider_is_left_out_only_for_an_empty_name() {
    let table = json!([
        [{"providerName": "Heron"}, {"name": "Heron"}], [{"providerName": ""}, null], [{"providerName": null}, {}],
    ]);
    check("packageProvider", table);
}

#[test]
fn the_scope_is_in_lower_snake_case() {
    let table = json!([
        [{"global": "Consortium"}, "consortium"], [{"global": "Not Set"}, "not_set"], [{"global": ""}, ""], [{}, null],
    ]);
    check("availabilityScope", table);
}

#[test]
fn constraints_depend_on_the_scope() {
    let scoped = |scope: &str| json!({"global": scope, "globalNote": "North", "curatoryGroups": ["A", "", null, "B"]});
    let table = json!([
        [scoped("Regional"), [{"body": "North"}]],
        [scoped("Consortium"), [{"body": "North"}]],
        [scoped("Local"), [{"body": "A"}, {"body": "B"}]],
        [scoped("Global"), []],
        [scoped("Other"), []],
        [scoped(""), []],
        [{"global": "Regional", "globalNote": null, "curatoryGroups": ["A"]}, []],
        [{"global": "Local", "curatoryGroups": ["A"]}, [{"body": "A"}]],
        [{"global": "Local", "globalNote": "North", "curatoryGroups": [""]}, []],
        [{"global": "Local"}, []],
    ]);
    check("availabilityConstraints", table);
}

#[test]
fn content_types_and_alternate_names_are_left_out_when_there_are_none() {
    let types = json!([
        [{"contentType": "Book"}, [{"contentType": "Book"}]],
        [{"contentType": ""}, null],
        [{"contentType": null}, null],
    ]);
    check("contentTypes", types);
    let names = json!([
        [{"altname": ["A", "", null, "B"]}, [{"name": "A"}, {"name": "B"}]],
        [{"altname": ["A"]}, [{"name": "A"}]],
        [{"altname": [""]}, null],
        [{"altname": []}, null],
    ]);
    check("alternateResourceNames", names);
}

#[test]
fn slugs_and_urls_are_empty_lists_when_there_are_none() {
    let slugs = json!([[{"shortcode": "S"}, [{"slug": "S"}]], [{"shortcode": ""}, [{"slug": ""}]], [{"shortcode": null}, []]]);
    check("alternateSlugs", slugs);
    check(
        "packageDescriptionUrls",
        json!([[{"descriptionURL": "u"}, [{"url": "u"}]], [{"descriptionURL": null}, []]]),
    );
}

#[test]
fn identifiers_end_with_those_of_gokb() {
    let isil = json!({"namespace": "isil", "value": "X-1"});
    let zdb = json!({"namespace": "zdb", "value": ""});
    let id = json!({"namespace": "gokb_id", "value": "42"});
    let uuid = json!({"namespace": "gokb_uuid", "value": "u"});
    let table = json!([
        [{"id": 42, "uuid": "u", "identifiers": [zdb, isil]}, [zdb, isil, id, uuid]],
        [{"id": null, "uuid": "u", "identifiers": []}, [uuid]],
    ]);
    check_field(PACKAGE_V1, "/identifiers", table);
}

#[test]
fn a_namespace_prefers_its_display_name_and_marks_providers() {
    let table = json!([
        [{"identifiers": [{"namespace": "ezb", "namespaceName": "EZB Anchor", "type": ""}]}, "ezb_anchor"],
        [{"identifiers": [{"namespace": "zdb", "namespaceName": "ZDB-ID", "type": "isxn"}]}, "zdb-id"],
        [{"identifiers": [{"namespace": "Own Id", "namespaceName": ""}]}, "own_id"],
        [{"identifiers": [{"namespace": "isil", "namespaceName": null}]}, "isil"],
        [{"identifiers": [{"namespace": "h", "namespaceName": "Elm Press", "type": "ttl_prv"}]}, "ttl_prv_elm_press"],
        [{"identifiers": [{"namespace": "heron", "type": "ttl_prv"}]}, "ttl_prv_heron"],
        [{"identifiers": [{"value": "1"}]}, null],
    ]);
    check_field(PACKAGE_V1, "/identifiers/0/namespace", table);
}

/// FOLIO reads `""` as null, so an entry such as `{"url": ""}` would arrive without its only field.
#[test]
fn b2_empty_strings_make_no_entries() {
    let record =
        json!({"global": "Consortium", "globalNote": "", "descriptionURL": "", "providerName": ""});
    check("availabilityConstraints", json!([[record, []]]));
    check("packageDescriptionUrls", json!([[record, []]]));
    check("packageProvider", json!([[record, null]]));
}

#[test]
fn five_thousand_packages_fit_easily() {
    let identifier = json!({"namespace": "heron", "namespaceName": "Heron Press", "type": "ttl_prv", "value": "hp-1"});
    let record = json!({
        "id": 42, "uuid": "u".repeat(36), "name": "Heron Journals", "shortcode": "Heron_Journals", "status": "Current",
        "description": "d".repeat(1000), "descriptionURL": "https://heron.example", "providerName": "Heron",
        "global": "Local", "curatoryGroups": ["A"], "altname": ["HJ"], "contentType": "Journal",
        "identifiers": [identifier],
    });
    check_large_chunk_fits(PACKAGE_V1, &[record]);
}
