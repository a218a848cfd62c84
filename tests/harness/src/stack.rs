//! The real template and the real binaries, deployed with SAM to an emulator.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use aws_sdk_kinesis::types::ShardIteratorType;
use aws_sdk_lambda::config::{Credentials, Region};
use futures::TryStreamExt;
use serde_json::{Value, json};
use shelfstream_aws::Aws;
use shelfstream_delivery::parking::{Parked, Parking};
use shelfstream_delivery::{Backends, Settings};
use shelfstream_standins::sierra::{KEY, SECRET};

use crate::emulator::{Emulator, REGION, tool};
use crate::{binary, root};

/// A deployed stack, with its emulator.
pub struct Stack {
    /// The stack's name.
    pub name: String,
    /// The emulator, as the account's owner.
    pub aws: Aws,
    /// The emulator.
    pub emulator: Emulator,
    /// The stack's outputs.
    pub outputs: BTreeMap<String, String>,
    /// A copy of `dist/` with an installed `bin/shelfstream`, if those are used in place of this checkout's build.
    installed: Option<PathBuf>,
    web: reqwest::Client,
}

/// Does what `make package` does with the binary that is built already, and gives the folder.
pub fn package() -> Result<PathBuf> {
    let mut script = Command::new(root().join("scripts/package"));
    let folder = binary("dist");
    let output = script
        .arg(binary("shelfstream-lambda"))
        .arg(std::env::consts::ARCH)
        .arg(&folder)
        .output()?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(folder)
}

impl Stack {
    /// Deploys with `parameters`, on top of those that the emulator needs.
    pub async fn deploy(
        emulator: Emulator,
        name: &str,
        parameters: &[(&str, &str)],
    ) -> Result<Self> {
        Self::deploy_from(None, emulator, name, parameters).await
    }

    /// The same, perhaps from an installation outside this checkout.
    pub async fn deploy_from(
        installed: Option<PathBuf>,
        emulator: Emulator,
        name: &str,
        parameters: &[(&str, &str)],
    ) -> Result<Self> {
        let credentials = Credentials::new("test", "test", None, None, "emulator");
        let patient = aws_config::timeout::TimeoutConfig::builder()
            .operation_timeout(Duration::from_secs(300))
            .build();
        let loader = Aws::loader()
            .endpoint_url(&emulator.endpoint)
            .region(Region::new(REGION))
            .timeout_config(patient);
        let aws = Aws::connect(loader.credentials_provider(credentials)).await;
        let s3 = aws_sdk_s3::config::Builder::from(aws.config())
            .force_path_style(true)
            .build();
        let bucket = format!("{name}-code");
        aws_sdk_s3::Client::from_conf(s3)
            .create_bucket()
            .bucket(&bucket)
            .send()
            .await?;
        aws.vault()
            .write(
                "shelfstream/sierra",
                &json!({"key": KEY, "secret": SECRET}).to_string(),
            )
            .await?;

        // One client, since each reads the root certificates. It keeps no connection that the emulator might close.
        let web = reqwest::Client::builder()
            .pool_max_idle_per_host(0)
            .build()?;
        let mut stack = Self {
            name: name.into(),
            aws,
            emulator,
            outputs: BTreeMap::new(),
            installed,
            web,
        };
        let url_base = format!("{}/_aws/lambda-url/", stack.emulator.endpoint);
        let mut all = vec![(
            "Architecture",
            if cfg!(target_arch = "aarch64") {
                "arm64"
            } else {
                "x86_64"
            },
        )];
        if stack.emulator.is_ministack {
            all.extend([
                ("PartialBatchResponses", "false"),
                ("FunctionUrlBase", &url_base),
            ]);
        } else {
            // For each record put, LocalStack's Kinesis hashes all that the shard holds already.
            all.push(("StreamShards", "4"));
        }
        all.retain(|(name, _)| parameters.iter().all(|(other, _)| name != other));
        let overrides: Vec<String> = all
            .iter()
            .chain(parameters)
            .map(|(name, value)| format!("{name}=\"{value}\""))
            .collect();
        let folder = stack.installed.clone().map_or_else(package, Ok)?;
        stack.apply(&folder, &overrides).await?;
        Ok(stack)
    }

