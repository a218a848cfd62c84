//! Local AWS: whatever answers at `AWS_ENDPOINT_URL`, or a MiniStack or LocalStack of our own.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::root;

/// The region of every local stack.
pub const REGION: &str = "us-east-1";

/// The emulators that we can start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It enforces IAM, and is quick to install.
    MiniStack,
    /// Without Docker, as `tests/localstack` adapts it. Its stream mappings follow Lambda's.
    LocalStack,
}

/// An emulator. One that we started ends when this is dropped.
pub struct Emulator {
    /// Its address.
    pub endpoint: String,
    /// Whether it is MiniStack, whose function URLs and Kinesis mappings differ from AWS's.
    pub is_ministack: bool,
    /// Where its log and scratch files are.
    pub folder: PathBuf,
    process: Option<Child>,
}

/// A tool that `make` has installed.
pub fn tool(set: &str, name: &str) -> Result<PathBuf> {
    let path = root().join(".tools").join(set).join("bin").join(name);
    ensure!(path.exists(), "{name} is not installed; run `make tools`");
    Ok(path)
}

/// Empties `.local/{name}`.
fn fresh_folder(name: &str) -> Result<PathBuf> {
    let folder = root().join(".local").join(name);
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir_all(folder.join("tmp"))?;
    // This is the home of every command that we run. With no date of a last check there, SAM looks for a newer version.
    fs::create_dir(folder.join(".aws-sam"))?;
    let checked = serde_json::json!({"lastVersionCheck": jiff::Timestamp::now().as_second()});
    fs::write(folder.join(".aws-sam/metadata.json"), checked.to_string())?;
    Ok(folder)
}

impl Emulator {
    /// Finds or starts one, keeping its files in `.local/{name}`. Port 0 is any free port.
    pub async fn start(name: &str, port: u16) -> Result<Self> {
        if let Some(endpoint) = std::env::var("AWS_ENDPOINT_URL")
            .ok()
            .filter(|url| !url.is_empty())
        {
            let endpoint = endpoint.trim_end_matches('/').to_owned();
            let health = reqwest::get(format!("{endpoint}/_ministack/health")).await;
            let is_ministack = health
                .with_context(|| format!("nothing answers at {endpoint}"))?
                .status()
                .is_success();
            return Ok(Self {
                endpoint,
                is_ministack,
                folder: fresh_folder(name)?,
                process: None,
            });
        }
        // `scripts/localstack invocation` sets it.
        let kind = match std::env::var("SHELFSTREAM_EMULATOR").as_deref() {
            Ok("localstack") => Kind::LocalStack,
            _ => Kind::MiniStack,
        };
        Self::launch(kind, name, port).await
    }

