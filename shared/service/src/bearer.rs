//! Who may call a service.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use shelfstream_delivery::secret::{CACHE_LIFE, Secret};
use shelfstream_delivery::{Backends, Invocation, SettingError, Settings};

use crate::jwt::Issuer;
use crate::{RECHECK, Refusal};

const MAX_BEARER_BYTES: usize = 16 * 1024;

/// Accepts the stack's own token, and JWTs from one OIDC issuer if one is configured.
pub struct Guard {
    token: Secret,
    issuer: Option<Issuer>,
}

impl Guard {
    /// From `API_TOKEN_SECRET`, and `OIDC_ISSUER` with `OIDC_AUDIENCE`.
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            token: Secret::new(backends.vault(), settings.text("API_TOKEN_SECRET")?),
            issuer: settings
                .optional("OIDC_ISSUER")
                .map(|_| Issuer::new(settings, backends))
                .transpose()?,
        })
    }

    /// Lets a request in or refuses it. A JWT must carry `scope`, if one is given; the stack's token may do anything.
    pub async fn admit(
        &self,
        invocation: &Invocation,
        headers: &HeaderMap,
        scope: Option<&str>,
    ) -> Result<(), Refusal> {
        let bearer = bearer(headers)
            .ok_or_else(|| Refusal::unauthorized("An Authorization: Bearer header is required."))?;
        self.admit_token(invocation, bearer, scope).await
    }

    /// The same, for a token that came some other way.
    pub async fn admit_token(
        &self,
        invocation: &Invocation,
        bearer: &str,
        scope: Option<&str>,
    ) -> Result<(), Refusal> {
        if let Some(issuer) = self
            .issuer
            .as_ref()
            .filter(|_| bearer.matches('.').count() == 2)
        {
            return issuer.admit(invocation, bearer, scope).await;
        }
        for max_age in [CACHE_LIFE, RECHECK] {
            let token = self
                .token
                .text(invocation, max_age)
                .await
                .map_err(|fault| Refusal::unchecked(invocation, &fault))?;
            if !bearer.is_empty()
                && verify_slices_are_equal(token.trim().as_bytes(), bearer.as_bytes()).is_ok()
            {
                return Ok(());
            }
        }
        Err(Refusal::unauthorized("The bearer is not valid."))
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    (scheme.eq_ignore_ascii_case("bearer") && token.len() <= MAX_BEARER_BYTES).then(|| token.trim())
}
