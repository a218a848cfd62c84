mod login;
mod push;

use serde_json::Value;

use super::{Folio, TENANT_HEADER};
use crate::testing::{Answer, call};

async fn post(
    folio: &Folio,
    tenant: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: Value,
) -> Answer {
    let headers = [
        &[
            (TENANT_HEADER, tenant),
            ("content-type", "application/json"),
        ],
        headers,
    ]
    .concat();
    call(&folio.router(), "POST", path, &headers, &body.to_string()).await
}
