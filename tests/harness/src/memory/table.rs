//! The in-memory table. What DynamoDB would refuse as invalid is a panic here, since it is a bug in the caller.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use shelfstream_delivery::Fault;
use shelfstream_delivery::table::{
    Attribute, Condition, Index, Key, MARK, Page, Put, Query, Row, Table, Write,
};

use super::{Named, State, Tally};

const MAX_ROW_BYTES: usize = 400 * 1024;
const MAX_PAGE_BYTES: usize = 1 << 20;

fn check_key(partition: &str, sort: &str) {
    assert!(
        (1..=2048).contains(&partition.len()) && (1..=1024).contains(&sort.len()),
        "invalid key {partition:?} / {sort:?}"
    );
}

fn check_keys<'a>(keys: impl IntoIterator<Item = &'a Key>) {
    let mut seen = BTreeSet::new();
    for key in keys {
        check_key(&key.partition, &key.sort);
        assert!(seen.insert(key), "{key:?} is twice in one batch");
    }
}

fn check_row(row: &Row) {
    assert!(
        weight(row) <= MAX_ROW_BYTES,
        "{:?} weighs {} bytes",
        row.key,
        weight(row)
    );
    assert!(
        row.check_format().is_ok(),
        "{:?} has no format version",
        row.key
    );
    for index in row
        .attributes
        .keys()
        .filter_map(|name| name.strip_suffix("Pk"))
    {
        check_key(
            row.text(&format!("{index}Pk")).unwrap_or_default(),
            row.text(&format!("{index}Sk")).unwrap_or_default(),
        );
    }
}

fn weight(row: &Row) -> usize {
    let size = |value: &Attribute| match value {
        Attribute::Text(text) => text.len(),
        Attribute::Number(_) => 11,
        Attribute::Binary(bytes) => bytes.len(),
    };
    4 + row.key.partition.len()
        + row.key.sort.len()
        + row
            .attributes
            .iter()
            .map(|(name, value)| name.len() + size(value))
            .sum::<usize>()
}

fn holds(condition: &Condition, row: Option<&Row>) -> bool {
    let text = |name| row.and_then(|row| row.text(name));
    match condition {
        Condition::Absent => row.is_none(),
        Condition::Equals(name, value) => text(name) == Some(value),
        Condition::AtMost(name, value) => text(name).is_some_and(|stored| stored <= value.as_str()),
        Condition::Any(all) => all.iter().any(|one| holds(one, row)),
    }
}

/// A row as an index shows it.
fn projected(row: &Row, index: Index) -> Row {
    let kept = [
        index.partition_attribute(),
        index.sort_attribute(),
        MARK.into(),
    ];
    let attributes = row
        .attributes
        .iter()
        .filter(|(name, _)| kept.contains(name));
    Row {
        key: row.key.clone(),
        attributes: attributes
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect(),
    }
}

/// Charges for replacing `old` with `new`: the larger of the two, and each index entry that changes.
fn charge(tally: &mut Tally, old: Option<&Row>, new: Option<&Row>) {
    tally.write(old.map_or(0, weight).max(new.map_or(0, weight)));
    let names = old
        .into_iter()
        .chain(new)
        .flat_map(|row| row.attributes.keys());
    for index in names
        .filter_map(|name| name.strip_suffix("Pk"))
        .collect::<BTreeSet<_>>()
    {
        let entry = |row: &Row| {
            let place = [
                row.text(&format!("{index}Pk"))?,
                row.text(&format!("{index}Sk"))?,
            ]
            .map(String::from);
            Some((place, row.text(MARK).map(String::from)))
        };
        // Entries hold only keys and a mark, so each is taken as one unit. One that moves is deleted and put.
        tally.write_units += match (old.and_then(entry), new.and_then(entry)) {
            (old, new) if old == new => 0,
            (Some(old), Some(new)) if old.0 != new.0 => 2,
            _ => 1,
        };
    }
}

/// `behind` is what the indexes still show of the rows that they have not caught up with.
fn page(
    rows: &BTreeMap<Key, Row>,
    behind: &BTreeMap<Key, Option<Row>>,
    query: &Query,
    after: Option<&Row>,
) -> Page {
    for bound in [&query.from, &query.to].into_iter().flatten() {
        check_key(&query.partition, bound);
    }
    assert!(
        query.to.is_none() || query.from <= query.to,
        "{query:?} has its bounds the wrong way round"
    );
    assert_ne!(query.page_size, Some(0));
    let names = query
        .index
        .map(|index| (index.partition_attribute(), index.sort_attribute()));
    let place = |row: &Row| {
        (
            names
                .as_ref()
                .and_then(|names| row.text(&names.1))
                .unwrap_or(&row.key.sort)
                .to_owned(),
            row.key.clone(),
        )
    };
    let partition: Vec<&Row> = match &names {
        Some((name, _)) => {
            let shown = rows
                .values()
                .filter(|row| !behind.contains_key(&row.key))
                .chain(behind.values().flatten());
            shown
                .filter(|row| row.text(name) == Some(&query.partition))
                .collect()
        }
        None => rows
            .range(Key::new(&query.partition, "")..)
            .map(|(_, row)| row)
            .take_while(|row| row.key.partition == query.partition)
            .collect(),
    };
    let after = after.map(place);
    let mut matching: Vec<_> = partition.into_iter().map(|row| (place(row), row)).collect();
    matching.retain(|(place, _)| {
        query.from.as_ref().is_none_or(|from| *from <= place.0)
            && query.to.as_ref().is_none_or(|to| place.0 <= *to)
            && after.as_ref().is_none_or(|after| {
                if query.descending {
                    place < after
                } else {
                    place > after
                }
            })
    });
    matching.sort_by(|a, b| {
        if query.descending {
            b.0.cmp(&a.0)
        } else {
            a.0.cmp(&b.0)
        }
    });
    let mut rows = Vec::new();
    let mut bytes = 0;
    for (_, row) in matching {
        let row = query
            .index
            .map_or_else(|| row.clone(), |index| projected(row, index));
        bytes += weight(&row);
        rows.push(row);
        // As in DynamoDB, a full page says "more" even when it was the last.
        if Some(rows.len()) == query.page_size || bytes >= MAX_PAGE_BYTES {
            return Page {
                next: rows.last().cloned(),
                rows,
            };
        }
    }
    Page { rows, next: None }
}

