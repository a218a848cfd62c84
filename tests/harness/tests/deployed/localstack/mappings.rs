//! What MiniStack's stream mappings do not do: act on a partial reply, and give up on a batch.

use anyhow::{Result, ensure};
use serde_json::Value;
use shelfstream_delivery::Backends;
use shelfstream_delivery::publish::Entry;
use shelfstream_harness::stack::{Stack, until};
use shelfstream_records::encode_id;
use shelfstream_standins::Fault;
use shelfstream_standins::sierra::{Kind, Sierra};

use crate::operating::parked::{arrives, parked};

/// Creates the records, and puts their ids on the retriever's stream in one call, as the poller would.
async fn announce(
    stack: &Stack,
    sierra: &Sierra,
    kind: Kind,
    ids: impl IntoIterator<Item = u64>,
) -> Result<()> {
    let mut entries = Vec::new();
    for id in ids {
        sierra.create(kind, id);
        entries.push(Entry::new(id.to_string(), encode_id(&id.to_string())?)?);
    }
    let settings = stack
        .settings(&format!(
            "sierra-{}-retriever",
            kind.resource().trim_end_matches('s')
        ))
        .await?;
    let refusals = stack
        .aws
        .stream(settings.text("ID_STREAM_NAME")?)
        .put_records(&entries)
        .await?;
    ensure!(refusals.iter().all(Option::is_none), "{refusals:?}");
    Ok(())
}

pub async fn a_partial_reply_repeats_only_the_rest(stack: &Stack, sierra: &Sierra) -> Result<()> {
    sierra.wire().clear_log();
    let mut refusal = Some(Fault::status(403));
    sierra.wire().intercept(move |request| {
        request
            .param("id")?
            .starts_with("1251,")
            .then(|| refusal.take())?
    });
    announce(stack, sierra, Kind::Item, 1_001..=1_300).await?;
    until("the last item is in the service", async || {
        Ok(stack
            .call(
                "GET",
                "CatalogUrl",
                "/api/v0.1/items/sierra-nypl/1300",
                &Value::Null,
            )
            .await?
            .0
            == 200)
    })
    .await?;

    let requests = sierra.wire().requests();
    let calls = |id: &str| -> Vec<Option<u16>> {
        let asking = requests
            .iter()
            .filter(|request| request.param("id").is_some_and(|ids| ids.contains(id)));
        asking.map(|request| request.status).collect()
    };
    assert_eq!(
        [calls("1001"), calls("1250")],
        [[Some(200)]; 2],
        "what was done should not be done again"
    );
    assert_eq!([calls("1251"), calls("1300")], [[Some(403), Some(200)]; 2]);
    Ok(())
}

/// It must come before any other bib, since LocalStack reads a changed mapping's stream from the start.
pub async fn a_spilled_batch_goes_back(stack: &Stack, sierra: &Sierra) -> Result<()> {
    // As deployed, the mapping would keep trying for days.
    let lambda = aws_sdk_lambda::Client::new(stack.aws.config());
    let function = format!("{}-sierra-bib-retriever", stack.name);
    let found = lambda
        .list_event_source_mappings()
        .function_name(function)
        .send()
        .await?;
    let uuid = found.event_source_mappings()[0].uuid().unwrap_or_default();
    lambda
        .update_event_source_mapping()
        .uuid(uuid)
        .maximum_retry_attempts(1)
        .send()
        .await?;
    until("the mapping runs again", async || {
        Ok(lambda
            .get_event_source_mapping()
            .uuid(uuid)
            .send()
            .await?
            .state()
            == Some("Enabled"))
    })
    .await?;

    sierra
        .wire()
        .intercept(|request| request.param("id").map(|_| Fault::status(403)));
    announce(stack, sierra, Kind::Bib, [301]).await?;
    until("the mapping has given up", async || {
        Ok(!parked(stack, "sierra").await?.is_empty())
    })
    .await?;
    let listed = parked(stack, "sierra").await?;
    ensure!(
        listed.len() == 1 && listed[0]["stage"] == "mapping/sierra-bib-retriever",
        "{listed:?}"
    );
    stack.tick("redrive").await?;
    ensure!(
        parked(stack, "sierra").await? == listed,
        "the batch should stay while its consumer fails"
    );

    sierra.wire().heal();
    announce(stack, sierra, Kind::Bib, [302]).await?;
    arrives(stack, 302).await?;
    until("the batch has gone back", async || {
        stack.tick("redrive").await?;
        Ok(parked(stack, "sierra").await?.is_empty())
    })
    .await?;
    arrives(stack, 301).await
}
