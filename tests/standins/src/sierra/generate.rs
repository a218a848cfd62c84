//! Records with the size and shape of real ones. The content depends only on the id.

use serde_json::{Value, json};

use super::Kind;
use crate::numbers::isbn;

const TOPICS: [&str; 5] = [
    "Cartography",
    "Bridges",
    "Bookbinding",
    "Café culture",
    "Tides",
];
const LOCATIONS: [(&str, &str); 3] = [
    ("gen", "General stacks"),
    ("ref", "Reading room"),
    ("off", "Offsite storage"),
];

pub(super) fn record(kind: Kind, id: u64, now: &str) -> Value {
    match kind {
        Kind::Bib => bib(id, now),
        Kind::Item => item(id, now),
    }
}

fn bib(id: u64, now: &str) -> Value {
    let topic = TOPICS[(id % 5) as usize];
    let (code, place) = LOCATIONS[(id % 3) as usize];
    let title = format!("{topic}: a survey, volume {id}");
    let author = format!("Author {}", id % 997);
    let year = 1900 + id % 120;
    let today = &now[..10];
    let summary = format!(
        "{topic} from the earliest records to {year}, drawn from public and private collections. Each chapter \
         covers one region and closes with a list of sources. The appendices give tables, a glossary and a chronology."
    );
    let var_fields = [
        marc("a", "100", &[("a", &author), ("e", "author.")]),
        marc(
            "b",
            "700",
            &[("a", &format!("Editor {}", id % 89)), ("e", "editor.")],
        ),
        marc("d", "650", &[("a", topic), ("x", "History.")]),
        marc("d", "650", &[("a", topic), ("v", "Bibliography.")]),
        marc("i", "020", &[("a", &format!("{} (hardback)", isbn(id)))]),
        marc("l", "035", &[("a", &format!("(Example){id}"))]),
        marc("n", "504", &[("a", "With a bibliography and an index.")]),
        marc("n", "520", &[("a", &summary)]),
        json!({"fieldTag": "o", "marcTag": "001", "ind1": " ", "ind2": " ", "content": format!("ex{id:09} ")}),
        marc(
            "p",
            "260",
            &[
                ("a", "Example City :"),
                ("b", &format!("Publisher {},", id % 31)),
                ("c", &year.to_string()),
            ],
        ),
        marc(
            "r",
            "300",
            &[
                ("a", &format!("{} pages :", 90 + id % 400)),
                ("b", "maps ;"),
                ("c", "24 cm"),
            ],
        ),
        marc(
            "r",
            "336",
            &[("a", "text"), ("b", "txt"), ("2", "rdacontent")],
        ),
        marc(
            "r",
            "338",
            &[("a", "volume"), ("b", "nc"), ("2", "rdacarrier")],
        ),
        marc(
            "s",
            "490",
            &[("a", "Example surveys ;"), ("v", &(id % 300).to_string())],
        ),
        marc("t", "245", &[("a", &title), ("c", &author)]),
        marc(
            "y",
            "856",
            &[
                ("u", &format!("https://example.org/contents/{id}")),
                ("z", "Table of contents"),
            ],
        ),
        json!({"fieldTag": "y", "marcTag": "008", "ind1": " ", "ind2": " ",
            "content": format!("000101s{year}    xx            000 0 eng d")}),
        json!({"fieldTag": "_", "content": "00000nam  2200000 a 4500"}),
    ];
    json!({
        "id": id.to_string(), "updatedDate": now, "createdDate": now, "deleted": false,
        "suppressed": id % 41 == 40,
        "lang": {"code": "eng", "name": "English"},
        "title": title, "author": author,
        "materialType": {"code": "a", "value": "Book"},
        "bibLevel": {"code": "m", "value": "Monograph"},
        "publishYear": year, "catalogDate": today,
        "country": {"code": "xx ", "name": "No place"},
        "normTitle": title.to_lowercase().replace([':', ','], ""), "normAuthor": author.to_lowercase(),
        "orders": [],
        "locations": [{"code": code, "name": place}],
        "fixedFields": {
            "24": coded("Language", "eng", "English"),
            "25": fixed("Skip", "0"),
            "26": coded("Location", &format!("{code:5}"), place),
            "27": fixed("Copies", "1"),
            "28": fixed("Cat. Date", today),
            "29": coded("Bib Level", "m", "Monograph"),
            "30": coded("Material Type", "a", "Book"),
            "31": fixed("Bib Code 3", "-"),
            "80": fixed("Record Type", "b"),
            "81": fixed("Record Number", id.to_string()),
            "83": fixed("Created Date", now),
            "84": fixed("Updated Date", now),
            "85": fixed("No. of Revisions", "1"),
            "86": fixed("Agency", "1"),
            "89": coded("Country", "xx ", "No place"),
            "107": fixed("MARC Type", " "),
        },
        "varFields": var_fields,
    })
}

