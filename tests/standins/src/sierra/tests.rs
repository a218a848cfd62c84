use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::time::sleep;

use super::Kind::{Bib, Item};
use super::*;
use crate::testing::{Answer, call, clock, time};

const WINDOW: &str = "updatedDate=[2024-05-01T02:00:00Z,2024-05-01T02:00:00Z]";

struct Client(Router, String);

impl Client {
    async fn new(router: Router) -> Self {
        let token = log_in(&router).await.body["access_token"].take();
        Self(router, format!("bearer {}", token.as_str().unwrap()))
    }

    async fn get(&self, path: &str) -> Answer {
        call(
            &self.0,
            "GET",
            &format!("{BASE_PATH}{path}"),
            &[("authorization", &self.1)],
            "",
        )
        .await
    }

    async fn ids(&self, path: &str) -> Vec<u64> {
        let entries = self.get(path).await.body["entries"].take();
        entries
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["id"].as_str().unwrap().parse().unwrap())
            .collect()
    }
}

async fn log_in(router: &Router) -> Answer {
    let basic = format!(
        "Basic {}",
        BASE64_STANDARD.encode(format!("{KEY}:{SECRET}"))
    );
    call(
        router,
        "POST",
        &format!("{BASE_PATH}token"),
        &[("authorization", &basic)],
        "",
    )
    .await
}

async fn holding(kind: Kind, ids: impl IntoIterator<Item = u64>) -> (Sierra, Client) {
    let sierra = Sierra::new(clock());
    ids.into_iter().for_each(|id| sierra.create(kind, id));
    let client = Client::new(sierra.router()).await;
    (sierra, client)
}

#[tokio::test(start_paused = true)]
async fn tokens_expire_and_secrets_rotate() {
    let (sierra, client) = holding(Bib, []).await;
    sierra.set_secret("new");
    assert_eq!(log_in(&client.0).await.status, 401);
    assert_eq!(client.get("info/token").await.status, 200);
    sleep(Duration::from_secs(3600)).await;
    let answer = client.get("bibs").await;
    assert_eq!((answer.status, &answer.body["code"]), (401, &json!(123)));
}

#[tokio::test(start_paused = true)]
async fn lists_are_cut_silently() {
    let (sierra, client) = holding(Item, 1..=60).await;
    let list = (1..=51)
        .map(|id| id.to_string())
        .collect::<Vec<_>>()
        .join(",");
    assert_eq!(
        client.get(&format!("items/?id={list}")).await.body["total"],
        50
    );
    assert_eq!(
        client.ids(&format!("items?id={list}&limit=51")).await.len(),
        51
    );
    sierra.set_page_cap(2);
    assert_eq!(client.ids("items?id=[9,]&limit=2000").await, [9, 10]);
    sierra.set_url_limit(100);
    assert_eq!(client.get(&format!("items?id={list}")).await.status, 414);
}

#[tokio::test(start_paused = true)]
async fn an_edit_between_pages_hides_a_record_from_offset_paging_only() {
    let (sierra, client) = holding(Bib, [1, 4, 5, 10, 20, 21, 25]).await;
    sleep(Duration::from_secs(5)).await;
    assert_eq!(
        client.ids(&format!("bibs?{WINDOW}&limit=5")).await,
        [1, 4, 5, 10, 20]
    );
    sierra.wire().intercept(move |_| {
        sierra.touch(Bib, 10);
        None
    });
    assert_eq!(client.ids(&format!("bibs?{WINDOW}&offset=5")).await, [25]);
    assert_eq!(
        client.ids(&format!("bibs?{WINDOW}&id=[21,]")).await,
        [21, 25]
    );
}

