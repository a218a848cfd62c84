//! What a file's name says.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::pattern;

/// Leaves room for a line number within a partition key.
const MAX_BYTES: usize = 200;

/// `PROVIDER_ZONE_PACKAGE_YYYY-MM-DD[_FORCE|_BYPASS]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Name {
    /// The provider's code.
    pub provider: String,
    /// The zone and the package together.
    pub package: String,
    /// The version of the package.
    pub date: Date,
    /// The flag.
    pub flag: Option<Flag>,
}

/// How a file asks to be treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Flag {
    /// Search errors do not block it.
    Force,
    /// It is not scored.
    Bypass,
}

impl Name {
    /// Reads a name. Unless `strict`, it may end in `.txt` or `.csv`, have the ending and the flag in any case, and
    /// have any number of package segments.
    pub fn parse(file: &str, strict: bool) -> Result<Self, String> {
        let grammar = pattern!(
            r"^([A-Za-z0-9-]+)_([A-Za-z0-9_-]+)_([0-9]{4}-[0-9]{2}-[0-9]{2})(?i-u:_(FORCE|BYPASS))?\.(?i-u:tsv|txt|csv)$"
        );
        let name = grammar
            .captures(file)
            .filter(|_| file.len() <= MAX_BYTES)
            .and_then(|parts| {
                let flag = |word: &str| {
                    if word.eq_ignore_ascii_case("FORCE") {
                        Flag::Force
                    } else {
                        Flag::Bypass
                    }
                };
                let flag = parts.get(4).map(|word| flag(word.as_str()));
                Some(Self {
                    provider: parts[1].into(),
                    package: parts[2].into(),
                    date: parts[3].parse().ok()?,
                    flag,
                })
            });
        if strict {
            let exact = |name: &Self| {
                name.file() == file && pattern!("^[^_]+_[^_]+$").is_match(&name.package)
            };
            name.filter(exact).ok_or_else(|| {
                format!("Format du fichier incorrect. Le nom du fichier {file} n'est pas correct")
            })
        } else {
            name.ok_or_else(|| {
                format!(
                    "the name {file:?} is not PROVIDER_ZONE_PACKAGE_YYYY-MM-DD[_FORCE|_BYPASS].tsv or .txt, with a real \
                     date, only letters, digits and hyphens in each part, and at most {MAX_BYTES} characters"
                )
            })
        }
    }

    /// The name without its ending.
    pub fn stem(&self) -> String {
        let flag = match self.flag {
            None => "",
            Some(Flag::Force) => "_FORCE",
            Some(Flag::Bypass) => "_BYPASS",
        };
        format!("{}_{}_{}{flag}", self.provider, self.package, self.date)
    }

    /// The name as consumers expect it in a key.
    pub fn file(&self) -> String {
        self.stem() + ".tsv"
    }

    /// Whether it has `_FORCE`.
    pub fn forced(&self) -> bool {
        self.flag == Some(Flag::Force)
    }

    /// Whether it has `_BYPASS`.
    pub fn bypassed(&self) -> bool {
        self.flag == Some(Flag::Bypass)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_package_includes_the_zone_and_flags_are_whole_segments() {
        let name = Name::parse("SPRINGER_GLOBAL_ALLEBOOKS_2023-05-01_FORCE.tsv", true).unwrap();
        assert_eq!(
            (&*name.provider, &*name.package, name.forced()),
            ("SPRINGER", "GLOBAL_ALLEBOOKS", true)
        );
        let name = Name::parse("A_FORCES_1999-01-01_2023-05-01.tsv", true).unwrap();
        assert_eq!((name.date.year(), name.flag), (2023, None));
    }

    #[test]
    fn strict_names_are_a_subset() {
        for file in [
            "A_B_C_2023-05-01.TXT",
            "A_B_2023-05-01.tsv",
            "A_B_C_D_2023-05-01.tsv",
            "A_B_C_2023-05-01_force.tsv",
        ] {
            assert!(
                Name::parse(file, false).is_ok() && Name::parse(file, true).is_err(),
                "{file}"
            );
        }
        for file in [
            "A_B_C_2023-13-45.tsv",
            "A_B_C_2023-05-01_FORCE_BYPASS.tsv",
            "A B_C_2023-05-01.tsv",
            "A_B_C.tsv",
        ] {
            assert!(Name::parse(file, false).is_err(), "{file}");
        }
    }
}
