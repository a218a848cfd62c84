//! `doctor`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::{join_all, try_join_all};
use shelfstream_aws::{PROBE, sdk_fault};
use shelfstream_console::overview::{Health, Observer};
use shelfstream_console::pipelines::{PIPELINES, Pipeline, Trigger};
use shelfstream_delivery::operations::Check;
use shelfstream_delivery::{Invocation, Settings, SystemClock};

use super::output::progress;
use super::{Installed, Output};
use crate::quota::Quota;
use crate::stack::Stack;

/// Room for one whole write at the usual timeouts. A remote system that hangs must not be waited for much longer.
const PATIENCE: Duration = Duration::from_secs(150);

pub async fn run(stack: &Stack, output: Output, only: Option<&'static Pipeline>) -> Result<()> {
    let all = Installed::some(stack, only).await?;
    let mut report = BTreeMap::new();
    let bar = progress("pipelines checked", Some(all.len()))?;
    for installed in &all {
        report.insert(installed.pipeline.name, examine(installed).await?);
        bar.inc(1);
    }
    bar.finish_and_clear();
    let checks = || {
        report
            .iter()
            .flat_map(|(pipeline, checks)| checks.iter().map(move |check| (pipeline, check)))
    };
    let lines = checks().map(|(pipeline, Check { what, problem })| match problem {
        None => format!("ok     {pipeline}: {what}"),
        Some(problem) => format!("WRONG  {pipeline}: {what}: {problem}"),
    });
    output.either(&report, lines)?;
    match reservation_advice(stack).await {
        Ok(None) => {}
        Ok(Some(advice)) => eprintln!("note: {advice}"),
        Err(error) => eprintln!("note: the Lambda quota was not checked: {error:#}"),
    }
    let wrong = checks()
        .filter(|(_, check)| check.problem.is_some())
        .count();
    ensure!(wrong == 0, "{wrong} checks failed");
    Ok(())
}

/// A stack works without a reservation, and a new account cannot have one, so this is advice and no check.
async fn reservation_advice(stack: &Stack) -> Result<Option<String>> {
    // Every stack has the status page, and one parameter sets the reservation of all its services.
    let name = stack.function_name("console");
    let found = stack
        .lambda
        .get_function_concurrency()
        .function_name(&name)
        .send()
        .await;
    if found
        .map_err(|error| sdk_fault("GetFunctionConcurrency", &name, &error))?
        .reserved_concurrent_executions
        .is_some()
    {
        return Ok(None);
    }
    let services = PIPELINES
        .iter()
        .flat_map(Pipeline::functions)
        .filter(|stage| stage.trigger == Trigger::Http)
        .map(|stage| stage.function)
        .chain(["console"]);
    let services = try_join_all(services.map(|function| stack.find_function(function))).await?;
    Ok(Some(
        Quota::read(stack)
            .await?
            .advice(services.iter().flatten().count()),
    ))
}

async fn examine(installed: &Installed<'_>) -> Result<Vec<Check>> {
    let stack = installed.stack;
    let invocation = Invocation::lasting(Arc::new(SystemClock), PATIENCE);
    let functions = join_all(
        installed
            .functions
            .0
            .iter()
            .map(|(function, settings)| examine_function(stack, function, settings)),
    );
    let remotes = async {
        match installed.operations() {
            Ok(operations) => operations.doctor(&invocation).await,
            Err(error) => vec![Check {
                what: "settings".into(),
                problem: Some(format!("{error}. Correct the stack's parameters.")),
            }],
        }
    };
    let (functions, mut checks) = futures::join!(functions, remotes);
    checks.extend(functions.into_iter().flatten());
    // A template that sets this also has the redrive function. An earlier one has neither.
    let must_have_redrive = installed.pipeline.spills.is_some()
        && installed.settings.optional("DETAILED_METRICS").is_some();
    if must_have_redrive
        || installed.pipeline.parks && stack.find_function("redrive").await?.is_some()
    {
        checks.extend(examine_function(stack, "redrive", &installed.settings).await);
    }
    // What only a real run can show, such as a vendor's allow-list that has this machine and not Lambda.
    for stage in Observer::new(installed.pipeline, &installed.settings, &stack.aws)?
        .overview(&invocation)
        .await
        .stages
    {
        let problem = match stage.health {
            Health::Unused => continue,
            Health::Failing => stage
                .last_error
                .map(|error| format!("{} (at {:.0})", error.reason, error.at)),
            Health::Silent => Some(
                "it has not finished for two hours. Check that its schedule is enabled.".into(),
            ),
            Health::Ok | Health::Behind => None,
        };
        checks.push(Check {
            what: format!("the last run of {}", stage.function),
            problem,
        });
    }
    Ok(checks)
}

/// Has the deployed function try its own role, and asks Lambda about its mappings.
async fn examine_function(stack: &Stack, function: &str, settings: &Settings) -> Vec<Check> {
    let probed = match stack.invoke(function, PROBE).await {
        Ok(Ok(reply)) => serde_json::from_value::<Vec<Check>>(reply)
            .map_err(|_| "it is from another release. Deploy this one.".into()),
        Ok(Err(error)) => Err(format!(
            "{error}. Its log names any bad setting; also check the Architecture parameter."
        )),
        Err(error) => Err(format!("{error:#}")),
    };
    let mut checks = vec![Check {
        what: "starts".into(),
        problem: probed.as_ref().err().cloned(),
    }];
    checks.extend(probed.into_iter().flatten());
    let name = stack.function_name(function);
    match stack
        .lambda
        .list_event_source_mappings()
        .function_name(&name)
        .send()
        .await
    {
        Ok(found) => checks.extend(found.event_source_mappings().iter().map(|mapping| {
            let result = mapping
                .last_processing_result()
                .filter(|result| result.starts_with("PROBLEM") || *result == "FAILED");
            let state = mapping.state().unwrap_or_default().to_lowercase();
            let forgotten =
                state == "disabled" && settings.optional("STAGE_ENABLED") != Some("false");
            let result = result
                .or(forgotten.then_some("its records will expire unread. Enable the mapping."));
            Check {
                what: format!(
                    "reads {} ({state})",
                    mapping.event_source_arn().unwrap_or("its source")
                ),
                problem: result.map(Into::into),
            }
        })),
        Err(error) => checks.push(Check::of::<()>(
            "has its mappings",
            Err(sdk_fault("ListEventSourceMappings", &name, &error)),
            "Check your own permissions.",
        )),
    }
    checks
        .into_iter()
        .map(|check| Check {
            what: format!("{function} {}", check.what),
            ..check
        })
        .collect()
}
