//! What an idle stack costs in a month, from its parameters. Tests hold this to `template.yaml` and `docs/costs.md`.

#[cfg(test)]
mod tests;

use serde::Serialize;
use shelfstream_console::pipelines::IdleUse;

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

/// Each time, the redrive function counts each pipeline's parked records, and lists the spill bucket if there is one.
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

fn idle_uses(parameters: &Parameters) -> impl Iterator<Item = &'static IdleUse> {
    parameters.pipelines().map(|pipeline| &pipeline.idle)
}

impl Inventory {
    fn of(parameters: &Parameters) -> Self {
        let count = |holds: &[bool]| holds.iter().filter(|holds| **holds).count();
        let sum = |of: fn(&IdleUse) -> usize| idle_uses(parameters).map(of).sum::<usize>();
        let any = parameters.pipelines().next().is_some();
        let detailed = any && parameters.get("DetailedMetrics") == "true";
        let redrives = parameters
            .pipelines()
            .any(|pipeline| pipeline.parks || pipeline.spills.is_some());

        // What a pipeline has with some parameters only.
        let sierra = parameters.has("sierra");
        let catalog = parameters.has_catalog();
        let polls = sierra && parameters.get("RunPoller") == "true";
        let dbsync = parameters.has("dbsync");
        let brokers = count(
            &["ActiveMqBrokerArn", "RabbitMqBrokerArn"]
                .map(|name| dbsync && parameters.is_set(name)),
        );
        let logins = count(&[
            sierra && !catalog,
            dbsync && parameters.is_set("FedoraGatewayTokenUrl"),
            dbsync && parameters.get("SearchAuth") == "basic",
        ]);
        let tenants = parameters
            .tenants()
            .filter(|_| parameters.has("renewals"))
            .count();
        Self {
            shards: parameters.streams().len() * parameters.number("StreamShards"),
            alarm_metrics: sum(|idle| idle.alarm_metrics)
                + count(&[polls, redrives])
                + 2 * (usize::from(catalog) + brokers),
            mappings: if detailed {
                sum(|idle| idle.mappings)
            } else {
                0
            },
            dashboards: detailed.into(),
            // The first is the API token.
            secrets: usize::from(any) + sum(|idle| idle.secrets) + logins + brokers + tenants,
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
        let parking = parameters
            .pipelines()
            .filter(|pipeline| pipeline.parks)
            .count();
        let spills = parameters
            .pipelines()
            .any(|pipeline| pipeline.spills.is_some());
        let listings = if spills { redrives } else { 0.0 };
        let monthly = |of: fn(&IdleUse) -> f64| idle_uses(parameters).map(of).sum::<f64>() * HOURS;
        let invocations = monthly(|idle| idle.invocations.into()) + redrives;
        let gigabytes = monthly(|idle| f64::from(idle.invocations) * idle.gigabytes)
            + redrives * REDRIVE_GIGABYTES;
        let read_units = monthly(|idle| idle.read_units.into()) + redrives * parking as f64;
        let week = if parameters.get("StreamRetentionDays") == "7" {
            price::WEEKS_RETENTION_HOUR
        } else {
            0.0
        };
        // Each pipeline has its `Lag`. Detail and the dashboard come together.
        let own_metrics: usize = idle_uses(parameters)
            .map(|idle| 1 + dashboards * idle.function_metrics)
            .sum();

        let kinesis = shards as f64 * (price::SHARD_HOUR + week) * HOURS
            + monthly(|idle| idle.put_units.into()) * price::PUT_UNIT;
        let cloud_watch = alarm_metrics as f64 * price::ALARM_METRIC
            + (own_metrics + mappings * METRICS_A_MAPPING) as f64 * price::METRIC
            + dashboards as f64 * price::DASHBOARD
            + invocations * price::LOG_KB;
        let secrets_manager = secrets as f64 * price::SECRET
            + monthly(|idle| idle.secret_calls.into()) * price::SECRET_CALL;
        // Each invocation also notes in its table how it ended.
        let requests = invocations * (price::INVOCATION + price::WRITE_UNIT)
            + gigabytes * SECONDS_AN_INVOCATION * price::GB_SECOND
            + read_units * price::READ_UNIT
            + monthly(|idle| idle.write_units.into()) * price::WRITE_UNIT
            + listings * price::LISTING;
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