    /// Deploys this checkout's template over the stack. SAM keeps the parameters as they are.
    pub async fn upgrade(&mut self) -> Result<()> {
        self.installed = None;
        self.apply(&package()?, &[]).await
    }

    async fn apply(&mut self, folder: &Path, overrides: &[String]) -> Result<()> {
        let template = folder.join("template.yaml").display().to_string();
        let bucket = format!("{}-code", self.name);
        let mut arguments = vec![
            "deploy",
            "--template-file",
            &template,
            "--s3-bucket",
            &bucket,
        ];
        arguments.extend(["--capabilities", "CAPABILITY_IAM", "--no-progressbar"]);
        if !overrides.is_empty() {
            arguments.push("--parameter-overrides");
            arguments.extend(overrides.iter().map(String::as_str));
        }
        self.sam(&arguments).await?;
        // Not `sam list`, which takes a second to start; and not an installed command, which may be an earlier release.
        let mut outputs =
            tokio::process::Command::from(self.emulator.command(&binary("shelfstream")));
        let Output { stdout, stderr, .. } = outputs
            .args(["outputs", "--json", "--stack", &self.name])
            .output()
            .await?;
        self.outputs = serde_json::from_slice(&stdout)
            .with_context(|| String::from_utf8_lossy(&stderr).into_owned())?;
        Ok(())
    }

    async fn sam(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        let mut command =
            tokio::process::Command::from(self.emulator.command(&tool("sam", "sam")?));
        command
            .args(arguments)
            .args(["--stack-name", &self.name])
            .env("SAM_CLI_POLL_DELAY", "0.2")
            .current_dir(&self.emulator.folder);
        let Output {
            status,
            stdout,
            stderr,
        } = command.kill_on_drop(true).output().await?;
        ensure!(
            status.success(),
            "sam {} failed:\n{}{}",
            arguments[0],
            String::from_utf8_lossy(&stdout),
            String::from_utf8_lossy(&stderr)
        );
        Ok(stdout)
    }

    /// Deletes the stack from an emulator that will outlive us.
    pub async fn remove(self) -> Result<()> {
        if std::env::var("AWS_ENDPOINT_URL").is_ok_and(|url| !url.is_empty()) {
            self.sam(&["delete", "--no-prompts", "--region", REGION])
                .await?;
        }
        Ok(())
    }

    /// The `shelfstream` command, aimed at this stack.
    pub fn cli(&self) -> tokio::process::Command {
        let program = self.installed.as_ref().map_or_else(
            || binary("shelfstream"),
            |folder| folder.join("bin/shelfstream"),
        );
        let mut command = tokio::process::Command::from(self.emulator.command(&program));
        command
            .env("SHELFSTREAM_STACK", &self.name)
            .current_dir(self.installed.clone().unwrap_or_else(root))
            .kill_on_drop(true);
        command
    }

    /// Runs the command with `--json`, and gives whether it succeeded and what it printed.
    pub async fn try_ask(&self, arguments: &[&str]) -> Result<(bool, Value)> {
        let Output {
            status,
            stdout,
            stderr,
        } = self.cli().args(arguments).arg("--json").output().await?;
        let printed = serde_json::from_slice(&stdout)
            .with_context(|| format!("{arguments:?}: {}", String::from_utf8_lossy(&stderr)))?;
        Ok((status.success(), printed))
    }

    /// The same, for a command that must succeed.
    pub async fn ask(&self, arguments: &[&str]) -> Result<Value> {
        let (succeeded, printed) = self.try_ask(arguments).await?;
        ensure!(succeeded, "{arguments:?} failed: {printed:#}");
        Ok(printed)
    }

    /// Invokes a function and waits. A handler's error, or its death, is the inner error.
    pub async fn invoke(&self, function: &str, event: &Value) -> Result<Result<Value, Value>> {
        let once = aws_sdk_lambda::config::Builder::from(self.aws.config())
            .retry_config(aws_config::retry::RetryConfig::disabled());
        let request = aws_sdk_lambda::Client::from_conf(once.build())
            .invoke()
            .function_name(format!("{}-{function}", self.name));
        let reply = request
            .payload(event.to_string().into_bytes().into())
            .send()
            .await?;
        let payload = reply
            .payload
            .and_then(|payload| serde_json::from_slice(payload.as_ref()).ok())
            .unwrap_or_default();
        Ok(if reply.function_error.is_some() {
            Err(payload)
        } else {
            Ok(payload)
        })
    }

