//! The backends on the AWS SDK, against a DynamoDB on loopback that misbehaves as the real one can.

use std::io::{BufRead, BufReader, Read, Write as _};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use aws_sdk_dynamodb::config::{Credentials, Region};
use futures::future::try_join_all;
use serde_json::{Value, json};
use shelfstream_aws::Aws;
use shelfstream_delivery::table::{Key, Row, Table, Write};
use shelfstream_delivery::{Backends, FaultKind, Invocation, SystemClock};

/// A table at a server that answers each request with `answer(connection, body)`, or hangs up if that is none.
async fn table(
    answer: impl Fn(usize, Value) -> Option<String> + Send + Sync + 'static,
) -> Arc<dyn Table> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let answer = Arc::new(answer);
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for (number, socket) in listener.incoming().flatten().enumerate() {
            let answer = answer.clone();
            std::thread::spawn(move || converse(&socket, |body| answer(number, body)));
        }
    });
    let loader = Aws::loader()
        .endpoint_url(url)
        .region(Region::new("us-east-1"));
    let loader = loader.http_client(shelfstream_aws::Roots::load().sdk_client().unwrap());
    Aws::connect(loader.credentials_provider(Credentials::new("test", "test", None, None, "test")))
        .await
        .table("t")
}

fn converse(mut socket: &TcpStream, answer: impl Fn(Value) -> Option<String>) -> Option<()> {
    let mut reader = BufReader::new(socket);
    loop {
        let head: Vec<String> = (&mut reader)
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        let length = head
            .iter()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())?;
        let mut body = vec![0; length];
        reader.read_exact(&mut body).ok()?;
        socket
            .write_all(answer(serde_json::from_slice(&body).ok()?)?.as_bytes())
            .ok()?;
    }
}

fn ok(body: impl ToString) -> Option<String> {
    let body = body.to_string();
    Some(format!(
        "HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    ))
}

fn keys(count: usize) -> Vec<Key> {
    (0..count).map(|n| Key::new(n.to_string(), "-")).collect()
}

fn puts(count: usize) -> Vec<Write> {
    keys(count)
        .into_iter()
        .map(|key| Write::Put(Row::new(key)))
        .collect()
}

#[tokio::test]
async fn a_batch_write_goes_on_while_rows_get_in() {
    let stored = Arc::new(AtomicUsize::new(0));
    let counted = stored.clone();
    let table = table(move |_, body| {
        let rows = body["RequestItems"]["t"].as_array()?;
        let (taken, left) = rows.split_at(rows.len().min(2));
        counted.fetch_add(taken.len(), SeqCst);
        ok(json!({"UnprocessedItems": {"t": left}}))
    });
    table.await.write_many(puts(25)).await.unwrap();
    assert_eq!(stored.load(SeqCst), 25);
}

#[tokio::test]
async fn a_batch_read_goes_on_while_keys_are_settled_even_if_they_have_no_rows() {
    let table = table(|_, body| {
        let (settled, left) = body["RequestItems"]["t"]["Keys"].as_array()?.split_at(1);
        let rows = if left.is_empty() { settled } else { &[] };
        ok(json!({"Responses": {"t": rows}, "UnprocessedKeys": {"t": {"Keys": left}}}))
    });
    let rows = table.await.get_many(&keys(12)).await.unwrap();
    assert_eq!(
        rows.into_iter().map(|row| row.key).collect::<Vec<_>>(),
        [Key::new("11", "-")]
    );
}

#[tokio::test]
async fn a_throttled_batch_does_not_wait_into_the_deadline() {
    let table = table(|_, body| ok(json!({"UnprocessedItems": body["RequestItems"]}))).await;
    let invocation = Invocation::lasting(Arc::new(SystemClock), Duration::from_secs(3));
    let fault = shelfstream_aws::during(&invocation, table.write_many(puts(1)))
        .await
        .unwrap_err();
    assert_eq!(fault.kind, FaultKind::OutOfTime, "{fault}");
}

#[tokio::test]
async fn connections_that_died_during_a_freeze_are_not_used() {
    const POOLED: usize = 8;
    let calls = AtomicUsize::new(0);
    let together = Barrier::new(POOLED);
    let table = table(move |connection, _| {
        if calls.fetch_add(1, SeqCst) < POOLED {
            together.wait();
        } else if connection < POOLED {
            return None;
        }
        ok("{}")
    })
    .await;
    try_join_all(keys(POOLED).iter().map(|key| table.get(key)))
        .await
        .unwrap();
    // Lets the connections go back to the pool. Then nothing of the runtime's runs, as in a frozen function.
    tokio::time::sleep(Duration::from_millis(100)).await;
    std::thread::sleep(Duration::from_secs(5));
    table.get(&Key::new("a", "-")).await.unwrap();
}

#[tokio::test]
async fn a_reason_gives_the_cause_and_nothing_of_the_reply() {
    let reason = async |reply: Option<String>| {
        table(move |_, _| reply.clone())
            .await
            .get(&Key::new("a", "-"))
            .await
            .unwrap_err()
            .reason
    };
    let (hung_up, garbled, unnamed) = tokio::join!(
        reason(None),
        reason(ok(r#"{"Item": {"pk": {"hunter2": hunter2"#)),
        reason(Some(
            "HTTP/1.1 403 Forbidden\r\ncontent-length: 7\r\n\r\nhunter2".into()
        )),
    );
    assert!(
        hung_up.ends_with("connection closed before message completed"),
        "{hung_up}"
    );
    assert_eq!(
        garbled,
        "GetItem on t: the reply could not be read (HTTP 200)"
    );
    assert_eq!(
        unnamed,
        "GetItem on t: the reply could not be read (HTTP 403)"
    );
}
