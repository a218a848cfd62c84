//! Reading the repository: directly as its administrator, and through the gateway for what is indexed.

mod links;

use std::time::Duration;

use http::header::{ACCEPT, CACHE_CONTROL};
use http::{HeaderValue, Method};
use serde_json::Value;
use shelfstream_delivery::http::{Client, PasswordGrant, Reply, Request, Retry, Url};
use shelfstream_delivery::memo::Memo;
use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{
    Backends, Fault, FaultKind, Invocation, Origin, SettingError, Settings,
};

pub use self::links::Links;
use crate::login::Basic;
use crate::path::Path;

/// What fin asks its Keycloak for.
const GATEWAY_SCOPE: &str = "roles openid profile email";
const EXPANDED: &str = "application/ld+json";
const COMPACTED: &str = r#"application/ld+json; profile="http://www.w3.org/ns/json-ld#compacted""#;
const MAX_RESOURCE_BYTES: usize = 16 << 20;
/// A container's listing takes about 100 bytes for each child.
const MAX_LISTING_BYTES: usize = 64 << 20;

/// What the repository says of a path. Anything else is a fault, and removes nothing.
#[derive(Clone, Debug)]
pub enum Answer<T> {
    Found(T),
    /// 404 or 410.
    Gone(u16),
    /// 403.
    Forbidden,
}

impl<T> Answer<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Answer<U> {
        match self {
            Self::Found(found) => Answer::Found(change(found)),
            Self::Gone(status) => Answer::Gone(status),
            Self::Forbidden => Answer::Forbidden,
        }
    }
}

/// Fedora itself, or the gateway.
struct Endpoint {
    root: Url,
    client: Client,
    as_admin: bool,
    timeout: Duration,
}

impl Endpoint {
    fn url(&self, path: &str) -> Url {
        let mut url = self.root.clone();
        url.set_path(&format!("{}{path}", self.root.path().trim_end_matches('/')));
        url
    }

    async fn admits(&self, invocation: &Invocation) -> Result<(), Fault> {
        let judge = |reply: &Reply| {
            if reply.status.is_success() {
                Ok(())
            } else {
                Err(reply.fault())
            }
        };
        self.client
            .call(
                invocation,
                &self.request(Method::HEAD, self.url("/")),
                judge,
            )
            .await
    }

    fn request(&self, method: Method, url: Url) -> Request {
        let request = Request {
            method,
            max_reply_bytes: MAX_RESOURCE_BYTES,
            retries: 3,
            timeout: self.timeout,
            ..Request::get(url)
        }
        .header(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        if self.as_admin {
            request.header("x-fin-principal", HeaderValue::from_static("admin"))
        } else {
            request
        }
    }
}

pub struct Fedora {
    direct: Endpoint,
    gateway: Endpoint,
}

impl Fedora {
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        let secret = |name| {
            settings
                .text(name)
                .map(|name| Secret::new(backends.vault(), name))
        };
        let url = |name| {
            settings
                .optional(name)
                .map(|_| settings.url(name))
                .transpose()
        };
        // Two must fit in the third of an invocation that a path's check is given.
        let timeout = settings.seconds("FEDORA_TIMEOUT_SECONDS", 30, 1..=45)?;
        let root = settings.url("FEDORA_URL")?;
        let basic = Client::with_login(backends.transport(), Basic(secret("FEDORA_SECRET")?));
        let client = match url("GATEWAY_TOKEN_URL")? {
            Some(url) => Client::with_login(
                backends.transport(),
                PasswordGrant {
                    url,
                    secret: secret("GATEWAY_SECRET")?,
                    scope: GATEWAY_SCOPE,
                },
            ),
            None => basic.clone(),
        };
        Ok(Self {
            gateway: Endpoint {
                root: url("GATEWAY_URL")?.unwrap_or(root.clone()),
                client,
                as_admin: false,
                timeout,
            },
            direct: Endpoint {
                root,
                client: basic,
                as_admin: true,
                timeout,
            },
        })
    }

    /// The addresses that the repository goes by.
    pub fn roots(&self) -> [&str; 2] {
        [self.direct.root.as_str(), self.gateway.root.as_str()]
    }

    /// Where a model gets a resource from.
    pub fn source(&self, path: &Path, transform: Option<&str>) -> Url {
        match transform {
            Some(name) => self
                .gateway
                .url(&format!("{}svc:{name}", path.base().inside())),
            None => self.gateway.url(path.as_str()),
        }
    }

    /// Succeeds if Fedora lets us read its root.
    pub async fn admits(&self, invocation: &Invocation) -> Result<(), Fault> {
        self.direct.admits(invocation).await
    }

    /// The same for the gateway.
    pub async fn gateway_admits(&self, invocation: &Invocation) -> Result<(), Fault> {
        self.gateway.admits(invocation).await
    }

    pub fn reader<'a>(&'a self, invocation: &'a Invocation) -> FedoraReader<'a> {
        FedoraReader {
            fedora: self,
            invocation,
            retry: Retry::Always,
            heads: Memo::default(),
            roots: Memo::default(),
        }
    }
}

/// The repository during one batch of work, in which each path's headers are asked for once.
pub struct FedoraReader<'a> {
    pub fedora: &'a Fedora,
    invocation: &'a Invocation,
    retry: Retry,
    heads: Memo<Result<Answer<Links>, Fault>>,
    roots: Memo<Result<(), Fault>>,
}

