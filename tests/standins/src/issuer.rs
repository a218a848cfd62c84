//! An OpenID Connect issuer that signs whatever claims a test gives it.

use std::sync::{Arc, Mutex};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use axum::routing::get;
use axum::{Json, Router};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::{Clock, Wire, lock};

const JWKS_PATH: &str = "/jwks";
const TOKEN_SECONDS: i64 = 3600;

/// An issuer with one RSA signing key.
#[derive(Clone)]
pub struct Issuer {
    clock: Clock,
    wire: Wire,
    url: Arc<Mutex<String>>,
    key: Arc<Mutex<Key>>,
}

struct Key {
    id: String,
    pair: KeyPair,
}

impl Issuer {
    /// An issuer with a fresh key, which calls itself `https://issuer.example.org` until [`Issuer::set_url`].
    pub fn new(clock: Clock) -> Self {
        let url = Arc::new(Mutex::new("https://issuer.example.org".to_owned()));
        Self {
            wire: Wire::new(clock.clone()),
            clock,
            url,
            key: Arc::new(Mutex::new(Key::generate())),
        }
    }

    /// `GET /.well-known/openid-configuration` and `GET /jwks`.
    pub fn router(&self) -> Router {
        let route = |document: fn(&Self) -> Value| {
            let issuer = self.clone();
            get(async move || Json(document(&issuer)))
        };
        let routes = Router::new()
            .route(
                "/.well-known/openid-configuration",
                route(Self::configuration),
            )
            .route(
                JWKS_PATH,
                route(|issuer| json!({"keys": [lock(&issuer.key).jwk()]})),
            );
        self.wire.wrap(routes)
    }

    /// The request log, latency and faults.
    pub fn wire(&self) -> Wire {
        self.wire.clone()
    }

    /// Sets the address that tokens and the discovery document give as the issuer's.
    pub fn set_url(&self, url: impl Into<String>) {
        *lock(&self.url) = url.into();
    }

    /// An RS256 token with a `kid`. `iss` and an `exp` an hour ahead are added unless `claims` has them.
    /// A claim given as null is left out.
    pub fn token(&self, claims: Value) -> String {
        lock(&self.key).sign(&self.complete(claims))
    }

    /// Like [`Issuer::token`], with the right `kid` but signed by another key.
    pub fn forged(&self, claims: Value) -> String {
        let id = lock(&self.key).id.clone();
        Key {
            id,
            ..Key::generate()
        }
        .sign(&self.complete(claims))
    }

    /// Replaces the key by one with a new `kid`. The old one is no longer published.
    pub fn rotate_key(&self) {
        *lock(&self.key) = Key::generate();
    }

    fn complete(&self, mut claims: Value) -> Value {
        let map = claims.as_object_mut().expect("claims are a JSON object");
        map.entry("iss").or_insert(lock(&self.url).as_str().into());
        map.entry("exp")
            .or_insert((self.clock.now().as_second() + TOKEN_SECONDS).into());
        map.retain(|_, claim| !claim.is_null());
        claims
    }

    fn configuration(&self) -> Value {
        let url = lock(&self.url);
        json!({
            "issuer": *url,
            "jwks_uri": format!("{}{JWKS_PATH}", url.trim_end_matches('/')),
            "id_token_signing_alg_values_supported": ["RS256"],
        })
    }
}

impl Key {
    fn generate() -> Self {
        let pair = KeyPair::generate(KeySize::Rsa2048).expect("an RSA key can be generated");
        Self {
            id: Uuid::new_v4().to_string(),
            pair,
        }
    }

    fn jwk(&self) -> Value {
        // The DER form of the public key ends with the modulus, two bytes of header and the exponent 65537.
        let der = self.pair.public_key().as_ref();
        let head = der
            .strip_suffix(&[2, 3, 1, 0, 1])
            .expect("the public exponent is 65537");
        let modulus = &head[head.len() - self.pair.public_modulus_len()..];
        json!({"kty": "RSA", "use": "sig", "alg": "RS256", "kid": self.id, "n": BASE64.encode(modulus), "e": "AQAB"})
    }

    fn sign(&self, claims: &Value) -> String {
        let header = json!({"alg": "RS256", "typ": "JWT", "kid": self.id});
        let message = format!(
            "{}.{}",
            BASE64.encode(header.to_string()),
            BASE64.encode(claims.to_string())
        );
        let mut signature = vec![0; self.pair.public_modulus_len()];
        let signed = self.pair.sign(
            &RSA_PKCS1_SHA256,
            &SystemRandom::new(),
            message.as_bytes(),
            &mut signature,
        );
        signed.expect("a generated key can sign");
        format!("{message}.{}", BASE64.encode(signature))
    }
}

#[cfg(test)]
mod tests {
    use jsonwebtoken::jwk::JwkSet;
    use jsonwebtoken::{Algorithm, DecodingKey, Validation, decode, decode_header};

    use super::*;
    use crate::testing::call;

    /// `None` if the token's key is not published.
    async fn verifies(issuer: &Issuer, token: &str) -> Option<bool> {
        let keys = call(&issuer.router(), "GET", JWKS_PATH, &[], "").await.body;
        let keys: JwkSet = serde_json::from_value(keys).unwrap();
        let key =
            DecodingKey::from_jwk(keys.find(&decode_header(token).unwrap().kid.unwrap())?).unwrap();
        Some(decode::<Value>(token, &key, &Validation::new(Algorithm::RS256)).is_ok())
    }

    #[tokio::test]
    async fn only_a_current_genuine_token_verifies() {
        let issuer = Issuer::new(Clock::system());
        let token = issuer.token(json!({}));
        assert_eq!(verifies(&issuer, &token).await, Some(true));
        assert_eq!(
            verifies(&issuer, &issuer.token(json!({"exp": 1}))).await,
            Some(false)
        );
        assert_eq!(
            verifies(&issuer, &issuer.forged(json!({}))).await,
            Some(false)
        );
        issuer.rotate_key();
        assert_eq!(verifies(&issuer, &token).await, None);
    }
}
