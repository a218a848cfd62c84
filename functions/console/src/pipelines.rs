//! The pipelines as an operator sees them.

use std::time::Duration;

use shelfstream_delivery::operations::{StartOperations, StartWatch};
use shelfstream_delivery::spill::StartResend;

/// One pipeline.
pub struct Pipeline {
    /// Its name in commands.
    pub name: &'static str,
    /// Where its records come from.
    pub source: &'static str,
    /// Where they go.
    pub destination: &'static str,
    /// Its functions, in the order that records pass them. The first one's `TABLE` is the pipeline's.
    pub stages: &'static [Stage],
    /// The lag past which it is behind.
    pub patience: Duration,
    /// The status page's setting for its table.
    pub table_setting: &'static str,
    /// Builds what `status` reads.
    pub watch: StartWatch,
    /// Builds what the other commands use.
    pub operations: StartOperations,
    /// What becomes of its spilled batches, if it reads a stream.
    pub spills: Option<Spills>,
}

/// How the redrive function treats a pipeline's spilled batches.
pub struct Spills {
    /// The metric that counts them.
    pub metric: &'static str,
    /// Builds their way back.
    pub resend: StartResend,
}

/// One function.
pub struct Stage {
    /// Its name after the stack's.
    pub function: &'static str,
    /// Whether a schedule runs it, so that silence is a fault.
    pub scheduled: bool,
    /// Whether it works beside the one before it, and not after it.
    pub beside: bool,
}

const fn scheduled(function: &'static str) -> Stage {
    Stage {
        function,
        scheduled: true,
        beside: false,
    }
}

const fn on_demand(function: &'static str) -> Stage {
    Stage {
        function,
        scheduled: false,
        beside: false,
    }
}

const fn beside(stage: Stage) -> Stage {
    Stage {
        beside: true,
        ..stage
    }
}

/// All of them.
pub const PIPELINES: &[Pipeline] = &[
    Pipeline {
        name: "sierra",
        source: "Sierra",
        destination: "Bib/Item service",
        stages: &[
            scheduled("sierra-poller"),
            on_demand("sierra-bib-retriever"),
            beside(on_demand("sierra-item-retriever")),
            on_demand("sierra-bib-poster"),
            beside(on_demand("sierra-item-poster")),
        ],
        patience: Duration::from_mins(30),
        table_setting: "SIERRA_TABLE",
        watch: shelfstream_sierra::operations::watch,
        operations: shelfstream_sierra::operations::start,
        spills: Some(Spills {
            metric: "SpilledSierra",
            resend: shelfstream_sierra::operations::resender,
        }),
    },
    Pipeline {
        name: "pushkb",
        source: "GOKb",
        destination: "FOLIO",
        stages: &[
            scheduled("pushkb-ingest"),
            scheduled("pushkb-push"),
            beside(on_demand("pushkb-api")),
        ],
        patience: Duration::from_mins(60),
        table_setting: "PUSHKB_TABLE",
        watch: shelfstream_pushkb::operations::watch,
        operations: shelfstream_pushkb::operations::start,
        spills: None,
    },
    Pipeline {
        name: "kbart",
        source: "KBART files",
        destination: "Streams and reports",
        stages: &[
            scheduled("kbart-intake"),
            on_demand("kbart-matcher"),
            scheduled("kbart-publisher"),
        ],
        patience: Duration::from_mins(120),
        table_setting: "KBART_TABLE",
        watch: shelfstream_kbart::operations::watch,
        operations: shelfstream_kbart::operations::start,
        spills: Some(Spills {
            metric: "SpilledKbart",
            resend: shelfstream_kbart::operations::resender,
        }),
    },
    Pipeline {
        name: "dbsync",
        source: "Fedora",
        destination: "OpenSearch",
        stages: &[
            on_demand("dbsync-api"),
            beside(on_demand("dbsync-intake")),
            beside(scheduled("dbsync-reindexer")),
            on_demand("dbsync-worker"),
        ],
        patience: Duration::from_mins(30),
        table_setting: "DBSYNC_TABLE",
        watch: shelfstream_dbsync::operations::watch,
        operations: shelfstream_dbsync::operations::start,
        spills: Some(Spills {
            metric: "SpilledDbSync",
            resend: shelfstream_dbsync::operations::resender,
        }),
    },
    Pipeline {
        name: "renewals",
        source: "Batches",
        destination: "FOLIO",
        stages: &[on_demand("renewals-api"), scheduled("renewals-worker")],
        patience: Duration::from_mins(120),
        table_setting: "RENEWALS_TABLE",
        watch: shelfstream_renewals::operations::watch,
        operations: shelfstream_renewals::operations::start,
        spills: None,
    },
];
