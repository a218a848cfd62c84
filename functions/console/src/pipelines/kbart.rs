//! KBART title lists to Sudoc record numbers.

use std::time::Duration;

use shelfstream_kbart::{intake, matcher, operations, publisher, service};

use super::Trigger::{Http, Messages, Schedule};
use super::{Deployment, IdleUse, OutputStream, Pipeline, PipelineId, Spills, Stage};

pub const PIPELINE: Pipeline = Pipeline {
    id: PipelineId::Kbart,
    name: "kbart",
    source: "KBART files",
    destination: "Streams and reports",
    stages: &[
        Stage::new("kbart-intake", Schedule, intake::start),
        Stage::new("kbart-matcher", Messages, matcher::start),
        Stage::new("kbart-publisher", Schedule, publisher::start),
    ],
    other_functions: &[Stage::new("kbart-service", Http, service::start)],
    patience: Duration::from_mins(120),
    table_setting: "KBART_TABLE",
    watch: operations::watch,
    operations: operations::start,
    parks: true,
    spills: Some(Spills {
        metric: "SpilledKbart",
        resend: operations::resender,
    }),
    deployment: Deployment {
        switch: "SudocUrl",
        also_needs: &["SudocRecordsUrl"],
        defaults: &[],
        streams: &["KbartLine"],
        output_streams: &[
            OutputStream {
                word: "with-ppn",
                name: "KbartWithPpn",
                carries: "scored lines",
            },
            OutputStream {
                word: "from-print",
                name: "KbartFromPrint",
                carries: "monographs with only a print record",
            },
            OutputStream {
                word: "from-nothing",
                name: "KbartFromNothing",
                carries: "monographs with no record",
            },
            OutputStream {
                word: "bypass",
                name: "KbartBypass",
                carries: "lines that skip scoring",
            },
        ],
    },
    idle: IdleUse {
        alarm_metrics: 12,
        mappings: 1,
        function_metrics: 0,
        secrets: 0,
        gigabytes: 1.0,
        invocations: 120,
        read_units: 120,
        write_units: 0,
        put_units: 0,
        secret_calls: 0,
    },
};
