//! DynamoDB: the five calls and the expressions that the product sends.
//!
//! Items stay the JSON text that they arrived as, in ordered maps, so a call costs what it reads or writes.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Included};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::refusal;

const PAGE_BYTES: usize = 1 << 20;

/// A partition key and a sort key.
type Key = (String, String);
/// An item's key in a view, and then its own key if the view is an index.
type Place = (Key, Key);

/// Views by table and index. The table's own has the empty name.
#[derive(Default)]
pub(super) struct Tables(HashMap<(String, String), BTreeMap<Place, Arc<str>>>);

#[derive(Deserialize)]
struct Text {
    #[serde(rename = "S")]
    text: String,
}

/// An item or a key, with its values unread.
#[derive(Default, Deserialize)]
struct Item<'a>(#[serde(borrow)] BTreeMap<&'a str, &'a RawValue>);

impl Item<'_> {
    fn text(&self, name: &str) -> Option<String> {
        serde_json::from_str(self.0.get(name)?.get())
            .ok()
            .map(|Text { text }| text)
    }

    fn place(&self, index: &str) -> Result<Place> {
        let key = |partition: &str, sort: &str| {
            self.text(partition)
                .zip(self.text(sort))
                .context("a key is missing")
        };
        Ok(match index {
            "" => (key("pk", "sk")?, Key::default()),
            _ => (
                key(&format!("{index}Pk"), &format!("{index}Sk"))?,
                key("pk", "sk")?,
            ),
        })
    }

    /// The table's own view, and each index whose attributes it has.
    fn views(&self) -> impl Iterator<Item = &str> {
        self.0
            .keys()
            .filter_map(|name| name.strip_suffix("Pk"))
            .chain([""])
    }

    /// Its keys in a view, and the attribute `also`.
    fn projected(&self, index: &str, also: &str) -> Result<String> {
        let kept = [
            "pk",
            "sk",
            &format!("{index}Pk"),
            &format!("{index}Sk"),
            also,
        ];
        Ok(serde_json::to_string(&BTreeMap::from_iter(
            self.0.iter().filter(|(name, _)| kept.contains(name)),
        ))?)
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Request<'a> {
    table_name: String,
    index_name: String,
    #[serde(borrow, alias = "ExclusiveStartKey")]
    key: Option<Item<'a>>,
    item: Option<&'a RawValue>,
    request_items: HashMap<String, &'a RawValue>,
    #[serde(alias = "ConditionExpression", alias = "KeyConditionExpression")]
    expression: String,
    expression_attribute_names: HashMap<String, String>,
    expression_attribute_values: HashMap<String, Text>,
    scan_index_forward: Option<bool>,
    limit: Option<usize>,
}

impl Request<'_> {
    fn name(&self, placeholder: &str) -> Result<&str> {
        Ok(self
            .expression_attribute_names
            .get(placeholder)
            .context("a name is not given")?)
    }

    fn value(&self, placeholder: &str) -> Result<&str> {
        Ok(&self
            .expression_attribute_values
            .get(placeholder)
            .context("a value is not given")?
            .text)
    }

    /// Whether the condition holds of an item, which is empty if there is none.
    fn holds(&self, item: &Item) -> Result<bool> {
        self.expression.split(" OR ").try_fold(false, |held, term| {
            let holds = match term.split([' ', '(', ')']).collect::<Vec<_>>()[..] {
                ["attribute_not_exists", name, ""] => !item.0.contains_key(self.name(name)?),
                [name, "=", value] => {
                    item.text(self.name(name)?).as_deref() == Some(self.value(value)?)
                }
                [name, "<=", value] => {
                    let most = self.value(value)?;
                    item.text(self.name(name)?)
                        .is_some_and(|text| text.as_str() <= most)
                }
                _ => bail!("the sink does not take the condition {term:?}"),
            };
            Ok(held || holds)
        })
    }

    /// The first place that the key condition takes in, and the first past it.
    fn span(&self) -> Result<(Place, Place)> {
        let (partition, from, to) = match self.expression.split(' ').collect::<Vec<_>>()[..] {
            [_, "=", partition] => (partition, None, None),
            [_, "=", partition, "AND", _, ">=", from] => (partition, Some(from), None),
            [_, "=", partition, "AND", _, "<=", to] => (partition, None, Some(to)),
            [_, "=", partition, "AND", _, "BETWEEN", from, "AND", to] => {
                (partition, Some(from), Some(to))
            }
            _ => bail!(
                "the sink does not take the key condition {:?}",
                self.expression
            ),
        };
        let from = from.map_or(Ok(""), |from| self.value(from))?;
        let (start, end) = span(
            self.value(partition)?,
            from,
            to.map(|to| self.value(to)).transpose()?,
        );
        ensure!(start < end, "the range ends before it starts");
        Ok((start, end))
    }
}

fn span(partition: &str, from: &str, to: Option<&str>) -> (Place, Place) {
    let end = to.map_or((format!("{partition}\0"), String::new()), |to| {
        (partition.into(), format!("{to}\0"))
    });
    (
        ((partition.into(), from.into()), Key::default()),
        (end, Key::default()),
    )
}

impl Tables {
    pub fn count(&mut self, table: &str, partition: &str) -> usize {
        let (start, end) = span(partition, "", None);
        self.view(table, "").range(start..end).count()
    }

