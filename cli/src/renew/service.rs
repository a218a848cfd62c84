//! Finding the batch renewal service, and calling it as a FOLIO user.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use async_trait::async_trait;
use http::HeaderValue;
use serde::de::DeserializeOwned;
use serde_json::Value;
use shelfstream_aws::Web;
use shelfstream_delivery::http::{Client, Reply, Request, Url, join, parse_base_url};
use shelfstream_delivery::secret::{Secret, Vault};
use shelfstream_delivery::{Fault, Invocation, SystemClock};
use shelfstream_folio::{Credentials, Gateway};
use shelfstream_renewals::job::{JobProgress, PATH, Results};
use uuid::Uuid;

use crate::stack::Target;

const FUNCTION: &str = "renewals-api";
/// Longer than the service's own timeout.
const TIMEOUT: Duration = Duration::from_secs(160);

#[derive(clap::Args)]
pub struct Address {
    /// The FOLIO tenant [default: the stack's, if it has only one]
    #[arg(long, env = "FOLIO_TENANT")]
    tenant: Option<String>,
    /// The service's address, for use without AWS credentials [default: the stack's]
    #[arg(long, value_parser = parse_base_url, requires = "tenant")]
    url: Option<Url>,
    /// The FOLIO gateway to log in at [default: the stack's]
    #[arg(long, value_parser = parse_base_url)]
    folio_url: Option<Url>,
}

pub struct Service {
    client: Client,
    url: Url,
    tenant: HeaderValue,
    /// A token that was given to us. Otherwise the client logs in, and again whenever its token ends.
    token: Option<HeaderValue>,
}

/// One of the service's answers.
pub struct Answered<T> {
    pub body: T,
    /// Whether an earlier request with the same key made the job.
    pub replayed: bool,
}

impl Service {
    pub async fn find(target: &Target, address: Address) -> Result<Self> {
        let variable = |name| {
            std::env::var(name)
                .ok()
                .filter(|value: &String| !value.is_empty())
        };
        let login = variable("FOLIO_USERNAME").zip(variable("FOLIO_PASSWORD"));
        let token = variable("FOLIO_TOKEN");
        ensure!(
            login.is_some() || token.is_some(),
            "set FOLIO_USERNAME and FOLIO_PASSWORD, or FOLIO_TOKEN"
        );
        let Address {
            mut tenant,
            url,
            mut folio_url,
        } = address;
        let url = match url {
            Some(url) => url,
            None => {
                let stack = target.connect().await?;
                let settings = stack.function(FUNCTION).await?.settings();
                let only = settings
                    .optional("FOLIO_TENANTS")
                    .filter(|tenants| !tenants.contains(','));
                tenant = tenant.or(only.map(str::to_owned));
                folio_url = folio_url.or(settings.url("FOLIO_URL").ok());
                stack.function_url(FUNCTION, &settings).await?
            }
        };
        let tenant = tenant.context("say which tenant with --tenant")?;
        let web = Arc::new(Web::default());
        let (client, token) = match login {
            Some((username, password)) => {
                let gateway = Gateway::new(
                    folio_url.context("say where to log in with --folio-url")?,
                    &tenant,
                )?;
                let typed = Typed(serde_json::to_string(&Credentials { username, password })?);
                (
                    gateway.client(web, Some(Secret::new(Arc::new(typed), "FOLIO_PASSWORD"))),
                    None,
                )
            }
            None => (
                Client::new(web),
                token
                    .map(|token| header("FOLIO_TOKEN", &token))
                    .transpose()?,
            ),
        };
        let url = join(&url, &PATH.split('/').skip(1).collect::<Vec<_>>());
        Ok(Self {
            client,
            url,
            tenant: header("--tenant", &tenant)?,
            token,
        })
    }

    /// Gives the job.
    pub async fn submit(&self, batch: String, key: &str) -> Result<Answered<JobProgress>> {
        let request = Request::post(self.url.clone(), "application/json", batch);
        // The key is what makes a repeat harmless.
        self.call(Request {
            harmless: true,
            ..request.header("idempotency-key", header("--key", key)?)
        })
        .await
    }

    pub async fn progress(&self, job: Uuid) -> Result<JobProgress> {
        Ok(self
            .call(Request::get(join(&self.url, &[&job.to_string()])))
            .await?
            .body)
    }

    pub async fn results(&self, job: Uuid) -> Result<Vec<Results>> {
        let mut pages = Vec::new();
        let mut next = Some(0);
        while let Some(offset) = next {
            let mut url = join(&self.url, &[&job.to_string(), "results"]);
            url.set_query(Some(&format!("offset={offset}")));
            let page: Results = self.call(Request::get(url)).await?.body;
            next = page.next_offset.filter(|next| *next > offset);
            pages.push(page);
        }
        Ok(pages)
    }

    async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<Answered<T>> {
        let mut request = Request {
            timeout: TIMEOUT,
            retries: 6,
            max_reply_bytes: 8 << 20,
            ..request
        };
        request
            .headers
            .insert("x-okapi-tenant", self.tenant.clone());
        if let Some(token) = &self.token {
            request.headers.insert("x-okapi-token", token.clone());
        }
        let invocation = Invocation::lasting(Arc::new(SystemClock), TIMEOUT * 10);
        let judge = |reply: &Reply| {
            Ok(Answered {
                body: reply.json()?,
                replayed: reply.headers.contains_key("idempotent-replayed"),
            })
        };
        self.client
            .call(&invocation, &request, judge)
            .await
            .map_err(|fault| {
                let body: Value = serde_json::from_str(fault.detail.as_deref().unwrap_or_default())
                    .unwrap_or_default();
                match body["errors"][0]["message"].as_str() {
                    Some(words) => anyhow!("{words} ({fault})"),
                    None => fault.into(),
                }
            })
    }
}

fn header(name: &str, value: &str) -> Result<HeaderValue> {
    HeaderValue::from_str(value.trim())
        .with_context(|| format!("{name} cannot be sent in a header"))
}

/// Credentials from the environment, in the place of a stored secret.
struct Typed(String);

#[async_trait]
impl Vault for Typed {
    async fn read(&self, _: &str) -> Result<String, Fault> {
        Ok(self.0.clone())
    }

    async fn write(&self, name: &str, _: &str) -> Result<(), Fault> {
        self.remove(name).await
    }

    async fn remove(&self, name: &str) -> Result<(), Fault> {
        Err(Fault::misconfigured(format_args!(
            "{name} can only be read"
        )))
    }
}
