//! Logging in, and the gateway's check of every other request.

use std::time::Duration;

use axum::Extension;
use axum::extract::State;
use axum::http::header::SET_COOKIE;
use axum::response::{AppendHeaders, IntoResponse, Response};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Folio, TENANT_HEADER};
use crate::clock::{after, stamp};
use crate::tokens::{Tokens, Validity};
use crate::{Seen, lock, reply};

const ACCESS_LIFETIME: Duration = Duration::from_secs(600);
const REFRESH_LIFETIME: Duration = Duration::from_secs(604_800);

/// How a tenant's users log in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Login {
    /// Wrong credentials get 422, and a refresh token works once.
    Okapi,
    /// Wrong credentials get 401.
    Eureka,
    /// The bare module: it needs the tenant header only, and has no login routes.
    None,
}

pub(super) struct Account {
    login: Login,
    user: String,
    pub(super) password: String,
    access: Tokens,
    refresh: Tokens,
    pub(super) logins: usize,
    pub(super) refreshes: usize,
}

/// Why a request goes no further.
pub(super) enum Refusal {
    Text(u16, &'static str),
    Errors(u16, &'static str),
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        match self {
            Self::Text(status, message) => reply::text(status, message),
            Self::Errors(status, code) => {
                let error = json!({"message": code.replace('.', " "), "type": "error", "code": code, "parameters": []});
                reply::json(status, &json!({"errors": [error]}))
            }
        }
    }
}

impl Account {
    pub(super) fn new(login: Login, user: &str, password: &str) -> Self {
        let (user, password) = (user.to_owned(), password.to_owned());
        Self {
            login,
            user,
            password,
            access: Tokens::default(),
            refresh: Tokens::default(),
            logins: 0,
            refreshes: 0,
        }
    }

    pub(super) fn expire_tokens(&mut self) {
        self.access.expire_all();
        self.refresh.expire_all();
    }

    pub(super) fn access_token(&mut self, now: Timestamp) -> String {
        self.access.issue(now, ACCESS_LIFETIME)
    }

    fn grant(&mut self, now: Timestamp) -> Response {
        let cookies = [
            ("folioAccessToken", &mut self.access, ACCESS_LIFETIME, "/"),
            (
                "folioRefreshToken",
                &mut self.refresh,
                REFRESH_LIFETIME,
                "/authn",
            ),
        ];
        let cookies = cookies.map(|(name, tokens, lifetime, path)| {
            let (token, age) = (tokens.issue(now, lifetime), lifetime.as_secs());
            (
                SET_COOKIE,
                format!(
                    "{name}={token}; Max-Age={age}; Path={path}; Secure; HTTPOnly; SameSite=None"
                ),
            )
        });
        let body = json!({
            "accessTokenExpiration": stamp(after(now, ACCESS_LIFETIME)),
            "refreshTokenExpiration": stamp(after(now, REFRESH_LIFETIME)),
        });
        (AppendHeaders(cookies), reply::json(201, &body)).into_response()
    }
}

pub(super) async fn log_in(
    folio: State<Folio>,
    request: Extension<Seen>,
) -> Result<Response, Refusal> {
    with_account(&folio, &request, |account, now| {
        let body = json_body(&request)?;
        let (Some(user), Some(password)) = (body["username"].as_str(), body["password"].as_str())
        else {
            return Err(Refusal::Text(
                400,
                "You must provide a username and a password",
            ));
        };
        if user != account.user || password != account.password {
            return Err(match account.login {
                Login::Okapi => {
                    Refusal::Errors(422, "wrong.username.or.wrong.password.or.account.blocked")
                }
                _ => Refusal::Errors(401, "unauthorized_error"),
            });
        }
        account.logins += 1;
        Ok(account.grant(now))
    })
}

pub(super) async fn refresh(
    folio: State<Folio>,
    request: Extension<Seen>,
) -> Result<Response, Refusal> {
    with_account(&folio, &request, |account, now| {
        let token = cookies(&request, "folioRefreshToken")
            .next()
            .ok_or(Refusal::Text(400, "No refresh token"))?;
        if account.refresh.check(token, now) != Validity::Valid {
            return Err(Refusal::Errors(422, "token.refresh.unprocessable"));
        }
        if account.login == Login::Okapi {
            account.refresh.expire(token);
        }
        account.refreshes += 1;
        Ok(account.grant(now))
    })
}

/// The tenant on whose behalf the request may go ahead.
pub(super) fn admit<'r>(folio: &Folio, request: &'r Seen) -> Result<&'r str, Refusal> {
    let (name, now) = (tenant_name(folio, request)?, folio.clock.now());
    folio.with(name, |tenant| {
        if tenant.account.login != Login::None {
            let headers = request
                .header("x-okapi-token")
                .into_iter()
                .chain(request.credentials("bearer"));
            let mut tokens = cookies(request, "folioAccessToken").chain(headers);
            let token = tokens.next().ok_or(Refusal::Text(401, "Token missing"))?;
            if tokens.any(|other| other != token) {
                return Err(Refusal::Text(400, "The request holds different tokens"));
            }
            if tenant.account.access.check(token, now) != Validity::Valid {
                return Err(Refusal::Text(401, "Invalid token"));
            }
        }
        if tenant.troubles.forbidden {
            return Err(Refusal::Text(
                403,
                "Access requires permission: erm.pushkb.post",
            ));
        }
        Ok(name)
    })
}

pub(super) fn json_body(request: &Seen) -> Result<Value, Refusal> {
    let body = serde_json::from_slice(&request.body)
        .ok()
        .filter(Value::is_object);
    body.filter(|_| request.has_type("application/json"))
        .ok_or(Refusal::Text(400, "Expected a JSON object"))
}

fn with_account(
    folio: &Folio,
    request: &Seen,
    action: impl FnOnce(&mut Account, Timestamp) -> Result<Response, Refusal>,
) -> Result<Response, Refusal> {
    let now = folio.clock.now();
    folio.with(tenant_name(folio, request)?, |tenant| {
        match tenant.account.login {
            Login::None => Err(Refusal::Text(404, "Not Found")),
            _ => action(&mut tenant.account, now),
        }
    })
}

fn tenant_name<'r>(folio: &Folio, request: &'r Seen) -> Result<&'r str, Refusal> {
    let name = request
        .header(TENANT_HEADER)
        .ok_or(Refusal::Text(400, "Missing Tenant"))?;
    lock(&folio.tenants)
        .contains_key(name)
        .then_some(name)
        .ok_or(Refusal::Text(400, "No such Tenant"))
}

fn cookies<'r>(request: &'r Seen, name: &'r str) -> impl Iterator<Item = &'r str> {
    let lines = request
        .headers
        .get_all("cookie")
        .into_iter()
        .filter_map(|line| line.to_str().ok());
    lines
        .flat_map(|line| line.split(';'))
        .filter_map(move |pair| pair.trim().strip_prefix(name)?.strip_prefix('='))
}
