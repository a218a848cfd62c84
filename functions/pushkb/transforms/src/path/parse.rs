//! Parses a path by recursive descent.

use serde_json::{Number, Value};

use super::{Child, Condition, Operand, Path, Segment};
use crate::limits::{MAX_FILTER_DEPTH, MAX_PATH_CHARS};

/// Jayway operators that are named in the error, since they are no typing mistake. Prefixes come after longer forms.
const UNSUPPORTED_OPERATORS: &[&str] = &[
    "===", "!==", "=~", "<=", ">=", "<", ">", "in", "nin", "subsetof", "anyof", "noneof", "size",
    "contains",
];

/// A path that cannot be compiled.
#[derive(Debug, thiserror::Error)]
#[error("column {column} of the path: {cause}")]
pub(crate) struct PathError {
    /// Counted in characters, from 1.
    pub(crate) column: usize,
    cause: String,
}

type Parsed<T> = Result<T, PathError>;

impl Path {
    pub(crate) fn parse(text: &str) -> Parsed<Path> {
        if text.chars().count() > MAX_PATH_CHARS {
            let cause = format!("a path may have at most {MAX_PATH_CHARS} characters");
            return Err(PathError {
                column: MAX_PATH_CHARS + 1,
                cause,
            });
        }
        Parser {
            text,
            rest: text,
            in_filter: false,
        }
        .path()
    }
}

#[derive(Clone, Copy)]
struct Parser<'a> {
    text: &'a str,
    /// The end of `text` that is still unread.
    rest: &'a str,
    in_filter: bool,
}

impl<'a> Parser<'a> {
    fn path(&mut self) -> Parsed<Path> {
        if self.rest.starts_with('[') {
            return self.fail("flags before `$` are not supported");
        }
        self.expect("$")?;
        let mut segments = Vec::new();
        while let Some(segment) = self.segment()? {
            segments.push(segment);
        }
        if self.rest.is_empty() {
            Ok(Path(segments))
        } else {
            self.expected("`.`, `[` or the end of the path")
        }
    }

    fn segment(&mut self) -> Parsed<Option<Segment>> {
        if self.rest.starts_with("..") {
            return self.fail("deep scan (`..`) is not supported");
        }
        if self.eat(".[") || self.eat("[") {
            self.bracket().map(Some)
        } else if self.eat(".*") {
            Ok(Some(Segment::Wildcard))
        } else if self.eat(".") {
            self.name().map(|name| Some(Segment::Child(name)))
        } else {
            Ok(None)
        }
    }

    fn name(&mut self) -> Parsed<Child> {
        let start = *self;
        let name = self.take_while(|c| c.is_alphanumeric() || "_-:@#$".contains(c));
        if name.is_empty() {
            self.expected("a name")
        } else if self.rest.starts_with('(') {
            start.fail(format!("functions such as `{name}()` are not supported"))
        } else {
            Ok(Child::Name(name.to_owned()))
        }
    }

    fn bracket(&mut self) -> Parsed<Segment> {
        self.skip_space();
        let segment = match self.peek() {
            Some(quote @ ('\'' | '"')) => Segment::Child(Child::Name(self.quoted(quote)?)),
            Some('-' | '0'..='9') => Segment::Child(self.index()?),
            Some(':') => return self.fail("slices are not supported"),
            Some('?') if self.in_filter => {
                return self.fail("a filter inside a filter is not supported");
            }
            _ if self.eat("?") => Segment::Filter(self.filter()?),
            _ if self.eat("*") => Segment::Wildcard,
            _ => return self.expected("an index, a quoted name, `*` or a filter"),
        };
        self.skip_space();
        match self.peek() {
            Some(':') => self.fail("slices are not supported"),
            Some(',') => self.fail("several selectors in one bracket are not supported"),
            _ => self.expect("]").map(|()| segment),
        }
    }

    fn index(&mut self) -> Parsed<Child> {
        let start = *self;
        let digits = self.take_while(|c| c == '-' || c.is_ascii_digit());
        digits
            .parse()
            .map(Child::Index)
            .or_else(|_| start.fail(format!("`{digits}` is not a valid index")))
    }

    fn quoted(&mut self, quote: char) -> Parsed<String> {
        let start = *self;
        self.next_char();
        let mut text = String::new();
        loop {
            let here = *self;
            match self.next_char() {
                None => return start.fail("the quoted string is never closed"),
                Some(c) if c == quote => return Ok(text),
                Some('\\') => match self.next_char() {
                    Some(c @ ('\\' | '\'' | '"')) => text.push(c),
                    _ => return here.fail("only a quote or a backslash may follow a backslash"),
                },
                Some(c) => text.push(c),
            }
        }
    }

    fn filter(&mut self) -> Parsed<Condition> {
        self.skip_space();
        self.in_filter = true;
        let condition = self.group(0)?;
        self.in_filter = false;
        Ok(condition)
    }