#[tokio::test(start_paused = true)]
async fn a_tombstone_keeps_its_hidden_edit_time_and_has_a_local_date() {
    let (sierra, client) = holding(Item, [7]).await;
    sleep(Duration::from_secs(60)).await;
    sierra.set_utc_offset(SignedDuration::from_hours(-5));
    assert!(sierra.delete(Item, 7) && !sierra.touch(Item, 7));
    let tombstone = json!({"id": "7", "deleted": true, "deletedDate": "2024-04-30", "bibIds": [], "varFields": []});
    assert_eq!(
        client
            .get(&format!("items?{WINDOW}&fields=default,varFields"))
            .await
            .body["entries"][0],
        tombstone
    );
    assert_eq!(
        client
            .get("items?updatedDate=[2024-05-01T02:00:01Z,]")
            .await
            .body["code"],
        107
    );
    assert_eq!(
        client
            .ids("items?deletedDate=[2024-04-30,2024-04-30]")
            .await,
        [7]
    );
    assert_eq!(
        client.get("items?deletedDate=2024-05-01").await.body,
        json!({"start": 0, "entries": []})
    );
    sierra.set_nothing(Nothing::NotFound);
    assert_eq!(client.get("items?deletedDate=2024-05-01").await.status, 404);
}

#[tokio::test(start_paused = true)]
async fn bad_parameters_are_refused() {
    let (_, client) = holding(Item, [1]).await;
    for query in [
        "fields=normTitle",
        "limit=2001",
        "id=i1",
        "sort=id",
        "deleted=yes",
        "deletedDate=[2024-05-01T00:00:00Z,]",
        "updatedDate=[2024-05-01T02:00:00.5Z,]",
        "updatedDate=[2024-05-01T02:00:00+00:00,]",
    ] {
        assert_eq!(
            client.get(&format!("items?{query}")).await.status,
            400,
            "{query}"
        );
    }
    assert_eq!(
        client
            .ids("items?updatedDate=[2024-05-01T02:00:00%2B00:00,]")
            .await,
        [1]
    );
}

#[tokio::test(start_paused = true)]
async fn fields_are_projected_and_a_broken_record_spoils_its_page() {
    let (sierra, client) = holding(Bib, [1]).await;
    let size = sierra.records(Bib)[&1].to_string().len();
    assert!((3500..4500).contains(&size), "{size}");
    sierra.put(Bib, json!({"id": "2", "novel": 1, "normTitle": "t"}));
    assert_eq!(
        client.get("bibs/2").await.body,
        json!({"id": "2", "novel": 1})
    );
    assert_eq!(
        client.get("bibs/2?fields=normTitle").await.body,
        json!({"id": "2", "normTitle": "t"})
    );
    sierra.edit_at(Bib, 2, time("2020-01-01T00:00:00.9Z"), |_| ());
    assert_eq!(
        client
            .ids("bibs?updatedDate=[2020-01-01T00:00:00Z,2020-01-01T00:00:00Z]")
            .await,
        [2]
    );
    sierra.break_record(Bib, 2);
    assert_eq!(client.get("bibs").await.body["code"], 109);
    assert_eq!(client.ids("bibs?limit=1").await, [1]);
    assert_eq!(client.ids("bibs?fields=id,updatedDate").await, [1, 2]);
}

#[tokio::test]
async fn only_recorded_requests_are_answered() {
    let url = "/items?updatedDate=%5B2024-05-01T02%3A00%3A00Z%2C2024-05-01T02%3A00%3A00Z%5D";
    let recording = json!({"url": url, "status": 200, "body": {"entries": [{"id": "3"}]}});
    let client = Client::new(recorded(vec![recording])).await;
    assert_eq!(
        client
            .ids(&format!(
                "items?{WINDOW}&id=[0,]&limit=9&deleted=false&fields=id"
            ))
            .await,
        [3]
    );
    for path in [
        format!("items?{WINDOW}&id=[4,]"),
        format!("bibs?{WINDOW}"),
        "items/3".to_owned(),
    ] {
        assert_eq!(client.get(&path).await.status, 400, "{path}");
    }
}
