//! GOKb to FOLIO.

use std::time::Duration;

use shelfstream_pushkb::{api, ingest, operations, push};

use super::Trigger::{Http, Schedule};
use super::{Deployment, IdleUse, Pipeline, PipelineId, Stage};

pub const PIPELINE: Pipeline = Pipeline {
    id: PipelineId::Pushkb,
    name: "pushkb",
    source: "GOKb",
    destination: "FOLIO",
    stages: &[
        Stage::new("pushkb-ingest", Schedule, ingest::start),
        Stage::new("pushkb-push", Schedule, push::start),
        Stage::new("pushkb-api", Http, api::start).beside(),
    ],
    other_functions: &[],
    patience: Duration::from_mins(60),
    table_setting: "PUSHKB_TABLE",
    watch: operations::watch,
    operations: operations::start,
    parks: true,
    spills: None,
    deployment: Deployment {
        switch: "GokbUrl",
        also_needs: &[],
        defaults: &[],
        streams: &[],
        output_streams: &[],
    },
    idle: IdleUse {
        alarm_metrics: 8,
        mappings: 0,
        function_metrics: 3,
        // One tenant. They are not among the parameters.
        secrets: 1,
        gigabytes: 1.0,
        invocations: 66,
        read_units: 828,
        write_units: 48,
        put_units: 0,
        secret_calls: 0,
    },
};
