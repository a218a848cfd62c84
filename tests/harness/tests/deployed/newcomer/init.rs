//! What `init` and `make deploy` refuse, and what they keep.

use std::fs;

use anyhow::Result;
use serde_json::{Value, json};
use shelfstream_harness::remotes::Remotes;
use shelfstream_harness::stack::one_at_a_time;
use shelfstream_standins::sierra::{KEY, SECRET};

use super::{Checkout, SIERRA_KEYS};

/// What the pinned SAM makes of the file.
async fn as_sam_reads(checkout: &Checkout) -> Result<Value> {
    let code = "import json
from samcli.cli.types import CfnParameterOverridesType
from samcli.lib.config.samconfig import SamConfig
options = SamConfig('.', 'samconfig.toml').get_all(['deploy'], 'parameters')
print(json.dumps(CfnParameterOverridesType().convert(options['parameter_overrides'], None, None)))";
    Ok(serde_json::from_str(
        &checkout
            .run(r#".tools/sam/bin/python -c "$CODE""#, &[("CODE", code)])
            .await?
            .output,
    )?)
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_stored_until_every_answer_is_given_and_works() -> Result<()> {
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    let checkout = Checkout::new("init-refusals").await?;
    let sierra = format!(
        "built-shelfstream init sierra --sierra-url {}",
        remotes.sierra_url()
    );
    let wrong = [("SIERRA_API_KEY", KEY), ("SIERRA_API_SECRET", "hunter2")];
    let folio = remotes.folio_url();
    let sudoc = remotes.sudoc_url();
    let gokb = remotes.gokb_url();
    let push = format!(
        "built-shelfstream init pushkb --gokb-url {gokb} --folio-url {folio} --tenant north --folio-user pusher"
    );
    let circulation = remotes.circulation_url();
    let renew = format!(
        "built-shelfstream init renewals --folio-url {circulation} --tenants east --folio-user renewer"
    );
    let passwords = [
        ("FOLIO_PASSWORD", "hunter2"),
        ("FOLIO_PASSWORD_EAST", "hunter2"),
    ];
    for (script, variables, words) in [
        (
            "built-shelfstream init sierra",
            &SIERRA_KEYS[..],
            "--sierra-url is needed",
        ),
        (
            "built-shelfstream init sierra --sierra-url https://me:hunter2@127.0.0.1/",
            &[],
            "must not hold credentials",
        ),
        (&sierra, &SIERRA_KEYS[..1], "SIERRA_API_SECRET is needed"),
        (&sierra, &wrong, "WRONG  Sierra gives a token"),
        (
            &sierra.replace("/v6", ""),
            &SIERRA_KEYS,
            "ends in the API's version",
        ),
        (&push, &passwords, "WRONG  FOLIO tenant NORTH"),
        (&renew, &passwords, "WRONG  east: FOLIO answers"),
        (
            &format!("built-shelfstream init kbart --sudoc-url {sudoc} --records-url {sudoc}"),
            &[],
            "WRONG  Sudoc's",
        ),
        (
            &format!("{sierra} --vpc-subnets subnet-0a"),
            &SIERRA_KEYS,
            "--vpc-security-groups go together",
        ),
        (
            &format!("{sierra} --stack my_stack"),
            &SIERRA_KEYS,
            "--stack: it must be",
        ),
        (
            &format!("unset AWS_REGION AWS_DEFAULT_REGION; {sierra}"),
            &SIERRA_KEYS,
            "--region is needed",
        ),
        (
            &format!("unset AWS_ACCESS_KEY_ID; {sierra}"),
            &SIERRA_KEYS,
            "there are no AWS credentials",
        ),
        (
            &format!("cd events; {sierra}"),
            &SIERRA_KEYS,
            "run this in the checkout",
        ),
        (
            "built-shelfstream outputs",
            &[],
            "there is no stack shelfstream in us-east-1",
        ),
        ("make deploy", &[], "there is no samconfig.toml"),
    ] {
        let errors = checkout.refusal(script, variables).await?;
        assert!(
            errors.contains(words) && !errors.contains("hunter2"),
            "{script}: {errors}"
        );
    }
    assert_eq!(
        (checkout.secrets().await?, checkout.config()),
        (json!({}), String::new())
    );
    assert!(!checkout.folder.join("pushkb.yaml").exists());

    // As for a Sierra that only an allow-listed address reaches.
    let asked = remotes.sierra.wire().requests().len();
    checkout
        .run(&format!("{sierra} --skip-checks"), &wrong)
        .await?;
    assert_eq!(remotes.sierra.wire().requests().len(), asked);
    let correct = format!("{sierra} --secrets-stdin");
    let piped = format!("SIERRA_API_KEY= {KEY}\nSIERRA_API_SECRET={SECRET} \n");
    let unasked = checkout.attempt(&correct, &[], &piped).await?;
    assert!(
        !unasked.succeeded
            && unasked
                .errors
                .contains("Replace the secret shelfstream/sierra"),
        "{}",
        unasked.errors
    );
    assert!(
        checkout
            .attempt(&format!("{correct} --yes"), &[], &piped)
            .await?
            .succeeded
    );
    let stored = json!({"shelfstream/sierra": json!({"key": KEY, "secret": SECRET}).to_string()});
    assert_eq!(checkout.secrets().await?, stored);

    let written = checkout.config();
    assert_eq!(
        checkout.init("sierra", &[]).await?["secrets"],
        json!({"shelfstream/sierra": "kept"})
    );
    assert!(
        checkout
            .refusal(&format!("{sierra} --stack other"), &[])
            .await?
            .contains("its own --config-file")
    );
    assert_eq!(checkout.config(), written);

    for (script, words) in [
        (
            "unset AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY; make deploy",
            "Check your credentials",
        ),
        (
            "grep -v SierraUrl samconfig.toml > none.toml; make deploy CONFIG=none.toml",
            "turns no pipeline on",
        ),
        (
            "echo 'version = ' > bad.toml; make deploy CONFIG=bad.toml",
            "bad.toml cannot be read",
        ),
        (
            "sed s/DetailedMetrics=false/Architecture=arm64/ samconfig.toml > a.toml; make deploy CONFIG=a.toml ARCH=x86_64",
            "Pass ARCH=arm64",
        ),
    ] {
        let errors = checkout.refusal(script, &[]).await?;
        assert!(
            errors.contains(words) && !errors.contains("Traceback"),
            "{script}: {errors}"
        );
    }
    for (edit, words) in [
        (
            "StreamShard=4",
            "StreamShard is no parameter (is it StreamShards?)",
        ),
        (
            "StreamShards=0",
            "StreamShards must be a whole number from 1",
        ),
        (
            "CreateKbartBypassStream=False",
            "must be one of true, false",
        ),
        (
            "PushSchedule=rate(5 minutes)",
            "PushSchedule is 'rate(5', and must be like",
        ),
    ] {
        fs::write(
            checkout.folder.join("edited.toml"),
            written.replace("DetailedMetrics=false", edit),
        )?;
        let errors = checkout
            .refusal("make deploy CONFIG=edited.toml", &[])
            .await?;
        assert!(errors.contains(words), "{edit}: {errors}");
    }
    assert!(!checkout.has_built());

    checkout
        .ask_aws(
            "secretsmanager",
            "client.create_secret(Name='shelfstream/renewals/east', SecretBinary=b'x')['Name']",
        )
        .await?;
    assert!(
        checkout
            .refusal(&format!("{renew} --skip-checks"), &passwords)
            .await?
            .contains("is binary")
    );
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_guided_deployments_file_keeps_its_values_and_sam_reads_the_new_ones_whole() -> Result<()>
{
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    let checkout = Checkout::new("init-guided").await?;
    let guided = r#"# Ask Ana before changing this.
version = 0.1

[default.deploy.parameters]
stack_name = "library"
s3_bucket = "our-code" # set by IT
region = "us-east-1"
capabilities = "CAPABILITY_IAM"
parameter_overrides = "Architecture=\"x86_64\" OidcAudience=\"a \\\"b\\\" c\" StreamRetentionDays=\"7\" AlarmEmail=\"\" SierraUpdateSchedule=\"rate(1 minute)\" RenewalsFolioUrl=\"\" RenewalsSecretPrefix=\"shelfstream/renewals/\" PermissionsBoundaryArn=\"arn:aws:iam::1:policy/a\""
image_repositories = []

[staging.deploy.parameters]
parameter_overrides = "AlarmEmail=x@example.org"
"#;
    fs::write(checkout.folder.join("samconfig.toml"), guided)?;
    let mut expected = as_sam_reads(&checkout).await?;
    let url = format!("{}/a,b=c", remotes.circulation_url());
    let arguments = format!(
        r#"renewals --folio-url '{url}' --tenants 'east, west' --folio-user renewer --alarm-email "o'brien@example.org" \
           --vpc-subnets subnet-0a,subnet-1b --vpc-security-groups sg-0a --permissions-boundary '' --skip-checks"#
    );
    let report = checkout
        .init(
            &arguments,
            &[
                ("FOLIO_PASSWORD_EAST", "e \"'"),
                ("FOLIO_PASSWORD_WEST", "w"),
            ],
        )
        .await?;
    for (name, value) in [
        ("RenewalsFolioUrl", &*url),
        ("RenewalsTenants", "east, west"),
        ("AlarmEmail", "o'brien@example.org"),
        ("VpcSubnetIds", "subnet-0a,subnet-1b"),
        ("VpcSecurityGroupIds", "sg-0a"),
        ("PermissionsBoundaryArn", ""),
        ("DetailedMetrics", "false"),
        ("PartialBatchResponses", "false"),
        (
            "FunctionUrlBase",
            &format!("{}/_aws/lambda-url/", checkout.emulator.endpoint),
        ),
    ] {
        expected[name] = json!(value);
    }
    if checkout.has_room().await? {
        expected["ServiceConcurrency"] = json!("20");
    }
    assert_eq!(
        (as_sam_reads(&checkout).await?, &report["parameters"]),
        (expected.clone(), &expected)
    );
    let written = checkout.config();
    let mut others = guided.lines().filter(|line| !line.contains("Architecture"));
    assert!(
        others.all(|line| written.lines().any(|kept| kept == line))
            && !written.contains("resolve_s3"),
        "{written}"
    );
    let east = json!({"username": "renewer", "password": "e \"'"}).to_string();
    assert_eq!(checkout.secrets().await?["shelfstream/renewals/east"], east);
    assert_eq!(
        report["next"][1]["command"],
        "built-shelfstream --stack library doctor renewals"
    );
    Ok(())
}
