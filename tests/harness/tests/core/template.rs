//! What AWS would do with the template, where no emulator shows it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use serde_json::{Value, json};
use shelfstream_console::pipelines::{Deployment, PIPELINES, Pipeline, Trigger};
use shelfstream_delivery::Settings;
use shelfstream_delivery::metrics::{STILL_PARKED, is_for_alarms};
use shelfstream_harness::memory::Memory;
use shelfstream_harness::template::{Template, references, released_text};
use shelfstream_lambda::FUNCTIONS;

type Resources = BTreeMap<String, Value>;
type Parameters = Vec<(&'static str, &'static str)>;

static TEMPLATE: LazyLock<Template> = LazyLock::new(|| Template::current().unwrap());
const URL: &str = "https://library.invalid";
const SIERRA: (&str, &str) = ("SierraUrl", URL);
/// How many of [`PIPELINES`] the earliest release had.
const RELEASED_PIPELINES: usize = 5;
const BROKERS: [(&str, &str); 4] = [
    ("ActiveMqBrokerArn", "arn:aws:mq:us-east-1:1:broker:one:b-1"),
    ("ActiveMqSecretArn", "arn:secret"),
    ("RabbitMqBrokerArn", "arn:aws:mq:us-east-1:1:broker:two:b-2"),
    ("RabbitMqSecretArn", "arn:secret"),
];

/// The parameters that turn a pipeline on.
fn turning_on(pipeline: &Pipeline) -> Parameters {
    let Deployment {
        switch, also_needs, ..
    } = pipeline.deployment;
    let value = |name: &str| if name.ends_with("Url") { URL } else { "north" };
    [switch]
        .iter()
        .chain(also_needs)
        .map(|name| (*name, value(name)))
        .collect()
}

fn all_with(more: &[(&str, &str)]) -> Resources {
    let all: Parameters = PIPELINES.iter().flat_map(turning_on).collect();
    TEMPLATE.resources(&[&all, more].concat()).unwrap()
}

/// CloudFormation takes `200` and `"200"` for the same value, and a parameter gives the second.
fn numbers_as_text(value: &mut Value) {
    match value {
        Value::Number(number) => *value = number.to_string().into(),
        Value::Array(all) => all.iter_mut().for_each(numbers_as_text),
        Value::Object(all) => all.values_mut().for_each(numbers_as_text),
        _ => {}
    }
}

/// A function's name after the stack's.
fn short_name(function: &Value) -> &str {
    let name = function["FunctionName"]["Fn::Sub"].as_str().unwrap();
    name.strip_prefix("${AWS::StackName}-").unwrap()
}

/// Whether a function's role allows `action` on the table with this logical id.
fn may(resources: &Resources, function: &str, action: &str, table: &str) -> bool {
    let policies = resources[&format!("{function}Role")]["Properties"]["Policies"]
        .as_array()
        .unwrap();
    let mut statements = policies
        .iter()
        .flat_map(|policy| policy["PolicyDocument"]["Statement"].as_array().unwrap());
    statements.any(|statement| {
        statement["Effect"] == "Allow"
            && statement["Resource"] == json!({"Fn::GetAtt": [table, "Arn"]})
            && statement["Action"]
                .to_string()
                .contains(&format!("\"dynamodb:{action}\""))
    })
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
fn mixtures(pipelines: &[Pipeline], options: &[(&'static str, &'static str)]) -> Vec<Parameters> {
    let mut random = fastrand::Rng::with_seed(12);
    let subsets = (1 << pipelines.len()) - 1;
    let mixture = |n: usize| {
        let chosen = (0..pipelines.len())
            .filter(|bit| (n % subsets + 1) >> bit & 1 == 1)
            .flat_map(|bit| turning_on(&pipelines[bit]));
        let options = options
            .iter()
            .filter(|_| n >= subsets && random.u8(..3) == 0);
        chosen.chain(options.copied()).collect()
    };
    (0..4 * subsets).map(mixture).collect()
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
    mixtures(PIPELINES, &[RELEASED_OPTIONS, &off, &times].concat())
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
fn the_list_of_pipelines_agrees_with_the_template() {
    let switches = references(&TEMPLATE.0["Rules"]["SomePipelineIsSet"]);
    assert_eq!(
        switches,
        PIPELINES
            .iter()
            .map(|pipeline| pipeline.deployment.switch.into())
            .collect()
    );
    for pipeline in PIPELINES {
        let resources = TEMPLATE.resources(&turning_on(pipeline)).unwrap();
        let mut deployed = BTreeMap::new();
        for (id, function) in of_type(&resources, "Lambda::Function") {
            let has = |kind| of_type(&resources, kind).any(|(_, one)| references(one).contains(id));
            let trigger = if has("Events::Rule") {
                Trigger::Schedule
            } else if has("Lambda::Url") {
                Trigger::Http
            } else {
                Trigger::Messages
            };
            deployed.insert(short_name(function), trigger);
        }
        deployed.retain(|name, _| !["console", "redrive"].contains(name));
        assert_eq!(
            deployed,
            pipeline
                .functions()
                .map(|stage| (stage.function, stage.trigger))
                .collect()
        );
    }
}

/// Each function as it is deployed with `parameters`. Any value that only AWS knows is an address.
fn settings_of_functions(parameters: &[(&str, &str)]) -> Vec<Settings> {
    let resources = all_with(parameters);
    let settings = |(_, function): (_, &Value)| {
        let variables = function["Environment"]["Variables"].as_object().unwrap();
        let variables = variables
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str().unwrap_or(URL)));
        variables
            .chain([("HANDLER", short_name(function))])
            .collect()
    };
    of_type(&resources, "Lambda::Function")
        .map(settings)
        .collect()
}

