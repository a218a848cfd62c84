//! Holds the bill to the template and to the manual.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use shelfstream_console::pipelines::{Deployment, PIPELINES, Pipeline};
use shelfstream_harness::root;
use shelfstream_harness::template::Template;

use super::*;
use crate::init::Plan;
use crate::parameters::defaults;

/// The answers that a pipeline cannot do without.
fn answers(pipeline: &Pipeline) -> String {
    let Deployment {
        switch, also_needs, ..
    } = pipeline.deployment;
    [switch]
        .iter()
        .chain(also_needs)
        .map(|name| format!("{name}=u"))
        .collect::<Vec<_>>()
        .join(" ")
}

fn parameters(text: &str) -> Parameters {
    text.split_whitespace()
        .filter_map(|pair| pair.split_once('='))
        .collect()
}

fn as_init_writes(answers: &str) -> Parameters {
    let mut plan = Plan {
        file: parameters(answers),
        ..Plan::default()
    };
    for pipeline in PIPELINES {
        plan.choose_streams(pipeline.name, None);
    }
    plan.economise();
    plan.written()
}

fn of_type<'a>(
    resources: &'a BTreeMap<String, Value>,
    kind: &'a str,
) -> impl Iterator<Item = &'a Value> {
    resources
        .values()
        .filter(move |resource| resource["Type"] == kind)
        .map(|resource| &resource["Properties"])
}

fn number(value: &Value) -> usize {
    value
        .as_str()
        .map_or_else(|| value.to_string(), Into::into)
        .parse()
        .unwrap()
}

/// The secrets that the functions' settings and the brokers' mappings name, with one tenant for PushKB.
fn secrets(resources: &BTreeMap<String, Value>) -> usize {
    let mut names = BTreeSet::new();
    for function in of_type(resources, "AWS::Lambda::Function") {
        let settings = function["Environment"]["Variables"].as_object().unwrap();
        let named = |name: &str| name.ends_with("_SECRET") || name == "TENANT_SECRET_PREFIX";
        names.extend(
            settings
                .iter()
                .filter(|(name, value)| named(name) && *value != "")
                .map(|(_, value)| value.to_string()),
        );
        names.extend(
            settings
                .get("FOLIO_TENANTS")
                .and_then(Value::as_str)
                .into_iter()
                .flat_map(|all| all.split(','))
                .map(Into::into),
        );
    }
    let logins = of_type(resources, "AWS::Lambda::EventSourceMapping")
        .filter(|one| one["SourceAccessConfigurations"].is_array());
    // The stack's own secret is the API token, which is among those names.
    assert_eq!(of_type(resources, "AWS::SecretsManager::Secret").count(), 1);
    names.len() + logins.count()
}

fn inventory(resources: &BTreeMap<String, Value>) -> Inventory {
    let watched = |alarm: &Value| {
        alarm["Metrics"].as_array().map_or(1, |all| {
            all.iter()
                .filter(|one| one["MetricStat"].is_object())
                .count()
        })
    };
    let publishes = |mapping: &&Value| mapping["MetricsConfig"]["Metrics"][0].is_string();
    Inventory {
        shards: of_type(resources, "AWS::Kinesis::Stream")
            .map(|stream| number(&stream["ShardCount"]))
            .sum(),
        alarm_metrics: of_type(resources, "AWS::CloudWatch::Alarm")
            .map(watched)
            .sum(),
        mappings: of_type(resources, "AWS::Lambda::EventSourceMapping")
            .filter(publishes)
            .count(),
        dashboards: of_type(resources, "AWS::CloudWatch::Dashboard").count(),
        secrets: secrets(resources),
        redrives: resources.contains_key("Redrive"),
    }
}

