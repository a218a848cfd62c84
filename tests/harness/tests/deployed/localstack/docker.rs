//! The way to LocalStack in Docker, as far as it can be followed without an engine: `docker` is a script here.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::Result;
use shelfstream_harness::stack::one_at_a_time;
use shelfstream_harness::{relay, root};
use shelfstream_standins::serve;

const DOCKER: &str = r#"#!/bin/sh
case "$*" in
  info*Security*) echo "[name=seccomp $SECURITY]"; exit "${DAEMON:-0}" ;;
  info*OperatingSystem*) echo "$SYSTEM" ;;
  "compose version") exit "${COMPOSE:-0}" ;;
  "network inspect"*" shelfstream-4570_default") printf 'fd00::1 fd00::/64\n172.18.0.1 172.18.0.0/16\n\n' ;;
  *) echo "docker $*" ;;
esac
"#;

/// What `scripts/localstack run` prints, around a command that shows its environment and ends with the status 3.
fn run(name: &str, glibc: &str, variables: &[(&str, &str)]) -> Result<Vec<String>> {
    let folder = root().join(".local").join(name);
    fs::create_dir_all(&folder)?;
    fs::write(folder.join("docker"), DOCKER)?;
    fs::set_permissions(folder.join("docker"), fs::Permissions::from_mode(0o755))?;
    fs::write(
        folder.join("function"),
        format!("\0GLIBC_2.4\0GLIBC_{glibc}\0"),
    )?;
    let show = "echo $SHELFSTREAM_EMULATOR $AWS_ENDPOINT_URL $SHELFSTREAM_STANDIN_HOST $SHELFSTREAM_STANDIN_CLIENTS; exit 3";
    let output = Command::new(root().join("scripts/localstack"))
        .args(["run", "sh", "-c", show])
        .env_clear()
        .envs(std::env::vars().filter(|(name, _)| ["HOME", "PYENV_ROOT"].contains(&&**name)))
        .env(
            "PATH",
            format!("{}:{}", folder.display(), std::env::var("PATH")?),
        )
        .env("FUNCTION", folder.join("function"))
        .env("PORT", "4570")
        .envs(variables.iter().copied())
        .output()?;
    assert_eq!(output.status.code(), Some(3), "{output:?}");
    Ok(String::from_utf8(output.stdout)?
        .lines()
        .map(Into::into)
        .collect())
}

#[test]
fn docker_is_used_where_it_answers_and_is_cleared_up_after_a_failure() -> Result<()> {
    for (system, standins) in [
        ("Debian", "172.18.0.1 172.18.0.0/16"),
        ("Docker Desktop", "host.docker.internal"),
    ] {
        let expected = [
            "running LocalStack in Docker",
            "docker compose --project-name shelfstream-4570 up --wait",
            &format!("http://127.0.0.1:4570 {standins}"),
            "docker compose --project-name shelfstream-4570 down --volumes",
        ];
        assert_eq!(run("docker", "2.34", &[("SYSTEM", system)])?, expected);
    }
    Ok(())
}

#[tokio::test]
async fn on_localstack_docker_is_left_out_where_it_cannot_work() -> Result<()> {
    // The script replaces an outdated installation, which another test could be running.
    let _alone = one_at_a_time().await;
    for (glibc, variable, reason) in [
        ("2.34", ("DAEMON", "1"), "no Docker daemon answers"),
        ("2.34", ("COMPOSE", "1"), "Docker has no compose plugin"),
        ("2.34", ("DOCKER", "no"), "DOCKER=no"),
        (
            "2.34",
            ("SECURITY", "name=rootless"),
            "rootless Docker's containers cannot reach the stand-ins",
        ),
        (
            "2.39",
            ("SYSTEM", "Ubuntu"),
            "the functions need a newer glibc than the 2.34 of Lambda's image",
        ),
    ] {
        let expected = [
            &format!("running LocalStack without Docker: {reason}"),
            "localstack",
        ];
        assert_eq!(run("no-docker", glibc, &[variable])?, expected);
    }
    Ok(())
}

/// Linux has all of 127.0.0.0/8 on loopback, so a part of it can play the containers' network.
#[tokio::test]
async fn a_relay_serves_its_own_network_only() -> Result<()> {
    let server = serve(axum::Router::new().fallback(async || "reached")).await;
    let relay = relay::open("127.18.0.1", "127.18.0.0/16".parse()?, server.port())?;
    let get_from = async |source: [u8; 4]| {
        let client = reqwest::Client::builder()
            .no_proxy()
            .local_address(Some(source.into()))
            .build()?;
        client
            .get(format!("http://{relay}"))
            .send()
            .await?
            .text()
            .await
    };
    assert!(get_from([127, 19, 0, 2]).await.is_err());
    assert_eq!(get_from([127, 18, 0, 2]).await?, "reached");
    Ok(())
}
