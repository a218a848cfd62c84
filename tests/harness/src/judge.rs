//! Verdicts. They compare a source's ledger with what arrived, and use none of the product's counters.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::AddAssign;

use serde_json::Value;
use shelfstream_standins::folio::Folio;
use shelfstream_standins::gokb::{self, Gokb};

/// What became of a source's records.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// How many arrived in their latest version.
    pub delivered: usize,
    /// Those that did not, and are parked.
    pub parked: Vec<String>,
    /// Those that are neither.
    pub lost: Vec<String>,
    /// Those that arrived, and that the source does not have.
    pub invented: Vec<String>,
}

impl Verdict {
    /// Compares by id. `same` says whether what arrived is the source's latest version.
    pub fn of<A>(
        truth: &BTreeMap<String, Value>,
        arrived: &BTreeMap<String, A>,
        parked: &BTreeSet<String>,
        same: impl Fn(&Value, &A) -> bool,
    ) -> Self {
        let mut verdict = Self {
            invented: arrived
                .keys()
                .filter(|id| !truth.contains_key(*id))
                .cloned()
                .collect(),
            ..Self::default()
        };
        for (id, record) in truth {
            match arrived.get(id) {
                Some(copy) if same(record, copy) => verdict.delivered += 1,
                _ if parked.contains(id) => verdict.parked.push(id.clone()),
                _ => verdict.lost.push(id.clone()),
            }
        }
        verdict
    }

    /// Whether the promise was kept.
    pub fn is_clean(&self) -> bool {
        self.lost.is_empty() && self.invented.is_empty()
    }
}

impl AddAssign for Verdict {
    fn add_assign(&mut self, other: Self) {
        self.delivered += other.delivered;
        self.parked.extend(other.parked);
        self.lost.extend(other.lost);
        self.invented.extend(other.invented);
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (delivered, parked, lost) = (self.delivered, self.parked.len(), self.lost.len());
        write!(
            f,
            "{} changed, {delivered} delivered, {parked} parked, {lost} lost",
            delivered + parked + lost
        )?;
        if self.invented.is_empty() {
            Ok(())
        } else {
            write!(f, ", {} invented", self.invented.len())
        }
    }
}

/// Whether `copy` says all that Sierra's `record` does, as far as the schemas have a place for it.
pub fn same_sierra_record(record: &Value, copy: &Value) -> bool {
    let no_place = |key: &str| {
        ["orders", "volumes", "available"].contains(&key)
            || (key == "suppressed" && copy["nyplType"] == "item")
    };
    // Sierra sends an item's type only on request, and no deployment asks for it.
    let mut fields = record
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(key, _)| !no_place(key) && *key != "itemType");
    fields.all(|(key, value)| {
        carried(value, &copy[key])
            || (record["deleted"] == true && copy[key].is_null() && key != "deletedDate")
    })
}

fn carried(value: &Value, copy: &Value) -> bool {
    match (value, copy) {
        (Value::Object(fields), Value::Object(copies)) => {
            fields.iter().all(|(key, value)| carried(value, &copy[key]))
                && copies
                    .iter()
                    .all(|(key, copy)| copy.is_null() || fields.contains_key(key))
        }
        (Value::Array(values), Value::Array(copies)) => {
            values.len() == copies.len() && values.iter().zip(copies).all(|(a, b)| carried(a, b))
        }
        (Value::Number(number), Value::String(text)) => number
            .as_f64()
            .is_some_and(|number| number.fract() != 0.0 && text.parse() == Ok(number)),
        (Value::Number(number), Value::Number(copy)) => number.as_f64() == copy.as_f64(),
        _ => value == copy,
    }
}

/// GOKb's packages and titles against one FOLIO tenant. Every edit in a test changes the name.
pub fn gokb_in_folio(
    gokb: &Gokb,
    folio: &Folio,
    tenant: &str,
    parked: &BTreeSet<String>,
) -> Verdict {
    // A title makes a stub for its package, without identifiers. And since a title's copy of the package's name
    // overwrites it, the package's own version is told by fields that a title leaves alone.
    let mut packages = folio.packages(tenant);
    packages.retain(|_, package| package.ingress_id.is_some());
    let mut verdict = Verdict::of(
        &gokb.records(gokb::Kind::Package),
        &packages,
        parked,
        |record, package| {
            (package.header["packageName"] == record["name"]
                || package.content_ingress_id.is_some())
                && package.header["lifecycleStatus"] == record["status"]
                && package.header["sourceTitleCount"] == record["titleCount"]
        },
    );
    verdict += Verdict::of(
        &gokb.records(gokb::Kind::Tipp),
        &folio.titles(tenant),
        parked,
        |record, title| {
            title["title"] == record["name"]
                && title["url"] == record["url"]
                && title["contentItemPackage"]["header"]["packageSlug"] == record["tippPackageUuid"]
        },
    );
    verdict
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_judge_finds_what_is_missing_stale_or_invented() {
        let records = |pairs: &[(&str, &str)]| {
            pairs
                .iter()
                .map(|(id, title)| ((*id).to_owned(), json!({"title": title})))
                .collect()
        };
        let truth = records(&[("1", "a"), ("2", "new"), ("3", "c"), ("4", "d")]);
        let verdict = Verdict::of(
            &truth,
            &records(&[("1", "a"), ("2", "old"), ("9", "z")]),
            &["4".into()].into(),
            same_sierra_record,
        );
        assert_eq!(
            verdict.to_string(),
            "4 changed, 1 delivered, 1 parked, 2 lost, 1 invented"
        );
        assert!(!verdict.is_clean());
    }

    #[test]
    fn a_live_copy_is_not_a_tombstone() {
        let tombstone = json!({"id": "1", "deleted": true, "deletedDate": "2026-01-01"});
        assert!(!same_sierra_record(
            &tombstone,
            &json!({"id": "1", "deleted": false})
        ));
        assert!(same_sierra_record(&tombstone, &tombstone));
    }
}
