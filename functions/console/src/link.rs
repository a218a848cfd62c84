//! Links to the status page. A browser cannot send a bearer, so a link carries a signature made with the stack's token.
//! It opens this one page until it expires, and tells nothing of the token.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jiff::Timestamp;

/// How long a link works.
pub const LIFE: Duration = Duration::from_secs(3_600);

fn signed(token: &str, expires: i64) -> (hmac::Key, String) {
    (
        hmac::Key::new(hmac::HMAC_SHA256, token.trim().as_bytes()),
        format!("status page until {expires}"),
    )
}

/// The query of a link that works from `now` on.
pub fn query(token: &str, now: Timestamp) -> String {
    let expires = (now + LIFE).as_second();
    let (key, text) = signed(token, expires);
    format!(
        "pass={expires}.{}",
        BASE64_URL_SAFE_NO_PAD.encode(hmac::sign(&key, text.as_bytes()))
    )
}

/// Whether a request's query is that of a link which still works.
pub(crate) fn admits(token: &str, now: Timestamp, query: &str) -> bool {
    let check = || {
        let (expires, signature) = query
            .split('&')
            .find_map(|pair| pair.strip_prefix("pass="))?
            .split_once('.')?;
        let (key, text) = signed(
            token,
            expires
                .parse()
                .ok()
                .filter(|expires| *expires > now.as_second())?,
        );
        hmac::verify(
            &key,
            text.as_bytes(),
            &BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?,
        )
        .ok()
    };
    !token.trim().is_empty() && check().is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_works_with_its_token_until_it_expires() {
        let now = Timestamp::from_second(1_000).unwrap();
        let link = query("token", now);
        assert!(admits("token", now, &link) && !link.contains("token"));
        assert!(!admits("other", now, &link));
        assert!(!admits("token", now + LIFE, &link));
        assert!(!admits(
            "token",
            now + LIFE,
            &link.replace("pass=4600", "pass=9600")
        ));
        assert!(!admits("token", now, "pass=4600."));
    }
}
