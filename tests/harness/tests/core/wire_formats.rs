//! Our formats against other projects' real bytes.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use shelfstream_delivery::consume::messages;
use shelfstream_delivery::http::Url;
use shelfstream_harness::world::World;
use shelfstream_harness::{corpus, events};
use shelfstream_records::{Hop, Record, Resource, decode_id, encode_id, schema_named};
use shelfstream_sierra::{poller, poster, retriever};
use shelfstream_standins::platform::{self, Platform};
use shelfstream_standins::sierra::{BASE_PATH, KEY, Kind, SECRET, Sierra, recorded};

#[test]
#[ignore = "needs SHELFSTREAM_CORPUS"]
fn corpus_our_schemas_are_the_registrys() {
    for name in [
        "Bib",
        "Item",
        "BibPostRequest",
        "ItemPostRequest",
        "SierraBibRetrievalRequest",
        "SierraItemRetrievalRequest",
    ] {
        assert_eq!(
            schema_named(name),
            Some(corpus::json(&format!("sierra/schemas/{name}.avsc"))),
            "{name}"
        );
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn corpus_every_recorded_event_decodes_and_encodes_to_the_same_bytes() {
    let expected = corpus::json("sierra/kinesis/decoded.json");
    let invocation = World::new(1).invocation();
    let files = std::fs::read_dir(corpus::path("sierra/kinesis"))
        .unwrap()
        .map(|file| file.unwrap().file_name().into_string().unwrap());
    let files: Vec<String> = files.filter(|name| name != "decoded.json").collect();
    assert_eq!(files.len(), expected.as_object().unwrap().len());
    for name in files {
        let event = corpus::json(&format!("sierra/kinesis/{name}")).to_string();
        let decoded = messages(&event, &invocation)
            .unwrap()
            .into_iter()
            .map(|message| {
                if name == "id-requests.json" {
                    let id = decode_id(&message.data).unwrap();
                    assert_eq!(encode_id(&id).unwrap(), message.data);
                    return json!({"id": id});
                }
                let resource = if name.starts_with("bib") {
                    Resource::Bibs
                } else {
                    Resource::Items
                };
                let record = Record::from_avro(resource, Hop::Broadcast, &message.data).unwrap();
                assert!(
                    record.clone().into_avro(Hop::Broadcast).unwrap() == message.data,
                    "{name}"
                );
                json!(record)
            });
        assert_eq!(decoded.collect::<Value>(), expected[&name], "{name}");
    }
}

fn sierra_settings(world: &World, router: axum::Router) -> Vec<(&'static str, &'static str)> {
    world.aws.network.plug("sierra", router);
    world
        .aws
        .set_secret("sierra", json!({"key": KEY, "secret": SECRET}));
    assert_eq!(BASE_PATH, "/iii/sierra-api/v6/");
    vec![
        ("SIERRA_URL", "http://sierra/iii/sierra-api/v6/"),
        ("SIERRA_SECRET", "sierra"),
    ]
}

#[tokio::test(start_paused = true)]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn corpus_the_retriever_and_the_poster_send_what_the_originals_send() {
    for (kind, resource) in [(Kind::Bib, Resource::Bibs), (Kind::Item, Resource::Items)] {
        let golden = corpus::json(&format!(
            "sierra/golden/{}-post-request.json",
            resource.singular()
        ));
        let world = World::new(1);
        let sierra = Sierra::new(world.clock.clone());
        let service = Platform::new(world.clock.clone());
        sierra.put(kind, golden["sierraRecord"].clone());
        world.aws.network.plug("platform", service.router());
        world.aws.set_secret(
            "platform",
            json!({"key": platform::KEY, "secret": platform::SECRET}),
        );
        let mut settings = sierra_settings(&world, sierra.router());
        settings.extend([
            ("RESOURCE", resource.plural()),
            ("RECORD_STREAM", "records"),
            ("SERVICE_URL", "http://platform/api/v0.1"),
            ("SERVICE_TOKEN_URL", "http://platform/oauth/token"),
            ("SERVICE_SECRET", "platform"),
        ]);

        let request = encode_id(golden["sierraRecord"]["id"].as_str().unwrap()).unwrap();
        world
            .deploy(retriever::start, "sierra", &settings)
            .invoke(events::kinesis(0, [request]))
            .await
            .unwrap();
        assert_eq!(
            BASE64_STANDARD.encode(world.aws.entries("records")[0].data()),
            golden["avroBase64"]
        );
        assert!(
            world
                .pump(
                    "records",
                    &world.deploy(poster::start, "sierra", &settings),
                    200
                )
                .await
        );
        assert_eq!(json!(service.posts()[0].records()), golden["postedBody"]);
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "needs SHELFSTREAM_CORPUS"]
async fn corpus_the_recorded_keyset_walks_replay() {
    for (resource, count) in [("bibs", 29), ("items", 157)] {
        let walk = corpus::list(&format!("sierra/sierra-api/{resource}-keyset-walk.json"));
        let first: Url = format!("http://sierra{}", walk[0]["url"].as_str().unwrap())
            .parse()
            .unwrap();
        let window = first
            .query_pairs()
            .find(|(name, _)| name == "updatedDate")
            .unwrap()
            .1;
        let (from, to) = window.trim_matches(['[', ']']).split_once(',').unwrap();
        let world = World::new(1);
        let mut settings = sierra_settings(&world, recorded(walk.clone()));
        settings.extend([("BIB_ID_STREAM", "bibs"), ("ITEM_ID_STREAM", "items")]);

        let event = json!({"resource": resource, "change": "updates", "backfill": {"from": from, "to": to}});
        let reply = world
            .deploy(poller::start, "sierra", &settings)
            .invoke(event)
            .await
            .unwrap();
        assert_eq!(
            (
                &reply["feeds"][0]["outcome"],
                &reply["feeds"][0]["published"]
            ),
            (&json!("done"), &json!(count))
        );
        let listed = walk
            .iter()
            .flat_map(|exchange| exchange["body"]["entries"].as_array().into_iter().flatten());
        let published: Vec<String> = world
            .aws
            .entries(resource)
            .iter()
            .map(|entry| decode_id(entry.data()).unwrap())
            .collect();
        assert_eq!(
            published,
            listed
                .map(|entry| entry["id"].as_str().unwrap())
                .collect::<Vec<_>>()
        );
    }
}
