//! What an answer must look like. Each rule is at least as strict as the template's, which CloudFormation applies only
//! after the build.

use shelfstream_delivery::http::parse_base_url;

type Verdict = Result<(), String>;

fn require(holds: bool, problem: &str) -> Verdict {
    holds.then_some(()).ok_or_else(|| problem.into())
}

fn is_word(text: &str, also: &str) -> bool {
    !text.is_empty()
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || also.contains(c))
}

pub fn any(_: &str) -> Verdict {
    Ok(())
}

pub fn url(text: &str) -> Verdict {
    let plain = text.starts_with("https://") || text.starts_with("http://");
    require(
        plain && !text.contains(char::is_whitespace),
        "it must start with https:// or http://, and have no spaces",
    )?;
    parse_base_url(text).map(drop)
}

pub fn email(text: &str) -> Verdict {
    let two_parts = matches!(text.split('@').collect::<Vec<_>>()[..], [name, host] if !name.is_empty() && !host.is_empty());
    require(
        two_parts && !text.contains(char::is_whitespace),
        "it must be one address, such as name@example.org",
    )
}

pub fn arn(text: &str) -> Verdict {
    let whole = text.starts_with("arn:") && text.split(':').count() >= 6;
    require(
        whole && !text.contains(char::is_whitespace),
        "it must be an ARN, such as arn:aws:SERVICE:REGION:ACCOUNT:NAME",
    )
}

pub fn tenant(text: &str) -> Verdict {
    require(
        is_word(text, "_-"),
        "a tenant's id has only letters, digits, _ and -",
    )
}

pub fn tenants(text: &str) -> Verdict {
    text.split(',')
        .try_for_each(|one| tenant(one.strip_prefix(' ').unwrap_or(one)))
}

pub fn search_auth(text: &str) -> Verdict {
    require(
        ["basic", "sigv4", "none"].contains(&text),
        "it must be basic, sigv4 or none",
    )
}

pub fn subnets(text: &str) -> Verdict {
    ids(text, "subnet-", 16)
}

pub fn security_groups(text: &str) -> Verdict {
    ids(text, "sg-", 5)
}

fn ids(text: &str, prefix: &str, most: usize) -> Verdict {
    let is_hex =
        |rest: &str| !rest.is_empty() && rest.chars().all(|c| matches!(c, '0'..='9' | 'a'..='f'));
    let all = text
        .split(',')
        .all(|id| id.strip_prefix(prefix).is_some_and(is_hex))
        && text.split(',').count() <= most;
    require(
        all,
        &format!(
            "it must be up to {most} ids such as {prefix}0a1b2c3d, with commas and no spaces between them"
        ),
    )
}

/// Lambda allows a function's name 64 characters, and the longest one is the stack's and 22 more.
pub fn stack(text: &str) -> Verdict {
    let starts_well = text.starts_with(|c: char| c.is_ascii_alphabetic());
    require(
        starts_well && is_word(text, "-") && text.len() <= 40,
        "it must be a letter, and then up to 39 letters, digits or -",
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::init::ask::Rule;

    #[test]
    fn what_cloudformation_would_refuse_is_refused_here() {
        let long = "a".repeat(41);
        let cases: [(Rule, &str, &[&str]); 6] = [
            (
                url,
                "https://a.example/v6/",
                &[
                    "a.example",
                    "HTTPS://a.example",
                    "https://a.example/a b",
                    "https://me:pw@a.example",
                ],
            ),
            (
                email,
                "o'brien@example.org",
                &["a", "a@", "a@b,c@d", "a b@c"],
            ),
            (
                arn,
                "arn:aws:iam::111122223333:policy/a",
                &["policy/a", "arn:aws"],
            ),
            (tenants, "a, b,c_d", &["a,", "a ,b", "a/b"]),
            (
                subnets,
                "subnet-0a,subnet-1b",
                &["sg-0a", "subnet-0a, subnet-1b", "subnet-"],
            ),
            (stack, "a-1", &["1a", "a_b", &long]),
        ];
        for (rule, good, bad) in cases {
            assert_eq!(rule(good), Ok(()));
            assert_eq!(bad.iter().find(|text| rule(text).is_ok()), None);
        }
    }
}
