//! The built-in transforms on real GOKb records, read from `$SHELFSTREAM_CORPUS/pushkb`.

use std::path::Path;

use serde_json::{Value, json};

use super::{check_large_chunk_fits, transform};
use crate::{PACKAGE_V1, Spec, TIPP_V1};

fn sample(name: &str) -> Value {
    let corpus = std::env::var_os("SHELFSTREAM_CORPUS").expect("SHELFSTREAM_CORPUS is not set");
    let path = Path::new(&corpus).join("pushkb").join(name);
    let text = std::fs::read_to_string(&path)
        .unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    serde_json::from_str(&text).unwrap()
}

/// The same mapping in plain Rust, since no output of the original is published for TIPPs.
fn expected_pci(tipp: &Value) -> Value {
    let entries = |field: &str| tipp[field].as_array().into_iter().flatten();
    let pick = |entry: &Value, keys: &[&str]| -> Value {
        keys.iter().map(|key| (*key, entry[key].clone())).collect()
    };
    let (print, electronic): (Vec<_>, Vec<_>) = entries("identifiers")
        .map(|id| pick(id, &["namespace", "value"]))
        .partition(|id| matches!(id["namespace"].as_str(), Some("issn" | "pissn" | "pisbn")));
    let bounds = [
        "startDate",
        "startVolume",
        "startIssue",
        "endDate",
        "endVolume",
        "endIssue",
    ];
    pruned(json!({
        "sourceIdentifierNamespace": "GoKB", "instanceMedium": "Electronic",
        "sourceIdentifier": tipp["uuid"], "title": tipp["name"], "url": tipp["url"],
        "platformUrl": tipp["hostPlatformUrl"], "platformName": tipp["hostPlatformName"],
        "instanceMedia": tipp["publicationType"], "instancePublicationMedia": tipp["tippTitleMedium"],
        "firstAuthor": tipp["titleFirstAuthor"], "firstEditor": tipp["titleFirstEditor"],
        "dateMonographPublished": tipp["titleDateFirstOnline"],
        "dateMonographPublishedPrint": tipp["titleDateFirstInPrint"],
        "monographEdition": tipp["titleEdition"]["statement"], "monographVolume": tipp["titleVolumeNumber"],
        "accessStart": tipp["accessStartDate"], "accessEnd": tipp["accessEndDate"],
        "siblingInstanceIdentifiers": print, "instanceIdentifiers": electronic,
        "contentItemPackage": {"header": {
            "packageSource": "GOKb", "packageSlug": tipp["tippPackageUuid"], "packageName": tipp["tippPackageName"],
        }},
        "coverage": entries("coverage").map(|entry| pick(entry, &bounds)).collect::<Vec<_>>(),
        "coverageDepth": tipp["coverage"][0]["coverageDepth"], "embargo": tipp["coverage"][0]["embargo"],
    }))
}

/// Leaves out the keys that are null or an empty list.
fn pruned(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(pruned).collect(),
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(_, field)| !field.is_null() && *field != json!([]))
            .map(|(key, field)| (key, pruned(field)))
            .collect(),
        scalar => scalar,
    }
}

#[test]
#[ignore = "needs SHELFSTREAM_CORPUS"]
fn corpus_packages_give_the_output_of_the_original() {
    let chunk = json!({"records": sample("gokb_packages.input.json")});
    let output = Spec::parse(PACKAGE_V1.text).unwrap().apply(&chunk).unwrap();
    assert_eq!(
        output,
        json!({"records": sample("gokb_packages.expected_pkg.json")})
    );
}

#[test]
#[ignore = "needs SHELFSTREAM_CORPUS"]
fn corpus_tipps_give_the_mapped_fields() {
    let tipps = sample("gokb_tipps.json");
    assert_eq!(tipps.as_array().unwrap().len(), 5);
    for tipp in tipps.as_array().unwrap() {
        let pci = transform(TIPP_V1, tipp);
        assert_eq!(pci, expected_pci(tipp));
        assert_eq!(pci["siblingInstanceIdentifiers"][0]["namespace"], "issn");
        assert_eq!(pci["instanceIdentifiers"][0]["namespace"], "eissn");
    }
}

#[test]
#[ignore = "needs SHELFSTREAM_CORPUS"]
fn corpus_sparse_tipp_leaves_out_what_it_lacks() {
    let tipp = sample("gokb_tipp_sparse.json");
    let pci = transform(TIPP_V1, &tipp);
    assert_eq!(pci, expected_pci(&tipp));
    for key in ["url", "instanceIdentifiers", "siblingInstanceIdentifiers"] {
        assert_eq!(pci.get(key), None, "{key}");
    }
}

#[test]
#[ignore = "needs SHELFSTREAM_CORPUS"]
fn corpus_five_thousand_records_fit_easily() {
    check_large_chunk_fits(
        PACKAGE_V1,
        sample("gokb_packages.input.json").as_array().unwrap(),
    );
    check_large_chunk_fits(TIPP_V1, sample("gokb_tipps.json").as_array().unwrap());
}
