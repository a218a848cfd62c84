//! A batch as a caller sends it, and its entries as they are stored.

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use shelfstream_delivery::json;
use shelfstream_delivery::payload::fingerprint;
use shelfstream_service::body;
use utoipa::ToSchema;
use uuid::Uuid;

/// The most entries in a batch.
pub const MAX_ENTRIES: usize = 10_000;
/// The longest barcode, in bytes.
pub const MAX_BARCODE_BYTES: usize = 100;
const MAX_BODY_BYTES: usize = 4_000_000;

/// The loans to renew.
#[derive(Serialize, ToSchema)]
pub struct Batch {
    /// At most 10,000.
    #[schema(max_items = 10000)]
    pub renewals: Vec<Renewal>,
}

/// One loan, named by its item and its borrower. Each is given by id or by barcode, and not by both.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"itemBarcode": "0031000000001", "userBarcode": "0021000000001"})))]
pub struct Renewal {
    /// The item's UUID.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Uuid>)]
    pub item_id: Option<String>,
    /// The item's barcode.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub item_barcode: Option<String>,
    /// The borrower's UUID.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Uuid>)]
    pub user_id: Option<String>,
    /// The borrower's barcode.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_barcode: Option<String>,
    /// Renew only if the loan has been renewed exactly this often. It makes sending an entry again safe.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expected_renewal_count: Option<u32>,
}

/// How an item or a borrower is named.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Name {
    Id(Uuid),
    Barcode(String),
}

/// A checked [`Renewal`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Entry {
    pub item: Name,
    /// Once stored, a barcode here is only its [`disguise`].
    pub user: Name,
    pub expected_count: Option<u32>,
}

impl Renewal {
    /// Says what is wrong with it, if anything is.
    pub fn check(&self) -> Result<(), String> {
        self.entry().map(drop)
    }

    fn entry(&self) -> Result<Entry, String> {
        Ok(Entry {
            item: name(
                "item",
                self.item_id.as_deref(),
                self.item_barcode.as_deref(),
            )?,
            user: name(
                "user",
                self.user_id.as_deref(),
                self.user_barcode.as_deref(),
            )?,
            expected_count: self.expected_renewal_count,
        })
    }
}

fn name(of: &str, id: Option<&str>, barcode: Option<&str>) -> Result<Name, String> {
    match (id.map(str::trim), barcode.map(str::trim)) {
        (None, None) => Err(format!("{of}Id or {of}Barcode is required")),
        (Some(_), Some(_)) => Err(format!("give {of}Id or {of}Barcode, not both")),
        (Some(id), _) => id
            .parse()
            .map(Name::Id)
            .map_err(|_| format!("{of}Id is not a UUID")),
        (_, Some("")) => Err(format!("{of}Barcode is blank")),
        (_, Some(barcode)) if barcode.len() > MAX_BARCODE_BYTES => Err(format!(
            "{of}Barcode is longer than {MAX_BARCODE_BYTES} bytes"
        )),
        (_, Some(barcode)) if barcode.contains(char::is_control) => {
            Err(format!("{of}Barcode holds a control character"))
        }
        (_, Some(barcode)) => Ok(Name::Barcode(barcode.into())),
    }
}

impl Entry {
    /// The entry as `job` stores it.
    pub fn disguised(mut self, job: Uuid) -> Self {
        if let Name::Barcode(barcode) = &mut self.user {
            *barcode = disguise(job, barcode);
        }
        self
    }
}

/// A borrower's barcode only ever has to be compared, so it need not be kept.
pub(crate) fn disguise(job: Uuid, barcode: &str) -> String {
    fingerprint(format!("{job}{barcode}").as_bytes())
}

/// Reads a request's body, or gives the status and the words to refuse it with.
pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Entry>, (StatusCode, String)> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields, expecting = "an object with a list of renewals")]
    struct Outline<'a> {
        #[serde(borrow)]
        renewals: Vec<&'a RawValue>,
    }

    let Outline { renewals } = body::parse(bytes, MAX_BODY_BYTES)?;
    if renewals.len() > MAX_ENTRIES {
        let words = format!(
            "The batch has {} entries, and the limit is {MAX_ENTRIES}.",
            renewals.len()
        );
        return Err((StatusCode::PAYLOAD_TOO_LARGE, words));
    }
    let entry = |text: &str| {
        if !text.starts_with('{') {
            return Err("an entry must be an object".into());
        }
        // The parser's line and column would count from the start of the entry.
        let unplaced = |error: String| {
            error
                .rsplit_once(" at line ")
                .map_or(&*error, |(words, _)| words)
                .to_owned()
        };
        json::parse::<Renewal>(text.as_bytes())
            .map_err(unplaced)?
            .entry()
    };
    let entries = renewals.iter().enumerate().map(|(index, text)| {
        entry(text.get()).map_err(|why| {
            (
                StatusCode::UNPROCESSABLE_ENTITY,
                format!("renewals[{index}]: {why}"),
            )
        })
    });
    entries.collect()
}
