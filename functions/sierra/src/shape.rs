//! What is asked of Sierra, and what is made of its answer.

use shelfstream_delivery::{Fault, SettingError, Settings};
use shelfstream_records::{DEFAULT_SOURCE, Record, Resource, either};

/// The item fields that hold the numbers of the current and the last borrower.
pub const PATRON_FIELDS: [&str; 2] = ["66", "67"];

/// The retriever's settings that decide a record's content.
pub struct Shape {
    pub resource: Resource,
    pub fields: String,
    pub source: String,
    pub drop_patron_numbers: bool,
}

impl Shape {
    pub fn new(resource: Resource, settings: &Settings) -> Result<Self, SettingError> {
        let fields = settings
            .optional("SIERRA_FIELDS")
            .unwrap_or(match resource {
                Resource::Bibs => "default,fixedFields,varFields,normTitle,normAuthor,locations",
                Resource::Items => "default,fixedFields,varFields",
            });
        if !fields
            .split(',')
            .all(|name| !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric()))
        {
            return Err(SettingError {
                name: "SIERRA_FIELDS",
                problem: format!("{fields:?} is not a comma list of field names"),
            });
        }
        Ok(Self {
            resource,
            fields: fields.into(),
            source: settings
                .optional("NYPL_SOURCE")
                .unwrap_or(DEFAULT_SOURCE)
                .into(),
            drop_patron_numbers: settings.flag("DROP_PATRON_NUMBERS")?,
        })
    }

    /// Sierra's JSON as the record that is passed on.
    pub fn record(&self, json: &str) -> Result<Record, Fault> {
        let mut record = Record::from_json(self.resource, json.as_bytes())?;
        either!(&mut record, r => {
            r.nypl_source = Some(self.source.clone());
            r.nypl_type = Some(self.resource.singular().into());
        });
        if let (Record::Item(item), true) = (&mut record, self.drop_patron_numbers)
            && let Some(fields) = &mut item.fixed_fields
        {
            fields
                .0
                .retain(|(number, _)| !PATRON_FIELDS.contains(&number.as_str()));
        }
        Ok(record)
    }
}
