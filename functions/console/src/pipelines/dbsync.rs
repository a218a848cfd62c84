//! Fedora to a search index.

use std::time::Duration;

use shelfstream_dbsync::{api, intake, operations, reindex, worker};

use super::Trigger::{Http, Messages, Schedule};
use super::{Deployment, IdleUse, Pipeline, PipelineId, Spills, Stage};

pub const PIPELINE: Pipeline = Pipeline {
    id: PipelineId::Dbsync,
    name: "dbsync",
    source: "Fedora",
    destination: "OpenSearch",
    stages: &[
        Stage::new("dbsync-api", Http, api::start),
        Stage::new("dbsync-intake", Messages, intake::start).beside(),
        Stage::new("dbsync-reindexer", Schedule, reindex::start).beside(),
        Stage::new("dbsync-worker", Messages, worker::start),
    ],
    other_functions: &[],
    patience: Duration::from_mins(30),
    table_setting: "DBSYNC_TABLE",
    watch: operations::watch,
    operations: operations::start,
    parks: true,
    spills: Some(Spills {
        metric: "SpilledDbSync",
        resend: operations::resender,
    }),
    deployment: Deployment {
        switch: "FedoraUrl",
        also_needs: &["SearchUrl"],
        defaults: &[
            ("FedoraGatewaySecretName", "shelfstream/fedora-gateway"),
            ("FedoraSecretName", "shelfstream/fedora"),
            ("SearchAuth", "basic"),
            ("SearchSecretName", "shelfstream/search"),
        ],
        streams: &["Path"],
        output_streams: &[],
    },
    idle: IdleUse {
        alarm_metrics: 11,
        mappings: 1,
        function_metrics: 2,
        secrets: 1,
        gigabytes: 2.0,
        invocations: 120,
        read_units: 150,
        write_units: 240,
        put_units: 60,
        secret_calls: 0,
    },
};
