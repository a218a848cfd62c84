//! Sierra to a Bib/Item service.

use std::time::Duration;

use shelfstream_sierra::{operations, poller, poster, retriever};

use super::Trigger::{Http, Messages, Schedule};
use super::{Deployment, IdleUse, OutputStream, Pipeline, PipelineId, Spills, Stage};

pub const PIPELINE: Pipeline = Pipeline {
    id: PipelineId::Sierra,
    name: "sierra",
    source: "Sierra",
    destination: "Bib/Item service",
    stages: &[
        Stage::new("sierra-poller", Schedule, poller::start),
        Stage::new("sierra-bib-retriever", Messages, retriever::start),
        Stage::new("sierra-item-retriever", Messages, retriever::start).beside(),
        Stage::new("sierra-bib-poster", Messages, poster::start),
        Stage::new("sierra-item-poster", Messages, poster::start).beside(),
    ],
    other_functions: &[Stage::new("catalog", Http, shelfstream_catalog::start)],
    patience: Duration::from_mins(30),
    table_setting: "SIERRA_TABLE",
    watch: operations::watch,
    operations: operations::start,
    parks: true,
    spills: Some(Spills {
        metric: "SpilledSierra",
        resend: operations::resender,
    }),
    deployment: Deployment {
        switch: "SierraUrl",
        also_needs: &[],
        defaults: &[
            ("ExistingServiceSecretName", "shelfstream/bib-service"),
            ("RunPoller", "true"),
            ("SierraSecretName", "shelfstream/sierra"),
        ],
        streams: &["BibId", "ItemId", "BibRecord", "ItemRecord"],
        output_streams: &[
            OutputStream {
                word: "bib",
                name: "Bib",
                carries: "each bib that the service stores",
            },
            OutputStream {
                word: "item",
                name: "Item",
                carries: "each item that the service stores",
            },
            OutputStream {
                word: "bib-bulk",
                name: "BibBulk",
                carries: "bibs that are replayed on request",
            },
            OutputStream {
                word: "item-bulk",
                name: "ItemBulk",
                carries: "items that are replayed on request",
            },
        ],
    },
    idle: IdleUse {
        alarm_metrics: 17,
        mappings: 4,
        function_metrics: 2,
        secrets: 1,
        gigabytes: 1.0,
        invocations: 72,
        read_units: 288,
        write_units: 432,
        put_units: 0,
        secret_calls: 1,
    },
};
