//! `shelfstream init`: from a few answers to the stored secrets and a `samconfig.toml` that deploys without questions.

mod ask;
mod choices;
mod config_file;
mod interview;
mod next;
mod overrides;
mod pipelines;
mod report;
mod rules;
mod samconfig;
mod trial;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use shelfstream_delivery::Backends;
use shelfstream_delivery::http::{Request, join, parse_base_url};
use shelfstream_delivery::operations::Check;

use self::ask::Asker;
pub use self::choices::Plan;
use self::config_file::{ConfigFile, save};
use self::interview::{Effect, Interview, optional};
use self::pipelines::{PipelineArgs, SetUp};
use self::report::Report;
use self::trial::Trial;
use crate::bill::Bill;
use crate::cloudformation::describe;
use crate::operate::{Output, inert};
use crate::quota::Quota;
use crate::stack::Target;

#[derive(clap::Args)]
#[command(
    subcommand_value_name = "PIPELINE",
    subcommand_help_heading = "Pipelines",
    next_help_heading = "For any pipeline"
)]
pub struct Args {
    #[command(subcommand)]
    pipeline: PipelineArgs,
    /// Where to send alarms. AWS first asks the address to confirm
    #[arg(long, global = true, value_name = "ADDRESS")]
    alarm_email: Option<String>,
    /// Put the functions in these private subnets, which need a route through a NAT gateway
    #[arg(long, global = true, value_name = "ID,...")]
    vpc_subnets: Option<String>,
    /// The functions' security groups in that VPC
    #[arg(long, global = true, value_name = "ID,...")]
    vpc_security_groups: Option<String>,
    /// A managed policy to set as the permissions boundary of every role
    #[arg(long, global = true, value_name = "ARN")]
    permissions_boundary: Option<String>,
    /// Read the secrets from standard input, as lines of NAME=value [default: the environment, or a hidden prompt]
    #[arg(long, global = true)]
    secrets_stdin: bool,
    /// Do not try the remote systems, as when only a VPC or an allow-listed address reaches them
    #[arg(long, global = true)]
    skip_checks: bool,
    /// The SAM configuration to create or edit. Each stack has its own
    #[arg(long, global = true, value_name = "FILE", default_value = config_file::DEFAULT_FILE)]
    config_file: PathBuf,
}

pub async fn run(target: &Target, output: Output, args: Args) -> Result<()> {
    let asker = Asker::new(args.secrets_stdin)?;
    let pipeline = args.pipeline.id().name();
    let mut config_file = ConfigFile::find(&args.config_file, target, &asker).await?;
    let stack = config_file.target.connect().await?;
    let found = describe(&stack).await?;
    let deployed = found.as_ref().and_then(|found| found.parameters());
    let state = if deployed.is_some() {
        "deployed"
    } else {
        "new"
    };
    eprintln!(
        "Setting up {pipeline} in the {state} stack {}, in {}.",
        stack.name, stack.region
    );

    let plan = Plan {
        deployed,
        file: config_file.config.parameters()?,
        ..Plan::default()
    };
    let mut interview = Interview {
        asker: &asker,
        stack: &stack,
        plan,
        secrets: Default::default(),
    };
    if found.is_some_and(|found| found.stack_status == "ROLLBACK_COMPLETE") {
        interview.plan.notes.push(
            "An earlier attempt at this stack was rolled back. Delete it before you deploy.".into(),
        );
    }
    let commands = config_file.commands(&stack).await;
    let notes = interview.plan.notes.len();
    let (checks, file, steps) = loop {
        let SetUp { trial, file, steps } = args.pipeline.ask(&mut interview, &commands).await?;
        ask_about_the_stack(&args, &mut interview)?;
        let checks = if args.skip_checks {
            Vec::new()
        } else {
            try_remotes(trial, pipeline, &interview).await?
        };
        if after_checks(&checks, &asker)? == AfterChecks::GoOn {
            break (checks, file, steps);
        }
        interview.plan.notes.truncate(notes);
    };
    let quota = choose_the_rest(&mut interview).await;

    let Interview { plan, secrets, .. } = interview;
    config_file.complete(&stack)?;
    for change in &plan.changes {
        config_file
            .config
            .set_parameter(&change.name, &change.value, &change.comment)?;
    }
    for (name, _) in secrets
        .iter()
        .filter(|(_, secret)| secret.effect == Effect::Replaced)
    {
        output.confirm(&format!(
            "Replace the secret {name}, for every stack that uses it?"
        ))?;
    }
    // The secrets first, so that a file which deploys never names one that is missing.
    for (name, secret) in secrets
        .iter()
        .filter(|(_, secret)| secret.effect != Effect::Kept)
    {
        stack
            .aws
            .vault()
            .write(name, &secret.text)
            .await
            .context("the configuration was not written")?;
    }
    let files = Vec::from_iter(
        file.into_iter()
            .chain([(config_file.path.clone(), config_file.config.text())]),
    );
    files.iter().try_for_each(|(path, text)| save(path, text))?;

    let report = Report {
        stack: &stack.name,
        region: &stack.region,
        checks,
        secrets: secrets
            .iter()
            .map(|(name, secret)| (name.as_str(), secret.effect))
            .collect(),
        files: files
            .iter()
            .map(|(path, _)| path.display().to_string())
            .collect(),
        parameters: plan.written(),
        lambda_quota: quota,
        pipelines: plan.effective().pipelines().map(|on| on.name).collect(),
        idle_dollars_a_month: Bill::idle(&plan.effective()),
        notes: &plan.notes,
        already_deployed: plan.running().has(pipeline),
        next: [config_file.deploy_step()]
            .into_iter()
            .chain(steps)
            .collect(),
    };
    output.either(&report, report.lines())
}