impl Named {
    fn rows<'a>(&self, state: &'a mut State) -> &'a mut BTreeMap<Key, Row> {
        state.tables.entry(self.name.clone()).or_default()
    }

    fn fetch(&self, state: &mut State, key: &Key) -> Option<Row> {
        let row = self.rows(state).get(key).cloned();
        state.tally.read(row.as_ref().map_or(0, weight), true);
        row
    }

    /// Stores or removes a row, and gives the one that was there.
    fn replace(&self, state: &mut State, key: Key, new: Option<Row>) -> Option<Row> {
        let old = self.rows(state).remove(&key);
        charge(&mut state.tally, old.as_ref(), new.as_ref());
        state.lag.note(&self.name, &key, old.as_ref());
        if let Some(history) = state.histories.get_mut(&self.name) {
            history.extend(new.clone());
        }
        self.rows(state).extend(new.map(|row| (key, row)));
        old
    }
}

#[async_trait]
impl Table for Named {
    async fn get(&self, key: &Key) -> Result<Option<Row>, Fault> {
        check_keys([key]);
        self.memory
            .call(self.call("GetItem", [&key.partition]), |state, _| {
                Ok(self.fetch(state, key))
            })
            .await
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Row>, Fault> {
        check_keys(keys);
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        // Reversed, because no order is promised.
        let get = |state: &mut State, _| {
            Ok(keys
                .iter()
                .rev()
                .filter_map(|key| self.fetch(state, key))
                .collect())
        };
        self.memory
            .call(
                self.call("BatchGetItem", keys.iter().map(|key| &key.partition)),
                get,
            )
            .await
    }

    async fn put_if(&self, row: Row, condition: Condition) -> Result<Put, Fault> {
        check_keys([&row.key]);
        check_row(&row);
        let call = self.call("PutItem", [&row.key.partition]);
        let put = |state: &mut State, _| {
            if holds(&condition, self.rows(state).get(&row.key)) {
                return Ok(Put::Written(self.replace(
                    state,
                    row.key.clone(),
                    Some(row),
                )));
            }
            let stored = self.rows(state).get(&row.key).cloned();
            state
                .tally
                .write(stored.as_ref().map_or(0, weight).max(weight(&row)));
            Ok(Put::Declined(stored))
        };
        self.memory.call(call, put).await
    }

    async fn write_many(&self, writes: Vec<Write>) -> Result<(), Fault> {
        let keys: Vec<&Key> = writes
            .iter()
            .map(|write| match write {
                Write::Put(Row { key, .. }) | Write::Delete(key) => key,
            })
            .collect();
        check_keys(keys.iter().copied());
        if keys.is_empty() {
            return Ok(());
        }
        let call = self.call("BatchWriteItem", keys.iter().map(|key| &key.partition));
        let write = |state: &mut State, partial: bool| {
            for write in writes.into_iter().step_by(if partial { 2 } else { 1 }) {
                match write {
                    Write::Put(row) => {
                        check_row(&row);
                        self.replace(state, row.key.clone(), Some(row))
                    }
                    Write::Delete(key) => self.replace(state, key, None),
                };
            }
            if partial {
                Err(Fault::outage("part of a batch was throttled"))
            } else {
                Ok(())
            }
        };
        self.memory.call(call, write).await
    }

    async fn page(&self, query: &Query, after: Option<Row>) -> Result<Page, Fault> {
        let read = |state: &mut State, _| {
            let behind = query
                .index
                .map(|_| state.lag.behind(&self.name))
                .unwrap_or_default();
            let page = page(self.rows(state), &behind, query, after.as_ref());
            state
                .tally
                .read(page.rows.iter().map(weight).sum(), query.index.is_none());
            Ok(page)
        };
        self.memory
            .call(self.call("Query", [&query.partition]), read)
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_is_charged_by_the_larger_row_and_the_index_entries_that_change() {
        let row = |bytes: usize, place: &str| {
            let row = Row::new(Key::new("p", "s")).with_text("body", "x".repeat(bytes));
            row.with_text("byIdPk", "all").with_text("byIdSk", place)
        };
        let units = |old: Option<Row>, new: Option<Row>| {
            let mut tally = Tally::default();
            charge(&mut tally, old.as_ref(), new.as_ref());
            tally.write_units
        };
        assert_eq!(units(None, None), 1);
        assert_eq!(units(None, Some(row(1_500, "a"))), 3);
        assert_eq!(units(Some(row(2_500, "a")), Some(row(1, "a"))), 3);
        assert_eq!(units(Some(row(1, "a")), Some(row(1, "b"))), 3);
        assert_eq!(units(Some(row(1, "a")), None), 2);
    }
}
