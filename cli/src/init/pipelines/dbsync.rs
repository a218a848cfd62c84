//! `shelfstream init dbsync`.

use anyhow::Result;

use super::SetUp;
use crate::init::interview::{Field, Interview, optional, required};
use crate::init::next::Commands;
use crate::init::rules;
use crate::init::trial::Trial;

#[derive(clap::Args)]
#[command(after_help = "Secrets: FEDORA_PASSWORD; SEARCH_PASSWORD for basic; \
                        GATEWAY_CLIENT_SECRET and GATEWAY_PASSWORD with a token endpoint.")]
pub struct Args {
    /// Fedora's REST root, such as https://HOST/fcrepo/rest
    #[arg(long, value_name = "URL")]
    fedora_url: Option<String>,
    /// Fedora's administrator
    #[arg(long, value_name = "NAME")]
    fedora_user: Option<String>,
    /// The REST root on fin's gateway, which runs the transforms [default: Fedora's]
    #[arg(long, value_name = "URL")]
    gateway_url: Option<String>,
    /// The gateway's OIDC token endpoint [default: it gets Fedora's credentials]
    #[arg(long, value_name = "URL")]
    gateway_token_url: Option<String>,
    /// The client at that endpoint
    #[arg(long, value_name = "ID")]
    gateway_client: Option<String>,
    /// The account at that endpoint
    #[arg(long, value_name = "NAME")]
    gateway_user: Option<String>,
    /// OpenSearch or Elasticsearch, such as https://HOST
    #[arg(long, value_name = "URL")]
    search_url: Option<String>,
    /// How to log in to it [default: basic]
    #[arg(long, value_parser = ["basic", "sigv4", "none"])]
    search_auth: Option<String>,
    /// For basic, the user
    #[arg(long, value_name = "NAME")]
    search_user: Option<String>,
    /// For sigv4, the Amazon OpenSearch Service domain
    #[arg(long, value_name = "ARN")]
    search_domain_arn: Option<String>,
}

pub async fn ask(args: &Args, interview: &mut Interview<'_>, commands: &Commands) -> Result<SetUp> {
    let mut settings = repository(args, interview).await?;
    settings.extend(search(args, interview).await?);
    let steps = vec![
        commands.own(
            "dbsync apply examples/dbsync.yaml",
            "Say what is indexed. Edit the sample first: it replaces all models",
        ),
        commands.doctor("dbsync"),
        commands.own("dbsync reindex /", "The first load: all that Fedora has"),
        commands.own("trigger dbsync", "Start now, and not at the next minute"),
        commands.own(
            "dbsync status",
            "See the paths arrive. For later changes, send Fedora's events: see docs/dbsync.md",
        ),
    ];
    Ok(SetUp {
        trial: Trial {
            functions: vec!["dbsync-worker"],
            settings,
            ..Trial::default()
        },
        file: None,
        steps,
    })
}

async fn repository(
    args: &Args,
    interview: &mut Interview<'_>,
) -> Result<Vec<(&'static str, String)>> {
    let question = required(
        "--fedora-url",
        "Fedora's REST root, such as https://HOST/fcrepo/rest",
        rules::url,
    );
    let url = interview.parameter("FedoraUrl", question, &args.fedora_url)?;
    let secret = interview.secret_name("dbsync", "FedoraSecretName");
    let given = args.fedora_user.as_deref();
    let fields = [
        Field::Plain {
            key: "username",
            flag: "--fedora-user",
            prompt: "Fedora's administrator",
            given,
        },
        Field::Hidden {
            key: "password",
            variable: "FEDORA_PASSWORD",
            prompt: "The administrator's password",
        },
    ];
    interview.secret(&secret, &fields).await?;
    let question = optional(
        "--gateway-url",
        "The REST root on fin's gateway, if there is one",
        rules::url,
    );
    let gateway = interview.parameter("FedoraGatewayUrl", question, &args.gateway_url)?;
    let question = optional(
        "--gateway-token-url",
        "The gateway's OIDC token endpoint, if it has one",
        rules::url,
    );
    if !gateway.is_empty() || args.gateway_token_url.is_some() {
        interview.parameter("FedoraGatewayTokenUrl", question, &args.gateway_token_url)?;
    }
    let mut settings = vec![
        ("FEDORA_URL", url),
        ("FEDORA_SECRET", secret),
        ("GATEWAY_URL", gateway),
    ];
    let token_url = interview
        .plan
        .effective()
        .get("FedoraGatewayTokenUrl")
        .to_owned();
    if !token_url.is_empty() {
        let secret = interview.secret_name("dbsync", "FedoraGatewaySecretName");
        let client = args.gateway_client.as_deref();
        let user = args.gateway_user.as_deref();
        let fields = [
            Field::Plain {
                key: "clientId",
                flag: "--gateway-client",
                prompt: "The OIDC client's id",
                given: client,
            },
            Field::Hidden {
                key: "clientSecret",
                variable: "GATEWAY_CLIENT_SECRET",
                prompt: "The client's secret",
            },
            Field::Plain {
                key: "username",
                flag: "--gateway-user",
                prompt: "The account at the gateway",
                given: user,
            },
            Field::Hidden {
                key: "password",
                variable: "GATEWAY_PASSWORD",
                prompt: "That account's password",
            },
        ];
        interview.secret(&secret, &fields).await?;
        settings.extend([("GATEWAY_TOKEN_URL", token_url), ("GATEWAY_SECRET", secret)]);
    }
    Ok(settings)
}

async fn search(args: &Args, interview: &mut Interview<'_>) -> Result<Vec<(&'static str, String)>> {
    let question = required(
        "--search-url",
        "OpenSearch or Elasticsearch, such as https://HOST",
        rules::url,
    );
    let url = interview.parameter("SearchUrl", question, &args.search_url)?;
    let question = required(
        "--search-auth",
        "How to log in to it: basic, sigv4 or none",
        rules::search_auth,
    );
    let auth = interview.parameter("SearchAuth", question, &args.search_auth)?;
    let mut secret = String::new();
    if auth == "basic" {
        secret = interview.secret_name("dbsync", "SearchSecretName");
        let given = args.search_user.as_deref();
        let fields = [
            Field::Plain {
                key: "username",
                flag: "--search-user",
                prompt: "The search server's user",
                given,
            },
            Field::Hidden {
                key: "password",
                variable: "SEARCH_PASSWORD",
                prompt: "That user's password",
            },
        ];
        interview.secret(&secret, &fields).await?;
    } else if auth == "sigv4" {
        let question = required(
            "--search-domain-arn",
            "The Amazon OpenSearch Service domain's ARN",
            rules::arn,
        );
        interview.parameter("SearchDomainArn", question, &args.search_domain_arn)?;
    }
    Ok(vec![
        ("SEARCH_URL", url),
        ("SEARCH_AUTH", auth),
        ("SEARCH_SECRET", secret),
    ])
}
