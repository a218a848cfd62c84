//! From a fresh checkout to a delivered record, with only the commands that the README and `init` give.

mod credentials;
mod init;
mod pipelines;
mod readme;

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use shelfstream_harness::emulator::{Emulator, Kind, tool};
use shelfstream_harness::{binary, root};
use shelfstream_standins::sierra;
use tokio::io::AsyncWriteExt;

const SIERRA_KEYS: [(&str, &str); 2] = [
    ("SIERRA_API_KEY", sierra::KEY),
    ("SIERRA_API_SECRET", sierra::SECRET),
];

/// A checkout with no configuration and no `dist/`, beside an empty account. It links to the real one's files.
struct Checkout {
    folder: PathBuf,
    emulator: Emulator,
}

/// How a script ended.
struct Ran {
    succeeded: bool,
    output: String,
    errors: String,
}

fn write_script(path: &Path, body: &str) -> Result<()> {
    fs::write(path, format!("#!/bin/sh\n{body}\n"))?;
    Ok(fs::set_permissions(
        path,
        fs::Permissions::from_mode(0o755),
    )?)
}

impl Checkout {
    async fn new(name: &str) -> Result<Self> {
        let emulator = Emulator::launch(Kind::MiniStack, name, 0).await?;
        // Under `tmp`, which goes with the emulator. The space is there because users' folders have them.
        let folder = emulator.folder.join("tmp/my checkout");
        let programs = emulator.folder.join("tmp/bin");
        fs::create_dir_all(folder.join("target"))?;
        for linked in ["Makefile", "template.yaml", "scripts", ".tools"] {
            symlink(root().join(linked), folder.join(linked))?;
        }
        let mut copy = emulator.command("cp".as_ref());
        ensure!(
            copy.arg("-R")
                .args(["events", "examples"].map(|name| root().join(name)))
                .arg(&folder)
                .status()?
                .success()
        );
        symlink(
            binary("").components().as_path(),
            folder.join("target/debug"),
        )?;
        fs::create_dir(&programs)?;
        symlink(binary("shelfstream"), programs.join("built-shelfstream"))?;
        symlink(tool("sam", "sam")?, programs.join("sam"))?;
        // The binaries are those of this test's own build. A second Cargo would replace them under the other tests.
        write_script(&programs.join("cargo"), r#"echo "$@" >> "$HOME/builds""#)?;
        Ok(Self { folder, emulator })
    }

    /// Whether `make` has asked for a build.
    fn has_built(&self) -> bool {
        self.emulator.folder.join("builds").exists()
    }

    fn config(&self) -> String {
        fs::read_to_string(self.folder.join("samconfig.toml")).unwrap_or_default()
    }

    /// Runs lines of shell, up to the first that fails. There is no terminal, so a question is a failure too.
    async fn attempt(&self, script: &str, variables: &[(&str, &str)], input: &str) -> Result<Ran> {
        let path = format!(
            "{}:{}",
            self.emulator.folder.join("tmp/bin").display(),
            std::env::var("PATH")?
        );
        let mut shell = tokio::process::Command::from(self.emulator.command("bash".as_ref()));
        shell
            .args(["-euc", script])
            .current_dir(&self.folder)
            .kill_on_drop(true);
        shell
            .envs([
                ("PATH", &*path),
                ("PROFILE", "dev"),
                ("SAM_CLI_POLL_DELAY", "0.5"),
            ])
            .envs(variables.iter().copied());
        let mut child = shell
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        child
            .stdin
            .take()
            .context("it is piped")?
            .write_all(input.as_bytes())
            .await?;
        let ended = child.wait_with_output().await?;
        let output = String::from_utf8(ended.stdout)?;
        let errors = String::from_utf8(ended.stderr)?;
        Ok(Ran {
            succeeded: ended.status.success(),
            output,
            errors,
        })
    }

    async fn run(&self, script: &str, variables: &[(&str, &str)]) -> Result<Ran> {
        let ran = self.attempt(script, variables, "").await?;
        ensure!(ran.succeeded, "{script}\n{}{}", ran.output, ran.errors);
        Ok(ran)
    }

    /// Gives what a script that must fail says.
    async fn refusal(&self, script: &str, variables: &[(&str, &str)]) -> Result<String> {
        let ran = self.attempt(script, variables, "").await?;
        ensure!(
            !ran.succeeded,
            "this should have failed: {script}\n{}",
            ran.output
        );
        Ok(ran.errors)
    }

    async fn init(&self, arguments: &str, variables: &[(&str, &str)]) -> Result<Value> {
        Ok(serde_json::from_str(
            &self
                .run(
                    &format!("built-shelfstream init {arguments} --json"),
                    variables,
                )
                .await?
                .output,
        )?)
    }

    /// Runs Python with a `client` of one of the account's services, and gives the JSON of the expression.
    async fn ask_aws(&self, service: &str, expression: &str) -> Result<Value> {
        let code = format!(
            "import boto3, json; client = boto3.client('{service}'); print(json.dumps({expression}))"
        );
        let ran = self
            .run(r#".tools/sam/bin/python -c "$CODE""#, &[("CODE", &code)])
            .await?;
        Ok(serde_json::from_str(&ran.output)?)
    }

    /// Whether two services can reserve 20 each. MiniStack's quota follows the machine's memory.
    async fn has_room(&self) -> Result<bool> {
        let quota = self.ask_aws(
            "lambda",
            "client.get_account_settings()['AccountLimit']['ConcurrentExecutions']",
        );
        Ok(quota.await?.as_u64().context("there is a quota")? >= 140)
    }

    async fn secrets(&self) -> Result<Value> {
        let value = "client.get_secret_value(SecretId=one['Name'])['SecretString']";
        self.ask_aws(
            "secretsmanager",
            &format!("{{one['Name']: {value} for one in client.list_secrets()['SecretList']}}"),
        )
        .await
    }
}
