//! Basic credentials, or SigV4 with the key `test` for `es` in `us-east-1`, to the host `search`.

use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::Seen;

/// The account.
pub const USERNAME: &str = "indexer";
/// Its password.
pub const PASSWORD: &str = "search-password-for-tests";

pub(super) fn admits(seen: &Seen) -> bool {
    seen.credentials("Basic") == Some(&BASE64_STANDARD.encode(format!("{USERNAME}:{PASSWORD}")))
        || seen
            .credentials("AWS4-HMAC-SHA256")
            .is_some_and(|given| Some(given) == signature(seen, given).as_deref())
}

fn hex(bytes: impl AsRef<[u8]>) -> String {
    bytes
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

/// Right only for paths and queries that need no escaping.
fn signature(seen: &Seen, given: &str) -> Option<String> {
    let hash = |bytes: &[u8]| hex(digest::digest(&digest::SHA256, bytes));
    let names = given.split("SignedHeaders=").nth(1)?.split(',').next()?;
    let header = |name| {
        Some(format!(
            "{name}:{}\n",
            seen.header(name).or((name == "host").then_some("search"))?
        ))
    };
    let headers: String = names.split(';').map(header).collect::<Option<_>>()?;
    let query: Vec<String> = seen
        .query
        .iter()
        .map(|(name, value)| format!("{name}={value}"))
        .collect();
    let request = [
        &seen.method,
        &seen.path,
        &query.join("&"),
        &headers,
        names,
        &hash(&seen.body),
    ]
    .join("\n");
    let time = seen.header("x-amz-date")?;
    let scope = format!("{}/us-east-1/es/aws4_request", time.get(..8)?);
    let text = format!(
        "AWS4-HMAC-SHA256\n{time}\n{scope}\n{}",
        hash(request.as_bytes())
    );
    let sign = |key: Vec<u8>, part: &str| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes())
            .as_ref()
            .to_vec()
    };
    let signature = hex(scope
        .split('/')
        .chain([text.as_str()])
        .fold(b"AWS4test".to_vec(), sign));
    Some(format!(
        "Credential=test/{scope}, SignedHeaders={names}, Signature={signature}"
    ))
}