fn item(id: u64, now: &str) -> Value {
    let (code, place) = LOCATIONS[(id % 3) as usize];
    let barcode = format!("39{id:012}");
    let call_number = format!("CN {id}");
    let on_loan = id % 4 == 1;
    let mut status = json!({"code": "-", "display": "Available"});
    if on_loan {
        status["duedate"] = "2030-01-15T09:00:00Z".into();
    }
    // A price comes in all of these forms, and the fraction fits no number type of the stream schemas.
    let price = match id % 10 {
        0 => fixed("Price", 12.5),
        1 => fixed("Price", 0.0),
        2 => fixed("Price", "0.000000"),
        3 => json!({"label": "Price"}),
        4 => fixed("Price", 2700),
        _ => fixed("Price", 0),
    };
    let bib = id.div_ceil(2);
    let bib_ids = if id % 25 == 24 {
        vec![bib.to_string(), (bib + 1).to_string()]
    } else {
        vec![bib.to_string()]
    };
    json!({
        "id": id.to_string(), "updatedDate": now, "createdDate": now, "deleted": false,
        "suppressed": id % 41 == 40,
        "bibIds": bib_ids,
        "location": {"code": code, "name": place},
        "status": status, "barcode": barcode, "callNumber": call_number, "volumes": [],
        "itemType": "Circulating book",
        "fixedFields": {
            "57": fixed("Bib Hold", false),
            "58": fixed("Copy No.", 1 + id % 2),
            "61": coded("Item Type", "3", "Circulating book"),
            "62": price,
            "66": fixed("Patron No.", if on_loan { 7_000_000 + id % 100_000 } else { 0 }),
            "67": fixed("Last Patron", 8_000_000 + id % 100_000),
            "76": fixed("Total Checkouts", 1 + id % 23),
            "77": fixed("Total Renewals", id % 5),
            "79": coded("Location", &format!("{code:5}"), place),
            "80": fixed("Record Type", "i"),
            "81": fixed("Record Number", id.to_string()),
            "83": fixed("Created Date", now),
            "84": fixed("Updated Date", now),
            "88": coded("Status", "-", "Available"),
            "108": fixed("OPAC Message", " "),
        },
        "varFields": [{"fieldTag": "b", "content": barcode}, marc("c", "852", &[("h", &call_number)])],
    })
}

fn fixed(label: &str, value: impl Into<Value>) -> Value {
    json!({"label": label, "value": value.into()})
}

fn coded(label: &str, value: &str, display: &str) -> Value {
    json!({"label": label, "value": value, "display": display})
}

fn marc(field_tag: &str, marc_tag: &str, subfields: &[(&str, &str)]) -> Value {
    let subfields: Vec<_> = subfields
        .iter()
        .map(|(tag, content)| json!({"tag": tag, "content": content}))
        .collect();
    json!({"fieldTag": field_tag, "marcTag": marc_tag, "ind1": " ", "ind2": " ", "subfields": subfields})
}
