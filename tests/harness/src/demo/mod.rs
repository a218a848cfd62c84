//! The demo: feeds each pipeline of a deployed stack, with faults, and compares the ledgers.

pub mod dbsync;
pub mod kbart;
pub mod pushkb;
pub mod renewals;
pub mod sierra;

use std::time::{Duration, Instant};

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use shelfstream_console::pipelines::PipelineId;

use crate::emulator::Emulator;
use crate::judge::Verdict;
use crate::remotes::Remotes;
use crate::stack::Stack;

/// Progress is told no more often than this.
const NEWS_INTERVAL: Duration = Duration::from_secs(4);

/// Deploys pipelines against the stand-ins, with short times, so that there is little to wait for.
pub async fn deploy(
    emulator: Emulator,
    name: &str,
    remotes: &Remotes,
    pipelines: &[PipelineId],
    more: &[(&str, &str)],
) -> Result<Stack> {
    let sierra_url = remotes.sierra_url();
    let gokb_url = remotes.gokb_url();
    let circulation_url = remotes.circulation_url();
    let sudoc_url = remotes.sudoc_url() + "/services";
    let records_url = remotes.sudoc_url();
    let mut parameters = Vec::new();
    for pipeline in pipelines {
        parameters.extend(match pipeline {
            PipelineId::Sierra => vec![
                ("SierraUrl", sierra_url.as_str()),
                ("SierraLagSeconds", "2"),
                ("SierraPageSize", "500"),
                ("SierraDeleteSchedule", "rate(1 minute)"),
            ],
            PipelineId::Pushkb => vec![
                ("GokbUrl", gokb_url.as_str()),
                ("IngestSchedule", "rate(1 minute)"),
                ("PushTimeoutSeconds", "40"),
                ("FolioTimeoutSeconds", "20"),
            ],
            PipelineId::Renewals => renewals::parameters(&circulation_url),
            PipelineId::Dbsync => remotes
                .dbsync()
                .await?
                .parameters
                .iter()
                .map(|(name, url)| (*name, &**url))
                .collect(),
            PipelineId::Kbart => vec![
                ("SudocUrl", sudoc_url.as_str()),
                ("SudocRecordsUrl", records_url.as_str()),
            ],
        });
    }
    parameters.retain(|(name, _)| more.iter().all(|(other, _)| name != other));
    parameters.extend(more);
    Stack::deploy(emulator, name, &parameters).await
}

/// Deploys and configures every pipeline, with a few records in each stand-in.
pub async fn furnished(
    emulator: Emulator,
    name: &str,
    remotes: &Remotes,
    more: &[(&str, &str)],
) -> Result<Stack> {
    remotes.stock();
    let fedora = &remotes.dbsync().await?.fedora;
    fedora.put(
        "/item",
        shelfstream_standins::fedora::Resource::named("Items"),
    );
    (0..5).for_each(|n| crate::repository::ingest(fedora, n, 0));
    let stack = deploy(
        emulator,
        name,
        remotes,
        &Vec::from_iter(PipelineId::all()),
        more,
    )
    .await?;
    pushkb::configure(&stack, remotes).await?;
    renewals::configure(&stack).await?;
    dbsync::configure(&stack).await?;
    kbart::configure(&stack, &remotes.sudoc).await?;
    Ok(stack)
}

/// The demo kills two functions and waits for their leases, which last as long as an invocation may. Invocations that
/// are too short get little done on a busy machine.
fn timeouts(has_the_machine: bool) -> [(&'static str, &'static str); 3] {
    let pick = |short, long| if has_the_machine { short } else { long };
    [
        ("PushTimeoutSeconds", pick("12", "28")),
        ("FolioTimeoutSeconds", pick("5", "10")),
        ("RenewalsWorkerSeconds", pick("13", "22")),
    ]
}

