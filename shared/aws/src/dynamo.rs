//! [`Table`] on DynamoDB.

use std::collections::HashMap;

use async_trait::async_trait;
use aws_sdk_dynamodb::Client;
use aws_sdk_dynamodb::operation::put_item::PutItemError;
use aws_sdk_dynamodb::types::{
    AttributeValue, DeleteRequest, KeysAndAttributes, PutRequest, ReturnValue,
    ReturnValuesOnConditionCheckFailure, WriteRequest,
};
use futures::{StreamExt, TryStreamExt, stream};
use shelfstream_delivery::table::{Attribute, Condition, Key, Page, Put, Query, Row, Table, Write};
use shelfstream_delivery::{Fault, backoff};

use crate::{Lazy, deadline, sdk_fault};

const MAX_BATCH_GET: usize = 100;
const MAX_BATCH_WRITE: usize = 25;
const BATCHES_IN_FLIGHT: usize = 4;
/// Calls in a row that may settle nothing of a batch before it counts as an outage.
const BATCH_RETRIES: usize = 8;

type Item = HashMap<String, AttributeValue>;

pub(crate) struct DynamoTable {
    pub client: Lazy<Client>,
    pub name: String,
}

#[async_trait]
impl Table for DynamoTable {
    async fn get(&self, key: &Key) -> Result<Option<Row>, Fault> {
        let request = self
            .client
            .get_item()
            .table_name(&self.name)
            .set_key(Some(key_item(key)))
            .consistent_read(true);
        let reply = request
            .send()
            .await
            .map_err(|error| sdk_fault("GetItem", &self.name, &error))?;
        Ok(reply.item.map(row))
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Row>, Fault> {
        let batches: Vec<_> = keys
            .chunks(MAX_BATCH_GET)
            .map(|keys| self.get_batch(keys))
            .collect();
        stream::iter(batches)
            .buffer_unordered(BATCHES_IN_FLIGHT)
            .try_concat()
            .await
    }

    async fn put_if(&self, new: Row, condition: Condition) -> Result<Put, Fault> {
        let mut terms = Terms::default();
        let reply = self
            .client
            .put_item()
            .table_name(&self.name)
            .set_item(Some(item(new)))
            .condition_expression(terms.condition(condition))
            .set_expression_attribute_names(Some(terms.names))
            .set_expression_attribute_values(Some(terms.values).filter(|values| !values.is_empty()))
            .return_values(ReturnValue::AllOld)
            .return_values_on_condition_check_failure(ReturnValuesOnConditionCheckFailure::AllOld)
            .send()
            .await;
        let found = |item: Option<Item>| item.filter(|item| !item.is_empty()).map(row);
        match reply {
            Ok(reply) => Ok(Put::Written(found(reply.attributes))),
            Err(error) => match error.as_service_error() {
                Some(PutItemError::ConditionalCheckFailedException(failed)) => {
                    Ok(Put::Declined(found(failed.item.clone())))
                }
                _ => Err(sdk_fault("PutItem", &self.name, &error)),
            },
        }
    }

    async fn write_many(&self, writes: Vec<Write>) -> Result<(), Fault> {
        let batches = stream::iter(writes).chunks(MAX_BATCH_WRITE);
        batches
            .map(|writes| self.write_batch(writes))
            .buffer_unordered(BATCHES_IN_FLIGHT)
            .try_collect()
            .await
    }

    async fn page(&self, query: &Query, after: Option<Row>) -> Result<Page, Fault> {
        let mut terms = Terms::default();
        let reply = self
            .client
            .query()
            .table_name(&self.name)
            .set_index_name(query.index.map(|index| index.0.into()))
            .consistent_read(query.index.is_none())
            .key_condition_expression(terms.key_condition(query))
            .set_expression_attribute_names(Some(terms.names))
            .set_expression_attribute_values(Some(terms.values))
            .scan_index_forward(!query.descending)
            .set_limit(
                query
                    .page_size
                    .map(|size| i32::try_from(size).unwrap_or(i32::MAX)),
            )
            .set_exclusive_start_key(after.map(item))
            .send()
            .await
            .map_err(|error| sdk_fault("Query", &self.name, &error))?;
        Ok(Page {
            rows: reply
                .items
                .unwrap_or_default()
                .into_iter()
                .map(row)
                .collect(),
            next: reply
                .last_evaluated_key
                .filter(|key| !key.is_empty())
                .map(row),
        })
    }
}

impl DynamoTable {
    async fn get_batch(&self, keys: &[Key]) -> Result<Vec<Row>, Fault> {
        let mut rows = Vec::new();
        let mut pending: Vec<Item> = keys.iter().map(key_item).collect();
        let mut delays = backoff::delays(BATCH_RETRIES);
        loop {
            let asked = pending.len();
            let wanted = KeysAndAttributes::builder()
                .set_keys(Some(pending))
                .consistent_read(true)
                .build();
            let request = self
                .client
                .batch_get_item()
                .request_items(&self.name, wanted.map_err(Fault::misconfigured)?);
            let reply = request
                .send()
                .await
                .map_err(|error| sdk_fault("BatchGetItem", &self.name, &error))?;
            rows.extend(
                reply
                    .responses
                    .into_iter()
                    .flat_map(HashMap::into_values)
                    .flatten()
                    .map(row),
            );
            pending = reply
                .unprocessed_keys
                .into_iter()
                .flat_map(HashMap::into_values)
                .flat_map(|left| left.keys)
                .collect();
            if pending.is_empty() {
                return Ok(rows);
            }
            // A reply is also cut short by size, which is no reason to wait.
            if pending.len() < asked {
                delays = backoff::delays(BATCH_RETRIES);
            } else {
                self.wait(delays.next()).await?;
            }
        }
    }

