//! What a spec cannot work out about a TIPP, as the language has no look-ups and no arithmetic on dates.

use jiff::Timestamp;
use serde_json::{Value, json};

/// The field that is added.
pub(crate) const CONTEXT: &str = "tippContext";

/// Adds `tippContext` to a TIPP: its `package`, and the `accessStart`, `accessEnd` and `removedTimestamp` that its
/// status calls for.
pub fn add_context(tipp: &mut Value, package: Option<Value>) {
    let day = |name: &str| tipp[name].as_str().and_then(|text| text.get(..10));
    // FOLIO fails on a header without a name, and for a title it does so silently.
    let package = package.filter(|package| {
        package["name"]
            .as_str()
            .is_some_and(|name| !name.trim().is_empty())
    });
    let mut context = match tipp["status"].as_str() {
        Some("Deleted") => {
            let at = tipp["lastUpdatedDisplay"]
                .as_str()
                .and_then(|text| text.parse::<Timestamp>().ok());
            // Zero would read as no removal.
            json!({"removedTimestamp": at.map_or(1, |at| at.as_millisecond().max(1))})
        }
        Some("Retired") => {
            let end = [day("accessEndDate"), day("lastUpdatedDisplay")]
                .into_iter()
                .flatten()
                .min();
            // FOLIO drops a title that has an end without a start, or before it.
            let start = [day("accessStartDate").or(day("dateCreated")), end]
                .into_iter()
                .flatten()
                .min();
            json!({"accessStart": start, "accessEnd": end})
        }
        _ => json!({"accessStart": tipp["accessStartDate"], "accessEnd": tipp["accessEndDate"]}),
    };
    context["package"] = package.unwrap_or_default();
    if let Some(fields) = tipp.as_object_mut() {
        fields.insert(CONTEXT.into(), context);
    }
}
