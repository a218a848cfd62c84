//! What the pipeline keeps in its table.

mod packages;
mod permits;
mod progress;
mod providers;
mod results;
mod reuse;
mod uploads;

use std::sync::Arc;

use shelfstream_delivery::table::Table;
use shelfstream_delivery::{Backends, SettingError, Settings};

pub(crate) use self::packages::Claim;
pub use self::progress::{Phase, Publication, RunProgress, Tally, Verdict};
pub use self::providers::Provider;
pub(crate) use self::results::Scored;
pub(crate) use self::uploads::LeasedRun;
pub use self::uploads::{Source, Upload};

/// The table.
#[derive(Clone)]
pub struct Store {
    pub(crate) table: Arc<dyn Table>,
}

impl Store {
    /// The store in the function's `TABLE`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            table: backends.table(settings.text("TABLE")?),
        })
    }
}

const fn days(count: u64) -> std::time::Duration {
    std::time::Duration::from_secs(count * 86_400)
}
