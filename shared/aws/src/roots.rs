//! The system's root certificates, read once for all of a function's clients.
//!
//! Left to themselves, the SDK and reqwest each read them, and every SDK client sets TLS up twice.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use aws_smithy_http_client::Connector;
use aws_smithy_http_client::proxy::ProxyConfig;
use aws_smithy_http_client::tls::rustls_provider::CryptoMode;
use aws_smithy_http_client::tls::{Provider, TlsContext, TrustStore};
use aws_smithy_runtime_api::client::http::{SharedHttpClient, SharedHttpConnector, http_client_fn};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use shelfstream_delivery::Fault;

use crate::IDLE_TIMEOUT;

/// The certificates.
#[derive(Clone)]
pub struct Roots(Arc<[CertificateDer<'static>]>);

impl Roots {
    /// From the usual places, or from `SSL_CERT_FILE` and `SSL_CERT_DIR`.
    pub fn load() -> Self {
        let found = rustls_native_certs::load_native_certs();
        for error in found.errors {
            tracing::warn!(%error, "some root certificates cannot be read");
        }
        // Both clients would fail outright on one that they are handed and cannot parse.
        let usable =
            |root: &CertificateDer| RootCertStore::empty().add(root.as_ref().into()).is_ok();
        Self(found.certs.into_iter().filter(usable).collect())
    }

    pub(crate) fn for_reqwest(&self) -> reqwest::Result<Vec<reqwest::Certificate>> {
        self.0
            .iter()
            .map(|root| reqwest::Certificate::from_der(root))
            .collect()
    }

    /// The SDK's default HTTP client, but with these roots, our idle limit, and one connector for all services.
    pub fn sdk_client(&self) -> Result<SharedHttpClient, Fault> {
        let pem =
            |root| format!("-----BEGIN CERTIFICATE-----\n{root}\n-----END CERTIFICATE-----\n");
        let pem: String = self
            .0
            .iter()
            .map(|root| pem(BASE64_STANDARD.encode(root)))
            .collect();
        let trusted = TrustStore::empty()
            .with_native_roots(false)
            .with_pem_certificate(pem);
        let tls = TlsContext::builder()
            .with_trust_store(trusted)
            .build()
            .map_err(Fault::misconfigured)?;
        let connectors = Mutex::new(HashMap::new());
        Ok(http_client_fn(move |settings, components| {
            let connect = || {
                let mut builder = Connector::builder()
                    .tls_provider(Provider::Rustls(CryptoMode::AwsLc))
                    .tls_context(tls.clone())
                    .connector_settings(settings.clone())
                    .pool_idle_timeout(IDLE_TIMEOUT)
                    .proxy_config(ProxyConfig::from_env());
                builder.set_sleep_impl(components.sleep_impl());
                SharedHttpConnector::new(builder.build())
            };
            let mut connectors = connectors.lock().unwrap_or_else(PoisonError::into_inner);
            connectors
                .entry((settings.connect_timeout(), settings.read_timeout()))
                .or_insert_with(connect)
                .clone()
        }))
    }
}
