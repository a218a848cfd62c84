//! The functions that a stack can have. The deployed binary, `shelfstream replay` and the tests all look them up here.

use shelfstream_delivery::{Backends, Function, SettingError, Settings, Start};

/// Each function's name after the stack's, and its handler.
pub const FUNCTIONS: &[(&str, Start)] = &[
    ("sierra-poller", shelfstream_sierra::poller::start),
    ("sierra-bib-retriever", shelfstream_sierra::retriever::start),
    (
        "sierra-item-retriever",
        shelfstream_sierra::retriever::start,
    ),
    ("sierra-bib-poster", shelfstream_sierra::poster::start),
    ("sierra-item-poster", shelfstream_sierra::poster::start),
    ("console", shelfstream_console::start),
    ("catalog", shelfstream_catalog::start),
    ("pushkb-ingest", shelfstream_pushkb::ingest::start),
    ("pushkb-push", shelfstream_pushkb::push::start),
    ("pushkb-api", shelfstream_pushkb::api::start),
    ("renewals-api", shelfstream_renewals::routes::start),
    ("renewals-worker", shelfstream_renewals::worker::start),
    ("dbsync-intake", shelfstream_dbsync::intake::start),
    ("dbsync-api", shelfstream_dbsync::api::start),
    ("dbsync-worker", shelfstream_dbsync::worker::start),
    ("dbsync-reindexer", shelfstream_dbsync::reindex::start),
    ("kbart-intake", shelfstream_kbart::intake::start),
    ("kbart-matcher", shelfstream_kbart::matcher::start),
    ("kbart-publisher", shelfstream_kbart::publisher::start),
    ("kbart-service", shelfstream_kbart::service::start),
    ("redrive", shelfstream_console::redrive::start),
];

/// The handler of the function with this name, such as `sierra-poller`.
pub fn handler(name: &str) -> Option<Start> {
    FUNCTIONS
        .iter()
        .find(|(known, _)| *known == name)
        .map(|(_, start)| *start)
}

/// Builds whichever function the settings ask for.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let name = settings.function()?;
    let start = handler(name).ok_or_else(|| {
        let known: Vec<&str> = FUNCTIONS.iter().map(|(name, _)| *name).collect();
        let known = known.join(", ");
        SettingError {
            name: "HANDLER",
            problem: format!("{name:?} is no handler; name the function STACK-NAME, or set this to one of {known}"),
        }
    })?;
    start(settings, backends)
}
