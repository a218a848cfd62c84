//! The two kinds of record. Field order is wire order.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use shelfstream_delivery::{Fault, json};
use utoipa::ToSchema;

use crate::fields::{
    CodeName, CodeValue, FixedField, FixedFields, Scalar, Status, VarField, id, ids, without_nulls,
};

/// Bibs or items.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Resource {
    /// Bibliographic records.
    Bibs,
    /// Physical copies.
    Items,
}

impl Resource {
    /// Both.
    pub const ALL: [Self; 2] = [Self::Bibs, Self::Items];

    /// The name in URLs: `bibs` or `items`.
    pub fn plural(self) -> &'static str {
        match self {
            Self::Bibs => "bibs",
            Self::Items => "items",
        }
    }

    /// The `nyplType`: `bib` or `item`.
    pub fn singular(self) -> &'static str {
        self.plural().trim_end_matches('s')
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.plural())
    }
}

impl FromStr for Resource {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .into_iter()
            .find(|resource| resource.plural() == text)
            .ok_or("it must be bibs or items")
    }
}

/// A bibliographic record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Bib {
    /// The record number, without prefix or check digit.
    #[serde(deserialize_with = "id")]
    #[schema(value_type = String, required = true)]
    pub id: Option<String>,
    /// The catalogue it comes from.
    #[serde(alias = "nypl_source")]
    pub nypl_source: Option<String>,
    /// `bib` or `item`.
    #[serde(alias = "nypl_type")]
    pub nypl_type: Option<String>,
    /// The last edit.
    #[serde(alias = "updated_date")]
    pub updated_date: Option<String>,
    /// When it was made.
    #[serde(alias = "created_date")]
    pub created_date: Option<String>,
    /// The day of its deletion.
    #[serde(alias = "deleted_date")]
    pub deleted_date: Option<String>,
    /// Whether this is a tombstone.
    pub deleted: Option<bool>,
    /// Where its items are.
    #[serde(deserialize_with = "without_nulls")]
    pub locations: Option<Vec<CodeName>>,
    /// Whether it is hidden from the public.
    pub suppressed: Option<bool>,
    /// The language.
    pub lang: Option<CodeName>,
    /// The title.
    pub title: Option<String>,
    /// The main author.
    pub author: Option<String>,
    /// The material type.
    #[serde(alias = "material_type")]
    pub material_type: Option<CodeValue>,
    /// The bibliographic level.
    #[serde(alias = "bib_level")]
    pub bib_level: Option<CodeValue>,
    /// The year of publication.
    #[serde(alias = "publish_year")]
    pub publish_year: Option<i32>,
    /// The day it was catalogued.
    #[serde(alias = "catalog_date")]
    pub catalog_date: Option<String>,
    /// The country of publication.
    pub country: Option<CodeName>,
    /// The title as Sierra indexes it.
    #[serde(alias = "norm_title")]
    pub norm_title: Option<String>,
    /// The author as Sierra indexes it.
    #[serde(alias = "norm_author")]
    pub norm_author: Option<String>,
    /// ISBNs and the like. Only the service has them; no stream carries them.
    #[serde(
        alias = "standard_numbers",
        skip_serializing_if = "Option::is_none",
        deserialize_with = "ids"
    )]
    pub standard_numbers: Option<Vec<String>>,
    /// MARC 001. Only the service has it; no stream carries it.
    #[serde(alias = "control_number", skip_serializing_if = "Option::is_none")]
    pub control_number: Option<String>,
    /// Sierra's numbered fields.
    #[serde(alias = "fixed_fields")]
    #[schema(value_type = Option<BTreeMap<String, FixedField>>)]
    pub fixed_fields: Option<FixedFields>,
    /// The MARC and text fields.
    #[serde(alias = "var_fields", deserialize_with = "without_nulls")]
    pub var_fields: Option<Vec<VarField>>,
}