    /// Invokes a scheduled function now, which must succeed.
    pub async fn tick(&self, function: &str) -> Result<Value> {
        self.invoke(function, &json!({}))
            .await?
            .map_err(|error| anyhow::anyhow!("{function} failed: {error}"))
    }

    /// A function's settings.
    pub async fn settings(&self, function: &str) -> Result<Settings> {
        let request = aws_sdk_lambda::Client::new(self.aws.config()).get_function_configuration();
        let found = request
            .function_name(format!("{}-{function}", self.name))
            .send()
            .await?;
        Ok(found
            .environment
            .and_then(|environment| environment.variables)
            .unwrap_or_default()
            .into_iter()
            .collect())
    }

    /// What is parked in a function's table.
    pub async fn parked(&self, function: &str) -> Result<Vec<(Parked, Vec<u8>)>> {
        let pipeline = function.split('-').next().unwrap_or_default();
        Ok(
            Parking::new(pipeline, &self.settings(function).await?, &self.aws)?
                .list()
                .try_collect()
                .await?,
        )
    }

    /// The bearer for the HTTP services.
    pub async fn token(&self) -> Result<String> {
        Ok(self
            .aws
            .vault()
            .read(&self.outputs["ApiTokenSecret"])
            .await?)
    }

    /// A request with the stack's bearer to the service at the output `url`. Gives the status and the JSON.
    pub async fn call(
        &self,
        method: &str,
        url: &str,
        target: &str,
        body: &Value,
    ) -> Result<(u16, Value)> {
        ensure!(
            crate::events::reaches_function(target),
            "AWS would refuse the raw brackets in {target}"
        );
        let request = self.web.request(
            method.parse()?,
            format!("{}{target}", self.outputs[url].trim_end_matches('/')),
        );
        let request = if body.is_null() {
            request
        } else {
            request
                .header("content-type", "application/json")
                .body(body.to_string())
        };
        let reply = request.bearer_auth(self.token().await?).send().await?;
        Ok((
            reply.status().as_u16(),
            serde_json::from_slice(&reply.bytes().await?).unwrap_or_default(),
        ))
    }

    /// A reader at the start of a stream that the stack created, such as `Bib`.
    pub async fn reader(&self, stream: &str) -> Result<Reader> {
        let client = aws_sdk_kinesis::Client::new(self.aws.config());
        let name = format!("{stream}-{}", self.name);
        let mut iterators = Vec::new();
        for shard in client
            .list_shards()
            .stream_name(&name)
            .send()
            .await?
            .shards()
        {
            let request = client
                .get_shard_iterator()
                .stream_name(&name)
                .shard_id(shard.shard_id());
            iterators.extend(
                request
                    .shard_iterator_type(ShardIteratorType::TrimHorizon)
                    .send()
                    .await?
                    .shard_iterator,
            );
        }
        Ok(Reader { client, iterators })
    }
}

/// A consumer of a stream.
pub struct Reader {
    client: aws_sdk_kinesis::Client,
    iterators: Vec<String>,
}

impl Reader {
    /// The partition keys and payloads that have arrived since the last call.
    pub async fn read(&mut self) -> Result<Vec<(String, Vec<u8>)>> {
        let mut all = Vec::new();
        for iterator in &mut self.iterators {
            loop {
                let page = self
                    .client
                    .get_records()
                    .shard_iterator(&*iterator)
                    .limit(1_000)
                    .send()
                    .await?;
                *iterator = page.next_shard_iterator.context("the shard was closed")?;
                if page.records.is_empty() {
                    break;
                }
                all.extend(page.records.into_iter().map(|record| {
                    (
                        record.partition_key.unwrap_or_default(),
                        record.data.into_inner(),
                    )
                }));
            }
        }
        Ok(all)
    }
}

/// Asks `check` five times a second until it says yes, for five minutes at most.
pub async fn until(what: &str, mut check: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !check().await? {
        if start.elapsed() > Duration::from_secs(300) {
            bail!("gave up waiting until {what}");
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    Ok(())
}

/// Held by a test while it has a stack, since several emulators at once would starve one another.
pub async fn one_at_a_time() -> tokio::sync::MutexGuard<'static, ()> {
    static LOCK: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    LOCK.lock().await
}
