//! The README's way to AWS, as it is written.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use shelfstream_harness::judge::same_sierra_record;
use shelfstream_harness::remotes::Remotes;
use shelfstream_harness::root;
use shelfstream_harness::stack::{one_at_a_time, until};
use shelfstream_standins::sierra::{Kind, SECRET};

use super::{Checkout, SIERRA_KEYS};

const PLACEHOLDER: &str = "https://HOST/iii/sierra-api/v6/";
const BIB: u64 = 1_000_001;
const ON_PATH: &str = r#"export PATH="$PWD/dist:$PATH";"#;

#[tokio::test(flavor = "multi_thread")]
async fn the_readmes_commands_deliver_a_record() -> Result<()> {
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    let checkout = Checkout::new("readme").await?;
    remotes.sierra.create(Kind::Bib, BIB);
    let readme = std::fs::read_to_string(root().join("README.md"))?;
    let section = readme
        .split_once("\n## Deploy to AWS\n")
        .context("the README has that section")?
        .1;
    let block = section
        .split("```")
        .nth(1)
        .and_then(|block| block.strip_prefix("sh\n"))
        .context("it has commands")?;
    assert!(block.contains(PLACEHOLDER));

    // The secrets come from the environment here, where a person would be asked for them.
    let ran = checkout
        .run(
            &block.replace(PLACEHOLDER, &remotes.sierra_url()),
            &SIERRA_KEYS,
        )
        .await?;
    assert!(
        ![&ran.output, &ran.errors, &checkout.config()]
            .iter()
            .any(|text| text.contains(SECRET))
    );
    let price = ran
        .output
        .split_once("costs about ")
        .and_then(|(_, rest)| rest.split(' ').next())
        .context("a price")?;
    assert!(
        section.contains(price),
        "the README should give the {price} that init printed"
    );

    let last = format!("{ON_PATH} {}", block.lines().last().unwrap_or_default());
    let arrived = |line: &str| {
        line.starts_with("Bib/Item") && line.contains("last edited") && line.contains("; agrees")
    };
    until("the record arrives", async || {
        Ok(checkout.run(&last, &[]).await?.output.lines().any(arrived))
    })
    .await?;
    let output = async |name: &str| {
        checkout
            .run(&format!("dist/shelfstream outputs {name}"), &[])
            .await
            .map(|ran| ran.output)
    };
    let url = output("CatalogUrl").await?;
    let secret = output("ApiTokenSecret").await?;
    let token = format!(
        "client.get_secret_value(SecretId='{}')['SecretString']",
        secret.trim_end()
    );
    let token = checkout.ask_aws("secretsmanager", &token).await?;
    let request =
        reqwest::Client::new().get(format!("{}api/v0.1/bibs/sierra-nypl/{BIB}", url.trim_end()));
    let reply = request
        .bearer_auth(token.as_str().unwrap_or_default())
        .send()
        .await?
        .bytes()
        .await?;
    let reply: Value = serde_json::from_slice(&reply)?;
    assert!(
        same_sierra_record(
            &remotes.sierra.record(Kind::Bib, BIB).unwrap(),
            &reply["data"]
        ),
        "{reply}"
    );

    let all: Value = serde_json::from_str(&output("--json").await?)?;
    assert_eq!(all["CatalogUrl"], url.trim_end());
    assert!(
        output("")
            .await?
            .lines()
            .any(|line| line.starts_with("CatalogUrl ") && line.ends_with(url.trim_end()))
    );
    assert!(
        checkout
            .refusal("dist/shelfstream outputs PushKbUrl", &[])
            .await?
            .contains("it has AlarmTopic, ApiTokenSecret")
    );
    let hours = "[client.describe_stream_summary(StreamName=name)['StreamDescriptionSummary']['RetentionPeriodHours'] \
                 for name in client.list_streams()['StreamNames']]";
    assert_eq!(
        checkout.ask_aws("kinesis", hours).await?,
        json!([24, 24, 24, 24])
    );

    let copied = "cp -R dist copy; cd copy; ./shelfstream init sierra; sam deploy";
    for again in [
        "make deploy",
        "sam deploy",
        "cp samconfig.toml other.toml; make deploy CONFIG=other.toml",
        copied,
    ] {
        let ran = checkout.run(again, &[]).await?;
        assert!(
            (ran.output + &ran.errors).contains("No changes to deploy"),
            "{again}"
        );
    }

    // A stage that was taken over and then turned off must be told where to go on.
    let deploy_with = |run: &str| {
        let parameters = format!("RunPoster={run} PosterStartTime=1767225600");
        format!(
            "sed 's/DetailedMetrics=false/{parameters}/' samconfig.toml > other.toml; make deploy CONFIG=other.toml"
        )
    };
    checkout.run(&deploy_with("false"), &[]).await?;
    assert!(
        checkout
            .refusal(&deploy_with("true"), &[])
            .await?
            .contains("PosterStartTime has not changed")
    );

    // Without a reservation, doctor advises one and still passes. MiniStack's CloudFormation makes none by itself.
    let room = checkout.has_room().await?;
    assert_eq!(checkout.config().contains("ServiceConcurrency=20"), room);
    checkout
        .ask_aws(
            "lambda",
            "bool(client.delete_function_concurrency(FunctionName='shelfstream-console'))",
        )
        .await?;
    let advice = checkout.run("dist/shelfstream doctor", &[]).await?.errors;
    assert!(
        advice.contains(if room {
            "has room: set ServiceConcurrency=20"
        } else {
            "at least 140"
        }),
        "{advice}"
    );
    let reserve = "client.put_function_concurrency(FunctionName='shelfstream-console', ReservedConcurrentExecutions=20)";
    checkout.ask_aws("lambda", reserve).await?;
    assert_eq!(
        checkout.run("dist/shelfstream doctor", &[]).await?.errors,
        ""
    );

    assert!(section.contains("`.tools/sam/bin/sam delete`"));
    checkout
        .run(".tools/sam/bin/sam delete --no-prompts", &[])
        .await?;
    assert_eq!(checkout.ask_aws("kinesis", hours).await?, json!([]));
    Ok(())
}
