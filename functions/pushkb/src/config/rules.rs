//! What a configured value must look like. Each check gives the words to refuse it with.

use shelfstream_delivery::http::parse_base_url;

/// PushKB's own limit on names and addresses.
const MAX_CHARS: usize = 200;

pub fn label(text: &str) -> Result<(), String> {
    if text.trim().is_empty() || text.chars().count() > MAX_CHARS || text.contains(char::is_control)
    {
        return Err(format!(
            "it must have 1 to {MAX_CHARS} characters, and no control characters"
        ));
    }
    Ok(())
}

pub fn address(text: &str) -> Result<(), String> {
    label(text).and_then(|()| parse_base_url(text).map(drop))
}

/// It travels in a header.
pub fn tenant_id(text: &str) -> Result<(), String> {
    label(text)?;
    text.bytes()
        .all(|byte| byte.is_ascii_graphic())
        .then_some(())
        .ok_or_else(|| "it must be ASCII without spaces".into())
}

pub fn password(text: &str) -> Result<(), String> {
    (1..=1_000)
        .contains(&text.len())
        .then_some(())
        .ok_or_else(|| "it must have 1 to 1000 bytes".into())
}
