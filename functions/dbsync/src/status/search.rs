//! Finding status rows by path, prefix and action, a page at a time.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, future};
use serde::{Deserialize, Serialize};
use shelfstream_delivery::operations::Count;
use shelfstream_delivery::table::{Key, MARK, Query, Row, sortable};
use shelfstream_delivery::{Fault, Invocation, json};

use super::store::{BY_ACTION, PARTITION, range};
use super::{Action, Record, Status, Statuses};
use crate::models::Model;
use crate::path::{self, Path};

/// The most rows on a page.
pub const MAX_LIMIT: usize = 1_000;
const DEFAULT_LIMIT: usize = 100;
/// Fits in a function's reply even if every other byte needs escaping.
const MAX_PAGE_BYTES: usize = 2 << 20;
const MAX_KEY_BYTES: usize = 1_000;
/// For each of a model's prefixes.
const MAX_CANARY_PAGES: usize = 50;

/// Which rows are wanted.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    /// Exactly this path.
    pub path: Option<Path>,
    /// Paths that start with this.
    pub prefix: Option<String>,
    /// Only this action.
    pub action: Option<Action>,
    /// Only this model.
    pub model: Option<String>,
    /// How many rows to look at.
    pub limit: Option<usize>,
    /// The `next` of the page before.
    pub after: Option<String>,
}

/// A page of rows, by path and model. It can be short or empty and still have a `next`.
#[derive(Debug, Serialize)]
pub struct Found {
    /// The rows.
    pub rows: Vec<Status>,
    /// Where to go on from.
    pub next: Option<String>,
}

impl Filter {
    fn key_prefix(&self) -> Result<String, Fault> {
        if self
            .after
            .as_ref()
            .is_some_and(|after| after.len() > MAX_KEY_BYTES)
        {
            return Err(Fault::bad_input(
                "`after` must be the `next` of an earlier page",
            ));
        }
        match (&self.path, self.prefix.as_deref().unwrap_or("/")) {
            (Some(_), _) if self.prefix.is_some() => {
                Err(Fault::bad_input("give a path or a prefix, not both"))
            }
            (Some(path), _) => Ok(format!("{path}#")),
            (_, prefix)
                if prefix.starts_with('/')
                    && !prefix.contains('#')
                    && prefix.len() <= path::MAX_BYTES =>
            {
                Ok(prefix.into())
            }
            _ => Err(Fault::bad_input(format_args!(
                "a prefix must start with /, hold no # and be at most {} bytes",
                path::MAX_BYTES
            ))),
        }
    }
}

