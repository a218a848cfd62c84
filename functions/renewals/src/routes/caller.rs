//! Who is calling. FOLIO decides, on every request; the token is used for that and then dropped.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderValue, StatusCode};
use shelfstream_delivery::Invocation;
use utoipa::IntoResponses;

use super::Renewals;
use super::problem::Problem;
use crate::folio::Permission;
use crate::tenant::Tenant;

const MAX_TOKEN_BYTES: usize = 16 * 1024;

/// What any route can answer before it does its own work.
#[derive(IntoResponses)]
#[expect(
    dead_code,
    reason = "it only describes the replies, for the OpenAPI document"
)]
pub(super) enum Unadmitted {
    /// FOLIO does not accept the token
    #[response(status = 401)]
    NotLoggedIn(Problem),
    /// The caller may not renew
    #[response(status = 403)]
    MayNotRenew(Problem),
    /// FOLIO or the store cannot be reached
    #[response(status = 503)]
    Unavailable(Problem),
}

/// A caller whose token is yet to be checked.
pub(super) struct Caller<'a> {
    tenant: &'a Tenant,
    token: HeaderValue,
}

impl<'a> Caller<'a> {
    pub fn of(renewals: &'a Renewals, headers: &HeaderMap) -> Result<Self, Problem> {
        let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
        let bearer = || {
            let (scheme, token) = text(AUTHORIZATION.as_str())?.split_once(' ')?;
            scheme.eq_ignore_ascii_case("bearer").then_some(token)
        };
        let cookie = || {
            text(COOKIE.as_str())?
                .split(';')
                .find_map(|pair| pair.trim().strip_prefix("folioAccessToken="))
        };
        let token = text("x-okapi-token")
            .or_else(bearer)
            .or_else(cookie)
            .map(str::trim);
        let mut token = token
            .filter(|token| (1..=MAX_TOKEN_BYTES).contains(&token.len()))
            .and_then(|token| HeaderValue::from_str(token).ok())
            .ok_or_else(|| {
                Problem::new(
                    StatusCode::UNAUTHORIZED,
                    "A FOLIO token is required, in X-Okapi-Token.",
                )
            })?;
        token.set_sensitive(true);
        // Required even where there is one tenant: a page on another site can send a cookie, but not this header.
        let tenant = text("x-okapi-tenant")
            .and_then(|name| renewals.tenants.get(name.trim()))
            .ok_or_else(|| {
                Problem::new(
                    StatusCode::BAD_REQUEST,
                    "X-Okapi-Tenant must name a tenant that this service is set up for.",
                )
            })?;
        Ok(Self { tenant, token })
    }

    /// The caller's tenant, if the caller may renew there.
    pub async fn admit(self, invocation: &Invocation) -> Result<&'a Tenant, Problem> {
        match self
            .tenant
            .folio
            .permission(invocation, Some(self.token))
            .await
        {
            Ok(Permission::MayRenew) => Ok(self.tenant),
            Ok(Permission::MayNotRenew) => Err(Problem::new(
                StatusCode::FORBIDDEN,
                "The FOLIO permission circulation.renew-by-id.post is required.",
            )),
            Ok(Permission::NotLoggedIn) => Err(Problem::new(
                StatusCode::UNAUTHORIZED,
                "FOLIO does not accept the token.",
            )),
            Err(fault) => Err(Problem::unavailable(
                invocation,
                &fault,
                "FOLIO cannot check the token just now.",
            )),
        }
    }
}
