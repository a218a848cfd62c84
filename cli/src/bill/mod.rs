//! What an idle stack costs in a month, from its parameters. Tests hold this to `template.yaml` and `docs/costs.md`.

#[cfg(test)]
mod tests;

use serde::Serialize;

use crate::parameters::Parameters;

const HOURS: f64 = 730.0;

/// List prices in US dollars for us-east-1. Lambda's is for x86-64, the dearer processor.
mod price {
    pub const SHARD_HOUR: f64 = 0.015;
    pub const WEEKS_RETENTION_HOUR: f64 = 0.02;
    pub const PUT_UNIT: f64 = 0.014 / 1e6;
    pub const ALARM_METRIC: f64 = 0.10;
    pub const METRIC: f64 = 0.30;
    pub const DASHBOARD: f64 = 3.00;
    /// Taking it in, and keeping it for a month.
    pub const LOG_KB: f64 = 0.53 / 1e6;
    pub const SECRET: f64 = 0.40;
    pub const SECRET_CALL: f64 = 0.05 / 1e4;
    pub const INVOCATION: f64 = 0.20 / 1e6;
    pub const GB_SECOND: f64 = 0.000_016_666_7;
    pub const READ_UNIT: f64 = 0.125 / 1e6;
    pub const WRITE_UNIT: f64 = 0.625 / 1e6;
    pub const LISTING: f64 = 0.005 / 1e3;
}

/// Assumed: how long an invocation with nothing to do takes, and how many metrics a stream mapping publishes.
const SECONDS_AN_INVOCATION: f64 = 0.2;
const METRICS_A_MAPPING: usize = 6;

/// One pipeline's share of the template, and its idle hour on the default schedules.
struct Share {
    pipeline: &'static str,
    /// Those of the Bib/Item service, the poller's schedule and the brokers come on top.
    alarm_metrics: usize,
    mappings: usize,
    /// What its functions publish with `DetailedMetrics` while they are idle.
    function_metrics: usize,
    /// The memory of its largest function.
    gigabytes: f64,
    /// Invocations, read units, write units, put units and calls to Secrets Manager.
    hour: [f64; 5],
}

#[rustfmt::skip]
const SHARES: [Share; 5] = [
    Share { pipeline: "sierra", alarm_metrics: 17, mappings: 4, function_metrics: 2, gigabytes: 1.0, hour: [72.0, 288.0, 432.0, 0.0, 1.0] },
    Share { pipeline: "pushkb", alarm_metrics: 8, mappings: 0, function_metrics: 3, gigabytes: 1.0, hour: [66.0, 828.0, 48.0, 0.0, 0.0] },
    Share { pipeline: "kbart", alarm_metrics: 12, mappings: 1, function_metrics: 0, gigabytes: 1.0, hour: [120.0, 120.0, 0.0, 0.0, 0.0] },
    Share { pipeline: "dbsync", alarm_metrics: 11, mappings: 1, function_metrics: 2, gigabytes: 2.0, hour: [120.0, 150.0, 240.0, 60.0, 0.0] },
    Share { pipeline: "renewals", alarm_metrics: 6, mappings: 0, function_metrics: 1, gigabytes: 0.5, hour: [60.0, 60.0, 0.0, 0.0, 0.0] },
];

/// The redrive function lists the spill bucket each time.
const REDRIVES_AN_HOUR: f64 = 12.0;
const REDRIVE_GIGABYTES: f64 = 0.25;

/// What is billed by the month, used or not.
#[derive(Debug, PartialEq, Eq)]
struct Inventory {
    shards: usize,
    alarm_metrics: usize,
    /// Stream mappings that publish metrics.
    mappings: usize,
    dashboards: usize,
    secrets: usize,
    redrives: bool,
}

fn shares(parameters: &Parameters) -> impl Iterator<Item = &'static Share> {
    SHARES.iter().filter(|share| parameters.has(share.pipeline))
}

