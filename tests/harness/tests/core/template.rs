//! What AWS would do with the template, where no emulator shows it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use serde_json::{Value, json};
use shelfstream_console::pipelines::PIPELINES;
use shelfstream_delivery::metrics::is_for_alarms;
use shelfstream_harness::template::{Template, references, released_text};
use shelfstream_lambda::FUNCTIONS;

type Resources = BTreeMap<String, Value>;
type Parameters = Vec<(&'static str, &'static str)>;

static TEMPLATE: LazyLock<Template> = LazyLock::new(|| Template::current().unwrap());
const URL: &str = "https://library.invalid";
const SIERRA: (&str, &str) = ("SierraUrl", URL);
const EACH: [&[(&str, &str)]; 5] = [
    &[SIERRA],
    &[("GokbUrl", URL)],
    &[("SudocUrl", URL), ("SudocRecordsUrl", URL)],
    &[("FedoraUrl", URL), ("SearchUrl", URL)],
    &[("RenewalsFolioUrl", URL), ("RenewalsTenants", "north")],
];
const BROKERS: [(&str, &str); 4] = [
    ("ActiveMqBrokerArn", "arn:aws:mq:us-east-1:1:broker:one:b-1"),
    ("ActiveMqSecretArn", "arn:secret"),
    ("RabbitMqBrokerArn", "arn:aws:mq:us-east-1:1:broker:two:b-2"),
    ("RabbitMqSecretArn", "arn:secret"),
];

fn all_with(more: &[(&'static str, &'static str)]) -> Resources {
    TEMPLATE
        .resources(&[&EACH.concat(), more].concat())
        .unwrap()
}

fn of_type<'a>(
    resources: &'a Resources,
    kind: &'a str,
) -> impl Iterator<Item = (&'a String, &'a Value)> {
    let chosen = resources
        .iter()
        .filter(move |(_, resource)| resource["Type"] == format!("AWS::{kind}"));
    chosen.map(|(id, resource)| (id, &resource["Properties"]))
}

/// Seeded mixtures of the pipelines, and of those `options` that decide which resources exist.
fn mixtures(options: &[(&'static str, &'static str)]) -> Vec<Parameters> {
    let mut random = fastrand::Rng::with_seed(12);
    let mixture = |n: usize| {
        let pipelines = (0..5)
            .filter(|bit| (n % 31 + 1) >> bit & 1 == 1)
            .flat_map(|bit| EACH[bit]);
        pipelines
            .chain(options.iter().filter(|_| n >= 31 && random.u8(..3) == 0))
            .copied()
            .collect()
    };
    (0..124).map(mixture).collect()
}

const RELEASED_OPTIONS: &[(&str, &str)] = &[
    ("ExistingServiceUrl", URL),
    ("BibIdStreamName", "theirs"),
    ("ItemRecordStreamName", "theirs"),
    ("BibStreamName", "theirs"),
    ("KbartBypassStreamName", "theirs"),
    ("StreamRetentionDays", "1"),
    ("RunPoller", "false"),
    ("RunRetriever", "false"),
    ("RunPoster", "false"),
    ("AlarmEmail", "systems@library.invalid"),
];

fn all_mixtures() -> Vec<Parameters> {
    let off = [
        "CreateBibStream",
        "CreateItemStream",
        "CreateBibBulkStream",
        "CreateItemBulkStream",
        "DetailedMetrics",
    ];
    let kbart = [
        "CreateKbartWithPpnStream",
        "CreateKbartFromPrintStream",
        "CreateKbartFromNothingStream",
    ];
    let off: Parameters = off
        .into_iter()
        .chain(kbart)
        .map(|name| (name, "false"))
        .collect();
    let times = [
        ("RetrieverStartTime", "1767225600"),
        ("PosterStartTime", "1767225600"),
    ];
    mixtures(&[RELEASED_OPTIONS, &off, &times].concat())
}

