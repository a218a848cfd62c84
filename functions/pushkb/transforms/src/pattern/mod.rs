//! Java's `replaceAll` on top of the `regex` crate.

mod translate;

use std::iter::Peekable;
use std::str::Chars;
use std::time::Instant;

use regex::{Regex, RegexBuilder};

use crate::budget::Budget;
use crate::error::Exceeded;
use crate::limits::{
    MAX_COMPILED_PATTERN_BYTES, MAX_PATTERN_CHARS, MAX_PATTERN_GROUPS, MAX_SEARCHED_BYTES,
};
use crate::text;

/// Compiles a Java regular expression, or says why it cannot be used.
pub(crate) fn compile(pattern: &str) -> Result<Regex, String> {
    if pattern.chars().count() > MAX_PATTERN_CHARS {
        return Err(format!(
            "a pattern may have at most {MAX_PATTERN_CHARS} characters"
        ));
    }
    let regex = RegexBuilder::new(&translate::translate(pattern)?)
        // Java ends a line at a carriage return too.
        .crlf(true)
        // The engine's compiler recurses once per level.
        .nest_limit(32)
        .size_limit(MAX_COMPILED_PATTERN_BYTES)
        .build()
        .map_err(|error| describe(&error))?;
    if regex.captures_len() - 1 > MAX_PATTERN_GROUPS {
        return Err(format!(
            "a pattern may have at most {MAX_PATTERN_GROUPS} capturing groups"
        ));
    }
    Ok(regex)
}

fn describe(error: &regex::Error) -> String {
    if let regex::Error::CompiledTooBig(limit) = error {
        return format!("the pattern compiles to more than {limit} bytes");
    }
    // The lines before the last draw the translated pattern, which the author has never seen.
    let message = error.to_string();
    format!(
        "invalid pattern: {}",
        message
            .lines()
            .last()
            .unwrap_or_default()
            .trim_start_matches("error: ")
    )
}

/// A pattern and what to put in the place of its matches.
#[derive(Debug)]
pub(crate) struct Substitution {
    regex: Regex,
    replacement: Vec<Piece>,
}

#[derive(Debug)]
enum Piece {
    Text(String),
    Group(usize),
}

impl Substitution {
    /// Reads a replacement in Java's syntax: `$1` and `${name}` are groups, and a backslash makes anything literal.
    pub(crate) fn new(regex: Regex, replacement: &str) -> Result<Self, String> {
        let mut pieces = Vec::new();
        let mut chars = replacement.chars().peekable();
        while let Some(c) = chars.next() {
            let literal = match c {
                '$' => {
                    pieces.push(Piece::Group(group(&mut chars, &regex)?));
                    continue;
                }
                '\\' => chars
                    .next()
                    .ok_or(r"the replacement ends in a backslash; write `\\` for a literal one")?,
                _ => c,
            };
            match pieces.last_mut() {
                Some(Piece::Text(text)) => text.push(literal),
                _ => pieces.push(Piece::Text(literal.into())),
            }
        }
        Ok(Self {
            regex,
            replacement: pieces,
        })
    }

    /// Replaces every match. The crate's own `replace_all` cannot be stopped midway, and unlike Java it skips an empty
    /// match that directly follows another match.
    pub(crate) fn replace_all(
        &self,
        subject: &str,
        budget: &mut Budget,
    ) -> Result<String, Exceeded> {
        if subject.len() > MAX_SEARCHED_BYTES {
            return Err(Exceeded::SearchedText);
        }
        let mut out = text::copy("", budget)?;
        let mut groups = self.regex.capture_locations();
        let mut copied = 0;
        let mut from = 0;
        while from <= subject.len() {
            budget.spend_steps(1 + self.replacement.len())?;
            let started = Instant::now();
            let found = self.regex.captures_read_at(&mut groups, subject, from);
            budget.spend_search_time(started.elapsed())?;
            let Some(found) = found else { break };

            text::append(&mut out, &subject[copied..found.start()], budget)?;
            for piece in &self.replacement {
                let piece = match piece {
                    Piece::Text(text) => text,
                    Piece::Group(group) => groups
                        .get(*group)
                        .map_or("", |(start, end)| &subject[start..end]),
                };
                text::append(&mut out, piece, budget)?;
            }
            copied = found.end();
            from = copied;
            if found.is_empty() {
                from += subject[copied..].chars().next().map_or(1, char::len_utf8);
            }
        }
        text::append(&mut out, &subject[copied..], budget)?;
        Ok(out)
    }
}

/// Reads the reference that follows a `$`.
fn group(chars: &mut Peekable<Chars<'_>>, regex: &Regex) -> Result<usize, String> {
    let digit = |c: &char| c.to_digit(10).map(|digit| digit as usize);
    if chars.next_if_eq(&'{').is_some() {
        let name: String = std::iter::from_fn(|| chars.next_if(|c| *c != '}')).collect();
        chars.next().ok_or("`${` is never closed")?;
        let position = regex.capture_names().position(|known| known == Some(&name));
        return position.ok_or_else(|| format!("the pattern has no group named `{name}`"));
    }
    let first = chars.next().as_ref().and_then(digit);
    let mut group = first.ok_or(
        r"`$` must be followed by a group number or `{name}`; write `\$` for a dollar sign",
    )?;
    if group >= regex.captures_len() {
        return Err(format!("the pattern has no group {group}"));
    }
    // A further digit belongs to the number only if such a group exists: with one group, `$10` is `$1` and `0`.
    while let Some(longer) = chars
        .peek()
        .and_then(digit)
        .map(|d| group * 10 + d)
        .filter(|n| *n < regex.captures_len())
    {
        group = longer;
        chars.next();
    }
    Ok(group)
}
