//! What mod-agreements' reply says, and what it leaves unsaid.

use serde::Deserialize;
use serde_json::Value;
use shelfstream_delivery::http::Reply;
use shelfstream_delivery::{Fault, Origin, json};

use crate::config::Kind;

/// A successful reply's counts. A push of packages has none.
#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Receipt {
    success: bool,
    error_message: String,
    /// The titles that passed validation.
    pub title_count: Option<usize>,
    new_titles: usize,
    updated_titles: usize,
    pub removed_titles: usize,
    /// Discarded because their package is paused.
    pub non_synced_titles: usize,
}

impl Receipt {
    /// Older versions send a failure with status 200, so the body decides.
    pub fn of(reply: &Reply) -> Result<Self, Fault> {
        #[derive(Deserialize)]
        struct Body {
            #[serde(rename = "statusCode")]
            status: Option<u16>,
            #[serde(rename = "pushPkgResult", alias = "pushPCIResult")]
            result: Option<Receipt>,
        }

        if let Ok(Body {
            result: Some(result),
            ..
        }) = json::parse(&reply.body)
            && result
                .error_message
                .contains("not valid when kbManagementBean")
        {
            return Err(Fault::misconfigured(
                "mod-agreements is in harvest mode; start it with INGRESS_TYPE=PushKB",
            ));
        }
        match reply.json()? {
            Body {
                status: None | Some(200),
                result: Some(result),
            } if result.success => Ok(result),
            Body {
                status: None,
                result: None,
            } => Err(Fault::outage("HTTP 200 with no push result").caused_by(Origin::Request)),
            _ => Err(Fault::suspect_input("HTTP 200 with a failure in the body")
                .with_detail(reply.fault().detail.unwrap_or_default())),
        }
    }

    /// How many of `sent` failed validation, if the reply tells.
    pub fn invalid(&self, sent: usize) -> Option<usize> {
        self.title_count.map(|counted| sent.saturating_sub(counted))
    }

    /// Valid titles that FOLIO says nothing more of. Each was either unchanged or failed while being saved.
    pub fn unaccounted(&self) -> usize {
        let accounted = [
            self.new_titles,
            self.updated_titles,
            self.removed_titles,
            self.non_synced_titles,
        ];
        accounted
            .into_iter()
            .fold(self.title_count.unwrap_or(0), usize::saturating_sub)
    }
}

/// Why FOLIO is expected to drop a record behind a 200.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    /// It fails validation, and a title is then left out of the count.
    Invalid(String),
    /// It is counted, and then no title can be made of it.
    NoTitle,
}

impl Flaw {
    /// Applies FOLIO's published rules to a transformed record.
    pub fn of(kind: Kind, record: &Value) -> Option<Self> {
        let text = |name| {
            record[name]
                .as_str()
                .map(str::trim)
                .filter(|text| !text.is_empty())
        };
        let absent = |name: &&str| {
            record[name].is_null()
                || record[name]
                    .as_str()
                    .is_some_and(|text| text.trim().is_empty())
        };
        let required: &[&str] = match kind {
            Kind::Packages => &["header"],
            Kind::Titles => &[
                "sourceIdentifier",
                "sourceIdentifierNamespace",
                "instanceMedia",
                "title",
                "url",
                "platformUrl",
                "contentItemPackage",
            ],
        };
        if let Some(name) = required.iter().copied().find(absent) {
            return Some(Self::Invalid(format!("it has no {name}")));
        }
        let media = text("instanceMedia")
            .unwrap_or_default()
            .to_ascii_lowercase();
        match (text("accessStart"), text("accessEnd")) {
            _ if kind == Kind::Packages => None,
            (None, Some(_)) => Some(Self::Invalid(
                "it has an accessEnd and no accessStart".into(),
            )),
            (Some(start), Some(end)) if end < start => Some(Self::Invalid(
                "its accessEnd is before its accessStart".into(),
            )),
            _ if !["serial", "monograph", "journal", "newspaper", "book"]
                .contains(&media.as_str()) =>
            {
                Some(Self::NoTitle)
            }
            _ => None,
        }
    }

    /// The reason to park the record with.
    pub fn fault(&self) -> Fault {
        match self {
            Self::Invalid(why) => Fault::bad_input(format_args!("FOLIO dropped the record: {why}")),
            Self::NoTitle => Fault::bad_input(
                "FOLIO dropped the record: its instanceMedia is neither serial nor monograph",
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn folios_rules_name_what_it_will_drop() {
        let flaw = |changes: Value| {
            let mut title = json!({
                "sourceIdentifier": "1", "sourceIdentifierNamespace": "GoKB", "instanceMedia": "Serial", "title": "T",
                "url": "https://example.org/1", "platformUrl": "https://example.org", "contentItemPackage": {},
            });
            changes
                .as_object()
                .unwrap()
                .iter()
                .for_each(|(name, value)| title[name] = value.clone());
            Flaw::of(Kind::Titles, &title)
        };
        let invalid = |why: &str| Some(Flaw::Invalid(why.into()));
        assert_eq!(
            flaw(json!({"accessStart": "2020-01-01", "accessEnd": "2020-01-01"})),
            None
        );
        assert_eq!(flaw(json!({"url": " "})), invalid("it has no url"));
        assert_eq!(flaw(json!({"title": null})), invalid("it has no title"));
        assert_eq!(
            flaw(json!({"accessEnd": "2020-01-01"})),
            invalid("it has an accessEnd and no accessStart")
        );
        assert_eq!(
            flaw(json!({"accessStart": "2021-01-01", "accessEnd": "2020-01-01"})),
            invalid("its accessEnd is before its accessStart")
        );
        assert_eq!(
            flaw(json!({"instanceMedia": "Database"})),
            Some(Flaw::NoTitle)
        );
        assert_eq!(
            Flaw::of(Kind::Packages, &json!({"identifiers": []})),
            invalid("it has no header")
        );
        assert_eq!(Flaw::of(Kind::Packages, &json!({"header": {}})), None);
    }
}
