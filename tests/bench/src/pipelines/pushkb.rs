//! A first load of GOKb, through ingest and push, into one FOLIO tenant.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use jiff::Timestamp;
use serde_json::json;
use shelfstream_harness::fixtures::pushkb::{NORTH, PASSWORD, yaml_for};
use shelfstream_pushkb::config::{Registry, bootstrap};
use shelfstream_standins::Clock;
use shelfstream_standins::folio::{Folio, Login};
use shelfstream_standins::gokb::{Gokb, Kind, package, package_uuid, tipp, tipp_uuid};

use super::Pass;
use crate::remote::LATENCY;
use crate::stack::Stack;

const CHUNK: usize = 1_000;
const CHUNK_TIME: Duration = Duration::from_millis(200);
/// One record in this many is a package.
const PACKAGE_SHARE: usize = 100;

/// For how long FOLIO has a request in hand during a pass. Time that the stand-in takes beyond it does not count.
pub fn folio_time(records: usize) -> Duration {
    CHUNK_TIME * chunks(records) as u32
}

fn chunks(records: usize) -> usize {
    let packages = records / PACKAGE_SHARE;
    packages.div_ceil(CHUNK) + (records - packages).div_ceil(CHUNK)
}

pub fn configure(stack: &mut Stack, url: &str) {
    stack.set(&[
        ("ACCESSIBLE_URL", url),
        ("TENANT_SECRET_PREFIX", "tenant/"),
        ("CHUNK_SIZE", &CHUNK.to_string()),
    ]);
}

pub async fn pass(mut stack: Stack, records: usize) -> Result<Pass> {
    let gokb = Gokb::new(Clock::system());
    let folio = Folio::new(Clock::system());
    let packages = (records / PACKAGE_SHARE) as u64;
    let titles = records as u64 - packages;
    let start = Timestamp::now() - Duration::from_secs(records as u64 + 3_600);
    (0..packages).for_each(|n| gokb.put(Kind::Package, package(n, start + Duration::from_secs(n))));
    (0..titles).for_each(|n| {
        gokb.put(
            Kind::Tipp,
            tipp(n, n % packages, start + Duration::from_secs(n)),
        )
    });
    folio.add_tenant(NORTH, Login::Okapi, "pusher", PASSWORD);
    folio.sync_new_packages(NORTH, true);
    let source = stack.remote(gokb.router(), |_| LATENCY)?;
    let destination = stack.remote(folio.router(), |path| {
        if path.starts_with("/erm/pushKB/") {
            CHUNK_TIME
        } else {
            LATENCY
        }
    })?;
    configure(&mut stack, &destination.url(""));
    let tenants = [(NORTH, Login::Okapi)];
    let yaml = yaml_for(&source.url(""), &destination.url(""), &tenants);
    let file = bootstrap::parse(&yaml, &|_| None);
    let (settings, aws) = stack.backends().await;
    Registry::new(&settings, &aws)?
        .apply(&file.map_err(|error| anyhow!("{error}"))?.objects)
        .await?;

    let mut ingest = stack.start("pushkb-ingest").await?;
    ingest.invoke(json!({})).await?;
    let mut push = stack.start("pushkb-push").await?;
    push.invoke(json!({})).await?;

    let received = folio.chunks(NORTH);
    ensure!(
        received
            .iter()
            .all(|chunk| chunk.success && chunk.errors.is_empty()),
        "FOLIO did not take every chunk"
    );
    ensure!(
        received.len() == chunks(records),
        "FOLIO had {} chunks, so not all were full",
        received.len()
    );
    ensure!(
        destination.most_in_hand() == 1,
        "the tenant had several requests at once"
    );
    let sent: BTreeSet<String> = received.into_iter().flat_map(|chunk| chunk.ids).collect();
    let wanted = (0..packages)
        .map(package_uuid)
        .chain((0..titles).map(tipp_uuid))
        .collect();
    ensure!(
        sent == wanted && folio.title_count(NORTH) as u64 == titles,
        "FOLIO lacks some of GOKb's records"
    );
    Ok(Pass {
        overrun: destination.overrun(),
        ..stack.finish(vec![ingest.usage()?, push.usage()?])?
    })
}