#[test]
fn every_function_starts_with_each_number_at_its_bounds() {
    let parameters = TEMPLATE.0["Parameters"].as_object().unwrap();
    for bound in ["MinValue", "Default", "MaxValue"] {
        let values: Vec<(&str, String)> = parameters
            .iter()
            .filter(|(_, parameter)| parameter[bound].is_number())
            .map(|(name, parameter)| (name.as_str(), parameter[bound].to_string()))
            .collect();
        let values: Vec<_> = values
            .iter()
            .map(|(name, value)| (*name, value.as_str()))
            .collect();
        for settings in settings_of_functions(&values) {
            if let Err(error) = shelfstream_lambda::start(&settings, &Memory::default()) {
                panic!("{:?} at {bound}: {error}", settings.function());
            }
        }
    }
}

/// An operator can reach every size, time-out and other number that a function reads.
#[test]
fn every_number_that_a_function_reads_is_a_parameter() {
    let mut from_parameters = BTreeSet::new();
    for (id, resource) in TEMPLATE.0["Resources"].as_object().unwrap() {
        let properties = &resource["Properties"];
        let is_parameter = |value: &Value| {
            value["Ref"]
                .as_str()
                .is_some_and(|name| TEMPLATE.0["Parameters"][name].is_object())
        };
        if resource["Type"] == "AWS::Lambda::EventSourceMapping" {
            assert!(is_parameter(&properties["BatchSize"]), "{id}");
        }
        let variables = properties["Environment"]["Variables"].as_object();
        let given = variables
            .into_iter()
            .flatten()
            .filter(|(_, value)| is_parameter(value));
        from_parameters.extend(given.map(|(name, _)| name.as_str()));
    }
    let read = regex::Regex::new(r#"settings\s*\.(?:number|seconds)\(\s*"(\w+)""#).unwrap();
    let mut paths = vec![shelfstream_harness::root().join("functions")];
    let mut found = 0;
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            for setting in read.captures_iter(&std::fs::read_to_string(&path).unwrap()) {
                assert!(
                    from_parameters.contains(&setting[1]),
                    "{} in {}",
                    &setting[1],
                    path.display()
                );
                found += 1;
            }
        }
    }
    assert!(found > 20, "only {found} settings were found");
}

/// A poster may wait out one unanswered write before it starts another, and a read that hangs is followed by a canary.
#[test]
fn two_of_the_longest_requests_to_sierra_or_the_service_fit_in_an_invocation() {
    const MARGIN: u64 = 15;
    for (function, parameter) in [
        ("Poller", "SierraTimeoutSeconds"),
        ("BibRetriever", "SierraTimeoutSeconds"),
        ("ItemRetriever", "SierraTimeoutSeconds"),
        ("BibPoster", "PostTimeoutSeconds"),
        ("ItemPoster", "PostTimeoutSeconds"),
    ] {
        let properties = &TEMPLATE.0["Resources"][function]["Properties"];
        let longest = TEMPLATE.0["Parameters"][parameter]["MaxValue"]
            .as_u64()
            .unwrap();
        assert!(references(properties).contains(parameter), "{function}");
        assert!(
            2 * longest + MARGIN < properties["Timeout"].as_u64().unwrap(),
            "{function}"
        );
    }
}

