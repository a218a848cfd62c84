//! The parts that bibs and items are made of.

use std::fmt;

use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

/// A location, language or country.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CodeName {
    /// Sierra's code, with any trailing spaces.
    pub code: Option<String>,
    /// Its label.
    pub name: Option<String>,
}

/// A material type or bibliographic level.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CodeValue {
    /// Sierra's code, with any trailing spaces.
    pub code: Option<String>,
    /// Its label.
    pub value: Option<String>,
}

/// An item's circulation status.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    /// Sierra's code.
    pub code: Option<String>,
    /// Its label.
    pub display: Option<String>,
    /// When a loan ends.
    pub duedate: Option<String>,
}

/// One of Sierra's numbered fields.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FixedField {
    /// The library's name for the field.
    pub label: Option<String>,
    /// The value.
    pub value: Option<Scalar>,
    /// The value's label.
    pub display: Option<String>,
}

/// A MARC field, or a plain text field.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct VarField {
    /// Sierra's one-letter field group.
    #[serde(alias = "field_tag")]
    pub field_tag: Option<String>,
    /// The MARC tag.
    #[serde(alias = "marc_tag")]
    pub marc_tag: Option<String>,
    /// The first indicator.
    pub ind1: Option<String>,
    /// The second indicator.
    pub ind2: Option<String>,
    /// The text of a field without subfields.
    pub content: Option<Scalar>,
    /// The subfields, in order.
    #[serde(
        default,
        alias = "subFields",
        alias = "sub_fields",
        deserialize_with = "without_nulls"
    )]
    pub subfields: Option<Vec<Subfield>>,
}

/// A MARC subfield.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Subfield {
    /// The subfield code.
    pub tag: Option<String>,
    /// The text.
    pub content: Option<String>,
}

/// A value that the schemas have a branch for. They have none for fractions or for integers past 32 bits, so those
/// become text: a price of `12.5` travels as `"12.5"`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(untagged)]
pub enum Scalar {
    /// A string.
    Text(String),
    /// A boolean.
    Flag(bool),
    /// A 32-bit integer.
    Number(i32),
}

impl fmt::Display for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => text.fmt(f),
            Self::Flag(flag) => flag.fmt(f),
            Self::Number(number) => number.fmt(f),
        }
    }
}

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Any;

        fn number(value: impl TryInto<i32> + ToString + Copy) -> Scalar {
            value
                .try_into()
                .map_or_else(|_| Scalar::Text(value.to_string()), Scalar::Number)
        }

        impl Visitor<'_> for Any {
            type Value = Scalar;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string, a number or a boolean")
            }
            fn visit_str<E>(self, text: &str) -> Result<Scalar, E> {
                Ok(Scalar::Text(text.into()))
            }
            fn visit_bool<E>(self, flag: bool) -> Result<Scalar, E> {
                Ok(Scalar::Flag(flag))
            }
            fn visit_i64<E>(self, value: i64) -> Result<Scalar, E> {
                Ok(number(value))
            }
            fn visit_u64<E>(self, value: u64) -> Result<Scalar, E> {
                Ok(number(value))
            }
            fn visit_f64<E>(self, value: f64) -> Result<Scalar, E> {
                let whole = value as i32;
                Ok(if f64::from(whole) == value {
                    Scalar::Number(whole)
                } else {
                    Scalar::Text(value.to_string())
                })
            }
        }

        deserializer.deserialize_any(Any)
    }
}

/// Fixed fields in ascending order of their numbers, which is their order on the wire.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FixedFields(pub Vec<(String, FixedField)>);

impl Serialize for FixedFields {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(number, field)| (number, field)))
    }
}

impl<'de> Deserialize<'de> for FixedFields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct MapOrList;

        impl<'de> Visitor<'de> for MapOrList {
            type Value = FixedFields;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object of fixed fields")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<FixedFields, A::Error> {
                let mut fields = Vec::new();
                while let Some((number, field)) = map.next_entry::<String, Option<FixedField>>()? {
                    fields.extend(field.map(|field| (number, field)));
                }
                // Reversed, so that the last of a repeated number is the one that stays.
                fields.reverse();
                fields.sort_by(|(a, _), (b, _)| (a.len(), a).cmp(&(b.len(), b)));
                fields.dedup_by(|a, b| a.0 == b.0);
                Ok(FixedFields(fields))
            }

            // PHP prints an empty map as `[]`, and old rows of the original service hold a plain list.
            fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<FixedFields, A::Error> {
                let mut fields = Vec::new();
                while let Some(field) = list.next_element::<Option<FixedField>>()? {
                    fields.extend(field.map(|field| (fields.len().to_string(), field)));
                }
                Ok(FixedFields(fields))
            }
        }

        deserializer.deserialize_any(MapOrList)
    }
}

/// A list whose null members are dropped, since the schemas have no place for them.
pub(crate) fn without_nulls<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<Vec<T>>, D::Error> {
    Ok(Option::<Vec<Option<T>>>::deserialize(deserializer)?
        .map(|list| list.into_iter().flatten().collect()))
}

/// An id, which some clients send as a number.
struct Id(String);

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct TextOrInteger;

        impl Visitor<'_> for TextOrInteger {
            type Value = Id;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an id")
            }
            fn visit_str<E>(self, text: &str) -> Result<Id, E> {
                Ok(Id(text.into()))
            }
            fn visit_u64<E>(self, number: u64) -> Result<Id, E> {
                Ok(Id(number.to_string()))
            }
        }

        deserializer.deserialize_any(TextOrInteger)
    }
}

pub(crate) fn id<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    Ok(Option::<Id>::deserialize(deserializer)?.map(|id| id.0))
}

pub(crate) fn ids<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Vec<String>>, D::Error> {
    Ok(without_nulls::<D, Id>(deserializer)?.map(|ids| ids.into_iter().map(|id| id.0).collect()))
}
