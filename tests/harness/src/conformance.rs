//! What the product relies on of its stores. The in-memory twins and the SDK-backed ones must both pass.

use futures::TryStreamExt;
use shelfstream_delivery::FaultKind;
use shelfstream_delivery::files::{Files, PART_BYTES, Writer};
use shelfstream_delivery::payload::Bucket;
use shelfstream_delivery::publish::{Entry, MAX_ENTRY_BYTES, Stream};
use shelfstream_delivery::secret::Vault;
use shelfstream_delivery::table::{
    Attribute, Condition, Index, Key, MARK, Put, Query, Row, Table, Write,
};

const OK: &str = "the store answers";

/// Checks a table that has the index `byPackage`.
pub async fn table(table: &(dyn Table + 'static)) {
    conditional_writes(table).await;
    batches_and_queries(table).await;
}

async fn conditional_writes(table: &(dyn Table + 'static)) {
    let key = Key::new("conformance", "é #:v0");
    let row = |version: &str| {
        let row = Row::new(key.clone())
            .with_text("version", version)
            .with("n", Attribute::Number(i64::MIN));
        row.with("b", Attribute::Binary(vec![0, 255].into()))
    };
    let at_most = |version: &str| {
        Condition::Any(vec![
            Condition::Absent,
            Condition::AtMost("version", version.into()),
        ])
    };
    let put = async |version, condition| table.put_if(row(version), condition).await.expect(OK);
    assert_eq!(
        put("b", Condition::Equals("version", "b".into())).await,
        Put::Declined(None)
    );
    assert_eq!(put("b", at_most("b")).await, Put::Written(None));
    assert_eq!(
        put("x", Condition::Absent).await,
        Put::Declined(Some(row("b")))
    );
    assert_eq!(put("a", at_most("a")).await, Put::Declined(Some(row("b"))));
    assert_eq!(put("b", at_most("b")).await, Put::Written(Some(row("b"))));
    assert_eq!(
        put("c", Condition::Equals("version", "b".into())).await,
        Put::Written(Some(row("b")))
    );
    assert_eq!(table.get(&key).await.expect(OK), Some(row("c")));
    table
        .write_many(vec![Write::Delete(key.clone())])
        .await
        .expect(OK);
    assert_eq!(table.get(&key).await.expect(OK), None);
}

async fn batches_and_queries(table: &(dyn Table + 'static)) {
    const INDEX: Index = Index("byPackage");
    // More rows than one batch holds, and more bytes than one page.
    let key = |n: usize| Key::new("conformance#many", format!("{n:03}"));
    let row = |n| {
        let row = Row::new(key(n))
            .with_text("filler", "x".repeat(10_000))
            .with_text(MARK, "m");
        if n % 2 == 0 {
            row.indexed(INDEX, "conformance#even", format!("{:03}", 200 - n))
        } else {
            row
        }
    };
    table
        .write_many((0..130).map(|n| Write::Put(row(n))).collect())
        .await
        .expect(OK);
    let mut found = table
        .get_many(&(0..150).map(key).collect::<Vec<_>>())
        .await
        .expect(OK);
    found.sort_by(|a, b| a.key.cmp(&b.key));
    assert!(found == (0..130).map(row).collect::<Vec<_>>());
    assert_eq!(table.get_many(&[]).await.expect(OK), []);

    let rows = async |query| table.rows(query).try_collect::<Vec<Row>>().await.expect(OK);
    let keys = async |query| {
        rows(query)
            .await
            .into_iter()
            .map(|row| row.key)
            .collect::<Vec<_>>()
    };
    let all = Query::partition("conformance#many");
    assert_eq!(
        keys(all.clone()).await,
        (0..130).map(key).collect::<Vec<_>>()
    );
    let down = Query {
        descending: true,
        page_size: Some(2),
        ..all.clone()
    };
    assert_eq!(
        keys(down.between("010", "014")).await,
        [14, 13, 12, 11, 10].map(key)
    );
    assert_eq!(
        keys(Query {
            from: Some("128".into()),
            ..all.clone()
        })
        .await,
        [128, 129].map(key)
    );
    assert_eq!(
        keys(Query {
            to: Some("001".into()),
            ..all
        })
        .await,
        [0, 1].map(key)
    );

    let by_index = Query {
        index: Some(INDEX),
        page_size: Some(2),
        ..Query::partition("conformance#even")
    }
    .between("196", "200");
    assert_eq!(keys(by_index.clone()).await, [4, 2, 0].map(key));
    assert!(
        rows(by_index)
            .await
            .iter()
            .all(|row| row.text(MARK) == Some("m") && row.text("filler").is_none())
    );
    table
        .write_many((0..130).map(|n| Write::Delete(key(n))).collect())
        .await
        .expect(OK);
}

/// Checks an empty stream. `read` gives the keys and payloads that it then holds.
pub async fn stream(stream: &dyn Stream, read: impl AsyncFnOnce() -> Vec<(String, Vec<u8>)>) {
    let entry =
        |key: String, data: Vec<u8>| Entry::new(key, data).expect("the entry is within the limits");
    // A full call, with keys and whole entries that repeat; then the longest key, and the largest record.
    let full: Vec<_> = (0..500)
        .map(|n| entry(format!("é{}", n % 7), vec![0, (n % 100) as u8, 255]))
        .collect();
    let large = vec![
        entry("k".repeat(256), vec![1]),
        entry("k".into(), vec![2; MAX_ENTRY_BYTES - 1]),
    ];
    let mut sent = Vec::new();
    for call in [full, large, vec![entry("é0".into(), vec![3]); 2]] {
        assert_eq!(
            stream.put_records(&call).await.expect(OK),
            vec![None; call.len()]
        );
        sent.extend(
            call.iter()
                .map(|entry| (entry.key().to_owned(), entry.data().to_vec())),
        );
    }
    let mut held = read().await;
    // Only the order of calls with the same key is promised.
    assert!(
        held.iter()
            .filter(|(key, _)| key == "é0")
            .rev()
            .take(2)
            .all(|(_, data)| *data == [3])
    );
    sent.sort();
    held.sort();
    assert!(
        held == sent,
        "{} records were sent, and {} came back or differ",
        sent.len(),
        held.len()
    );
}

/// Checks a bucket.
pub async fn bucket(bucket: &dyn Bucket) {
    let key = "conformance/a b+é.zst";
    assert_eq!(
        bucket.get(key).await.map_err(|fault| fault.kind),
        Err(FaultKind::Misconfigured)
    );
    bucket.put(key, vec![0, 1, 255].into()).await.expect(OK);
    assert_eq!(bucket.get(key).await.expect(OK), [0, 1, 255][..]);

    let next = "conformance/b";
    bucket.put(next, vec![1].into()).await.expect(OK);
    let keys_after = async |after| {
        let keys = bucket
            .list(after)
            .await
            .expect(OK)
            .into_iter()
            .map(|object| object.key);
        keys.filter(|key| key.starts_with("conformance/"))
            .collect::<Vec<_>>()
    };
    assert_eq!(keys_after(None).await, [key, next]);
    assert_eq!(keys_after(Some(key)).await, [next]);
    assert!(!bucket.list_page(Some(key)).await.expect(OK).more);
    for _ in 0..2 {
        bucket.remove(key).await.expect(OK);
    }
    assert_eq!(keys_after(None).await, [next]);
}

/// Checks a vault.
pub async fn vault(vault: &dyn Vault) {
    let name = "conformance/secret";
    for value in ["one", "two"] {
        vault.write(name, value).await.expect(OK);
        assert_eq!(vault.read(name).await.expect(OK), value);
    }
    for _ in 0..2 {
        vault.remove(name).await.expect(OK);
    }
    assert_eq!(
        vault.read(name).await.map_err(|fault| fault.kind),
        Err(FaultKind::Misconfigured)
    );
}

/// Checks ranged reads and multipart writes. `bucket` is the same bucket.
pub async fn files(files: &dyn Files, bucket: &dyn Bucket) {
    let key = "conformance/é +.tsv";
    let tag = crate::memory::etag(b"0123456789");
    assert_eq!(files.read(key, &tag, 0..1).await, Ok(None));
    files
        .store(key, "text/plain", "0123456789".into())
        .await
        .expect(OK);
    assert_eq!(files.read(key, &tag, 7..10).await, Ok(Some("789".into())));

    let large: Vec<u8> = (0..=250).cycle().take(PART_BYTES + 3).collect();
    let mut writer = Writer::new(files, key, "text/plain");
    writer.write(&large).await.expect(OK);
    assert_eq!(bucket.get(key).await.expect(OK), "0123456789");
    writer.finish().await.expect(OK);
    assert!(bucket.get(key).await.expect(OK) == large);
    assert_eq!(files.read(key, &tag, 7..10).await, Ok(None));
}
