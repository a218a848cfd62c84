//! The two OAuth grants read a token endpoint's reply in the same way.

use std::time::Duration;

use axum::Router;
use serde_json::json;
use shelfstream_delivery::Backends;
use shelfstream_delivery::http::{
    Client, ClientCredentials, CredentialStyle, PasswordGrant, Request, Url,
};
use shelfstream_delivery::secret::Secret;
use shelfstream_harness::world::World;
use shelfstream_standins::Wire;

#[tokio::test(start_paused = true)]
async fn a_tokens_life_may_be_a_number_or_a_string() {
    for life in [json!(1_000), json!("1000")] {
        let world = World::new(1);
        let wire = Wire::new(world.clock.clone());
        let grant = json!({"access_token": "t", "expires_in": life}).to_string();
        let server = Router::new().fallback(async move || grant);
        world.aws.network.plug("server", wire.wrap(server));
        let account = json!({
            "key": "k", "secret": "s", "clientId": "i", "clientSecret": "s", "username": "u", "password": "p",
        });
        world.aws.set_secret("login", account);
        let url = |path: &str| -> Url { format!("http://server/{path}").parse().unwrap() };
        let secret = || Secret::new(world.aws.vault(), "login");
        let credentials = ClientCredentials {
            url: url("token"),
            secret: secret(),
            style: CredentialStyle::Form,
        };
        let password = PasswordGrant {
            url: url("token"),
            secret: secret(),
            scope: "openid",
        };
        let clients = [
            Client::with_login(world.aws.transport(), credentials),
            Client::with_login(world.aws.transport(), password),
        ];
        for client in clients {
            wire.clear_log();
            let mut logins = Vec::new();
            for wait in [0, 900, 100] {
                tokio::time::sleep(Duration::from_secs(wait)).await;
                let request = Request::get(url("data"));
                client
                    .call(&world.invocation(), &request, |_| Ok(()))
                    .await
                    .unwrap();
                logins.push(wire.count("token"));
            }
            assert_eq!(logins, [1, 1, 2], "{life}");
        }
    }
}
