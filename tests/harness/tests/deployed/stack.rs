//! The parts of a deployment that the demo does not reach.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use shelfstream_console::pipelines::PipelineId;
use shelfstream_delivery::Backends;
use shelfstream_harness::demo;
use shelfstream_harness::emulator::Emulator;
use shelfstream_harness::remotes::{Remotes, address};
use shelfstream_harness::stack::{Stack, one_at_a_time, until};
use shelfstream_harness::{conformance, events};
use shelfstream_records::encode_id;
use shelfstream_standins::platform::{self, Platform};
use shelfstream_standins::sierra::Kind;
use shelfstream_standins::{Clock, Fault, serve};

/// Sierra alone, posting to an existing service, with partial replies on as they are in AWS.
#[tokio::test(flavor = "multi_thread")]
async fn a_stack_can_post_to_an_existing_service_and_reply_partially() -> Result<()> {
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    let service = Platform::new(Clock::system());
    let server = serve(service.router()).await;
    let url = address(&server) + "/api/v0.1";
    let token_url = address(&server) + "/oauth/token";
    let parameters = [
        ("ExistingServiceUrl", url.as_str()),
        ("ExistingServiceTokenUrl", &token_url),
        ("PartialBatchResponses", "true"),
        ("SierraCallsInFlight", "1"),
        ("RunPoller", "false"),
    ];
    let name = format!("existing{}", std::process::id());
    let stack = demo::deploy(
        Emulator::start("existing", 0).await?,
        &name,
        &remotes,
        &[PipelineId::Sierra],
        &parameters,
    )
    .await?;
    stack
        .aws
        .vault()
        .write(
            "shelfstream/bib-service",
            &json!({"key": platform::KEY, "secret": platform::SECRET}).to_string(),
        )
        .await?;
    for absent in ["catalog", "pushkb-push"] {
        assert!(
            stack.settings(absent).await.is_err(),
            "{absent} should not exist"
        );
    }

    (1..=300).for_each(|id| remotes.sierra.create(Kind::Bib, id));
    remotes.sierra.wire().intercept(|request| {
        request
            .param("id")?
            .starts_with("251,")
            .then(|| Fault::status(503))
    });
    let batch = events::kinesis(
        1_000,
        (1..=300).map(|id| encode_id(&id.to_string()).unwrap()),
    );
    let reply = stack.invoke("sierra-bib-retriever", &batch).await?;
    assert_eq!(
        reply,
        Ok(json!({"batchItemFailures": [{"itemIdentifier": "1250"}]}))
    );
    until("the first 250 are posted", async || {
        Ok(service.records(platform::Kind::Bib).len() == 250)
    })
    .await?;
    stack.remove().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deployed_stack_conforms_keeps_large_records_and_replays() -> Result<()> {
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    let name = format!("both{}", std::process::id());
    let pipelines = [PipelineId::Sierra, PipelineId::Pushkb];
    let stack = demo::deploy(
        Emulator::start("both", 0).await?,
        &name,
        &remotes,
        &pipelines,
        &[],
    )
    .await?;

    stores_conform(&stack).await?;
    roles_are_enforced(&stack).await?;
    large_bodies_go_to_s3(&stack, &remotes).await?;

    assert!(
        demo::pushkb::configure(&stack, &remotes)
            .await?
            .lines()
            .all(|line| line.starts_with("created"))
    );
    assert!(
        demo::pushkb::configure(&stack, &remotes)
            .await?
            .lines()
            .all(|line| line.starts_with("unchanged"))
    );
    the_pushkb_api_may_keep_passwords(&stack).await?;
    let event = stack.emulator.folder.join("event.json");
    remotes.sierra.create(Kind::Item, 7);
    std::fs::write(&event, events::kinesis(1, [encode_id("7")?]).to_string())?;
    let replayed = stack
        .cli()
        .args(["replay", "sierra-item-retriever"])
        .arg(&event)
        .output()
        .await?;
    assert_eq!(
        serde_json::from_slice::<Value>(&replayed.stdout)?,
        json!({"batchItemFailures": []})
    );
    let stored = async || {
        Ok(stack
            .call(
                "GET",
                "CatalogUrl",
                "/api/v0.1/items/sierra-nypl/7",
                &Value::Null,
            )
            .await?
            .0
            == 200)
    };
    until("the replayed item is in the service", stored).await?;
    stack.remove().await
}

/// Needs a stack with Sierra and PushKB, and nothing on `BibBulk` yet.
pub async fn stores_conform(stack: &Stack) -> Result<()> {
    let settings = stack.settings("pushkb-push").await?;
    conformance::table(&*stack.aws.table(settings.text("TABLE")?)).await;
    conformance::bucket(&*stack.aws.bucket(settings.text("BUCKET")?)).await;
    let bucket = settings.text("BUCKET")?;
    conformance::files(&*stack.aws.files(bucket), &*stack.aws.bucket(bucket)).await;
    let mut reader = stack.reader("BibBulk").await?;
    let held = async || reader.read().await.expect("the stream can be read");
    conformance::stream(&*stack.aws.stream(&format!("BibBulk-{}", stack.name)), held).await;
    conformance::vault(&*stack.aws.vault()).await;
    Ok(())
}

/// Without this, a missing permission could pass unnoticed everywhere else.
async fn roles_are_enforced(stack: &Stack) -> Result<()> {
    let lambda = aws_sdk_lambda::Client::new(stack.aws.config());
    let name = format!("{}-pushkb-ingest", stack.name);
    let mut variables = lambda
        .get_function_configuration()
        .function_name(&name)
        .send()
        .await?
        .environment
        .and_then(|all| all.variables);
    variables.get_or_insert_default().insert(
        "TABLE".into(),
        stack.settings("catalog").await?.text("TABLE")?.into(),
    );
    let environment = aws_sdk_lambda::types::Environment::builder()
        .set_variables(variables)
        .build();
    lambda
        .update_function_configuration()
        .function_name(&name)
        .environment(environment)
        .send()
        .await?;
    let reply = stack.invoke("pushkb-ingest", &json!({})).await?;
    ensure!(
        reply
            .as_ref()
            .is_err_and(|error| error["errorType"] == "Denied"),
        "ingest could read another table: {reply:?}"
    );
    Ok(())
}

async fn large_bodies_go_to_s3(stack: &Stack, remotes: &Remotes) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let noise: String = std::iter::repeat_with(|| random.alphanumeric())
        .take(700_000)
        .collect();
    for (id, year) in [(1, json!(1999)), (2, json!("unknown"))] {
        remotes.sierra.create(Kind::Bib, id);
        remotes.sierra.edit(Kind::Bib, id, |bib| {
            (bib["title"], bib["publishYear"]) = (json!(noise), year)
        });
    }
    let batch = events::kinesis(1, [encode_id("1")?, encode_id("2")?]);
    ensure!(stack.invoke("sierra-bib-retriever", &batch).await?.is_ok());
    let title = async || {
        Ok(stack
            .call(
                "GET",
                "CatalogUrl",
                "/api/v0.1/bibs/sierra-nypl/1",
                &Value::Null,
            )
            .await?
            .1["data"]["title"]
            == noise)
    };
    until("the large bib is in the service", title).await?;
    let parked = stack.parked("sierra-bib-retriever").await?;
    ensure!(
        parked.len() == 1 && parked[0].0.id == "2" && parked[0].1.len() > noise.len(),
        "the other should be parked whole"
    );
    Ok(())
}

async fn the_pushkb_api_may_keep_passwords(stack: &Stack) -> Result<()> {
    let call = async |method: &str, target: &str, body: Value| {
        let (status, reply) = stack.call(method, "PushKbUrl", target, &body).await?;
        ensure!(status < 300, "{method} {target} got {status}: {reply}");
        Ok(reply)
    };
    let tenants = "/destinations/foliodestination/tenant";
    let tenant = json!({
        "name": "T", "baseUrl": "http://127.0.0.1", "tenant": "t", "authType": "OKAPI", "loginUser": "u", "loginPassword": "1",
    });
    let tenant = format!(
        "{tenants}/{}",
        call("POST", tenants, tenant).await?["id"]
            .as_str()
            .unwrap_or_default()
    );
    call("PUT", &tenant, json!({"loginPassword": "2"})).await?;
    call("DELETE", &tenant, Value::Null).await?;
    Ok(())
}
