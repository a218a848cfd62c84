//! JWTs from an OIDC issuer.

use std::time::Duration;

use http::StatusCode;
use jiff::Timestamp;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::Value;
use shelfstream_delivery::http::{Client, Request, Url, join};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};
use tokio::sync::Mutex;

use crate::{RECHECK, Refusal};

/// How long a key that the issuer has withdrawn can stay in use.
const KEY_LIFE: Duration = Duration::from_secs(3_600);
/// For a token from an issuer whose clock is ahead of ours.
const EARLY_SECONDS: f64 = 60.0;

pub(crate) struct Issuer {
    name: String,
    audience: String,
    discovery: Url,
    client: Client,
    keys: Mutex<Option<(Timestamp, Vec<Jwk>)>>,
}

#[derive(Deserialize)]
struct Claims {
    exp: f64,
    nbf: Option<f64>,
    #[serde(default)]
    scope: Value,
    #[serde(default)]
    scp: Value,
}

impl Claims {
    /// Issuers give scopes under either name, as a list or as one string.
    fn grant(&self, wanted: &str) -> bool {
        [&self.scope, &self.scp]
            .into_iter()
            .any(|scopes| match scopes {
                Value::String(scopes) => scopes.split(' ').any(|scope| scope == wanted),
                Value::Array(scopes) => scopes.iter().any(|scope| scope == wanted),
                _ => false,
            })
    }
}

impl Issuer {
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        Ok(Self {
            name: settings.text("OIDC_ISSUER")?.into(),
            audience: settings.text("OIDC_AUDIENCE")?.into(),
            discovery: join(
                &settings.url("OIDC_ISSUER")?,
                &[".well-known", "openid-configuration"],
            ),
            client: Client::new(backends.transport()),
            keys: Mutex::new(None),
        })
    }

    pub async fn admit(
        &self,
        invocation: &Invocation,
        token: &str,
        scope: Option<&str>,
    ) -> Result<(), Refusal> {
        let invalid = || Refusal::unauthorized("The bearer is not valid.");
        let header = jsonwebtoken::decode_header(token).map_err(|_| invalid())?;
        let key = self
            .key(invocation, header.kid.as_deref())
            .await
            .map_err(|fault| Refusal::unchecked(invocation, &fault))?;
        // The key decides the kind of signature, never the token, and a published key cannot be a shared secret.
        let key = key
            .and_then(|key| DecodingKey::from_jwk(&key).ok())
            .filter(|key| key.family() != AlgorithmFamily::Hmac);
        let key = key.ok_or_else(invalid)?;
        let mut validation = Validation::new_for_family(key.family());
        validation.set_issuer(&[&self.name]);
        validation.set_audience(&[&self.audience]);
        validation.set_required_spec_claims(&["iss", "aud"]);
        // Times are checked below, against the invocation's clock.
        validation.validate_exp = false;
        let claims = jsonwebtoken::decode::<Claims>(token, &key, &validation)
            .map_err(|_| invalid())?
            .claims;
        let now = invocation.now().as_second() as f64;
        if claims.exp <= now || claims.nbf.is_some_and(|start| start > now + EARLY_SECONDS) {
            return Err(Refusal::unauthorized(
                "The bearer has expired, or is not valid yet.",
            ));
        }
        match scope {
            Some(scope) if !claims.grant(scope) => Err(Refusal {
                status: StatusCode::FORBIDDEN,
                message: format!("The bearer lacks the scope {scope}."),
            }),
            _ => Ok(()),
        }
    }

    async fn key(&self, invocation: &Invocation, id: Option<&str>) -> Result<Option<Jwk>, Fault> {
        let find = |keys: &[Jwk]| {
            keys.iter()
                .find(|key| id.is_none() || key.common.key_id.as_deref() == id)
                .cloned()
        };
        let mut held = self.keys.lock().await;
        if let Some((read_at, keys)) = &*held {
            let key = find(keys);
            if invocation.since(*read_at) < if key.is_some() { KEY_LIFE } else { RECHECK } {
                return Ok(key);
            }
        }
        let read_at = invocation.now();
        let keys = self.fetch_keys(invocation).await?;
        let key = find(&keys);
        *held = Some((read_at, keys));
        Ok(key)
    }

    async fn fetch_keys(&self, invocation: &Invocation) -> Result<Vec<Jwk>, Fault> {
        #[derive(Deserialize)]
        struct Discovery {
            jwks_uri: String,
        }
        #[derive(Deserialize)]
        struct KeySet {
            keys: Vec<Value>,
        }

        let quick = |url| Request {
            timeout: Duration::from_secs(5),
            retries: 1,
            ..Request::get(url)
        };
        let found: Discovery = self
            .client
            .call(invocation, &quick(self.discovery.clone()), |reply| {
                reply.json()
            })
            .await?;
        let url = Url::parse(&found.jwks_uri)
            .map_err(|_| Fault::misconfigured("the issuer's jwks_uri is not a URL"))?;
        let set: KeySet = self
            .client
            .call(invocation, &quick(url), |reply| reply.json())
            .await?;
        // Keycloak also lists encryption keys, some of kinds that cannot be read here.
        let signing = set.keys.into_iter().filter(|key| key["use"] != "enc");
        Ok(signing
            .filter_map(|key| serde_json::from_value(key).ok())
            .collect())
    }
}
