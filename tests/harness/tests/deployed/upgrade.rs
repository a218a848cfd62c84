//! A stack that was made from the released template, and then given this one with no parameters at all.

use std::collections::BTreeSet;
use std::fs;

use anyhow::Result;
use serde_json::{Value, json};
use shelfstream_delivery::Backends;
use shelfstream_delivery::publish::Entry;
use shelfstream_delivery::table::{Key, Row, Write};
use shelfstream_harness::emulator::Emulator;
use shelfstream_harness::remotes::Remotes;
use shelfstream_harness::stack::{Stack, one_at_a_time, package, until};
use shelfstream_harness::template::released_text;
use shelfstream_standins::sierra::Kind;

/// The names of the account's streams, tables and buckets.
async fn stores(stack: &Stack) -> Result<[BTreeSet<String>; 3]> {
    let config = stack.aws.config();
    let streams = aws_sdk_kinesis::Client::new(config)
        .list_streams()
        .limit(100)
        .send()
        .await?
        .stream_names;
    let tables = aws_sdk_dynamodb::Client::new(config)
        .list_tables()
        .send()
        .await?
        .table_names
        .unwrap_or_default();
    let buckets = stack
        .aws
        .s3()
        .list_buckets()
        .send()
        .await?
        .buckets
        .into_iter()
        .flatten();
    let buckets = buckets
        .filter_map(|bucket| bucket.name)
        .filter(|name| !name.ends_with("-code"));
    Ok([
        streams.into_iter().collect(),
        tables.into_iter().collect(),
        buckets.collect(),
    ])
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upgrade_keeps_every_stream_table_and_bucket_with_what_is_in_them() -> Result<()> {
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    let emulator = Emulator::start("upgrade", 0).await?;
    // Only the template is the released one. Its functions run this build, and so show that they work under it.
    let folder = emulator.folder.clone();
    let zip = package()?.join("shelfstream.zip");
    let repointed = |line: &str| match line.split_once("CodeUri: ") {
        Some((indent, _)) => format!("{indent}CodeUri: {}\n", json!(zip)),
        None => format!("{line}\n"),
    };
    fs::write(
        folder.join("template.yaml"),
        released_text()?.lines().map(repointed).collect::<String>(),
    )?;
    let url = remotes.sierra_url();
    let urls = [
        "SierraUrl",
        "GokbUrl",
        "SudocUrl",
        "SudocRecordsUrl",
        "FedoraUrl",
        "SearchUrl",
        "RenewalsFolioUrl",
    ];
    let parameters = [
        &urls.map(|name| (name, url.as_str()))[..],
        &[("RenewalsTenants", "north")],
    ]
    .concat();
    let mut stack = Stack::deploy_from(Some(folder), emulator, "released", &parameters).await?;

    let before = stores(&stack).await?;
    let [streams, tables, buckets] = &before;
    let outputs = stack.outputs.clone();
    let token = stack.token().await?;
    assert_eq!([streams.len(), tables.len(), buckets.len()], [14, 6, 4]);
    let row = Row::new(Key::new("kept", "-"));
    for stream in streams {
        stack
            .aws
            .stream(stream)
            .put_records(&[Entry::new("kept", "kept")?])
            .await?;
    }
    for table in tables {
        stack
            .aws
            .table(table)
            .write_many(vec![Write::Put(row.clone())])
            .await?;
    }
    for bucket in buckets {
        stack.aws.bucket(bucket).put("kept", "kept".into()).await?;
    }

    stack.upgrade().await?;
    assert_eq!(
        (&stores(&stack).await?, &stack.outputs, stack.token().await?),
        (&before, &outputs, token)
    );
    for stream in streams {
        let records = stack
            .reader(stream.trim_end_matches("-released"))
            .await?
            .read()
            .await?;
        assert!(
            records.iter().any(|(key, _)| key == "kept"),
            "{stream} was replaced"
        );
    }
    for table in tables {
        assert_eq!(
            stack.aws.table(table).get(&row.key).await?.as_ref(),
            Some(&row),
            "{table} was replaced"
        );
    }
    for bucket in buckets {
        assert_eq!(stack.aws.bucket(bucket).get("kept").await?, "kept");
    }

    assert_eq!(stack.tick("redrive").await?, json!({"spilled": {}}));
    remotes.sierra.create(Kind::Bib, 1);
    stack.ask(&["backfill", "sierra", "--everything"]).await?;
    stack.ask(&["trigger", "sierra"]).await?;
    let bib = "/api/v0.1/bibs/sierra-nypl/1";
    until("a bib arrives", async || {
        Ok(stack.call("GET", "CatalogUrl", bib, &Value::Null).await?.0 == 200)
    })
    .await?;
    stack.remove().await
}
