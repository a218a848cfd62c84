//! A function's settings, read once at start.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use url::Url;

use crate::http::parse_base_url;

/// A setting that is missing or cannot be used.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("setting {name}: {problem}")]
pub struct SettingError {
    /// The environment variable.
    pub name: &'static str,
    /// What is wrong with it.
    pub problem: String,
}

/// Environment variables. An empty value counts as unset, since that is how a template leaves one out.
#[derive(Clone, Default)]
pub struct Settings(BTreeMap<String, String>);

impl<K: Into<String>, V: Into<String>> FromIterator<(K, V)> for Settings {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        Self(
            pairs
                .into_iter()
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        )
    }
}

impl Settings {
    /// This process's environment.
    pub fn from_env() -> Self {
        std::env::vars_os()
            .map(|(name, value)| {
                (
                    name.to_string_lossy().into_owned(),
                    value.to_string_lossy().into_owned(),
                )
            })
            .collect()
    }

    /// These settings, with one added or replaced.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut settings = self.clone();
        settings.0.insert(name.into(), value.into());
        settings
    }

    /// Which function these are the settings of: `HANDLER`, or else its name in Lambda after the stack's. So
    /// `library-sierra-poller` in the stack `library` is `sierra-poller`.
    pub fn function(&self) -> Result<&str, SettingError> {
        if let Some(handler) = self.optional("HANDLER") {
            return Ok(handler);
        }
        let name = self.text("AWS_LAMBDA_FUNCTION_NAME")?;
        Ok(self
            .optional("STACK")
            .and_then(|stack| name.strip_prefix(stack)?.strip_prefix('-'))
            .unwrap_or(name))
    }

    /// The settings that are set and whose names end in `suffix`.
    pub fn ending_in<'a>(&'a self, suffix: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0
            .keys()
            .filter(move |name| name.ends_with(suffix))
            .filter_map(|name| Some((name.as_str(), self.optional(name)?)))
    }

    /// Text that may be absent.
    pub fn optional(&self, name: &str) -> Option<&str> {
        self.0
            .get(name)
            .map(|value| value.trim())
            .filter(|value| !value.is_empty())
    }

    /// Text that must be there.
    pub fn text(&self, name: &'static str) -> Result<&str, SettingError> {
        self.optional(name).ok_or_else(|| SettingError {
            name,
            problem: "is not set".into(),
        })
    }

    /// A required value of any type that can be read from text.
    pub fn parsed<T: FromStr<Err: Display>>(&self, name: &'static str) -> Result<T, SettingError> {
        let text = self.text(name)?;
        text.parse().map_err(|error| SettingError {
            name,
            problem: format!("{text:?} cannot be used: {error}"),
        })
    }

    /// A whole number within `range`.
    pub fn number(
        &self,
        name: &'static str,
        default: usize,
        range: RangeInclusive<usize>,
    ) -> Result<usize, SettingError> {
        let Some(text) = self.optional(name) else {
            return Ok(default);
        };
        text.parse()
            .ok()
            .filter(|number| range.contains(number))
            .ok_or_else(|| SettingError {
                name,
                problem: format!(
                    "{text:?} is not a whole number from {} to {}",
                    range.start(),
                    range.end()
                ),
            })
    }

    /// A number of seconds within `range`.
    pub fn seconds(
        &self,
        name: &'static str,
        default: usize,
        range: RangeInclusive<usize>,
    ) -> Result<Duration, SettingError> {
        Ok(Duration::from_secs(
            self.number(name, default, range)? as u64
        ))
    }

    /// `true` or `false`; false when unset.
    pub fn flag(&self, name: &'static str) -> Result<bool, SettingError> {
        self.optional(name).map_or(Ok(false), |_| self.parsed(name))
    }

    /// A required `http` or `https` address.
    pub fn url(&self, name: &'static str) -> Result<Url, SettingError> {
        parse_base_url(self.text(name)?).map_err(|problem| SettingError { name, problem })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_function_is_known_by_its_name_after_the_stacks() {
        let named: Settings = [("AWS_LAMBDA_FUNCTION_NAME", "sierra-sierra-poller")]
            .into_iter()
            .collect();
        assert_eq!(
            named.with("STACK", "sierra").function(),
            Ok("sierra-poller")
        );
        assert_eq!(
            named.with("STACK", "sier").function(),
            Ok("sierra-sierra-poller")
        );
        assert_eq!(
            named
                .with("STACK", "sierra")
                .with("HANDLER", "catalog")
                .function(),
            Ok("catalog")
        );
        assert_eq!(
            Settings::default().function().unwrap_err().name,
            "AWS_LAMBDA_FUNCTION_NAME"
        );
    }

    #[test]
    fn a_missing_or_bad_setting_names_itself() {
        let settings: Settings = [
            ("EMPTY", " "),
            ("SIZE", "0"),
            ("FLAG", "yes"),
            ("URL", "https://me:hunter2@example.org"),
        ]
        .into_iter()
        .collect();
        assert_eq!(
            settings.text("EMPTY").unwrap_err().to_string(),
            "setting EMPTY: is not set"
        );
        assert_eq!(
            settings.number("SIZE", 5, 1..=9).unwrap_err().to_string(),
            "setting SIZE: \"0\" is not a whole number from 1 to 9"
        );
        assert_eq!(settings.flag("FLAG").unwrap_err().name, "FLAG");
        assert_eq!(
            settings.url("URL").unwrap_err().to_string(),
            "setting URL: the address must not hold credentials"
        );
        assert_eq!(
            (settings.number("EMPTY", 5, 1..=9), settings.flag("EMPTY")),
            (Ok(5), Ok(false))
        );
    }
}
