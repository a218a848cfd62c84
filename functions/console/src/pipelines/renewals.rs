//! Batch renewals in FOLIO.

use std::time::Duration;

use shelfstream_renewals::{operations, routes, worker};

use super::Trigger::{Http, Schedule};
use super::{Deployment, IdleUse, Pipeline, PipelineId, Stage};

pub const PIPELINE: Pipeline = Pipeline {
    id: PipelineId::Renewals,
    name: "renewals",
    source: "Batches",
    destination: "FOLIO",
    stages: &[
        Stage::new("renewals-api", Http, routes::start),
        Stage::new("renewals-worker", Schedule, worker::start),
    ],
    other_functions: &[],
    patience: Duration::from_mins(120),
    table_setting: "RENEWALS_TABLE",
    watch: operations::watch,
    operations: operations::start,
    parks: false,
    spills: None,
    deployment: Deployment {
        switch: "RenewalsFolioUrl",
        also_needs: &["RenewalsTenants"],
        defaults: &[("RenewalsSecretPrefix", "shelfstream/renewals/")],
        streams: &[],
        output_streams: &[],
    },
    idle: IdleUse {
        alarm_metrics: 6,
        mappings: 0,
        function_metrics: 1,
        // The bill adds one for each tenant.
        secrets: 0,
        gigabytes: 0.5,
        invocations: 60,
        read_units: 60,
        write_units: 0,
        put_units: 0,
        secret_calls: 0,
    },
};