impl FedoraReader<'_> {
    /// One that has asked nothing yet, and sends a request again as `retry` says.
    pub fn afresh(&self, retry: Retry) -> Self {
        Self {
            retry,
            ..self.fedora.reader(self.invocation)
        }
    }

    pub async fn head(&self, path: &Path) -> Result<Answer<Links>, Fault> {
        self.heads
            .get(path.as_str(), self.links(&self.fedora.direct, path))
            .await
    }

    /// Takes what the gateway has relayed of a resource's headers for Fedora's own answer.
    pub async fn learn(&self, path: &Path, links: Links) {
        drop(
            self.heads
                .get(path.as_str(), std::future::ready(Ok(Answer::Found(links))))
                .await,
        );
    }

    /// The headers of the resource itself at the gateway, which adds the completed workflows to Fedora's.
    pub async fn head_at_gateway(&self, path: &Path) -> Result<Answer<Links>, Fault> {
        self.links(&self.fedora.gateway, &path.base()).await
    }

    /// What a model indexes, with its size in bytes.
    pub async fn fetch(
        &self,
        path: &Path,
        transform: Option<&str>,
    ) -> Result<Answer<(Value, usize)>, Fault> {
        let endpoint = &self.fedora.gateway;
        let mut request = endpoint.request(Method::GET, self.fedora.source(path, transform));
        if transform.is_none() {
            request = request.header(ACCEPT, HeaderValue::from_static(COMPACTED));
        }
        self.ask(endpoint, request, |reply| {
            // It may be one resource's transform that writes nonsense, or a proxy that answers for all.
            let body = reply
                .json()
                .map_err(|fault| fault.classed(FaultKind::SuspectInput))?;
            Ok((body, reply.body.len()))
        })
        .await
    }

    /// A resource's nodes in expanded form.
    pub async fn expanded(&self, path: &Path) -> Result<Answer<Vec<Value>>, Fault> {
        let endpoint = &self.fedora.direct;
        let request = endpoint.request(Method::GET, endpoint.url(path.as_str()));
        let request = Request {
            max_reply_bytes: MAX_LISTING_BYTES,
            ..request
        };
        self.ask(
            endpoint,
            request.header(ACCEPT, HeaderValue::from_static(EXPANDED)),
            |reply| reply.json(),
        )
        .await
    }

    /// The nodes of a resource's own ACL. Only a 404 means that it has none.
    pub async fn acl(&self, path: &Path) -> Result<Vec<Value>, Fault> {
        let unread = |status| {
            Fault::outage(format_args!(
                "the ACL of {path} cannot be read: HTTP {status}"
            ))
        };
        match self.expanded(&path.acl()).await? {
            Answer::Found(nodes) => Ok(nodes),
            Answer::Gone(404) => Ok(Vec::new()),
            Answer::Gone(status) => Err(unread(status)),
            Answer::Forbidden => Err(unread(403)),
        }
    }

    /// Succeeds if Fedora answers for its root.
    pub async fn is_up(&self) -> Result<(), Fault> {
        self.check_root(&self.fedora.direct).await
    }

    async fn links(&self, endpoint: &Endpoint, path: &Path) -> Result<Answer<Links>, Fault> {
        let request = endpoint.request(Method::HEAD, endpoint.url(path.as_str()));
        // Fedora always names a type. If a proxy's bare 200 for `/item/a/1` were taken for "in no archival group", the
        // ACL of `/item/a` would be missed, and the page would be public.
        let read = |reply: &Reply| {
            Some(Links::of(&reply.headers))
                .filter(|links| !links.types.is_empty())
                .ok_or_else(|| {
                    Fault::outage(format_args!(
                        "HTTP {} without the resource's types",
                        reply.status.as_u16()
                    ))
                    .caused_by(Origin::Request)
                })
        };
        self.ask(endpoint, request, read).await
    }

    async fn ask<T>(
        &self,
        endpoint: &Endpoint,
        request: Request,
        read: impl Fn(&Reply) -> Result<T, Fault> + Send + Sync,
    ) -> Result<Answer<T>, Fault> {
        let request = Request {
            retry: self.retry,
            ..request
        };
        let judge = |reply: &Reply| match reply.status.as_u16() {
            200 => read(reply).map(Answer::Found),
            // A binary whose content is kept elsewhere.
            307 if request.method == Method::HEAD => read(reply).map(Answer::Found),
            404 if reply.body.starts_with(b"Unknown Service") => Err(Fault::misconfigured(
                "the gateway has no such transform service (Unknown Service)",
            )),
            status @ (404 | 410) => Ok(Answer::Gone(status)),
            403 => Ok(Answer::Forbidden),
            _ => Err(reply.fault()),
        };
        let answer = endpoint
            .client
            .call(self.invocation, &request, judge)
            .await?;
        if let Answer::Gone(_) = answer {
            self.check_root(endpoint).await?;
        }
        Ok(answer)
    }

    /// A wrong address, or a servlet container that is still starting, answers 404 for everything.
    async fn check_root(&self, endpoint: &Endpoint) -> Result<(), Fault> {
        let request = endpoint.request(Method::HEAD, endpoint.url("/"));
        let check = endpoint.client.call(self.invocation, &request, |reply| {
            match reply.status.as_u16() {
                200 | 403 => Ok(()),
                status => Err(Fault::outage(format_args!(
                    "the repository's root answers HTTP {status}"
                ))),
            }
        });
        let checked = self.roots.get(endpoint.root.as_str(), check).await;
        // It is never the fault of the path that made us ask.
        checked.map_err(|fault| match fault.kind {
            FaultKind::NoAnswer | FaultKind::SuspectInput => Fault::outage(fault),
            _ => fault,
        })
    }
}
