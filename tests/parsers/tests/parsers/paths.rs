//! Proteus paths. Each generated piece is its text together with what it means.

use std::fmt;
use std::rc::Rc;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};
use shelfstream_parsers::proteus::apply;

use crate::cases;

const NAMES: &[&str] = &["a", "a", "é-1", "é-1", "x.'\"]\\"];
const SPACES: &[&str] = &["", "", " ", "  "];

/// From the value at hand and `$`.
type Meaning<T> = Rc<dyn Fn(&Value, &Value) -> T>;

#[derive(Clone)]
struct Piece<T> {
    text: String,
    meaning: Meaning<T>,
}

impl<T> fmt::Debug for Piece<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn piece<T>(text: String, meaning: impl Fn(&Value, &Value) -> T + 'static) -> Piece<T> {
    Piece {
        text,
        meaning: Rc::new(meaning),
    }
}

/// The values that a segment selects, and whether it branched to get them.
type Segment = Piece<(Vec<Value>, bool)>;

fn scalar() -> impl Strategy<Value = Value> {
    let scalars = json!([null, true, false, 1, 1.0, -2.5, "1", "-2.5", "", "a)]'"]);
    select(scalars.as_array().unwrap().clone())
}

fn document() -> BoxedStrategy<Value> {
    let level = |inner: BoxedStrategy<Value>| {
        let object = btree_map(select(NAMES), inner.clone(), 0..4).prop_map(Value::from_iter);
        prop_oneof![object, vec(inner, 0..4).prop_map_into()].boxed()
    };
    level((0..2).fold(scalar().boxed(), |inner, _| {
        prop_oneof![1 => scalar(), 3 => level(inner)].boxed()
    }))
}

fn in_quotes(text: &str, quote: char) -> String {
    format!(
        "{quote}{}{quote}",
        text.replace('\\', r"\\")
            .replace(quote, &format!("\\{quote}"))
    )
}

fn child() -> impl Strategy<Value = Segment> {
    let name = (select(NAMES), 0..4, select(SPACES)).prop_map(|(name, spelling, space)| {
        let text = match spelling {
            0 | 1 if !name.contains('.') => format!(".{name}"),
            2 => format!("[{space}{}{space}]", in_quotes(name, '"')),
            _ => format!(".[{}]", in_quotes(name, '\'')),
        };
        piece(text, move |value, _| {
            (Vec::from_iter(value.get(name).cloned()), false)
        })
    });
    let index = (-2..2_i64).prop_map(|index| {
        piece(format!("[{index}]"), move |value, _| {
            let items = value.as_array().cloned().unwrap_or_default();
            let places = (0..).zip(-(items.len() as i64)..);
            let found = places
                .zip(items)
                .filter(|((up, down), _)| [*up, *down].contains(&index));
            (found.map(|(_, item)| item).collect(), false)
        })
    });
    prop_oneof![name, index]
}

fn follow(segments: &[Segment], start: &Value, root: &Value) -> (Vec<Value>, bool) {
    segments.iter().fold(
        (vec![start.clone()], false),
        |(values, branched), segment| {
            let steps = Vec::from_iter(values.iter().map(|value| (segment.meaning)(value, root)));
            let branched = branched || steps.iter().any(|step| step.1);
            (
                steps.into_iter().flat_map(|step| step.0).collect(),
                branched,
            )
        },
    )
}

fn spelt<T>(pieces: &[Piece<T>], between: &str) -> String {
    Vec::from_iter(pieces.iter().map(|piece| &*piece.text)).join(between)
}

fn operand() -> BoxedStrategy<Piece<Value>> {
    let constant = scalar().prop_map(|value| {
        piece(
            value
                .as_str()
                .map_or(value.to_string(), |text| in_quotes(text, '\'')),
            move |_, _| value.clone(),
        )
    });
    let path = (select(&["@", "@", "$"][..]), vec(child(), 0..3)).prop_map(|(start, children)| {
        piece(
            format!("{start}{}", spelt(&children, "")),
            move |value, root| {
                follow(&children, if start == "@" { value } else { root }, root)
                    .0
                    .pop()
                    .unwrap_or_default()
            },
        )
    });
    prop_oneof![constant, path].boxed()
}

fn equal(left: &Value, right: &Value) -> bool {
    let number = |value: &Value| value.as_f64().or_else(|| value.as_str()?.parse().ok());
    if left.is_number() || right.is_number() {
        number(left) == number(right)
    } else {
        left == right
    }
}

/// Tests joined by `&&`, and those by `||`, with no parentheses to say which binds tighter.
fn chain(term: BoxedStrategy<Piece<bool>>) -> impl Strategy<Value = Piece<bool>> {
    (vec(vec(term, 1..3), 1..3), select(SPACES)).prop_map(|(any, space)| {
        let all = any
            .iter()
            .map(|all| spelt(all, &format!("{space}&&{space}")));
        piece(
            format!(
                "({space}{}{space})",
                Vec::from_iter(all).join(&format!("{space}||"))
            ),
            move |value, root| {
                any.iter()
                    .any(|all| all.iter().all(|term| (term.meaning)(value, root)))
            },
        )
    })
}

fn segment() -> impl Strategy<Value = Segment> {
    let comparison = (operand(), any::<bool>(), operand(), select(SPACES)).prop_map(
        |(left, same, right, space)| {
            let text = [
                left.text.as_str(),
                if same { "==" } else { "!=" },
                right.text.as_str(),
            ]
            .join(space);
            piece(text, move |value, root| {
                equal(&(left.meaning)(value, root), &(right.meaning)(value, root)) == same
            })
        },
    );
    let emptiness = (operand(), any::<bool>()).prop_map(|(operand, empty)| {
        piece(
            format!("{} empty {empty}", operand.text),
            move |value, root| {
                let text = (operand.meaning)(value, root).to_string();
                text.starts_with(['"', '[', '{']) && (text.len() == 2) == empty
            },
        )
    });
    let test = prop_oneof![3 => comparison, 1 => emptiness].boxed();
    let filter = chain(prop_oneof![5 => test.clone(), 1 => chain(test)].boxed()).prop_map(|test| {
        piece(format!("[?{}]", test.text), move |value, root| {
            let mut candidates = match value {
                Value::Array(items) => items.clone(),
                Value::Object(_) => vec![value.clone()],
                _ => Vec::new(),
            };
            candidates.retain(|candidate| (test.meaning)(candidate, root));
            (candidates, value.is_array())
        })
    });
    let wildcard = select(&[".*", "[*]", "[ * ]"][..]).prop_map(|text| {
        piece(text.into(), |value, _| {
            let fields = value
                .as_object()
                .into_iter()
                .flat_map(|fields| fields.values());
            (
                value
                    .as_array()
                    .into_iter()
                    .flatten()
                    .chain(fields)
                    .cloned()
                    .collect(),
                true,
            )
        })
    });
    prop_oneof![child(), filter, wildcard]
}

proptest! {
    #![proptest_config(cases(500))]

    #[test]
    fn a_path_selects_what_its_pieces_mean(segments in vec(segment(), 1..4), documents in vec(document(), 4)) {
        let path = format!("${}", spelt(&segments, ""));
        prop_assume!(path.len() <= 1_024);
        for document in documents {
            let expected = match follow(&segments, &document, &document) {
                (matches, true) if matches.len() > 1 || matches.iter().any(Value::is_array) => Value::Array(matches),
                (mut matches, _) => matches.pop().unwrap_or_default(),
            };
            prop_assert_eq!(apply(&json!(path), &document), Ok(expected), "{} in {}", path, document);
        }
    }
}
