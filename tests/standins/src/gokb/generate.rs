//! Records with the size and shape of real ones. The content depends only on the arguments.

use jiff::Timestamp;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::clock::stamp;
use crate::numbers::{isbn, issn};

const CREATED: &str = "2019-01-01T00:00:00Z";

/// The uuid of [`package`] number `n`.
pub fn package_uuid(n: u64) -> String {
    uuid("package", n)
}

/// The uuid of [`tipp`] number `n`.
pub fn tipp_uuid(n: u64) -> String {
    uuid("tipp", n)
}

/// A current package named `Package {n}`, last updated at `updated`.
pub fn package(n: u64, updated: Timestamp) -> Value {
    let (name, provider) = (format!("Package {n}"), n % 7);
    let global = ["Global", "Consortium", "Regional", "Local"][(n % 4) as usize];
    json!({
        "id": 100_000 + n, "uuid": package_uuid(n), "componentType": "Package", "updater": "pkg",
        "name": name, "sortname": name, "shortcode": format!("Package_{n}"),
        "status": "Current", "listStatus": "Checked", "editStatus": "Approved",
        "dateCreated": CREATED, "lastUpdatedDisplay": stamp(updated),
        "altname": [format!("Collection {n}")], "curatoryGroups": [format!("Group {}", n % 3)], "subjects": [],
        "identifiers": [identifier("isil", "ISIL", "", &format!("EX-1-{n}"))],
        "contentType": "Mixed", "scope": "Front File",
        "global": global,
        "globalNote": matches!(global, "Consortium" | "Regional").then(|| format!("Region {}", n % 5)),
        "description": format!("The journals and books of collection {n}."),
        "descriptionURL": if n % 3 == 2 { String::new() } else { format!("https://example.org/packages/{n}") },
        "titleCount": 1 + n % 500,
        "cpname": format!("Provider {provider}"), "providerName": format!("Provider {provider}"),
        "provider": format!("org.gokb.cred.Org:{}", 10 + provider), "providerUuid": uuid("org", provider),
        "nominalPlatform": format!("org.gokb.cred.Platform:{}", 20 + provider),
        "nominalPlatformName": format!("Platform {provider}"),
        "nominalPlatformUrl": platform_url(provider), "nominalPlatformUuid": uuid("platform", provider),
    })
}

/// A current TIPP named `Title {n}` in package `package_n`: a book if `n` is a multiple of 3, otherwise a journal.
pub fn tipp(n: u64, package_n: u64, updated: Timestamp) -> Value {
    let (name, provider) = (format!("Title {n}"), package_n % 7);
    let is_book = n.is_multiple_of(3);
    let medium = if is_book { "Book" } else { "Journal" };
    let mut record = if is_book { book(n) } else { journal(n) };
    let common = json!({
        "id": 10_000_000 + n, "uuid": tipp_uuid(n),
        "componentType": "TitleInstancePackagePlatform", "updater": "tipp",
        "name": name, "sortname": name, "shortcode": format!("Title_{n}"), "status": "Current",
        "dateCreated": CREATED, "lastUpdatedDisplay": stamp(updated),
        "altname": [], "curatoryGroups": [format!("Group {}", package_n % 3)], "subjects": [],
        "url": format!("{}/titles/{n}", platform_url(provider)),
        "titleType": medium, "medium": medium,
        "tippPackage": format!("org.gokb.cred.Package:{}", 100_000 + package_n),
        "tippPackageName": format!("Package {package_n}"), "tippPackageUuid": package_uuid(package_n),
        "hostPlatform": format!("org.gokb.cred.Platform:{}", 20 + provider),
        "hostPlatformName": format!("Platform {provider}"),
        "hostPlatformUrl": platform_url(provider), "hostPlatformUuid": uuid("platform", provider),
        "tippTitle": format!("org.gokb.cred.{medium}Instance:{}", 50_000_000 + n),
        "tippTitleName": name, "tippTitleUuid": uuid("title", n), "tippTitleMedium": medium,
        "titleIdentifiers": record["identifiers"], "titleSubjects": [], "titleHistory": [], "prices": [],
        "titlePublishers": [
            {"name": format!("Provider {provider}"), "id": 10 + provider, "uuid": uuid("org", provider)},
        ],
    });
    if let (Some(record), Value::Object(common)) = (record.as_object_mut(), common) {
        record.extend(common);
    }
    if n % 4 == 1 {
        record["accessStartDate"] = "2020-01-01".into();
    }
    if n % 8 == 1 {
        record["accessEndDate"] = "2039-12-31".into();
    }
    record
}

fn journal(n: u64) -> Value {
    let mut coverage = json!({
        "startDate": format!("{}-01-01", 1980 + n % 40), "startVolume": "1", "startIssue": "1",
        "endVolume": "", "endIssue": "", "coverageNote": "", "coverageDepth": "Fulltext",
        "embargo": if n % 10 == 7 { "P1Y" } else { "" },
    });
    if n % 5 == 2 {
        coverage["endDate"] = "2022-12-31".into();
    }
    json!({
        "publicationType": "Serial",
        "identifiers": [
            identifier("eissn", "e-ISSN", "isxn", &issn(2 * n)),
            identifier("issn", "p-ISSN", "isxn", &issn(2 * n + 1)),
        ],
        "coverage": [coverage],
    })
}

fn book(n: u64) -> Value {
    json!({
        "publicationType": "Monograph",
        "identifiers": [
            identifier("isbn", "ISBN", "isxn", &isbn(2 * n)),
            identifier("pisbn", "Print-ISBN", "isxn", &isbn(2 * n + 1)),
        ],
        "titleEdition": {"statement": format!("Edition {}", 1 + n % 4)},
        "titleFirstAuthor": format!("Author {}", n % 997), "titleFirstEditor": "",
        "titleVolumeNumber": "", "titleImprint": "",
        "titleDateFirstInPrint": format!("{}-03-01", 2000 + n % 20),
        "titleDateFirstOnline": format!("{}-06-01", 2000 + n % 20),
    })
}

fn identifier(namespace: &str, name: &str, kind: &str, value: &str) -> Value {
    json!({"namespace": namespace, "namespaceName": name, "type": kind, "value": value, "baseUrl": ""})
}

fn platform_url(n: u64) -> String {
    format!("https://platform{n}.example.org")
}

fn uuid(kind: &str, n: u64) -> String {
    Uuid::new_v5(
        &Uuid::NAMESPACE_URL,
        format!("https://example.org/{kind}/{n}").as_bytes(),
    )
    .to_string()
}