impl Inventory {
    fn of(parameters: &Parameters) -> Self {
        let count = |holds: &[bool]| holds.iter().filter(|holds| **holds).count();
        let any = parameters.pipelines().next().is_some();
        let (sierra, dbsync, catalog) = (
            parameters.has("sierra"),
            parameters.has("dbsync"),
            parameters.has_catalog(),
        );
        let brokers = count(
            &["ActiveMqBrokerArn", "RabbitMqBrokerArn"]
                .map(|name| dbsync && parameters.is_set(name)),
        );
        let mappings: usize = shares(parameters).map(|share| share.mappings).sum();
        let (detailed, redrives) = (
            any && parameters.get("DetailedMetrics") == "true",
            mappings > 0,
        );
        let polls = sierra && parameters.get("RunPoller") == "true";
        let logins = [
            sierra,
            sierra && !catalog,
            // One tenant. They are not among the parameters.
            parameters.has("pushkb"),
            dbsync,
            dbsync && parameters.is_set("FedoraGatewayTokenUrl"),
            dbsync && parameters.get("SearchAuth") == "basic",
        ];
        let tenants = parameters
            .tenants()
            .filter(|_| parameters.has("renewals"))
            .count();
        Self {
            shards: parameters.streams().len() * parameters.number("StreamShards"),
            alarm_metrics: shares(parameters)
                .map(|share| share.alarm_metrics)
                .sum::<usize>()
                + count(&[polls, redrives])
                + 2 * (usize::from(catalog) + brokers),
            mappings: if detailed { mappings } else { 0 },
            dashboards: detailed.into(),
            // The first is the API token.
            secrets: usize::from(any) + count(&logins) + brokers + tenants,
            redrives,
        }
    }
}

/// US dollars a month, before free tiers.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Bill {
    pub kinesis: f64,
    pub cloud_watch: f64,
    pub secrets_manager: f64,
    /// Lambda, DynamoDB and S3.
    pub requests: f64,
    pub total: f64,
}

impl Bill {
    pub fn idle(parameters: &Parameters) -> Self {
        let Inventory {
            shards,
            alarm_metrics,
            mappings,
            dashboards,
            secrets,
            redrives,
        } = Inventory::of(parameters);
        let redrives = if redrives {
            REDRIVES_AN_HOUR * HOURS
        } else {
            0.0
        };
        let monthly = |of: fn(&Share) -> f64| shares(parameters).map(of).sum::<f64>() * HOURS;
        let invocations = monthly(|share| share.hour[0]) + redrives;
        let gigabytes =
            monthly(|share| share.hour[0] * share.gigabytes) + redrives * REDRIVE_GIGABYTES;
        let week = if parameters.get("StreamRetentionDays") == "7" {
            price::WEEKS_RETENTION_HOUR
        } else {
            0.0
        };
        // Each pipeline has its `Lag`. Detail and the dashboard come together.
        let own_metrics: usize = shares(parameters)
            .map(|share| 1 + dashboards * share.function_metrics)
            .sum();

        let kinesis = shards as f64 * (price::SHARD_HOUR + week) * HOURS
            + monthly(|share| share.hour[3]) * price::PUT_UNIT;
        let cloud_watch = alarm_metrics as f64 * price::ALARM_METRIC
            + (own_metrics + mappings * METRICS_A_MAPPING) as f64 * price::METRIC
            + dashboards as f64 * price::DASHBOARD
            + invocations * price::LOG_KB;
        let secrets_manager =
            secrets as f64 * price::SECRET + monthly(|share| share.hour[4]) * price::SECRET_CALL;
        // Each invocation also notes in its table how it ended.
        let requests = invocations * (price::INVOCATION + price::WRITE_UNIT)
            + gigabytes * SECONDS_AN_INVOCATION * price::GB_SECOND
            + monthly(|share| share.hour[1]) * price::READ_UNIT
            + monthly(|share| share.hour[2]) * price::WRITE_UNIT
            + redrives * price::LISTING;
        let cents = [kinesis, cloud_watch, secrets_manager, requests]
            .map(|dollars| (dollars * 100.0).round());
        let [kinesis, cloud_watch, secrets_manager, requests] = cents.map(|cents| cents / 100.0);
        Self {
            kinesis,
            cloud_watch,
            secrets_manager,
            requests,
            total: cents.iter().sum::<f64>() / 100.0,
        }
    }
}