/// A physical copy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Item {
    /// The record number, without prefix or check digit.
    #[serde(deserialize_with = "id")]
    #[schema(value_type = String, required = true)]
    pub id: Option<String>,
    /// The catalogue it comes from.
    #[serde(alias = "nypl_source")]
    pub nypl_source: Option<String>,
    /// `bib` or `item`.
    #[serde(alias = "nypl_type")]
    pub nypl_type: Option<String>,
    /// The last edit.
    #[serde(alias = "updated_date")]
    pub updated_date: Option<String>,
    /// When it was made.
    #[serde(alias = "created_date")]
    pub created_date: Option<String>,
    /// The day of its deletion.
    #[serde(alias = "deleted_date")]
    pub deleted_date: Option<String>,
    /// Whether this is a tombstone.
    pub deleted: Option<bool>,
    /// The bibs it belongs to.
    #[serde(alias = "bib_ids", deserialize_with = "ids")]
    pub bib_ids: Option<Vec<String>>,
    /// Where it is shelved.
    pub location: Option<CodeName>,
    /// Its circulation status.
    pub status: Option<Status>,
    /// The barcode.
    pub barcode: Option<String>,
    /// The call number.
    #[serde(alias = "call_number")]
    pub call_number: Option<String>,
    /// The item type's label.
    #[serde(alias = "item_type")]
    pub item_type: Option<String>,
    /// Sierra's numbered fields.
    #[serde(alias = "fixed_fields")]
    #[schema(value_type = Option<BTreeMap<String, FixedField>>)]
    pub fixed_fields: Option<FixedFields>,
    /// The MARC and text fields.
    #[serde(alias = "var_fields", deserialize_with = "without_nulls")]
    pub var_fields: Option<Vec<VarField>>,
}

/// A bib or an item.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Record {
    /// A bib.
    Bib(Box<Bib>),
    /// An item.
    Item(Box<Item>),
}

/// Evaluates an expression on whichever kind of record it is, for the fields that both kinds have.
#[macro_export]
macro_rules! either {
    ($record:expr, $inner:ident => $body:expr) => {
        match $record {
            $crate::Record::Bib($inner) => $body,
            $crate::Record::Item($inner) => $body,
        }
    };
}

impl Record {
    /// Reads one record. Keys that the schemas lack are dropped.
    pub fn from_json(resource: Resource, text: &[u8]) -> Result<Self, Fault> {
        let read = match resource {
            _ if !text.trim_ascii_start().starts_with(b"{") => {
                Err("it is not a JSON object".into())
            }
            Resource::Bibs => json::parse(text).map(Self::Bib),
            Resource::Items => json::parse(text).map(Self::Item),
        };
        let mut record = read.map_err(|error| {
            Fault::bad_input(format_args!(
                "the {} does not fit its schema",
                resource.singular()
            ))
            .with_detail(error)
        })?;
        for field in either!(&mut record, r => r.var_fields.iter_mut().flatten()) {
            // Content is text in every schema but Bib, which also has a branch for booleans.
            if let Some(content @ (Scalar::Number(_) | Scalar::Flag(_))) = &mut field.content
                && (resource == Resource::Items || matches!(content, Scalar::Number(_)))
            {
                *content = Scalar::Text(content.to_string());
            }
        }
        Ok(record)
    }

    /// Which kind it is.
    pub fn resource(&self) -> Resource {
        match self {
            Self::Bib(_) => Resource::Bibs,
            Self::Item(_) => Resource::Items,
        }
    }

    /// The id, which is empty if the record has none.
    pub fn id(&self) -> &str {
        either!(self, r => r.id.as_deref().unwrap_or_default())
    }

    /// The `nyplSource`, or the default one.
    pub fn source(&self) -> &str {
        either!(self, r => r.nypl_source.as_deref().unwrap_or(crate::DEFAULT_SOURCE))
    }

    /// Whether this is a tombstone.
    pub fn is_deleted(&self) -> bool {
        either!(self, r => r.deleted == Some(true))
    }
}
