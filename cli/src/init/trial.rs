//! Running a pipeline's own `doctor` checks before it has a stack, with the secrets that are about to be stored.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use async_trait::async_trait;
use shelfstream_console::pipelines::PIPELINES;
use shelfstream_delivery::files::Files;
use shelfstream_delivery::http::Transport;
use shelfstream_delivery::notice::Topic;
use shelfstream_delivery::operations::{Check, Installation};
use shelfstream_delivery::payload::Bucket;
use shelfstream_delivery::publish::Stream;
use shelfstream_delivery::secret::Vault;
use shelfstream_delivery::table::{Condition, Key, Page, Put, Query, Row, Table, Write};
use shelfstream_delivery::{Backends, Fault, Invocation, Settings, SystemClock};
use shelfstream_pushkb::config::{Declared, Registry};
use tokio::sync::Mutex;

use super::interview::Interview;

/// Room for one whole write at the usual timeouts.
const PATIENCE: Duration = Duration::from_secs(150);

/// The checks of what is set up only after the deployment.
const TOO_EARLY: [&str; 3] = ["the configuration", "KBART providers", "models are applied"];

/// Settings that a function insists on, and that no check of a remote system uses.
const UNUSED: [&str; 5] = [
    "TABLE",
    "BUCKET",
    "REPORT_BUCKET",
    "LINE_STREAM",
    "PATH_STREAM",
];

/// What a pipeline's checks need.
#[derive(Default)]
pub struct Trial {
    /// The functions whose settings its `doctor` reads.
    pub functions: Vec<&'static str>,
    pub settings: Vec<(&'static str, String)>,
    /// PushKB's servers and tenants, which it keeps in its table.
    pub declared: Vec<Declared>,
}

impl Trial {
    pub async fn run(self, pipeline: &str, interview: &Interview<'_>) -> Result<Vec<Check>> {
        let secrets = interview
            .secrets
            .iter()
            .map(|(name, candidate)| (name.clone(), candidate.text.clone()));
        let scratch = Arc::new(Scratch {
            secrets: secrets.collect(),
            rows: Mutex::default(),
        });
        let backends = Undeployed {
            scratch,
            aws: &interview.stack.aws,
        };
        let settings: Settings = UNUSED
            .map(|name| (name, "unused".to_owned()))
            .into_iter()
            .chain(self.settings)
            .collect();
        if !self.declared.is_empty() {
            Registry::new(&settings, &backends)?
                .apply(&self.declared)
                .await?;
        }
        let functions = Installation(
            self.functions
                .iter()
                .map(|name| (name.to_string(), settings.clone()))
                .collect(),
        );
        let pipeline = PIPELINES
            .iter()
            .find(|known| known.name == pipeline)
            .context("there is no such pipeline")?;
        let operations = (pipeline.operations)(&functions, &backends)?;
        let mut checks = operations
            .doctor(&Invocation::lasting(Arc::new(SystemClock), PATIENCE))
            .await;
        checks.retain(|check| !TOO_EARLY.contains(&check.what.as_str()));
        Ok(checks)
    }
}

/// The real network, with a table and secrets that exist only in this process.
struct Undeployed<'a> {
    scratch: Arc<Scratch>,
    aws: &'a dyn Backends,
}

impl Backends for Undeployed<'_> {
    fn table(&self, _: &str) -> Arc<dyn Table> {
        self.scratch.clone()
    }

    fn vault(&self) -> Arc<dyn Vault> {
        self.scratch.clone()
    }

    fn stream(&self, name: &str) -> Arc<dyn Stream> {
        self.aws.stream(name)
    }

    fn bucket(&self, name: &str) -> Arc<dyn Bucket> {
        self.aws.bucket(name)
    }

    fn files(&self, name: &str) -> Arc<dyn Files> {
        self.aws.files(name)
    }

    fn topic(&self, arn: &str) -> Arc<dyn Topic> {
        self.aws.topic(arn)
    }

    fn transport(&self) -> Arc<dyn Transport> {
        self.aws.transport()
    }

    fn signing_transport(&self, service: &'static str) -> Arc<dyn Transport> {
        self.aws.signing_transport(service)
    }
}

/// Just enough of a table to hold a configuration: plain writes, and reads of whole partitions.
struct Scratch {
    secrets: BTreeMap<String, String>,
    rows: Mutex<BTreeMap<Key, Row>>,
}

fn not_deployed() -> Fault {
    Fault::misconfigured("this needs the deployed stack")
}

#[async_trait]
impl Table for Scratch {
    async fn get(&self, key: &Key) -> Result<Option<Row>, Fault> {
        Ok(self.rows.lock().await.get(key).cloned())
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Row>, Fault> {
        let rows = self.rows.lock().await;
        Ok(keys
            .iter()
            .filter_map(|key| rows.get(key).cloned())
            .collect())
    }

    async fn put_if(&self, _: Row, _: Condition) -> Result<Put, Fault> {
        Err(not_deployed())
    }

    async fn write_many(&self, writes: Vec<Write>) -> Result<(), Fault> {
        for write in writes {
            let Write::Put(row) = write else {
                return Err(not_deployed());
            };
            self.rows.lock().await.insert(row.key.clone(), row);
        }
        Ok(())
    }

    async fn page(&self, query: &Query, _: Option<Row>) -> Result<Page, Fault> {
        let rows = self.rows.lock().await;
        Ok(Page {
            rows: rows
                .values()
                .filter(|row| row.key.partition == query.partition)
                .cloned()
                .collect(),
            next: None,
        })
    }
}

#[async_trait]
impl Vault for Scratch {
    async fn read(&self, name: &str) -> Result<String, Fault> {
        self.secrets.get(name).cloned().ok_or_else(not_deployed)
    }

    async fn write(&self, _: &str, _: &str) -> Result<(), Fault> {
        Err(not_deployed())
    }

    async fn remove(&self, _: &str) -> Result<(), Fault> {
        Err(not_deployed())
    }
}
