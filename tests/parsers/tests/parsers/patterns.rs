//! Java's patterns, against a matcher that backtracks as Java's does.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use shelfstream_parsers::proteus::replace;

use crate::{cases, text};

const SUBJECT: &[&str] = &[
    "a", "a", "b", "A", "1", "٢", "é", " ", "\u{a0}", "-", "+", "]", ":", "~", "_", "\n", "😀",
];

type Set = (&'static str, fn(char) -> bool);

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// What can stand both alone and in a class.
const SETS: &[Set] = &[
    ("a", |c| c == 'a'),
    ("é", |c| c == 'é'),
    (":", |c| c == ':'),
    ("~", |c| c == '~'),
    (r"\]", |c| c == ']'),
    (r"\x{62}", |c| c == 'b'),
    (r"\d", |c| c.is_ascii_digit()),
    (r"\D", |c| !c.is_ascii_digit()),
    (r"\w", is_word),
    (r"\W", |c| !is_word(c)),
    (r"\s", |c| c.is_ascii_whitespace()),
    (r"\S", |c| !c.is_ascii_whitespace()),
    (r"\p{Alpha}", |c| c.is_ascii_alphabetic()),
    (r"\P{Punct}", |c| !c.is_ascii_punctuation()),
    ("[0-9A-a]", |c| matches!(c, '0'..='9' | 'A'..='a')),
    (r"[\w&&[^a]]", |c| is_word(c) && c != 'a'),
    (r"[\d-a]", |c| matches!(c, '0'..='9' | '-' | 'a')),
    ("[+-[b]]", |c| matches!(c, '+' | '-' | 'b')),
];

#[derive(Clone, Debug)]
enum Pattern {
    One(Set),
    Class {
        negated: bool,
        sets: Vec<Set>,
    },
    Anchor(&'static str),
    Sequence(Vec<Pattern>),
    Either(Vec<Pattern>),
    Repeat {
        body: Box<Pattern>,
        least: usize,
        most: usize,
        lazy: bool,
    },
}

use Pattern::*;

impl Pattern {
    fn text(&self) -> String {
        match self {
            One((text, _)) | Anchor(text) => (*text).into(),
            Class { negated, sets } => {
                format!(
                    "[{}{}]",
                    if *negated { "^" } else { "" },
                    String::from_iter(sets.iter().map(|set| set.0))
                )
            }
            Sequence(parts) => parts.iter().map(Self::text).collect(),
            Either(choices) => format!(
                "(?:{})",
                Vec::from_iter(choices.iter().map(Self::text)).join("|")
            ),
            Repeat {
                body,
                least,
                most,
                lazy,
            } => {
                let times = match (least, most) {
                    (0, 1) => "?".into(),
                    (0, &usize::MAX) => "*".into(),
                    (1, &usize::MAX) => "+".into(),
                    _ => format!("{{{least},{most}}}"),
                };
                format!("(?:{}){times}{}", body.text(), if *lazy { "?" } else { "" })
            }
        }
    }

    /// Where a match from `at` can end, in the order in which they are tried.
    fn ends(&self, subject: &[char], at: usize) -> Vec<usize> {
        let one = |test: &dyn Fn(char) -> bool| {
            Vec::from_iter(subject.get(at).filter(|c| test(**c)).map(|_| at + 1))
        };
        let word = |place: Option<usize>| {
            place
                .and_then(|place| subject.get(place))
                .is_some_and(|c| is_word(*c))
        };
        let ends = match self {
            One((_, test)) => one(test),
            Class { negated, sets } => one(&|c| sets.iter().any(|(_, test)| test(c)) != *negated),
            Anchor(anchor) => {
                let holds = match *anchor {
                    "^" => at == 0,
                    r"\z" => at == subject.len(),
                    _ => (word(at.checked_sub(1)) != word(Some(at))) == (*anchor == r"\b"),
                };
                Vec::from_iter(holds.then_some(at))
            }
            Sequence(parts) => parts.iter().fold(vec![at], |ends, part| {
                ends.iter()
                    .flat_map(|end| part.ends(subject, *end))
                    .collect()
            }),
            Either(choices) => choices
                .iter()
                .flat_map(|choice| choice.ends(subject, at))
                .collect(),
            Repeat { most: 0, .. } => vec![at],
            Repeat {
                body,
                least,
                most,
                lazy,
            } => {
                let rest = Repeat {
                    body: body.clone(),
                    least: least.saturating_sub(1),
                    most: most - 1,
                    lazy: *lazy,
                };
                let more = body
                    .ends(subject, at)
                    .into_iter()
                    .flat_map(|end| rest.ends(subject, end))
                    .collect();
                let stop = Vec::from_iter((*least == 0).then_some(at));
                if *lazy { [stop, more] } else { [more, stop] }.concat()
            }
        };
        let mut seen = std::collections::BTreeSet::new();
        ends.into_iter().filter(|end| seen.insert(*end)).collect()
    }
}

fn pattern() -> impl Strategy<Value = Pattern> {
    let class = (any::<bool>(), vec(select(SETS), 1..4))
        .prop_map(|(negated, sets)| Class { negated, sets });
    let one = prop_oneof![3 => select(SETS).prop_map(One), 1 => class].boxed();
    let leaf = prop_oneof![6 => one.clone(), 1 => select(&["^", r"\z", r"\b", r"\B"][..]).prop_map(Anchor)];
    leaf.prop_recursive(3, 8, 2, move |inner| {
        let times = select(&[(0, 1), (0, usize::MAX), (1, usize::MAX), (1, 2), (2, 2)][..]);
        // Engines disagree about repeating what can be empty, so a body starts with a character.
        let repeat = (one.clone(), vec(inner.clone(), 0..2), times, any::<bool>());
        let repeat = repeat.prop_map(|(first, rest, (least, most), lazy)| Repeat {
            body: Box::new(Sequence([vec![first], rest].concat())),
            least,
            most,
            lazy,
        });
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(Sequence),
            vec(inner, 2..4).prop_map(Either),
            repeat
        ]
    })
}

/// `(first)(second)` replaced by `<$2|$1>`.
fn swapped(first: &Pattern, second: &Pattern, subject: &[char]) -> String {
    let mut out = String::new();
    let mut at = 0;
    while at <= subject.len() {
        let found = first
            .ends(subject, at)
            .into_iter()
            .find_map(|mid| Some((mid, *second.ends(subject, mid).first()?)));
        if let Some((mid, end)) = found {
            out.extend(
                [
                    &['<'],
                    &subject[mid..end],
                    &['|'],
                    &subject[at..mid],
                    &['>'],
                ]
                .concat(),
            );
        }
        at = found
            .map(|(_, end)| end)
            .filter(|end| *end > at)
            .unwrap_or_else(|| {
                out.extend(subject.get(at));
                at + 1
            });
    }
    out
}

proptest! {
    #![proptest_config(cases(400))]

    #[test]
    fn a_pattern_matches_what_backtracking_matches(first in pattern(), second in pattern(), subject in text(SUBJECT, 12)) {
        let pattern = format!("({})(?<second>{})", first.text(), second.text());
        let expected = swapped(&first, &second, &Vec::from_iter(subject.chars()));
        prop_assert_eq!(replace(&subject, &pattern, "<${second}|$1>"), Ok(expected), "{}", pattern);
    }
}
