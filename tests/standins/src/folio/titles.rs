//! Storing and removing PCI rows.

use std::collections::HashMap;

use serde_json::Value;

use super::Title;
use super::binding::{bind, date, list, name, text};

/// The optional and required strings whose change makes a title count as updated.
const DESCRIPTION: [&str; 13] = [
    "url",
    "instanceMedia",
    "instanceMedium",
    "instancePublicationMedia",
    "platformName",
    "coverageDepth",
    "coverageNote",
    "firstAuthor",
    "firstEditor",
    "monographEdition",
    "monographVolume",
    "dateMonographPublished",
    "dateMonographPublishedPrint",
];

/// The work's namespace and identifier, the platform and the package.
type Identity = [String; 4];

#[derive(Default)]
pub(super) struct Titles {
    /// Each row with the number of the write that last touched it.
    live: HashMap<Identity, (u64, Title)>,
    pub(super) removed: Vec<Title>,
    writes: u64,
}

pub(super) enum Written {
    New,
    Updated {
        access_start: bool,
        access_end: bool,
    },
    Unchanged,
    Removed,
}

impl Titles {
    /// Stores a valid PCI, given both bound and as sent. An error means that no title could be resolved.
    pub(super) fn upsert(
        &mut self,
        package: String,
        pci: &Value,
        sent: Value,
    ) -> Result<Written, String> {
        let field = |key: &str| text(&pci[key]).unwrap_or_default();
        let media = field("instanceMedia").to_lowercase();
        if !["serial", "journal", "newspaper", "monograph", "book"].contains(&media.as_str()) {
            return Err(format!("no title can be created for instanceMedia {media}"));
        }
        let identity = [
            field("sourceIdentifierNamespace"),
            field("sourceIdentifier"),
            field("platformUrl"),
            package.clone(),
        ];
        let old = self.live.remove(&identity).map(|(_, row)| row);
        let row = Title {
            source_identifier: field("sourceIdentifier"),
            package,
            record: sent,
            coverage: coverage(pci)
                .or_else(|| Some(old.as_ref()?.coverage.clone()))
                .unwrap_or_default(),
            embargo: text(&pci["embargo"])
                .filter(|text| is_embargo(text))
                .or_else(|| old.as_ref()?.embargo.clone()),
            identifiers: identifiers(&pci["instanceIdentifiers"]),
            sibling_identifiers: identifiers(&pci["siblingInstanceIdentifiers"]),
        };
        // Matching ignores removed rows, so a repeated removal makes a row just to remove it.
        if pci["removedTimestamp"]
            .as_i64()
            .is_some_and(|millis| millis != 0)
        {
            self.removed.push(row);
            return Ok(Written::Removed);
        }
        let written = old.map_or(Written::New, |old| compare(&old, &row, pci));
        self.writes += 1;
        self.live.insert(identity, (self.writes, row));
        Ok(written)
    }

    pub(super) fn live_rows(&self) -> Vec<Title> {
        let mut rows: Vec<_> = self.live.values().collect();
        rows.sort_by_key(|(write, _)| write);
        rows.into_iter().map(|(_, row)| row.clone()).collect()
    }

    pub(super) fn live_count(&self) -> usize {
        self.live.len()
    }
}

fn compare(old: &Title, new: &Title, pci: &Value) -> Written {
    let before = bind(&old.record);
    let [access_start, access_end] =
        ["accessStart", "accessEnd"].map(|key| date(&before[key]) != date(&pci[key]));
    let changed = access_start
        || access_end
        || name(&before["title"]) != name(&pci["title"])
        || DESCRIPTION.iter().any(|key| before[key] != pci[key])
        || (&old.coverage, &old.embargo) != (&new.coverage, &new.embargo)
        || (&old.identifiers, &old.sibling_identifiers)
            != (&new.identifiers, &new.sibling_identifiers);
    if changed {
        Written::Updated {
            access_start,
            access_end,
        }
    } else {
        Written::Unchanged
    }
}

/// The list that replaces the stored one, if any. One bad entry voids it.
fn coverage(pci: &Value) -> Option<Vec<Value>> {
    let sound = |entry: &Value| {
        date(&entry["startDate"])
            .is_some_and(|start| date(&entry["endDate"]).is_none_or(|end| start <= end))
    };
    pci["coverage"]
        .as_array()
        .filter(|entries| entries.iter().all(sound))
        .cloned()
}

fn is_embargo(text: &str) -> bool {
    let wall = |text: &str, kind: char| {
        let digits = text
            .strip_prefix(kind)
            .and_then(|rest| rest.strip_suffix(['D', 'M', 'Y']));
        digits.is_some_and(|digits| {
            !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
        })
    };
    match text.split_once(';') {
        Some((start, end)) => wall(start, 'R') && wall(end, 'P'),
        None => wall(text, 'R') || wall(text, 'P'),
    }
}

fn identifiers(given: &Value) -> Vec<(String, String)> {
    let normalised = |identifier: &Value| {
        let namespace = text(&identifier["namespace"])?.to_lowercase();
        let namespace = match namespace.as_str() {
            "eissn" | "pissn" | "eisbn" | "pisbn" => namespace[1..].to_owned(),
            _ => namespace,
        };
        Some((namespace, text(&identifier["value"])?))
    };
    list(given).iter().filter_map(normalised).collect()
}
