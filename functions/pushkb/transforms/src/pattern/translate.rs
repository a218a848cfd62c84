//! Rewrites a Java pattern in the syntax of the `regex` crate.
//!
//! The danger is in what both accept but read differently: `\d` is ASCII in Java and Unicode here, and `a*+` is
//! possessive in Java and a repeated repetition here. Each such form is rewritten or refused.

use std::str::Chars;

/// Java's POSIX classes, `\p{Alpha}` and so on, which hold only ASCII characters.
const POSIX_CLASSES: &[&str] = &[
    "Lower", "Upper", "ASCII", "Alpha", "Digit", "Alnum", "Punct", "Graph", "Print", "Blank",
    "Cntrl", "XDigit", "Space",
];

pub(super) fn translate(pattern: &str) -> Result<String, String> {
    let mut translator = Translator {
        chars: pattern.chars(),
        out: String::new(),
        open_classes: 0,
    };
    while let Some(c) = translator.chars.next() {
        match c {
            '\\' => translator.escape()?,
            '[' => translator.open_class(),
            _ if translator.open_classes > 0 => translator.in_class(c)?,
            _ => translator.outside_class(c)?,
        }
    }
    Ok(translator.out)
}

struct Translator<'a> {
    chars: Chars<'a>,
    out: String,
    open_classes: usize,
}

impl<'a> Translator<'a> {
    fn outside_class(&mut self, c: char) -> Result<(), String> {
        self.out.push(c);
        match c {
            '(' if self.eat("?") => {
                self.out.push('?');
                check_group(self.chars.as_str())
            }
            '*' | '+' | '?' | '}' if self.eat("+") => unsupported("a possessive quantifier"),
            _ => Ok(()),
        }
    }

    fn open_class(&mut self) {
        self.open_classes += 1;
        self.out.push('[');
        if self.eat("^") {
            self.out.push('^');
        }
        // In first place it is a member, and does not close the class.
        if self.eat("]") {
            self.out.push_str(r"\]");
        }
    }

    fn in_class(&mut self, c: char) -> Result<(), String> {
        match c {
            ']' => self.open_classes -= 1,
            '-' if self.eat("-") => return unsupported("`--` in a character class"),
            // Here the `[` that opens the next set would be the end of a range.
            '-' if self.set_follows() => self.out.push('\\'),
            // Plain characters in Java, but here `[:alpha:]` is a class and `~~` an operator.
            ':' | '~' => self.out.push('\\'),
            _ => {}
        }
        self.out.push(c);
        Ok(())
    }

    fn set_follows(&self) -> bool {
        let rest = self.chars.as_str();
        let names_set =
            |name: &str| name.starts_with(['d', 'D', 'w', 'W', 's', 'S', 'v', 'p', 'P']);
        rest.starts_with('[') || rest.strip_prefix('\\').is_some_and(names_set)
    }

    fn escape(&mut self) -> Result<(), String> {
        let c = self
            .chars
            .next()
            .ok_or("invalid pattern: it ends in a backslash")?;
        let translated = match c {
            'd' => "[0-9]".to_owned(),
            'D' => "[^0-9]".to_owned(),
            'w' => "[[:word:]]".to_owned(),
            'W' => "[[:^word:]]".to_owned(),
            's' => "[[:space:]]".to_owned(),
            'S' => "[[:^space:]]".to_owned(),
            'v' => r"[\n-\r\x85\u2028\u2029]".to_owned(),
            'b' | 'B' if self.open_classes == 0 => format!(r"(?-u:\{c})"),
            'p' | 'P' => self.property(c),
            // Taken whole, so that its closing brace is not mistaken for that of a quantifier.
            'x' => self
                .braced()
                .map_or_else(|| r"\x".to_owned(), |digits| format!(r"\x{{{digits}}}")),
            'A' | 'z' | 'a' | 'f' | 'n' | 'r' | 't' | 'u' => format!(r"\{c}"),
            '1'..='9' | 'k' => return unsupported("a backreference"),
            _ if c.is_ascii_alphanumeric() => return unsupported(&format!(r"the escape `\{c}`")),
            _ => regex::escape(&c.to_string()),
        };
        self.out.push_str(&translated);
        Ok(())
    }

    fn property(&mut self, p: char) -> String {
        match self.braced() {
            Some(name) if POSIX_CLASSES.contains(&name) => {
                format!(
                    "[[:{}{}:]]",
                    if p == 'P' { "^" } else { "" },
                    name.to_ascii_lowercase()
                )
            }
            Some(name) => format!(r"\{p}{{{name}}}"),
            None => format!(r"\{p}"),
        }
    }

    fn braced(&mut self) -> Option<&'a str> {
        let (inside, rest) = self.chars.as_str().strip_prefix('{')?.split_once('}')?;
        self.chars = rest.chars();
        Some(inside)
    }

    fn eat(&mut self, token: &str) -> bool {
        self.chars
            .as_str()
            .strip_prefix(token)
            .map(|rest| self.chars = rest.chars())
            .is_some()
    }
}

/// Checks what follows `(?`.
fn check_group(rest: &str) -> Result<(), String> {
    if ["=", "!", "<=", "<!"]
        .iter()
        .any(|start| rest.starts_with(start))
    {
        return unsupported("look-ahead or look-behind");
    }
    match rest.trim_start_matches(['i', 'm', 's', '-']).chars().next() {
        Some('>') => unsupported("an atomic group"),
        Some(flag) if flag.is_ascii_alphabetic() => unsupported(&format!("the flag `{flag}`")),
        _ => Ok(()),
    }
}

fn unsupported(feature: &str) -> Result<(), String> {
    Err(format!("{feature} is not supported in a pattern"))
}
