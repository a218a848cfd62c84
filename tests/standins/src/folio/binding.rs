//! Grails data binding, and the validation that follows it.

use jiff::civil::Date;
use serde_json::Value;

use crate::clock::has_form;

const NAME_WIDTH: usize = 255;
const PCI_REQUIRED: [&str; 6] = [
    "sourceIdentifier",
    "sourceIdentifierNamespace",
    "instanceMedia",
    "title",
    "url",
    "platformUrl",
];
const PCI_LISTS: [&str; 3] = [
    "coverage",
    "instanceIdentifiers",
    "siblingInstanceIdentifiers",
];
pub(super) const HEADER_LISTS: [&str; 4] = [
    "contentTypes",
    "alternateResourceNames",
    "availabilityConstraints",
    "packageDescriptionUrls",
];

/// Trims strings, and drops members that are blank, null or an empty list. All of those then read as null.
pub(super) fn bind(value: &Value) -> Value {
    match value {
        Value::String(text) if text.trim().is_empty() => Value::Null,
        Value::String(text) => text.trim().into(),
        Value::Array(items) if items.is_empty() => Value::Null,
        Value::Array(items) => items.iter().map(bind).collect(),
        Value::Object(members) => {
            let bound = members
                .iter()
                .map(|(key, member)| (key.clone(), bind(member)));
            Value::Object(bound.filter(|(_, member)| !member.is_null()).collect())
        }
        other => other.clone(),
    }
}

/// A scalar bound to a string property.
pub(super) fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().to_owned()).filter(|text| !text.is_empty()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// A name as it is stored.
pub(super) fn name(value: &Value) -> Value {
    text(value)
        .map(|name| name.chars().take(NAME_WIDTH).collect::<String>())
        .into()
}

pub(super) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// The day of a date or an ISO timestamp.
pub(super) fn date(value: &Value) -> Option<Date> {
    let (day, rest) = value.as_str()?.split_at_checked(10)?;
    let timed = rest
        .get(..9)
        .is_some_and(|time| has_form(time, "T00:00:00"));
    (has_form(day, "0000-00-00") && (rest.is_empty() || timed)).then(|| day.parse().ok())?
}

/// Checks a bound Pkg. A blank name, slug or source passes: nested objects are not validated until they are saved.
pub(super) fn validate_pkg(pkg: &Value) -> Result<(), String> {
    let header = &pkg["header"];
    ensure(header.is_object(), "header is required")?;
    optional(pkg, &["identifiers"], Value::is_array)?;
    optional(header, &HEADER_LISTS, Value::is_array)?;
    optional(
        header,
        &["sourceDataCreated", "sourceDataUpdated"],
        |value| date(value).is_some(),
    )
}

/// Checks a bound PCI.
pub(super) fn validate_pci(pci: &Value) -> Result<(), String> {
    if let Some(key) = PCI_REQUIRED.iter().find(|key| text(&pci[key]).is_none()) {
        return Err(format!("{key} is required"));
    }
    let package = &pci["contentItemPackage"];
    ensure(package.is_object(), "contentItemPackage is required")?;
    ensure(
        package["packageContents"].is_null(),
        "packageContents must be empty",
    )?;
    optional(pci, &PCI_LISTS, Value::is_array)?;
    optional(pci, &["removedTimestamp"], Value::is_i64)?;
    optional(pci, &["accessStart", "accessEnd"], |value| {
        date(value).is_some()
    })?;
    match (date(&pci["accessStart"]), date(&pci["accessEnd"])) {
        (None, Some(_)) => Err("accessEnd needs an accessStart".to_owned()),
        (Some(start), Some(end)) => ensure(start <= end, "accessEnd is before accessStart"),
        _ => Ok(()),
    }
}

fn optional(object: &Value, keys: &[&str], fits: impl Fn(&Value) -> bool) -> Result<(), String> {
    let misfit = keys
        .iter()
        .find(|key| !object[key].is_null() && !fits(&object[key]));
    misfit.map_or(Ok(()), |key| Err(format!("{key} cannot be bound")))
}

fn ensure(holds: bool, otherwise: &str) -> Result<(), String> {
    if holds {
        Ok(())
    } else {
        Err(otherwise.to_owned())
    }
}
