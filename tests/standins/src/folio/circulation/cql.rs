//! The one form of CQL that is served: `field==("a" or "b")`, perhaps followed by `and status.name=="Open"`.

pub(super) struct Query {
    pub(super) field: String,
    pub(super) terms: Vec<Term>,
    pub(super) only_open: bool,
}

/// In lower case, as storage ignores case.
pub(super) struct Term {
    pub(super) text: String,
    /// Whether an unescaped wildcard follows the text, so that it matches whatever starts that way.
    pub(super) truncated: bool,
}

pub(super) fn parse(query: &str) -> Option<Query> {
    let (field, mut rest) = query.split_once("==(")?;
    let mut terms = Vec::new();
    loop {
        let mut chars = rest.strip_prefix('"')?.chars();
        let mut term = Term {
            text: String::new(),
            truncated: false,
        };
        loop {
            let literal = match chars.next()? {
                '"' => break,
                '^' => return None,
                '*' | '?' => {
                    term.truncated = true;
                    continue;
                }
                '\\' => chars.next()?,
                plain => plain,
            };
            if !term.truncated {
                term.text.extend(literal.to_lowercase());
            }
        }
        terms.push(term);
        match chars.as_str() {
            ")" => {
                return Some(Query {
                    field: field.into(),
                    terms,
                    only_open: false,
                });
            }
            r#") and status.name=="Open""# => {
                return Some(Query {
                    field: field.into(),
                    terms,
                    only_open: true,
                });
            }
            more => rest = more.strip_prefix(" or ")?,
        }
    }
}