fn ask_about_the_stack(args: &Args, interview: &mut Interview<'_>) -> Result<()> {
    let email = optional(
        "--alarm-email",
        "An address to send alarms to",
        rules::email,
    );
    if args.alarm_email.is_some() || !interview.plan.effective().is_set("AlarmEmail") {
        interview.parameter("AlarmEmail", email, &args.alarm_email)?;
    }
    let subnets = optional(
        "--vpc-subnets",
        "Private subnets, with a route through a NAT gateway",
        rules::subnets,
    );
    interview.flag("VpcSubnetIds", subnets, &args.vpc_subnets)?;
    let groups = optional(
        "--vpc-security-groups",
        "The functions' security groups",
        rules::security_groups,
    );
    interview.flag("VpcSecurityGroupIds", groups, &args.vpc_security_groups)?;
    let boundary = optional(
        "--permissions-boundary",
        "The permissions boundary of every role",
        rules::arn,
    );
    interview.flag(
        "PermissionsBoundaryArn",
        boundary,
        &args.permissions_boundary,
    )?;
    let next = interview.plan.effective();
    let in_vpc = next.is_set("VpcSubnetIds");
    ensure!(
        in_vpc == next.is_set("VpcSecurityGroupIds"),
        "--vpc-subnets and --vpc-security-groups go together"
    );
    let notes = [
        (
            !next.is_set("AlarmEmail"),
            "No address hears the alarms. Pass --alarm-email, or subscribe to AlarmTopic.",
        ),
        (
            in_vpc,
            "The subnets need a NAT gateway, which costs about $33 a month and is not in the estimate.",
        ),
        (
            args.skip_checks,
            "The addresses and credentials were not tried.",
        ),
    ];
    interview.plan.notes.extend(
        notes
            .into_iter()
            .filter(|(holds, _)| *holds)
            .map(|(_, note)| note.into()),
    );
    Ok(())
}

async fn try_remotes(
    trial: Trial,
    pipeline: &str,
    interview: &Interview<'_>,
) -> Result<Vec<Check>> {
    eprintln!("Trying the addresses and credentials from this machine.");
    let checks = trial.run(pipeline, interview).await?;
    for Check { what, problem } in &checks {
        let line = problem
            .as_ref()
            .map_or(format!("ok     {what}"), |problem| {
                format!("WRONG  {what}: {problem}")
            });
        eprintln!("{}", inert(&line));
    }
    Ok(checks)
}

#[derive(PartialEq, Eq)]
enum AfterChecks {
    GoOn,
    AskAgain,
}

fn after_checks(checks: &[Check], asker: &Asker) -> Result<AfterChecks> {
    const EXCUSE: &str = "only a VPC or an allow-listed address can reach it";
    if checks.iter().all(|check| check.problem.is_none()) {
        return Ok(AfterChecks::GoOn);
    }
    if asker.terminal && asker.confirm("Correct your answers?", true)? {
        return Ok(AfterChecks::AskAgain);
    }
    ensure!(
        asker.confirm(&format!("Go on all the same, because {EXCUSE}?"), false)?,
        "a check failed, and nothing was stored. Correct the answer, or pass --skip-checks if {EXCUSE}"
    );
    Ok(AfterChecks::GoOn)
}

/// The values that are not asked for. Gives the Lambda quota, if it may be read.
async fn choose_the_rest(interview: &mut Interview<'_>) -> Option<Quota> {
    let Interview { stack, plan, .. } = interview;
    plan.economise();
    let quota = Quota::read(stack).await;
    match &quota {
        Ok(quota) => plan.reserve(*quota),
        Err(error) => plan.notes.push(format!(
            "ServiceConcurrency was left alone: the quota is unknown ({error})."
        )),
    }
    if let Some(endpoint) = stack.aws.config().endpoint_url()
        && is_ministack(&stack.aws, endpoint).await
    {
        let base = format!("{}/_aws/lambda-url/", endpoint.trim_end_matches('/'));
        plan.set(
            "PartialBatchResponses",
            "false",
            "For MiniStack. Run init again before you deploy to AWS.",
        );
        plan.set("FunctionUrlBase", &base, "");
    } else if stack.aws.config().endpoint_url().is_none() && plan.file.is_set("FunctionUrlBase") {
        plan.set("PartialBatchResponses", "true", "");
        plan.set("FunctionUrlBase", "", "");
        plan.notes
            .push("The file was for an emulator. FunctionUrlBase and PartialBatchResponses are now AWS's.".into());
    }
    let losses = plan.losses().into_iter();
    plan.notes.extend(
        losses.map(|loss| {
            format!("Careful: with the values that the file had, deploying will {loss}.")
        }),
    );
    quota.ok()
}

async fn is_ministack(backends: &dyn Backends, endpoint: &str) -> bool {
    let Ok(base) = parse_base_url(endpoint) else {
        return false;
    };
    let health = Request::get(join(&base, &["_ministack", "health"]));
    let reply = tokio::time::timeout(
        Duration::from_secs(30),
        backends.transport().exchange(&health),
    )
    .await;
    matches!(reply, Ok(Ok(reply)) if reply.status.is_success())
}
