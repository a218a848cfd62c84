//! A [`Transport`] that signs each request with SigV4, for AWS services that are called over plain HTTP.

use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use aws_config::SdkConfig;
use aws_credential_types::provider::ProvideCredentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, SignableBody, SignableRequest, SigningSettings, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use reqwest::header::{HeaderName, HeaderValue};
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::{Fault, FaultKind};

/// Signs, and hands on to `inner`.
pub struct Signing {
    /// The wire.
    pub inner: Arc<dyn Transport>,
    /// Has the credentials and the region.
    pub config: SdkConfig,
    /// The service's signing name, such as `es`.
    pub service: &'static str,
}

#[async_trait]
impl Transport for Signing {
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        let denied = |what| {
            Fault::new(
                FaultKind::Denied,
                format_args!("there are no AWS {what} to sign with"),
            )
        };
        let provider = self
            .config
            .credentials_provider()
            .ok_or_else(|| denied("credentials"))?;
        let identity = provider
            .provide_credentials()
            .await
            .map_err(|_| denied("credentials"))?
            .into();
        let mut settings = SigningSettings::default();
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let params = SigningParams::builder()
            .identity(&identity)
            .region(
                self.config
                    .region()
                    .ok_or_else(|| denied("region settings"))?
                    .as_ref(),
            )
            .name(self.service)
            .time(SystemTime::now())
            .settings(settings)
            .build()
            .map_err(Fault::misconfigured)?;
        let method = request.method.as_str();
        let url = request.url.as_str();
        let body = SignableBody::Bytes(&request.body);
        let signable = SignableRequest::new(method, url, std::iter::empty(), body)
            .map_err(Fault::misconfigured)?;
        let (instructions, _) = sign(signable, &params.into())
            .map_err(Fault::misconfigured)?
            .into_parts();
        let mut signed = request.clone();
        for (name, value) in instructions.headers() {
            let mut value = HeaderValue::from_str(value).map_err(Fault::misconfigured)?;
            value.set_sensitive(true);
            signed.headers.insert(
                HeaderName::try_from(name).map_err(Fault::misconfigured)?,
                value,
            );
        }
        self.inner.exchange(&signed).await
    }
}