#[test]
fn the_manual_has_the_default_and_range_of_each_size_and_timeout() {
    let manual =
        std::fs::read_to_string(shelfstream_harness::root().join("docs/deploy.md")).unwrap();
    for (name, parameter) in TEMPLATE.0["Parameters"].as_object().unwrap() {
        let is_one = name.ends_with("Size") || name.ends_with("TimeoutSeconds");
        if is_one || manual.contains(&format!("| `{name}` | {} |", parameter["Default"])) {
            let row = format!(
                "| `{name}` | {} | {} to {} |",
                parameter["Default"], parameter["MinValue"], parameter["MaxValue"]
            );
            assert!(manual.contains(&row), "docs/deploy.md lacks {row}");
        }
    }
}

#[test]
fn a_stage_that_searches_for_a_bad_record_may_keep_its_history() {
    let resources = all_with(&[]);
    let sierra = [
        "Poller",
        "BibRetriever",
        "ItemRetriever",
        "BibPoster",
        "ItemPoster",
    ]
    .map(|function| (function, "SierraTable"));
    let others = [
        ("Push", "PushKbTable"),
        ("KbartMatcher", "KbartTable"),
        ("DbSyncWorker", "DbSyncTable"),
    ];
    for (function, table) in sierra.into_iter().chain(others) {
        for action in ["GetItem", "PutItem", "Query", "BatchWriteItem"] {
            assert!(
                may(&resources, function, action, table),
                "{function} lacks {action}"
            );
        }
    }
}

#[test]
fn parked_records_are_counted_within_their_alarms_window_whichever_stages_run() {
    for parameters in all_mixtures() {
        let resources = TEMPLATE.resources(&parameters).unwrap();
        let is_on = |pipeline: &&Pipeline| {
            parameters
                .iter()
                .any(|(name, _)| *name == pipeline.deployment.switch)
        };
        for pipeline in PIPELINES
            .iter()
            .filter(is_on)
            .filter(|pipeline| pipeline.parks)
        {
            let (_, alarm) = of_type(&resources, "CloudWatch::Alarm")
                .find(|(_, alarm)| {
                    alarm["MetricName"] == STILL_PARKED
                        && alarm["Dimensions"][1]["Value"] == pipeline.name
                })
                .unwrap_or_else(|| panic!("{} has no parked alarm", pipeline.name));
            let window =
                alarm["Period"].as_u64().unwrap() * alarm["EvaluationPeriods"].as_u64().unwrap();
            assert!(
                window >= 2 * 300 && alarm["DatapointsToAlarm"] == 1,
                "{alarm}"
            );
            assert_eq!(
                resources["RedriveTick"]["Properties"]["ScheduleExpression"],
                "rate(5 minutes)"
            );
            let settings = &resources["Redrive"]["Properties"]["Environment"]["Variables"];
            let table = settings[pipeline.table_setting]["Ref"].as_str().unwrap();
            assert!(
                may(&resources, "Redrive", "Query", table),
                "{table} with {parameters:?}"
            );
        }
    }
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
        let mut chains = 0;
        let mut waited_for = BTreeSet::new();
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
    for parameters in mixtures(&PIPELINES[..RELEASED_PIPELINES], RELEASED_OPTIONS) {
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
                numbers_as_text(resource);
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
        (0, of_type(&all_with(&[]), "Lambda::Url").count())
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
    assert!(schedules.len() >= 5);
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
    let plain = all_with(&[]);
    let fenced = all_with(&[vpc[0], vpc[1], ("PermissionsBoundaryArn", "arn:boundary")]);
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
        let switch = format!("Run{stage}");
        let time = format!("{stage}StartTime");
        let starts = |running, at| {
            let resources = TEMPLATE
                .resources(&[SIERRA, (&switch, running), (&time, at)])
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
    let detailed = all_with(&BROKERS);
    let lean = all_with(&[&BROKERS[..], &[("DetailedMetrics", "false")]].concat());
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
            let name = metric["MetricName"].as_str().unwrap();
            let dimensions = &metric["Dimensions"];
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
