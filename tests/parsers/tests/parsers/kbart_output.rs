//! The Avro that the KBART pipeline publishes, byte for byte.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};
use shelfstream_harness::events;
use shelfstream_harness::kbart::{
    PROVIDER, PROVIDER_ID, PROVIDER_NAME, SETTINGS, catalogue, electronic_ppn, file, print_ppn,
};
use shelfstream_harness::world::World;
use shelfstream_kbart::line::Column::{self, *};
use shelfstream_kbart::publisher::avro::{connect_schema, imprime_schema};
use shelfstream_kbart::store::{Provider, Store};
use shelfstream_kbart::{intake, matcher, publisher};
use shelfstream_parsers::avro::{Blocks, encode};
use shelfstream_parsers::kbart::quoted;
use shelfstream_standins::sudoc::Sudoc;

use crate::{cases, text};

/// One with an electronic record, one that is only in print, and one with no record.
const TITLES: [usize; 3] = [0, 8, 9];
/// Columns that have no bearing on the match.
const FREE: [Column; 6] = [Notes, Embargo, FirstVolume, LastIssue, ParentId, Access];
const PIECES: &[&str] = &[
    "a",
    "null",
    "7",
    "é",
    "😀",
    "\"",
    "x,\ny",
    "Thirty-two characters of a title",
];

/// What each of three streams is sent for a file.
async fn published(name: &str, body: String) -> [Vec<Vec<u8>>; 3] {
    let world = World::new(1);
    let sudoc = Sudoc::new(world.clock.clone());
    catalogue(&sudoc, TITLES);
    world.aws.network.plug("sudoc", sudoc.router());
    let provider = Provider {
        code: PROVIDER.into(),
        id: PROVIDER_ID,
        name: PROVIDER_NAME.into(),
    };
    Store::new(&World::settings("kbart", &[]), &world.aws)
        .unwrap()
        .set_provider(&provider)
        .await
        .unwrap();
    let [intake, matcher, publisher] = [intake::start, matcher::start, publisher::start]
        .map(|start| world.deploy(start, "kbart", &SETTINGS));
    let tag = world.aws.upload("uploads", name, body.clone());
    intake
        .invoke(events::s3_put(
            "uploads",
            name,
            body.len(),
            &tag,
            world.clock.now(),
        ))
        .await
        .unwrap();
    assert!(world.pump("lines", &matcher, 500).await);
    publisher.tick().await.unwrap();
    let sent = |stream| {
        world
            .aws
            .entries(stream)
            .iter()
            .map(|entry| entry.data().to_vec())
            .collect()
    };
    ["WithPpn", "FromPrint", "FromNothing"].map(sent)
}

/// The values in the order of the schema's fields, behind Confluent's frame.
fn framed(id: u8, schema: &Value, values: impl IntoIterator<Item = Value>) -> Vec<u8> {
    let names = schema["fields"]
        .as_array()
        .unwrap()
        .iter()
        .map(|field| field["name"].as_str().unwrap());
    [
        vec![0, 0, 0, 0, id],
        encode(schema, &names.zip(values).collect(), Blocks::One).unwrap(),
    ]
    .concat()
}

proptest! {
    #![proptest_config(cases(20))]

    #[test]
    fn every_published_line_is_the_avro_of_its_cells(
        rows in vec((select(&TITLES[..]), vec(text(PIECES, 4), FREE.len())), 1..8),
        day in -20_000..40_000_i64,
    ) {
        let rows = Vec::from_iter(rows.into_iter().map(|(title, free)| {
            let mut cells = Vec::from_iter(file([title]).lines().last().unwrap().split('\t').map(String::from));
            FREE.into_iter().zip(free).for_each(|(column, text)| cells[column as usize] = text);
            cells[OnlineDate as usize] += "-06-30";
            (title, cells)
        }));
        let row = |cells: &[String]| Vec::from_iter(cells.iter().map(|cell| quoted(cell))).join(";");
        let body = rows.iter().fold(Column::NAMES.join(";"), |body, (_, cells)| body + "\n" + &row(cells));
        let date = jiff::Timestamp::from_second(day * 86_400).unwrap().strftime("%F");
        let sent = shelfstream_parsers::paused_runtime().block_on(published(&format!("{PROVIDER}_Z_P_{date}.tsv"), body));

        let count = |wanted| rows.iter().filter(|(title, _)| *title == wanted).count();
        let mut expected: [Vec<Vec<u8>>; 3] = Default::default();
        for (index, (title, cells)) in rows.iter().enumerate() {
            let cells = |is_null: fn(Column, &str) -> bool| {
                Column::ALL.map(|column| json!(Some(&cells[column as usize]).filter(|cell| !is_null(column, cell))))
            };
            let connect = |total: usize| {
                let cells = cells(|column, cell| Column::DATES.contains(&column) && cell.is_empty());
                let package = [json!("Z_P"), json!(day), json!(PROVIDER_ID), json!(1), json!(electronic_ppn(*title))];
                framed(1, &connect_schema(), [json!(index), json!(total)].into_iter().chain(cells).chain(package))
            };
            expected[0].push(connect(rows.len()));
            if *title == 8 {
                let head = [json!(expected[1].len()), json!(count(8)), json!(print_ppn(8))];
                let cells = cells(|column, _| matches!(column, FirstVolume | FirstIssue | LastVolume | LastIssue | Volume));
                expected[1].push(framed(2, &imprime_schema(), head.into_iter().chain(cells)));
            } else if *title == 9 {
                expected[2].push(connect(count(9)));
            }
        }
        prop_assert_eq!(sent, expected);
    }
}
