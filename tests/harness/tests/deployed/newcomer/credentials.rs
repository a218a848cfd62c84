//! Which credentials sign the command's calls.

use std::fs;
use std::process::Stdio;

use anyhow::Result;
use axum::Router;
use axum::http::HeaderMap;
use serde_json::json;
use shelfstream_harness::{binary, root};
use shelfstream_standins::serve;

use super::write_script;

const PROFILES: &str = "
[default]
login_session = arn:aws:iam::111122223333:user/librarian
[profile role]
role_arn = arn:aws:iam::111122223333:role/deployer
source_profile = default
[profile expired]
login_session = arn:aws:iam::111122223333:user/gone
[profile training]
aws_access_key_id = TRAININGKEY
aws_secret_access_key = secret
";

/// A CloudFormation whose one output is the key that signed the request.
async fn describe(headers: HeaderMap) -> String {
    let signature = headers
        .get("authorization")
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default();
    let key = signature.split(['=', '/']).nth(1).unwrap_or_default();
    format!(
        "<DescribeStacksResponse><DescribeStacksResult><Stacks><member><StackStatus>CREATE_COMPLETE</StackStatus>\
         <Outputs><member><OutputKey>Key</OutputKey><OutputValue>{key}</OutputValue></member></Outputs>\
         </member></Stacks></DescribeStacksResult></DescribeStacksResponse>"
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_login_session_is_used_and_a_named_profile_wins_over_the_environment() -> Result<()> {
    let server = serve(Router::new().fallback(describe)).await;
    let home = root().join(".local/credentials");
    fs::create_dir_all(home.join(".aws"))?;
    fs::write(home.join(".aws/config"), PROFILES)?;
    let exported = json!({"Version": 1, "AccessKeyId": "LOGIN-%s", "SecretAccessKey": "secret", "SessionToken": "token"});
    let aws = format!(
        r#"[ "$1 $2 $3 $4 $5" = "configure export-credentials --format process --profile" ] || exit 2
           [ "$6" != expired ] || {{ echo "Your session has expired" >&2; exit 255; }}
           printf '{exported}' "$6""#
    );
    write_script(&home.join("aws"), &aws)?;
    let keys = [
        ("AWS_ACCESS_KEY_ID", "PRODUCTIONKEY"),
        ("AWS_SECRET_ACCESS_KEY", "secret"),
    ];
    for (arguments, variables, expected) in [
        (&[][..], &[][..], Ok("LOGIN-default")),
        (&[], &[("AWS_PROFILE", "role")], Ok("LOGIN-role")),
        (&["--profile", "default"], &keys, Ok("LOGIN-default")),
        (&["--profile", "training"], &[], Ok("TRAININGKEY")),
        (&["--profile", "training"], &keys, Ok("TRAININGKEY")),
        (&[], &keys, Ok("PRODUCTIONKEY")),
        (
            &["--profile", "expired"],
            &keys,
            Err("Your session has expired"),
        ),
        (
            &["--profile", "nosuch"],
            &keys,
            Err("there is no AWS profile named nosuch"),
        ),
    ] {
        let mut command = tokio::process::Command::new(binary("shelfstream"));
        command
            .args(["outputs", "Key", "--region", "us-east-1"])
            .args(arguments)
            .stdin(Stdio::null());
        command
            .env_clear()
            .env("HOME", &home)
            .env("PATH", format!("{}:/usr/bin:/bin", home.display()));
        command
            .env("AWS_ENDPOINT_URL", server.url())
            .env("AWS_EC2_METADATA_DISABLED", "true");
        let ended = command.envs(variables.iter().copied()).output().await?;
        let key = String::from_utf8(ended.stdout)?;
        let errors = String::from_utf8(ended.stderr)?;
        match expected {
            Ok(expected) => assert_eq!(key.trim_end(), expected, "{arguments:?}: {errors}"),
            Err(words) => assert!(
                key.is_empty() && errors.contains(words),
                "{arguments:?}: {errors}"
            ),
        }
    }
    Ok(())
}