    async fn write_batch(&self, writes: Vec<Write>) -> Result<(), Fault> {
        let mut pending = writes
            .into_iter()
            .map(write_request)
            .collect::<Result<Vec<_>, _>>()?;
        let mut delays = backoff::delays(BATCH_RETRIES);
        loop {
            let sent = pending.len();
            let request = self
                .client
                .batch_write_item()
                .request_items(&self.name, pending);
            let reply = request
                .send()
                .await
                .map_err(|error| sdk_fault("BatchWriteItem", &self.name, &error))?;
            pending = reply
                .unprocessed_items
                .into_iter()
                .flat_map(HashMap::into_values)
                .flatten()
                .collect();
            if pending.is_empty() {
                return Ok(());
            }
            if pending.len() < sent {
                // A hot partition takes a few rows of each call. That is progress, however many calls it needs.
                delays = backoff::delays(BATCH_RETRIES);
            }
            self.wait(delays.next()).await?;
        }
    }

    async fn wait(&self, delay: Option<std::time::Duration>) -> Result<(), Fault> {
        let delay = delay.ok_or_else(|| {
            Fault::outage(format_args!(
                "{} keeps throttling part of a batch",
                self.name
            ))
        })?;
        deadline::sleep(delay).await
    }
}

/// An expression's names and values, which travel beside it so that no text is ever read as syntax.
#[derive(Default)]
struct Terms {
    names: HashMap<String, String>,
    values: Item,
}

impl Terms {
    fn name(&mut self, name: &str) -> String {
        let placeholder = format!("#n{}", self.names.len());
        self.names.insert(placeholder.clone(), name.into());
        placeholder
    }

    fn value(&mut self, value: &str) -> String {
        let placeholder = format!(":v{}", self.values.len());
        self.values
            .insert(placeholder.clone(), AttributeValue::S(value.into()));
        placeholder
    }

    fn compare(&mut self, name: &str, operator: &str, value: &str) -> String {
        format!("{} {operator} {}", self.name(name), self.value(value))
    }

    fn condition(&mut self, condition: Condition) -> String {
        match condition {
            Condition::Absent => format!("attribute_not_exists({})", self.name("pk")),
            Condition::Equals(name, value) => self.compare(name, "=", &value),
            Condition::AtMost(name, value) => self.compare(name, "<=", &value),
            Condition::Any(all) => all
                .into_iter()
                .map(|one| self.condition(one))
                .collect::<Vec<_>>()
                .join(" OR "),
        }
    }

    fn key_condition(&mut self, query: &Query) -> String {
        let (partition, sort) = match query.index {
            Some(index) => (index.partition_attribute(), index.sort_attribute()),
            None => ("pk".into(), "sk".into()),
        };
        let partition = self.compare(&partition, "=", &query.partition);
        let range = match (&query.from, &query.to) {
            (Some(from), Some(to)) => format!(
                "{} AND {}",
                self.compare(&sort, "BETWEEN", from),
                self.value(to)
            ),
            (Some(from), None) => self.compare(&sort, ">=", from),
            (None, Some(to)) => self.compare(&sort, "<=", to),
            (None, None) => return partition,
        };
        format!("{partition} AND {range}")
    }
}

fn write_request(write: Write) -> Result<WriteRequest, Fault> {
    let request = WriteRequest::builder();
    let request = match write {
        Write::Put(row) => PutRequest::builder()
            .set_item(Some(item(row)))
            .build()
            .map(|put| request.put_request(put)),
        Write::Delete(key) => DeleteRequest::builder()
            .set_key(Some(key_item(&key)))
            .build()
            .map(|delete| request.delete_request(delete)),
    };
    Ok(request.map_err(Fault::misconfigured)?.build())
}

fn key_item(key: &Key) -> Item {
    [("pk", &key.partition), ("sk", &key.sort)]
        .map(|(name, text)| (name.into(), AttributeValue::S(text.clone())))
        .into()
}

fn item(row: Row) -> Item {
    let mut item = key_item(&row.key);
    item.extend(row.attributes.into_iter().map(|(name, value)| {
        let value = match value {
            Attribute::Text(text) => AttributeValue::S(text),
            Attribute::Number(number) => AttributeValue::N(number.to_string()),
            Attribute::Binary(bytes) => AttributeValue::B(Vec::from(bytes).into()),
        };
        (name, value)
    }));
    item
}

fn row(mut item: Item) -> Row {
    let mut key_part = |name| match item.remove(name) {
        Some(AttributeValue::S(text)) => text,
        _ => String::new(),
    };
    let key = Key::new(key_part("pk"), key_part("sk"));
    let attributes = item.into_iter().filter_map(|(name, value)| match value {
        AttributeValue::S(text) => Some((name, Attribute::Text(text))),
        AttributeValue::N(number) => Some((name, Attribute::Number(number.parse().ok()?))),
        AttributeValue::B(blob) => Some((name, Attribute::Binary(blob.into_inner().into()))),
        _ => None,
    });
    Row {
        key,
        attributes: attributes.collect(),
    }
}
