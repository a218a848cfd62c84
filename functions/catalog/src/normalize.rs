//! From a record as it was posted to the record as it is stored.

use shelfstream_delivery::Fault;
use shelfstream_records::{Bib, DEFAULT_SOURCE, Record, Scalar, VarField, either, parse_instant};

pub const MAX_KEY_BYTES: usize = 255;
/// Bound-withs and multi-volume sets reach a few hundred.
pub const MAX_LINKS: usize = 5_000;

/// Checks the record, fills in defaults and derives what is derived.
pub fn normalize(record: &mut Record) -> Result<(), Fault> {
    let kind = record.resource().singular();
    either!(&mut *record, r => {
        check_key("id", r.id.as_deref().unwrap_or_default())?;
        check_key("nyplSource", or_default(&mut r.nypl_source, DEFAULT_SOURCE))?;
        or_default(&mut r.nypl_type, kind);
        to_utc("updatedDate", &mut r.updated_date)?;
        to_utc("createdDate", &mut r.created_date)?;
        r.deleted.get_or_insert(false);
        drop_empty(&mut r.var_fields);
        if let Some(fields) = &mut r.fixed_fields {
            fields.0.retain(|(_, field)| *field != Default::default());
        }
    });
    if let Record::Bib(bib) = record {
        drop_empty(&mut bib.locations);
        derive(bib);
    }
    match links(record) {
        (name, values) if values.len() > MAX_LINKS => Err(Fault::bad_input(format_args!(
            "it has over {MAX_LINKS} {name}"
        ))),
        _ => Ok(()),
    }
}

/// The one field of a record that has many values and can be searched, by name.
pub fn links(record: &Record) -> (&'static str, &[String]) {
    match record {
        Record::Bib(bib) => (
            "standardNumbers",
            bib.standard_numbers.as_deref().unwrap_or_default(),
        ),
        Record::Item(item) => ("bibIds", item.bib_ids.as_deref().unwrap_or_default()),
    }
}

/// Whether a record could be stored under this id or source.
pub fn is_key(text: &str) -> bool {
    (1..=MAX_KEY_BYTES).contains(&text.len()) && !text.contains(char::is_control)
}

fn check_key(name: &str, text: &str) -> Result<(), Fault> {
    let wrong = || {
        Fault::bad_input(format_args!(
            "its {name} must be 1 to {MAX_KEY_BYTES} bytes, with no control characters"
        ))
    };
    is_key(text).then_some(()).ok_or_else(wrong)
}

fn or_default<'a>(field: &'a mut Option<String>, default: &str) -> &'a str {
    field.take_if(|text| text.is_empty());
    field.get_or_insert_with(|| default.into())
}

fn to_utc(name: &str, field: &mut Option<String>) -> Result<(), Fault> {
    if let Some(text) = field.take().filter(|text| !text.is_empty()) {
        let wrong = || {
            Fault::bad_input(format_args!("its {name} is not an ISO 8601 time"))
                .with_detail(format_args!("{text:?}"))
        };
        *field = Some(parse_instant(&text).ok_or_else(wrong)?.to_string());
    }
    Ok(())
}

fn drop_empty<T: Default + PartialEq>(list: &mut Option<Vec<T>>) {
    if let Some(list) = list {
        list.retain(|member| *member != T::default());
    }
}

fn derive(bib: &mut Bib) {
    let fields = bib.var_fields.as_deref().unwrap_or_default();
    if bib.standard_numbers.as_ref().is_none_or(Vec::is_empty) {
        bib.standard_numbers = Some(
            fields
                .iter()
                .filter_map(standard_number)
                .map(Into::into)
                .collect(),
        );
    }
    if bib.control_number.as_ref().is_none_or(String::is_empty) {
        bib.control_number = Some(
            fields
                .iter()
                .rev()
                .find_map(control_number)
                .unwrap_or_default()
                .into(),
        );
    }
}

fn tags(field: &VarField) -> Option<(&str, &str)> {
    field.field_tag.as_deref().zip(field.marc_tag.as_deref())
}

/// The first word of an ISBN or other standard identifier, unchecked, as clients have always searched for it.
fn standard_number(field: &VarField) -> Option<&str> {
    tags(field).filter(|tags| matches!(*tags, ("i", "020") | ("l", "024")))?;
    let first = field
        .subfields
        .as_ref()?
        .first()
        .filter(|subfield| subfield.tag.as_deref() == Some("a"))?;
    first
        .content
        .as_ref()?
        .split(' ')
        .next()
        .map(str::trim)
        .filter(|word| !matches!(*word, "" | "0"))
}

fn control_number(field: &VarField) -> Option<&str> {
    match (tags(field)?, field.content.as_ref()?) {
        (("o", "001"), Scalar::Text(text)) if !text.is_empty() => Some(text.trim()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use shelfstream_records::Resource;

    use super::*;

    fn bib(posted: &Value) -> Result<Value, String> {
        let mut record = Record::from_json(Resource::Bibs, posted.to_string().as_bytes()).unwrap();
        normalize(&mut record)
            .map(|()| serde_json::to_value(record).unwrap())
            .map_err(|fault| fault.reason)
    }

    #[test]
    fn numbers_are_derived_from_marc_unless_given() {
        let number = |group, marc, tag, text| json!({"fieldTag": group, "marcTag": marc, "subfields": [{"tag": tag, "content": text}]});
        let control = |text| json!({"fieldTag": "o", "marcTag": "001", "content": text});
        let mut posted = json!({"id": "1", "varFields": [
            number("i", "020", "a", "9780123456786 (cloth)"), number("i", "020", "z", "111"), number("i", "022", "a", "222"),
            number("l", "024", "a", "0"), number("l", "024", "a", "ISBN -- 020"), control("first"), control(" last "), control(""),
        ]});
        let stored = bib(&posted).unwrap();
        assert_eq!(
            (&stored["standardNumbers"], &stored["controlNumber"]),
            (&json!(["9780123456786", "ISBN"]), &json!("last"))
        );
        posted["standardNumbers"] = json!(["given"]);
        posted["controlNumber"] = json!("too");
        let stored = bib(&posted).unwrap();
        assert_eq!(
            (&stored["standardNumbers"], &stored["controlNumber"]),
            (&json!(["given"]), &json!("too"))
        );
    }

    #[test]
    fn defaults_are_filled_and_times_become_utc() {
        let stored = bib(
            &json!({"id": "1", "nypl_source": null, "updated_date": "2012-03-08T20:58:41-05:00", "locations": [{}]}),
        )
        .unwrap();
        let fields = [
            "nyplSource",
            "nyplType",
            "updatedDate",
            "deleted",
            "locations",
            "controlNumber",
        ]
        .map(|name| stored[name].clone());
        assert_eq!(
            json!(fields),
            json!(["sierra-nypl", "bib", "2012-03-09T01:58:41Z", false, [], ""])
        );
    }

    #[test]
    fn what_cannot_be_stored_is_named() {
        assert!(bib(&json!({})).unwrap_err().starts_with("its id must be"));
        assert!(
            bib(&json!({"id": "1", "nyplSource": "a\nb"}))
                .unwrap_err()
                .starts_with("its nyplSource must be")
        );
        assert_eq!(
            bib(&json!({"id": "1", "createdDate": "0000-00-00"})).unwrap_err(),
            "its createdDate is not an ISO 8601 time"
        );
        assert_eq!(
            bib(&json!({"id": "1", "standardNumbers": vec!["1"; 5001]})).unwrap_err(),
            "it has over 5000 standardNumbers"
        );
    }
}
