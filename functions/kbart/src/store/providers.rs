//! The providers that BACON knows.

use serde::{Deserialize, Serialize};
use shelfstream_delivery::Fault;
use shelfstream_delivery::table::{Key, Query, Row, Write};

use super::Store;
use crate::pattern;

const PROVIDERS: &str = "providers";
const MAX_NAME_CHARS: usize = 500;

/// A publisher or platform.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Provider {
    /// The first segment of its files' names.
    pub code: String,
    /// BACON's `IDT_PROVIDER`.
    pub id: i32,
    /// BACON's `DISPLAY_NAME`, which breaks ties.
    pub name: String,
}

fn key(code: &str) -> Option<Key> {
    pattern!("^[A-Za-z0-9-]{1,100}$")
        .is_match(code)
        .then(|| Key::new(PROVIDERS, code))
}

impl Store {
    /// The provider with exactly this code.
    pub async fn provider(&self, code: &str) -> Result<Option<Provider>, Fault> {
        let Some(key) = key(code) else {
            return Ok(None);
        };
        self.table
            .get(&key)
            .await?
            .map(|row| row.document())
            .transpose()
    }

    /// All of them, by code.
    pub async fn providers(&self) -> Result<Vec<Provider>, Fault> {
        self.table.documents(Query::partition(PROVIDERS)).await
    }

    /// Adds a provider, or changes the one with its code.
    pub async fn set_provider(&self, provider: &Provider) -> Result<(), Fault> {
        let key = key(&provider.code)
            .ok_or_else(|| Fault::bad_input("a code is 1 to 100 letters, digits and hyphens"))?;
        if provider.name.chars().count() > MAX_NAME_CHARS
            || provider.name.contains(char::is_control)
        {
            return Err(Fault::bad_input(format_args!(
                "a name is one line of at most {MAX_NAME_CHARS} characters"
            )));
        }
        let others = self.providers().await?;
        if let Some(other) = others
            .iter()
            .find(|other| other.id == provider.id && other.code != provider.code)
        {
            return Err(Fault::bad_input(format_args!(
                "{} has the id {} already",
                other.code, other.id
            )));
        }
        self.table.put(Row::of(key, provider)?).await
    }

    /// Removes a provider, and says whether it was there. Files that were already accepted go on.
    pub async fn remove_provider(&self, code: &str) -> Result<bool, Fault> {
        let found = self.provider(code).await?.is_some();
        if found {
            self.table
                .write_many(vec![Write::Delete(Key::new(PROVIDERS, code))])
                .await?;
        }
        Ok(found)
    }
}