#[test]
fn the_template_and_the_binary_have_the_same_functions() {
    let resources = all_with(&[]);
    let name = |(_, function): (_, &Value)| {
        function["FunctionName"]["Fn::Sub"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let deployed: BTreeSet<String> = of_type(&resources, "Lambda::Function").map(name).collect();
    assert_eq!(
        deployed,
        FUNCTIONS
            .iter()
            .map(|(name, _)| format!("${{AWS::StackName}}-{name}"))
            .collect()
    );
}

#[test]
fn nothing_refers_to_a_resource_that_is_left_out() {
    for parameters in all_mixtures() {
        let resources = TEMPLATE.resources(&parameters).unwrap();
        for name in resources.values().flat_map(references) {
            let known = name.starts_with("AWS::") || TEMPLATE.0["Parameters"].get(&name).is_some();
            assert!(
                known || resources.contains_key(&name),
                "{name} is missing with {parameters:?}"
            );
        }
    }
}

/// Streams that wait for none start a chain each. If no two wait for the same one, each chain creates one at a time.
#[test]
fn at_most_five_streams_are_created_at_once() {
    for parameters in all_mixtures() {
        let resources = TEMPLATE.resources(&parameters).unwrap();
        let (mut chains, mut waited_for) = (0, BTreeSet::new());
        for (id, stream) in of_type(&resources, "Kinesis::Stream") {
            match references(stream)
                .into_iter()
                .find(|name| name.ends_with("Stream"))
            {
                Some(earlier) => assert!(
                    waited_for.insert(earlier),
                    "{id} forks a chain with {parameters:?}"
                ),
                None => chains += 1,
            }
        }
        assert!(chains <= 5, "{chains} streams at once with {parameters:?}");
    }
}

#[test]
fn a_released_stack_keeps_every_resource_and_the_names_and_keys_of_its_stores() {
    let released = Template::expand(&released_text().unwrap()).unwrap();
    for section in ["Parameters", "Outputs"] {
        for name in released.0[section].as_object().unwrap().keys() {
            assert!(TEMPLATE.0[section].get(name).is_some(), "{name} is gone");
        }
    }
    for parameters in mixtures(RELEASED_OPTIONS) {
        let mut now = TEMPLATE.resources(&parameters).unwrap();
        for (id, mut before) in released.resources(&parameters).unwrap() {
            let mut after = now
                .remove(&id)
                .unwrap_or_else(|| panic!("{id} is gone with {parameters:?}"));
            // These can be changed in place. A change to most other properties would replace the resource.
            let changeable: &[&str] = match before["Type"].as_str().unwrap() {
                "AWS::Kinesis::Stream" => &["Tags", "StreamModeDetails"],
                "AWS::Lambda::Function" => &["Environment", "ReservedConcurrentExecutions"],
                "AWS::IAM::Role" => &["Policies", "ManagedPolicyArns"],
                "AWS::CloudWatch::Dashboard" => &["DashboardBody"],
                "AWS::CloudWatch::Alarm" => &[
                    "Metrics",
                    "Namespace",
                    "MetricName",
                    "Dimensions",
                    "Statistic",
                    "Period",
                ],
                _ => &[],
            };
            for resource in [&mut before, &mut after] {
                resource
                    .as_object_mut()
                    .unwrap()
                    .retain(|key, _| key != "Metadata" && key != "Condition");
                if let Some(Value::Object(properties)) = resource.get_mut("Properties") {
                    properties.retain(|name, _| !changeable.contains(&name.as_str()));
                }
            }
            assert_eq!(after, before, "{id} with {parameters:?}");
        }
    }
}

#[test]
fn a_new_account_is_asked_for_no_reserved_concurrency() {
    let reserving = |more| {
        let resources = all_with(more);
        let functions = of_type(&resources, "Lambda::Function");
        functions
            .filter(|(_, function)| function.get("ReservedConcurrentExecutions").is_some())
            .count()
    };
    assert_eq!(
        (reserving(&[]), reserving(&[("ServiceConcurrency", "20")])),
        (0, 6)
    );
}

#[test]
fn parameters_that_cannot_work_are_refused() {
    for (parameters, words) in [
        (&[][..], "Set SierraUrl"),
        (
            &[SIERRA, ("VpcSubnetIds", "subnet-1")],
            "needs VpcSecurityGroupIds",
        ),
        (
            &[SIERRA, ("VpcSecurityGroupIds", "sg-1")],
            "needs VpcSubnetIds",
        ),
    ] {
        assert!(
            TEMPLATE
                .resources(parameters)
                .unwrap_err()
                .to_string()
                .contains(words),
            "{parameters:?}"
        );
    }
    let parameters = TEMPLATE.0["Parameters"].as_object().unwrap();
    let schedules: Vec<_> = parameters
        .iter()
        .filter(|(name, _)| name.ends_with("Schedule"))
        .collect();
    assert_eq!(schedules.len(), 5);
    for (name, parameter) in schedules {
        let pattern = regex::Regex::new(parameter["AllowedPattern"].as_str().unwrap()).unwrap();
        let default = parameter["Default"].as_str().unwrap();
        for good in [
            default,
            "rate(1 day)",
            "rate(12 hours)",
            "cron(0/5 8-17 ? * MON-FRI *)",
        ] {
            assert!(pattern.is_match(good), "{name} refuses {good}");
        }
        for bad in [
            "rate(5",
            "",
            "rate(1 minutes)",
            "rate(5 minute)",
            "rate(30 seconds)",
            "cron(0 3 * * *)",
        ] {
            assert!(!pattern.is_match(bad), "{name} takes {bad}");
        }
    }
}

#[test]
fn every_function_joins_the_vpc_and_every_role_has_the_boundary() {
    let vpc = [
        ("VpcSubnetIds", "subnet-1,subnet-2"),
        ("VpcSecurityGroupIds", "sg-1"),
    ];
    let (plain, fenced) = (
        all_with(&[]),
        all_with(&[vpc[0], vpc[1], ("PermissionsBoundaryArn", "arn:boundary")]),
    );
    for (id, function) in of_type(&fenced, "Lambda::Function") {
        assert_eq!(
            function["VpcConfig"]["SubnetIds"],
            json!({"Fn::Split": [",", vpc[0].1]}),
            "{id}"
        );
        assert_eq!(plain[id]["Properties"].get("VpcConfig"), None, "{id}");
    }
    for (id, role) in of_type(&fenced, "IAM::Role") {
        assert_eq!(role["PermissionsBoundary"], "arn:boundary", "{id}");
        assert_eq!(
            plain[id]["Properties"].get("PermissionsBoundary"),
            None,
            "{id}"
        );
        assert!(
            role["ManagedPolicyArns"]
                .to_string()
                .contains("AWSLambdaVPCAccessExecutionRole"),
            "{id}"
        );
        let mut firsts = role["Policies"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| &one["PolicyDocument"]["Statement"][0]);
        assert!(
            firsts.any(|first| first["Effect"] == "Deny" && first["Action"] == "ec2:*"),
            "{id}"
        );
    }
}

#[test]
fn a_stage_with_a_start_time_gets_its_mappings_when_it_is_turned_on() {
    for stage in ["Retriever", "Poster"] {
        let (invocation, time) = (format!("Run{stage}"), format!("{stage}StartTime"));
        let starts = |running, at| {
            let resources = TEMPLATE
                .resources(&[SIERRA, (&invocation, running), (&time, at)])
                .unwrap();
            let own = of_type(&resources, "Lambda::EventSourceMapping")
                .filter(|(id, _)| id.contains(stage));
            own.map(|(_, it)| json!([it["StartingPosition"], it["StartingPositionTimestamp"]]))
                .collect::<Vec<_>>()
        };
        assert_eq!(starts("true", ""), vec![json!(["TRIM_HORIZON", null]); 2]);
        assert_eq!(starts("false", "1767225600"), [Value::Null; 0]);
        assert_eq!(
            starts("true", "1767225600"),
            vec![json!(["AT_TIMESTAMP", "1767225600"]); 2]
        );
    }
}

#[test]
fn without_detailed_metrics_every_alarm_stays_and_its_metrics_are_published() {
    let (detailed, lean) = (
        all_with(&BROKERS),
        all_with(&[&BROKERS[..], &[("DetailedMetrics", "false")]].concat()),
    );
    let alarms: Vec<_> = of_type(&lean, "CloudWatch::Alarm").collect();
    assert_eq!(
        alarms,
        of_type(&detailed, "CloudWatch::Alarm").collect::<Vec<_>>()
    );
    let mut watched = BTreeSet::new();
    for (id, alarm) in alarms {
        let combined = alarm["Metrics"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|one| &one["MetricStat"]["Metric"]);
        for metric in combined
            .chain([alarm])
            .filter(|metric| metric.get("MetricName").is_some())
        {
            let (name, dimensions) = (
                metric["MetricName"].as_str().unwrap(),
                &metric["Dimensions"],
            );
            assert!(
                !dimensions.to_string().contains("EventSourceMapping"),
                "{id} needs a mapping's metrics"
            );
            watched.insert(name);
            if metric["Namespace"] == "shelfstream" {
                let pipeline = dimensions[1]["Value"].as_str();
                assert!(is_for_alarms(name, 1), "{id} watches {name}");
                assert_eq!(
                    [&dimensions[0]["Name"], &dimensions[1]["Name"]],
                    ["Stack", "Pipeline"],
                    "{id}"
                );
                assert!(
                    FUNCTIONS
                        .iter()
                        .any(|(function, _)| function.split('-').next() == pipeline),
                    "{id}"
                );
            }
        }
    }
    for spills in PIPELINES
        .iter()
        .filter_map(|pipeline| pipeline.spills.as_ref())
    {
        assert!(
            watched.contains(spills.metric),
            "no alarm watches {}",
            spills.metric
        );
    }
    assert!(lean.contains_key("ActiveMqAlarm") && lean.contains_key("RabbitMqAlarm"));
}

/// The other schedules are seen to fire on the emulator. This one would take five minutes.
#[test]
fn the_redrive_is_scheduled_wherever_there_is_a_mapping() {
    for parameters in all_mixtures() {
        let resources = TEMPLATE.resources(&parameters).unwrap();
        if of_type(&resources, "Lambda::EventSourceMapping")
            .next()
            .is_some()
        {
            let rule = &resources["RedriveTick"]["Properties"];
            assert!(
                rule["ScheduleExpression"] == "rate(5 minutes)"
                    && references(rule).contains("Redrive"),
                "{rule}"
            );
        }
    }
}

#[test]
fn the_dashboard_is_json() {
    let body = all_with(&[])["Dashboard"]["Properties"]["DashboardBody"]["Fn::Sub"]
        .as_str()
        .unwrap()
        .to_owned();
    assert!(
        serde_json::from_str::<Value>(&body).unwrap()["widgets"][1]["properties"]["metrics"]
            .is_array()
    );
}
