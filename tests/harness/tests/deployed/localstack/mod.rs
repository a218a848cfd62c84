//! All five pipelines on LocalStack. Tests named `on_localstack_…` need `scripts/localstack install`.

#[cfg(target_os = "linux")]
mod docker;
mod mappings;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::process::Command;

use anyhow::{Result, ensure};
use shelfstream_harness::demo;
use shelfstream_harness::emulator::{Emulator, Kind, tool};
use shelfstream_harness::remotes::Remotes;
use shelfstream_harness::stack::{Stack, one_at_a_time};

use crate::operating::{self, samples};

#[tokio::test(flavor = "multi_thread")]
async fn on_localstack_every_pipeline_deploys_delivers_spills_and_replays() -> Result<()> {
    let _alone = one_at_a_time().await;
    let remotes = Remotes::start().await;
    let emulator = Emulator::launch(Kind::LocalStack, "localstack", 0).await?;
    // With one shard and one call at a time, the ids make one batch, which is done up to the call that fails.
    let parameters = [
        &operating::UNSCHEDULED[..],
        &[("StreamShards", "1"), ("SierraCallsInFlight", "1")],
    ]
    .concat();
    let stack = demo::furnished(emulator, "localstack", &remotes, &parameters).await?;

    crate::stack::stores_conform(&stack).await?;
    mappings::a_spilled_batch_goes_back(&stack, &remotes.sierra).await?;
    mappings::a_partial_reply_repeats_only_the_rest(&stack, &remotes.sierra).await?;
    operating::first_load(&stack, &remotes).await?;
    samples::replay(&stack, &remotes).await?;
    operating::status(&stack).await?;
    if cfg!(target_os = "linux") {
        listens_on_loopback_only(&stack)?;
    }
    Ok(())
}

/// Without the patches in `tests/localstack`, LocalStack and its Kinesis and DynamoDB would be open to the network.
fn listens_on_loopback_only(stack: &Stack) -> Result<()> {
    const LISTENERS: &str = "
import json, psutil, sys
sockets = [one for one in psutil.net_connections() if str(one.pid) in sys.argv and not one.raddr]
print(json.dumps([(psutil.Process(one.pid).name(), one.laddr.ip) for one in sockets if one.laddr]))";
    let output = Command::new(tool("localstack", "python")?)
        .args(["-c", LISTENERS])
        .args(stack.emulator.processes())
        .output()?;
    let listeners: Vec<(String, IpAddr)> = serde_json::from_slice(&output.stdout)?;
    ensure!(
        listeners
            .iter()
            .all(|(_, address)| address.to_canonical().is_loopback()),
        "{listeners:?}"
    );
    // The gateway, Kinesis and DynamoDB.
    ensure!(
        listeners
            .iter()
            .map(|(program, _)| program)
            .collect::<BTreeSet<_>>()
            .len()
            == 3,
        "{listeners:?}"
    );
    Ok(())
}
