//! What push, the API and the operator's commands all work on.

use std::sync::Arc;

use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Backends, Fault, SettingError, Settings};
use uuid::Uuid;

use crate::cache::{Cache, Selection};
use crate::config::Registry;
use crate::ingest;

/// The pipeline's table, with the configuration and the cache that are in it.
pub(crate) struct Store {
    pub table: Arc<dyn Table>,
    pub registry: Registry,
    pub cache: Cache,
}

impl Store {
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            table: backends.table(settings.text("TABLE")?),
            registry: Registry::new(settings, backends)?,
            cache: Cache::new(settings, backends)?,
        })
    }

    /// How far a source has been read.
    pub async fn ingested(&self, source: Uuid) -> Result<ingest::SourceProgress, Fault> {
        Ok(ingest::cursor(self.table.clone(), source)
            .read()
            .await?
            .state)
    }

    /// All of a source's records, as far as they are committed now.
    pub async fn committed(&self, source: Uuid) -> Result<Selection<'static>, Fault> {
        Ok(Selection {
            source,
            extent: self.ingested(source).await?.extent,
            package: None,
        })
    }
}
