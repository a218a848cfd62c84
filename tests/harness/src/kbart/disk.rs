//! Edges that keep everything in a folder, so that a process's memory is its function's alone.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write as _;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use serde_json::{Value, json};
use shelfstream_delivery::files::Files;
use shelfstream_delivery::http::Transport;
use shelfstream_delivery::notice::{Notice, Topic};
use shelfstream_delivery::payload::Bucket;
use shelfstream_delivery::publish::{Entry, Stream};
use shelfstream_delivery::secret::Vault;
use shelfstream_delivery::table::{Attribute, Condition, Key, Page, Put, Query, Row, Table, Write};
use shelfstream_delivery::{Edges, Fault};

use crate::memory::Memory;

/// Tables, streams and files are under `folder`. The rest, which holds next to nothing, is in `memory`.
pub(super) struct Disk {
    pub folder: PathBuf,
    pub memory: Memory,
}

struct Place(PathBuf);

impl Edges for Disk {
    fn table(&self, name: &str) -> Arc<dyn Table> {
        Arc::new(Place(self.folder.join(name)))
    }

    fn stream(&self, name: &str) -> Arc<dyn Stream> {
        Arc::new(Place(self.folder.join(name)))
    }

    fn files(&self, name: &str) -> Arc<dyn Files> {
        Arc::new(Place(self.folder.join(name)))
    }

    fn topic(&self, arn: &str) -> Arc<dyn Topic> {
        Arc::new(Place(self.folder.join(arn)))
    }

    fn bucket(&self, name: &str) -> Arc<dyn Bucket> {
        self.memory.bucket(name)
    }

    fn vault(&self) -> Arc<dyn Vault> {
        self.memory.vault()
    }

    fn transport(&self) -> Arc<dyn Transport> {
        self.memory.transport()
    }

    fn signing_transport(&self, service: &'static str) -> Arc<dyn Transport> {
        self.memory.signing_transport(service)
    }
}

fn write(path: PathBuf, append: bool, bytes: &[u8]) -> Result<(), Fault> {
    path.parent().map_or(Ok(()), fs::create_dir_all).map_err(Fault::outage)?;
    let file = File::options().create(true).write(true).append(append).truncate(!append).open(path);
    file.and_then(|mut file| file.write_all(bytes)).map_err(Fault::outage)
}

impl Place {
    fn path(&self, key: &Key) -> PathBuf {
        self.0.join(&key.partition).join(&key.sort)
    }

    fn load(&self, key: &Key) -> Option<Row> {
        let stored: BTreeMap<String, Value> = serde_json::from_slice(&fs::read(self.path(key)).ok()?).ok()?;
        let attribute = |value: Value| {
            value.as_i64().map_or_else(|| Attribute::Text(value.as_str().unwrap_or_default().into()), Attribute::Number)
        };
        Some(Row {
            key: key.clone(),
            attributes: stored.into_iter().map(|(name, value)| (name, attribute(value))).collect(),
        })
    }

    fn save(&self, row: &Row) -> Result<(), Fault> {
        let value = |name| row.number(name).map_or_else(|| json!(row.text(name)), Value::from);
        let stored: Value = row.attributes.keys().map(|name| (name, value(name))).collect();
        write(self.path(&row.key), false, stored.to_string().as_bytes())
    }
}

#[async_trait]
impl Table for Place {
    async fn get(&self, key: &Key) -> Result<Option<Row>, Fault> {
        Ok(self.load(key))
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Row>, Fault> {
        Ok(keys.iter().filter_map(|key| self.load(key)).collect())
    }

    async fn put_if(&self, row: Row, condition: Condition) -> Result<Put, Fault> {
        let old = self.load(&row.key);
        if crate::memory::holds(&condition, old.as_ref()) {
            self.save(&row).map(|()| Put::Written(old))
        } else {
            Ok(Put::Declined(old))
        }
    }

    async fn write_many(&self, writes: Vec<Write>) -> Result<(), Fault> {
        writes.iter().try_for_each(|write| match write {
            Write::Put(row) => self.save(row),
            Write::Delete(key) => fs::remove_file(self.path(key)).map_err(Fault::outage),
        })
    }

    async fn page(&self, query: &Query, after: Option<Row>) -> Result<Page, Fault> {
        assert!(query.index.is_none() && query.to.is_none() && !query.descending, "only forward walks are measured");
        let entries = fs::read_dir(self.0.join(&query.partition)).into_iter().flatten().flatten();
        let mut sorts: Vec<String> = entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
        sorts.retain(|sort| Some(sort) >= query.from.as_ref() && Some(sort) > after.as_ref().map(|row| &row.key.sort));
        sorts.sort();
        let page = sorts.iter().take(query.page_size.unwrap_or(usize::MAX));
        let rows: Vec<Row> = page.filter_map(|sort| self.load(&Key::new(&query.partition, sort))).collect();
        Ok(Page { next: rows.last().filter(|_| rows.len() < sorts.len()).cloned(), rows })
    }
}

/// A stream is a file with a record on each line.
#[async_trait]
impl Stream for Place {
    async fn put_records(&self, entries: &[Entry]) -> Result<Vec<Option<String>>, Fault> {
        let lines: Vec<&[u8]> = entries.iter().flat_map(|entry| [&entry.data()[..], b"\n"]).collect();
        write(self.0.clone(), true, &lines.concat()).map(|()| vec![None; entries.len()])
    }
}

#[async_trait]
impl Files for Place {
    async fn read(&self, key: &str, _: &str, range: Range<u64>) -> Result<Option<Bytes>, Fault> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        File::open(self.0.join(key))
            .and_then(|file| file.read_exact_at(&mut bytes, range.start))
            .map_err(Fault::outage)?;
        Ok(Some(bytes.into()))
    }

    async fn store(&self, key: &str, _: &str, body: Bytes) -> Result<(), Fault> {
        write(self.0.join(key), false, &body)
    }

    async fn begin(&self, key: &str, _: &str) -> Result<String, Fault> {
        write(self.0.join(key), false, b"").map(|()| key.into())
    }

    async fn add_part(&self, key: &str, _: &str, number: usize, body: Bytes) -> Result<String, Fault> {
        write(self.0.join(key), true, &body).map(|()| number.to_string())
    }

    async fn complete(&self, _: &str, _: &str, _: &[String]) -> Result<(), Fault> {
        Ok(())
    }
}

#[async_trait]
impl Topic for Place {
    async fn notify(&self, notice: &Notice) -> Result<(), Fault> {
        write(self.0.clone(), true, notice.body().as_bytes())
    }
}
