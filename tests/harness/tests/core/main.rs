//! The delivery core, in process and on a paused clock.
#![allow(clippy::unwrap_used)]

mod aws_backends;
mod batches;
mod example;
mod http;
mod leases;
mod logs;
mod oauth;
mod parked_alarm;
mod redrive;
mod status_page;
mod streams;
mod template;
mod wire_formats;

use shelfstream_delivery::Backends;
use shelfstream_harness::conformance;
use shelfstream_harness::memory::Memory;

#[tokio::test]
async fn the_in_memory_twins_conform() {
    let aws = Memory::default();
    conformance::table(&*aws.table("t")).await;
    let held = async || {
        aws.entries("s")
            .iter()
            .map(|entry| (entry.key().into(), entry.data().to_vec()))
            .collect()
    };
    conformance::stream(&*aws.stream("s"), held).await;
    conformance::bucket(&*aws.bucket("b")).await;
    conformance::files(&*aws.files("b"), &*aws.bucket("b")).await;
    conformance::vault(&*aws.vault()).await;
}
