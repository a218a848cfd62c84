//! [`Transport`] on real sockets.

use std::sync::OnceLock;
use std::time::Duration;

use async_trait::async_trait;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::{Fault, FaultKind};

use crate::IDLE_TIMEOUT;
use crate::errors::causes;
use crate::roots::Roots;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// HTTP and HTTPS, with a pool of connections.
#[derive(Default)]
pub struct Web {
    client: OnceLock<Result<reqwest::Client, Fault>>,
    /// Without them, the platform decides whom to trust.
    roots: Option<Roots>,
}

impl Web {
    pub(crate) fn trusting(roots: Roots) -> Self {
        Self {
            client: OnceLock::new(),
            roots: Some(roots),
        }
    }

    fn client(&self) -> Result<&reqwest::Client, Fault> {
        let built = self.client.get_or_init(|| {
            let mut builder = reqwest::Client::builder();
            if let Some(roots) = &self.roots {
                builder = builder.tls_certs_only(roots.for_reqwest().map_err(fault)?);
            }
            builder
                .user_agent(concat!("shelfstream/", env!("CARGO_PKG_VERSION")))
                // A redirect would carry credentials elsewhere, or turn a POST into a GET that succeeds.
                .redirect(reqwest::redirect::Policy::none())
                .connect_timeout(CONNECT_TIMEOUT)
                .pool_idle_timeout(IDLE_TIMEOUT)
                .build()
                .map_err(fault)
        });
        built.as_ref().map_err(Fault::clone)
    }
}

#[async_trait]
impl Transport for Web {
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        let mut call = self
            .client()?
            .request(request.method.clone(), request.url.clone());
        if !request.body.is_empty() {
            call = call.body(request.body.clone());
        }
        let mut response = call
            .headers(request.headers.clone())
            .send()
            .await
            .map_err(fault)?;
        let too_large = || {
            Fault::suspect_input(format_args!(
                "the reply is over {} bytes",
                request.max_reply_bytes
            ))
        };
        let announced =
            usize::try_from(response.content_length().unwrap_or(0)).unwrap_or(usize::MAX);
        if announced > request.max_reply_bytes {
            return Err(too_large());
        }
        let mut body = Vec::with_capacity(announced);
        while let Some(chunk) = response.chunk().await.map_err(fault)? {
            if body.len() + chunk.len() > request.max_reply_bytes {
                return Err(too_large());
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Reply {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body: body.into(),
        })
    }
}

fn fault(error: reqwest::Error) -> Fault {
    let kind = if error.is_connect() || error.is_builder() {
        FaultKind::Outage
    } else {
        FaultKind::NoAnswer
    };
    Fault::new(kind, causes(&error.without_url()))
}