#[test]
fn the_bill_counts_what_the_template_creates() {
    let template = Template::current().unwrap();
    for (name, parameter) in template.0["Parameters"].as_object().unwrap() {
        let default = parameter["Default"]
            .as_str()
            .map_or_else(|| parameter["Default"].to_string(), Into::into);
        assert!(
            defaults().all(|(known, value)| known != name || *value == default),
            "{name}"
        );
        assert_eq!(
            name.starts_with("Create"),
            PIPELINES
                .iter()
                .flat_map(|pipeline| pipeline.deployment.output_streams)
                .any(|stream| stream.switch() == *name),
            "{name}"
        );
    }
    assert!(defaults().all(|(name, _)| template.0["Parameters"][name].is_object()));

    let each: Vec<String> = PIPELINES.iter().map(answers).collect();
    let all = each.join(" ");
    let variations = [
        "",
        "StreamShards=3 CreateBibStream=true CreateKbartBypassStream=true RenewalsTenants=a,b,c",
        "ExistingServiceUrl=u ExistingServiceTokenUrl=u BibIdStreamName=s ItemRecordStreamName=s RunPoller=false",
        "BibStreamName=s KbartWithPpnStreamName=s FedoraGatewayTokenUrl=u SearchAuth=none",
        "ActiveMqBrokerArn=a ActiveMqSecretArn=a RabbitMqBrokerArn=r RabbitMqSecretArn=r",
    ];
    for answers in each.iter().chain([&all]) {
        for text in variations.map(|more| format!("{answers} {more} ServiceConcurrency=20")) {
            for given in [parameters(&text), as_init_writes(&text)] {
                let pairs = Vec::from_iter(given.0.iter().map(|(name, value)| (&**name, &**value)));
                let resources = template.resources(&pairs).unwrap();
                assert_eq!(Inventory::of(&given), inventory(&resources), "{given:?}");
                let hours = 24 * given.number("StreamRetentionDays");
                assert!(
                    of_type(&resources, "AWS::Kinesis::Stream")
                        .all(|one| number(&one["RetentionPeriodHours"]) == hours)
                );
                let functions = || of_type(&resources, "AWS::Lambda::Function");
                let reserving =
                    functions().filter(|one| !one["ReservedConcurrentExecutions"].is_null());
                assert_eq!(given.services(), reserving.count(), "{given:?}");
                let largest = idle_uses(&given)
                    .map(|idle| (idle.gigabytes * 1024.0) as usize)
                    .max();
                assert!(
                    functions().map(|one| number(&one["MemorySize"])).max() <= largest,
                    "{given:?}"
                );
            }
        }
    }
}

#[test]
fn what_init_writes_is_cheap_when_idle() {
    let dbsync = "FedoraUrl=u SearchUrl=u FedoraGatewayTokenUrl=u";
    for (answers, most) in [("SierraUrl=u", 50.0), ("SudocUrl=u", 15.0), (dbsync, 15.0)] {
        let bill = Bill::idle(&as_init_writes(answers));
        assert!(bill.total <= most, "{answers}: {bill:?}");
    }
}

#[test]
fn the_manual_and_the_readme_have_the_bills_figures() {
    let [manual, readme] = ["docs/costs.md", "README.md"]
        .map(|page| std::fs::read_to_string(root().join(page)).unwrap());
    let mut missing = Vec::new();
    for listed in PIPELINES {
        let pipeline = listed.name;
        let answers = &answers(listed);
        let Bill {
            kinesis,
            cloud_watch,
            secrets_manager,
            requests,
            total,
        } = Bill::idle(&as_init_writes(answers));
        let dear = Bill::idle(&parameters(answers)).total;
        let row = format!(
            "| {pipeline} | **{total:.2}** | {kinesis:.2} | {cloud_watch:.2} | {secrets_manager:.2} | {requests:.2} | {dear:.2} |"
        );
        missing.extend((!manual.contains(&row)).then_some(row));
        let price = format!("${total:.2} for `{pipeline}`");
        missing.extend((!readme.replace('\n', " ").contains(&price)).then_some(price));

        // Each pipeline's own test holds this row to what its handlers do.
        let measured = manual
            .lines()
            .find_map(|line| line.strip_prefix(&format!("| {pipeline} | idle |")))
            .unwrap();
        let measured: Vec<f64> = measured
            .split('|')
            .filter_map(|cell| cell.trim().parse().ok())
            .collect();
        let idle = &listed.idle;
        let hour = [
            idle.invocations,
            idle.read_units,
            idle.write_units,
            idle.put_units,
            idle.secret_calls,
        ];
        assert_eq!(
            hour.map(f64::from),
            [0, 2, 3, 5, 8].map(|column| measured[column]),
            "{pipeline}"
        );
        assert_eq!(
            measured[6] + measured[7],
            0.0,
            "the bill has no S3 requests for an idle {pipeline}"
        );
    }
    assert!(
        missing.is_empty(),
        "docs/costs.md or README.md lacks:\n{}",
        missing.join("\n")
    );
}