    /// Starts one of this kind, whatever the environment says.
    pub async fn launch(kind: Kind, name: &str, port: u16) -> Result<Self> {
        let free = TcpListener::bind(("127.0.0.1", port))
            .with_context(|| format!("port {port} is taken"))?;
        let port = free.local_addr()?.port();
        drop(free);
        let endpoint = format!("http://127.0.0.1:{port}");
        let folder = fresh_folder(name)?;
        let mut emulator = Self {
            endpoint,
            is_ministack: kind == Kind::MiniStack,
            folder,
            process: None,
        };
        let mut command = match kind {
            Kind::MiniStack => emulator.ministack(port)?,
            Kind::LocalStack => emulator.localstack(port)?,
        };
        let log = File::create(emulator.log())?;
        let process = emulator.process.insert(
            command
                .stdout(log.try_clone()?)
                .stderr(log)
                .process_group(0)
                .spawn()?,
        );
        for _ in 0..1_800 {
            if TcpStream::connect(("127.0.0.1", port)).is_ok() {
                return Ok(emulator);
            }
            if process.try_wait()?.is_some() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        anyhow::bail!("{kind:?} did not start; see {}", emulator.log().display())
    }

    fn ministack(&self, port: u16) -> Result<Command> {
        let mut command = self.command(&tool("emulator", "python")?);
        command
            .arg(root().join("scripts/run-ministack.py"))
            .envs([
                ("AUTH", "true"),
                ("BIND_HOST", "127.0.0.1"),
                ("MINISTACK_HOST", "127.0.0.1"),
                ("LAMBDA_EXECUTOR", "local"),
            ])
            // Its other listeners are of no use here.
            .envs([("SFTP_ENABLED", "0"), ("IOT_MTLS_ENABLED", "0")])
            .env("GATEWAY_PORT", port.to_string());
        Ok(command)
    }

    /// Its engines and limits are the default ones, so that a template that deploys here deploys on anyone's LocalStack.
    fn localstack(&self, port: u16) -> Result<Command> {
        let tools = root().join(".tools/localstack");
        ensure!(
            tools.join("installed").exists(),
            "LocalStack is not installed; run `scripts/localstack install`"
        );
        let files = self.folder.join("tmp/localstack");
        fs::create_dir_all(files.join("usr/lib"))?;
        std::os::unix::fs::symlink(tools.join("downloads"), files.join("usr/lib/localstack"))?;
        let mut command = self.command(&tools.join("bin/python"));
        command
            .args(["-u", "-m", "shelfstream_localstack"])
            .current_dir(&self.folder)
            .envs([
                ("OVERRIDE_IN_DOCKER", "0"),
                ("LAMBDA_RUNTIME_EXECUTOR", "process"),
            ])
            // No telemetry, no certificate download and no DNS server.
            .envs([
                ("DISABLE_EVENTS", "1"),
                ("SKIP_SSL_CERT_DOWNLOAD", "1"),
                ("DNS_ADDRESS", "0"),
            ])
            // Or every stream is written to disk every five seconds.
            .env("KINESIS_PERSISTENCE", "0")
            .env("FILESYSTEM_ROOT", files)
            .env("GATEWAY_LISTEN", format!("127.0.0.1:{port}"))
            .env("LOCALSTACK_HOST", format!("localhost:{port}"));
        Ok(command)
    }

    /// The emulator's log, which also has what the functions wrote.
    pub fn log(&self) -> PathBuf {
        self.folder.join("emulator.log")
    }

    /// What a program needs to talk to this emulator and to nothing else.
    pub fn environment(&self) -> [(&'static str, &str); 7] {
        [
            ("AWS_ENDPOINT_URL", &self.endpoint),
            ("AWS_REGION", REGION),
            ("AWS_DEFAULT_REGION", REGION),
            ("AWS_ACCESS_KEY_ID", "test"),
            ("AWS_SECRET_ACCESS_KEY", "test"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("SAM_CLI_TELEMETRY", "0"),
        ]
    }

    /// A command that sees none of the user's profiles, credentials or proxies.
    pub fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .envs(self.environment())
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
            .env("HOME", &self.folder)
            .env("TMPDIR", self.folder.join("tmp"))
            .env("LANG", "C.UTF-8")
            .stdin(Stdio::null());
        command
    }

    /// Kills the processes of one function, as a crash would, and gives how many there were. It looks only among the
    /// children of an emulator that we started, and only where there is `/proc`.
    pub fn kill_function(&self, name: &str) -> usize {
        let wanted = format!("AWS_LAMBDA_FUNCTION_NAME={name}");
        let runs_it = |pid: &String| {
            fs::read(format!("/proc/{pid}/environ")).is_ok_and(|all| {
                all.split(|byte| *byte == 0)
                    .any(|one| one == wanted.as_bytes())
            })
        };
        self.children()
            .into_iter()
            .filter(runs_it)
            .filter(|pid| signal("KILL", pid))
            .count()
    }

    /// Whether [`Emulator::kill_function`] can work.
    pub fn can_kill(&self) -> bool {
        self.process.is_some() && Path::new("/proc/self/stat").exists()
    }

    /// The process ids of an emulator that we started and of its children: its servers, and the functions.
    pub fn processes(&self) -> Vec<String> {
        self.process
            .iter()
            .map(|process| process.id().to_string())
            .chain(self.children())
            .collect()
    }

    fn children(&self) -> Vec<String> {
        let Some(parent) = self
            .process
            .as_ref()
            .map(|process| process.id().to_string())
        else {
            return Vec::new();
        };
        let is_child = |pid: &String| {
            let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
            stat.rsplit_once(") ")
                .and_then(|(_, fields)| fields.split(' ').nth(1))
                == Some(&parent)
        };
        let pids = fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| entry.file_name().into_string().ok());
        pids.filter(is_child).collect()
    }
}

/// Signals a process, or with a leading minus a process group. The shell's `kill` is there even where `/bin/kill` is not.
fn signal(name: &str, target: &str) -> bool {
    let script = r#"kill -s "$0" -- "$1""#;
    Command::new("sh")
        .args(["-c", script, name, target])
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
}

impl Drop for Emulator {
    fn drop(&mut self) {
        if let Some(group) = self
            .process
            .as_ref()
            .map(|process| format!("-{}", process.id()))
        {
            // Stopped first, since LocalStack replaces a child that dies.
            signal("STOP", &group);
            for target in self.children().into_iter().chain([group]) {
                signal("KILL", &target);
            }
        }
        if let Some(process) = &mut self.process {
            let _ = process.wait();
        }
        // The copies of the binaries are large. The log stays.
        let _ = fs::remove_dir_all(self.folder.join("tmp"));
    }
}
