//! Real Sierra and GOKb records through a deployed stack.

use anyhow::Result;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use shelfstream_console::pipelines::PipelineId;
use shelfstream_harness::corpus;
use shelfstream_harness::demo;
use shelfstream_harness::demo::sierra::Consumer;
use shelfstream_harness::emulator::Emulator;
use shelfstream_harness::judge::same_sierra_record;
use shelfstream_harness::remotes::{Remotes, TENANTS};
use shelfstream_harness::stack::{Stack, one_at_a_time, until};
use shelfstream_standins::{gokb, sierra};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn corpus_real_records_go_through_the_deployed_stack() -> Result<()> {
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    let name = format!("corpus{}", std::process::id());
    let pipelines = [PipelineId::Sierra, PipelineId::Pushkb];
    let stack = demo::deploy(
        Emulator::start("corpus", 0).await?,
        &name,
        &remotes,
        &pipelines,
        &[],
    )
    .await?;
    sierra_records(&stack, &remotes).await?;
    gokb_records(&stack, &remotes).await?;
    stack.remove().await
}

async fn sierra_records(stack: &Stack, Remotes { sierra, .. }: &Remotes) -> Result<()> {
    use sierra::Kind::{Bib, Item};
    for (kind, file) in [
        (Bib, "bibs-keyset-walk"),
        (Item, "items-keyset-walk"),
        (Item, "items-page-with-fields"),
    ] {
        for exchange in corpus::list(&format!("sierra/sierra-api/{file}.json")) {
            exchange["body"]["entries"]
                .as_array()
                .into_iter()
                .flatten()
                .for_each(|record| sierra.put(kind, record.clone()));
        }
    }
    for (kind, file) in [
        (Bib, "nypl-bib-10001936"),
        (Item, "nypl-item-14628261"),
        (Item, "nypl-item-38999500-v6"),
    ] {
        sierra.put(
            kind,
            corpus::json(&format!("sierra/sierra-api/{file}.json")),
        );
    }
    assert!(
        stack
            .invoke("sierra-poller", &json!({"backfill": "everything"}))
            .await?
            .is_ok()
    );
    let mut consumer = Consumer::new(stack).await?;
    until("every Sierra record is broadcast", async || {
        Ok(consumer.verdict(stack, sierra).await?.is_clean())
    })
    .await?;
    assert_eq!(
        consumer.verdict(stack, sierra).await?.to_string(),
        "189 changed, 189 delivered, 0 parked, 0 lost"
    );

    for (stream, kind) in [("BibPostRequest", "bib"), ("ItemPostRequest", "item")] {
        let golden = corpus::json(&format!("sierra/golden/{kind}-post-request.json"));
        let id = golden["sierraRecord"]["id"].as_str().unwrap_or_default();
        let written = stack
            .reader(stream)
            .await?
            .read()
            .await?
            .into_iter()
            .find(|(key, _)| key == id);
        assert_eq!(
            written
                .map(|(_, avro)| BASE64_STANDARD.encode(avro))
                .as_deref(),
            golden["avroBase64"].as_str()
        );
        let (_, reply) = stack
            .call(
                "GET",
                "CatalogUrl",
                &format!("/api/v0.1/{kind}s/sierra-nypl/{id}"),
                &Value::Null,
            )
            .await?;
        assert!(same_sierra_record(&golden["sierraRecord"], &reply["data"]));
    }
    Ok(())
}

async fn gokb_records(stack: &Stack, remotes: &Remotes) -> Result<()> {
    let titles = corpus::list("pushkb/gokb_tipps.json");
    let without_url = corpus::json("pushkb/gokb_tipp_sparse.json");
    corpus::list("pushkb/gokb_packages.input.json")
        .into_iter()
        .for_each(|package| remotes.gokb.put(gokb::Kind::Package, package));
    titles
        .iter()
        .chain([&without_url])
        .for_each(|title| remotes.gokb.put(gokb::Kind::Tipp, title.clone()));
    demo::pushkb::configure(stack, remotes).await?;
    until("every GOKb record is settled", async || {
        stack.tick("pushkb-ingest").await?;
        stack.tick("pushkb-push").await?;
        Ok(demo::pushkb::verdict(stack, remotes).await?.is_clean())
    })
    .await?;
    assert_eq!(
        demo::pushkb::verdict(stack, remotes).await?.to_string(),
        "16 changed, 14 delivered, 2 parked, 0 lost"
    );
    for (parked, _) in stack.parked("pushkb-push").await? {
        assert_eq!(
            (json!(parked.id), parked.reason.as_str()),
            (
                without_url["uuid"].clone(),
                "FOLIO dropped the record: it has no url"
            )
        );
    }
    for (tenant, _) in TENANTS {
        let packages = remotes.folio.packages(tenant);
        for expected in corpus::list("pushkb/gokb_packages.expected_pkg.json") {
            let stored = &packages[expected["header"]["packageSlug"]
                .as_str()
                .unwrap_or_default()];
            assert_eq!(
                stored.header["packageProvider"],
                expected["header"]["packageProvider"]
            );
            assert_eq!(json!(stored.identifiers), expected["identifiers"]);
        }
    }
    Ok(())
}
