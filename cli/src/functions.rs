//! The functions that a stack can have.

use shelfstream_delivery::Start;

/// Each function's name after the stack's, and its handler.
pub const FUNCTIONS: &[(&str, Start)] = &[
    ("sierra-poller", shelfstream_sierra::poller::start),
    ("sierra-bib-retriever", shelfstream_sierra::retriever::start),
    ("sierra-item-retriever", shelfstream_sierra::retriever::start),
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
];