/// Runs the demo, and gives whether the promise was kept.
pub async fn run(pipelines: &[PipelineId]) -> Result<bool> {
    let started = Instant::now();
    let remotes = Remotes::start().await;
    let library = pipelines
        .contains(&PipelineId::Sierra)
        .then(|| remotes.sierra.clone());
    let stocking = tokio::task::spawn_blocking(move || library.iter().for_each(sierra::stock));
    let emulator = Emulator::start("demo", 0).await?;
    println!(
        "deploying template.yaml to {} (log: {})",
        emulator.endpoint,
        emulator.log().display()
    );
    let timeouts = timeouts(emulator.is_ministack && pipelines.len() == 1);
    let stack = deploy(
        emulator,
        &format!("demo{}", std::process::id()),
        &remotes,
        pipelines,
        &timeouts,
    )
    .await?;
    stocking.await?;
    // LocalStack's Kinesis is too slow for several pipelines at once, whose writes then time out.
    let at_once = if stack.emulator.is_ministack {
        pipelines.len()
    } else {
        1
    };
    // Verdicts are not cheap, and the pipelines share the machine.
    let pause = Duration::from_millis(400) * at_once as u32;
    let shows = pipelines.iter().map(async |&pipeline| {
        let narrator = Narrator {
            pipeline,
            started,
            pause,
        };
        match pipeline {
            PipelineId::Sierra => sierra::show(&stack, &remotes.sierra, narrator).await,
            PipelineId::Pushkb => pushkb::show(&stack, &remotes, narrator).await,
            PipelineId::Renewals => renewals::show(&stack, &remotes.circulation, narrator).await,
            PipelineId::Dbsync => dbsync::show(&stack, remotes.dbsync().await?, narrator).await,
            PipelineId::Kbart => kbart::show(&stack, &remotes.sudoc, narrator).await,
        }
    });
    let verdicts: Result<Vec<Verdict>> = stream::iter(shows).buffered(at_once).try_collect().await;
    stack.remove().await?;
    let verdicts = verdicts?;
    for id in verdicts
        .iter()
        .flat_map(|verdict| verdict.lost.iter().chain(&verdict.invented).take(10))
    {
        println!("differs: {id}");
    }
    for (pipeline, verdict) in pipelines.iter().zip(&verdicts) {
        println!("{}: {verdict}", pipeline.name());
    }
    Ok(verdicts.iter().all(Verdict::is_clean))
}

/// Prints one pipeline's progress.
#[derive(Clone, Copy)]
pub struct Narrator {
    pipeline: PipelineId,
    started: Instant,
    /// Between two rounds of running the scheduled functions and looking at the result.
    pause: Duration,
}

impl Narrator {
    fn say(self, words: impl std::fmt::Display) {
        println!(
            "{:>4}s  {:<7} {words}",
            self.started.elapsed().as_secs(),
            self.pipeline.name()
        );
    }

    /// Puts the next verdict off while `ready` shows that much is still to come, since it goes through every record.
    async fn hold_off(self, mut ready: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
        let began = Instant::now();
        while !ready().await? && began.elapsed() < Duration::from_secs(15) {
            tokio::time::sleep(self.pause).await;
        }
        Ok(())
    }

    /// Asks for verdicts until one is clean, or until nothing has changed for so long that nothing will.
    async fn follow(self, mut judge: impl AsyncFnMut() -> Result<Verdict>) -> Result<Verdict> {
        let mut outstanding = usize::MAX;
        let mut since = Instant::now();
        loop {
            let verdict = judge().await?;
            if verdict.is_clean() || since.elapsed() > Duration::from_secs(150) {
                return Ok(verdict);
            }
            if verdict.lost.len() != outstanding && since.elapsed() >= NEWS_INTERVAL {
                outstanding = verdict.lost.len();
                since = Instant::now();
                self.say(format_args!(
                    "{} delivered, {} parked, {outstanding} on their way",
                    verdict.delivered,
                    verdict.parked.len()
                ));
            }
            tokio::time::sleep(self.pause).await;
        }
    }
}