    pub fn answer(&mut self, action: &str, body: &[u8]) -> Result<Response> {
        let request: Request = serde_json::from_slice(body)?;
        let batch = || {
            request
                .request_items
                .iter()
                .next()
                .context("no table is named")
        };
        let reply = match action {
            "GetItem" => holding(
                "Item",
                self.get(&request.table_name, request.key.as_ref().context("no key")?)?,
            ),
            "BatchGetItem" => batch().and_then(|(table, keys)| self.get_many(table, keys))?,
            "BatchWriteItem" => {
                batch().and_then(|(table, writes)| self.write_many(table, writes))?
            }
            "Query" => self.query(&request)?,
            "PutItem" => return self.put_if(&request),
            _ => bail!("the sink does not take {action}"),
        };
        Ok(reply.into_response())
    }

    fn view(&mut self, table: &str, index: &str) -> &mut BTreeMap<Place, Arc<str>> {
        self.0.entry((table.into(), index.into())).or_default()
    }

    fn get(&mut self, table: &str, key: &Item) -> Result<Option<Arc<str>>> {
        Ok(self.view(table, "").get(&key.place("")?).cloned())
    }

    fn get_many(&mut self, table: &str, wanted: &RawValue) -> Result<String> {
        #[derive(Deserialize)]
        struct Wanted<'a> {
            #[serde(borrow, rename = "Keys")]
            keys: Vec<Item<'a>>,
        }
        let Wanted { keys } = serde_json::from_str(wanted.get())?;
        ensure!(
            (1..=100).contains(&keys.len()),
            "a batch reads 1 to 100 items"
        );
        let found: Vec<_> = keys
            .iter()
            .filter_map(|key| self.get(table, key).transpose())
            .collect::<Result<_>>()?;
        Ok(format!(
            r#"{{"Responses":{{{}:[{}]}},"UnprocessedKeys":{{}}}}"#,
            json!(table),
            found.join(",")
        ))
    }

    fn write_many(&mut self, table: &str, writes: &RawValue) -> Result<String> {
        #[derive(Deserialize)]
        enum Write<'a> {
            PutRequest {
                #[serde(borrow, rename = "Item")]
                item: &'a RawValue,
            },
            DeleteRequest {
                #[serde(borrow, rename = "Key")]
                key: Item<'a>,
            },
        }
        let writes: Vec<Write> = serde_json::from_str(writes.get())?;
        ensure!(
            (1..=25).contains(&writes.len()),
            "a batch writes 1 to 25 items"
        );
        for write in writes {
            match write {
                Write::PutRequest { item } => {
                    self.put(table, &serde_json::from_str(item.get())?, item.get())?
                }
                Write::DeleteRequest { key } => self.remove(table, &key)?,
            }
        }
        Ok(r#"{"UnprocessedItems":{}}"#.into())
    }

    fn put_if(&mut self, request: &Request) -> Result<Response> {
        let text = request.item.context("no item")?.get();
        let item = serde_json::from_str(text)?;
        let old = self.get(&request.table_name, &item)?;
        let before = old.as_deref().unwrap_or("{}");
        if !request.holds(&serde_json::from_str(before)?)? {
            let before: &RawValue = serde_json::from_str(before)?;
            return Ok(refusal(
                json!({"__type": "ConditionalCheckFailedException", "Item": before}),
            ));
        }
        self.put(&request.table_name, &item, text)?;
        Ok(holding("Attributes", old).into_response())
    }

    fn put(&mut self, table: &str, item: &Item, text: &str) -> Result<()> {
        self.remove(table, item)?;
        let text = Arc::<str>::from(text);
        for index in item.views() {
            self.view(table, index)
                .insert(item.place(index)?, text.clone());
        }
        Ok(())
    }

    fn remove(&mut self, table: &str, key: &Item) -> Result<()> {
        let Some(old) = self.get(table, key)? else {
            return Ok(());
        };
        let old: Item = serde_json::from_str(&old)?;
        for index in old.views() {
            self.view(table, index).remove(&old.place(index)?);
        }
        Ok(())
    }

    fn query(&mut self, request: &Request) -> Result<String> {
        let index = request.index_name.as_str();
        let forward = request.scan_index_forward != Some(false);
        let (start, end) = request.span()?;
        let bounds = match request
            .key
            .as_ref()
            .map(|key| key.place(index))
            .transpose()?
        {
            None => (Included(start), Excluded(end)),
            Some(after) if after < start || after >= end => {
                bail!("the start key is outside the range")
            }
            Some(after) if forward => (Excluded(after), Excluded(end)),
            Some(after) => (Included(start), Excluded(after)),
        };
        let mut range = self.view(&request.table_name, index).range(bounds);
        let mut items = Vec::new();
        let mut bytes = 0;
        let mut last = String::new();
        while let Some((_, text)) = if forward {
            range.next()
        } else {
            range.next_back()
        } {
            let projected = |also| serde_json::from_str::<Item>(text)?.projected(index, also);
            let shown = if index.is_empty() {
                text.clone()
            } else {
                projected("mark")?.into()
            };
            bytes += shown.len();
            items.push(shown);
            if Some(items.len()) == request.limit || bytes >= PAGE_BYTES {
                last = format!(r#","LastEvaluatedKey":{}"#, projected("")?);
                break;
            }
        }
        Ok(format!(
            r#"{{"Count":{},"Items":[{}]{last}}}"#,
            items.len(),
            items.join(",")
        ))
    }
}

/// A reply that has the item under `name`, if there is one.
fn holding(name: &str, item: Option<Arc<str>>) -> String {
    item.map_or_else(|| "{}".into(), |item| format!(r#"{{"{name}":{item}}}"#))
}