impl Statuses {
    /// One page. A bad filter is rejected.
    pub async fn search(&self, filter: &Filter) -> Result<Found, Fault> {
        let prefix = filter.key_prefix()?;
        let limit = filter.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(Fault::bad_input(format_args!(
                "the limit must be from 1 to {MAX_LIMIT}"
            )));
        }
        // One path's rows are few, and are better read consistently.
        let by_action = filter
            .action
            .filter(|action| filter.path.is_none() && *action != Action::Updated);
        let query = by_action.map_or(Query::partition(PARTITION), of_action);
        let (mut rows, next) = self
            .page(query, &prefix, filter.after.as_deref(), limit)
            .await?;
        if by_action.is_some() {
            rows = self.whole(rows).await?;
        }
        let mut found = Found {
            rows: Vec::new(),
            next,
        };
        let mut bytes = 0;
        for row in rows {
            let status = row.document::<Record>()?.status.filter(|status| {
                filter.action.is_none_or(|action| action == status.action)
                    && filter
                        .model
                        .as_ref()
                        .is_none_or(|model| *model == status.model)
            });
            bytes += json::text(&status)?.len();
            found.rows.extend(status);
            if bytes > MAX_PAGE_BYTES {
                found.next = Some(row.key.sort);
                break;
            }
        }
        Ok(found)
    }

    /// Up to `most` paths that the model's source is known to have served, other than those of the resources `except`.
    pub(crate) async fn served_paths(
        &self,
        model: &Model,
        except: &BTreeSet<Path>,
        most: usize,
    ) -> Vec<Path> {
        for prefix in model.bind.key_prefixes() {
            let mut filter = Filter {
                prefix: Some(prefix),
                action: Some(Action::Updated),
                model: Some(model.name.clone()),
                ..Filter::default()
            };
            for _ in 0..MAX_CANARY_PAGES {
                let Ok(Found { rows, next }) = self.search(&filter).await else {
                    break;
                };
                let mut paths: Vec<Path> = rows.into_iter().map(|status| status.path).collect();
                paths.retain(|path| !except.contains(&path.base()));
                if !paths.is_empty() {
                    // From all over the page, since bad resources tend to be neighbours.
                    let gap = (paths.len() / most).max(1);
                    return paths.into_iter().step_by(gap).take(most).collect();
                }
                let Some(next) = next else { break };
                filter.after = Some(next);
            }
        }
        Vec::new()
    }

    /// One such path.
    pub(crate) async fn served_path(&self, model: &Model) -> Option<Path> {
        self.served_paths(model, &BTreeSet::new(), 1).await.pop()
    }

    /// A page of the rows of a path's descendants, and where the next one starts.
    pub(crate) async fn under(
        &self,
        path: &Path,
        after: Option<&str>,
    ) -> Result<(Vec<Row>, Option<String>), Fault> {
        self.page(
            Query::partition(PARTITION),
            &path.inside(),
            after,
            MAX_LIMIT / 2,
        )
        .await
    }

    /// How many paths have an error, among the first `limit` rows that do.
    pub(crate) async fn errors(&self, limit: usize) -> Result<Count, Fault> {
        let query = Query {
            page_size: Some(limit + 1),
            ..of_action(Action::Error)
        };
        let rows: Vec<Row> = self.table.rows(query).take(limit + 1).try_collect().await?;
        let mut paths: Vec<_> = rows
            .iter()
            .take(limit)
            .map(|row| row.key.sort.split('#').next())
            .collect();
        paths.dedup();
        Ok(Count {
            count: paths.len() as u64,
            or_more: rows.len() > limit,
        })
    }

    /// Up to `limit` errors whose time for another attempt has come.
    pub(crate) async fn due(
        &self,
        invocation: &Invocation,
        limit: usize,
    ) -> Result<Vec<Status>, Fault> {
        let now = sortable(invocation.now());
        let is_due = |row: &Row| row.text(MARK).is_some_and(|due| *due <= *now);
        let due = self
            .table
            .rows(of_action(Action::Error))
            .try_filter(|row| future::ready(is_due(row)));
        let rows = self.whole(due.take(limit).try_collect().await?).await?;
        let records = rows
            .iter()
            .filter(|row| is_due(row))
            .map(Row::document::<Record>);
        records
            .filter_map(|record| record.map(|record| record.status).transpose())
            .collect()
    }

    async fn page(
        &self,
        query: Query,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<Row>, Option<String>), Fault> {
        // One more for the row at `after`, and one to see whether there is a next page.
        let query = Query {
            page_size: Some(limit + 2),
            ..range(query, prefix, after)
        };
        let later = self
            .table
            .rows(query)
            .try_filter(|row| future::ready(Some(row.key.sort.as_str()) != after));
        let mut rows: Vec<Row> = later.take(limit + 1).try_collect().await?;
        let next = (rows.len() > limit).then(|| rows[limit - 1].key.sort.clone());
        rows.truncate(limit);
        Ok((rows, next))
    }

    /// The rows that index entries stand for, as they are now.
    async fn whole(&self, entries: Vec<Row>) -> Result<Vec<Row>, Fault> {
        let keys: Vec<Key> = entries.into_iter().map(|entry| entry.key).collect();
        let mut rows = self.table.get_many(&keys).await?;
        rows.sort_by(|a, b| a.key.cmp(&b.key));
        Ok(rows)
    }
}

fn of_action(action: Action) -> Query {
    Query {
        index: Some(BY_ACTION),
        ..Query::partition(action.to_string())
    }
}
