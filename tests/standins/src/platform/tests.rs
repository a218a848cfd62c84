use super::*;
use crate::testing::{call, clock};

async fn poster(platform: &Platform) -> impl AsyncFn(Value) -> u16 {
    let router = platform.router();
    let form =
        format!("grant_type=client_credentials&client_id={KEY}&client_secret={SECRET}&code=");
    let answer = call(
        &router,
        "POST",
        "/oauth/token",
        &[("content-type", "application/x-www-form-urlencoded")],
        &form,
    );
    let bearer = format!(
        "Bearer {}",
        answer.await.body["access_token"].as_str().unwrap()
    );
    async move |body| {
        let headers = [
            ("authorization", bearer.as_str()),
            ("content-type", "application/json"),
        ];
        call(
            &router,
            "POST",
            "/api/v0.1/bibs",
            &headers,
            &body.to_string(),
        )
        .await
        .status
    }
}

#[tokio::test]
async fn a_late_copy_undoes_a_deletion() {
    let platform = Platform::new(clock());
    let post = poster(&platform).await;
    assert_eq!(
        post(json!([{"id": "1", "deleted": true}, {"id": "1", "title": "Old"}])).await,
        200
    );
    let stored = json!({"id": "1", "title": "Old", "nyplSource": "sierra-nypl", "nyplType": "bib"});
    assert_eq!(platform.records(Kind::Bib)["1"], stored);
    platform.expire_tokens();
    assert_eq!(post(json!([{"id": "2"}])).await, 401);
}

#[tokio::test]
async fn a_failed_post_keeps_what_came_before_the_failure() {
    let platform = Platform::new(clock());
    let post = poster(&platform).await;
    assert_eq!(
        post(json!([{"id": "1"}, {"id": "2", "title": "é".repeat(2001)}, {"id": "3"}])).await,
        500
    );
    assert_eq!(
        platform.records(Kind::Bib).into_keys().collect::<Vec<_>>(),
        ["1"]
    );
    assert_eq!(
        post((0..501).map(|id| json!({"id": id.to_string()})).collect()).await,
        500
    );
    assert_eq!(platform.records(Kind::Bib).len(), 501);
    assert_eq!(post(json!([])).await, 400);
    platform.set_body_limit(5);
    assert_eq!(post(json!([{"id": "1"}])).await, 413);
    assert_eq!(platform.posts().len(), 4);
}