    /// A condition in parentheses. `&&` binds tighter than `||`.
    fn group(&mut self, depth: usize) -> Parsed<Condition> {
        if depth == MAX_FILTER_DEPTH {
            return self.fail(format!(
                "parentheses are nested more than {MAX_FILTER_DEPTH} deep"
            ));
        }
        self.expect("(")?;
        let any = self.chain("||", Condition::Any, |parser| {
            parser.chain("&&", Condition::All, |p| p.term(depth))
        })?;
        if self.eat(")") {
            Ok(any)
        } else {
            self.expected("`&&`, `||` or `)`")
        }
    }

    fn chain(
        &mut self,
        operator: &str,
        combine: fn(Vec<Condition>) -> Condition,
        part: impl Fn(&mut Self) -> Parsed<Condition>,
    ) -> Parsed<Condition> {
        let mut parts = Vec::new();
        loop {
            parts.push(part(self)?);
            self.skip_space();
            if !self.eat(operator) {
                return Ok(<[_; 1]>::try_from(parts).map_or_else(combine, |[only]| only));
            }
        }
    }

    fn term(&mut self, depth: usize) -> Parsed<Condition> {
        self.skip_space();
        match self.peek() {
            Some('(') => self.group(depth + 1),
            Some('!') => self.fail("negation with `!` is not supported"),
            _ => self.comparison(),
        }
    }

    fn comparison(&mut self) -> Parsed<Condition> {
        let left = self.operand()?;
        self.skip_space();
        if let Some(operator) = UNSUPPORTED_OPERATORS
            .iter()
            .find(|operator| self.rest.starts_with(**operator))
        {
            return self.fail(format!("the operator `{operator}` is not supported"));
        }
        if self.eat("==") {
            Ok(Condition::Equal {
                left,
                right: self.operand()?,
                expected: true,
            })
        } else if self.eat("!=") {
            Ok(Condition::Equal {
                left,
                right: self.operand()?,
                expected: false,
            })
        } else if self.eat("empty ") {
            self.skip_space();
            match self.boolean() {
                Some(expected) => Ok(Condition::Empty {
                    operand: left,
                    expected,
                }),
                None => self.expected("`true` or `false`"),
            }
        } else if self.rest.starts_with([')', '&', '|']) {
            self.fail("a test needs an operator; write `!= null` to ask whether there is a value")
        } else {
            self.expected("`==`, `!=` or `empty`")
        }
    }

    fn operand(&mut self) -> Parsed<Operand> {
        self.skip_space();
        if let Some(boolean) = self.boolean() {
            return Ok(Operand::Constant(Value::Bool(boolean)));
        }
        match self.peek() {
            Some(quote @ ('\'' | '"')) => self
                .quoted(quote)
                .map(|text| Operand::Constant(Value::String(text))),
            Some('-' | '0'..='9') => self
                .number()
                .map(|number| Operand::Constant(Value::Number(number))),
            _ if self.eat("null") => Ok(Operand::Constant(Value::Null)),
            _ if self.eat("@") => self.children().map(Operand::Candidate),
            _ if self.eat("$") => self.children().map(Operand::Scope),
            _ => self.expected("`@`, `$`, a quoted string, a number, `true`, `false` or `null`"),
        }
    }

    fn children(&mut self) -> Parsed<Vec<Child>> {
        let mut children = Vec::new();
        loop {
            let start = *self;
            match self.segment()? {
                Some(Segment::Child(child)) => children.push(child),
                Some(_) => return start.fail("`*` inside a filter is not supported"),
                None => return Ok(children),
            }
        }
    }

    fn number(&mut self) -> Parsed<Number> {
        let start = *self;
        let digits = self.take_while(|c| c.is_ascii_digit() || "+-.eE".contains(c));
        digits
            .parse()
            .or_else(|_| start.fail(format!("`{digits}` is not a valid number")))
    }

    fn boolean(&mut self) -> Option<bool> {
        if self.eat("true") {
            Some(true)
        } else {
            self.eat("false").then_some(false)
        }
    }

    fn peek(&self) -> Option<char> {
        self.rest.chars().next()
    }

    fn next_char(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let next = chars.next();
        self.rest = chars.as_str();
        next
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self
            .rest
            .split_at(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn skip_space(&mut self) {
        self.rest = self.rest.trim_start();
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest
            .strip_prefix(token)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn expect(&mut self, token: &str) -> Parsed<()> {
        if self.eat(token) {
            Ok(())
        } else {
            self.expected(&format!("`{token}`"))
        }
    }

    fn expected<T>(&self, what: &str) -> Parsed<T> {
        match self.peek() {
            Some(found) => self.fail(format!("expected {what}, found `{found}`")),
            None => self.fail(format!("expected {what}, but the path ends")),
        }
    }

    fn fail<T>(&self, cause: impl Into<String>) -> Parsed<T> {
        Err(PathError {
            column: self.text.chars().count() - self.rest.chars().count() + 1,
            cause: cause.into(),
        })
    }
}
