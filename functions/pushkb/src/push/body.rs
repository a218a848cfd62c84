//! From cached records to a request's body.

use std::collections::HashMap;

use serde_json::{Value, json};
use shelfstream_delivery::{Fault, json};
use shelfstream_transforms::add_context;
use uuid::Uuid;

use super::receipt::Flaw;
use super::sender::Sender;
use crate::cache::Cached;

/// Each title gets its own copy of its package. Past this the request is refused, and so split.
const MAX_PACKAGE_BYTES: usize = 16 << 20;

/// What the transform makes of a record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// Something that is harmless to send again.
    Ordinary,
    /// Nothing.
    LeftOut,
    /// The removal of a title from a package. It is `flawed` if FOLIO is expected to drop it.
    Removal { package: String, flawed: bool },
}

type Packages = HashMap<String, Cached>;

impl Sender<'_> {
    /// The body, and what FOLIO's rules say of each record in it. The trees are built and dropped without yielding,
    /// so only one tenant at a time has them.
    pub async fn body(&self, chunk_id: Uuid, records: &[Cached]) -> Result<(String, Vec<Option<Flaw>>), Fault> {
        let packages = self.packages_of(records).await?;
        let output = self.apply(chunk_id, records, &packages)?;
        // FOLIO answers success to a body without records, and the pointers would move on.
        let sent = output["records"]
            .as_array()
            .ok_or_else(|| Fault::misconfigured("the transform gives no list of records"))?;
        Ok((json::text(&output)?, sent.iter().map(|record| Flaw::of(self.kind, record)).collect()))
    }

    /// Tries the transform on each record alone, since a spec need not keep their number or order.
    pub async fn roles(&self, records: &[Cached]) -> Result<Vec<Role>, Fault> {
        if self.transform.plain {
            return Ok(vec![Role::Ordinary; records.len()]);
        }
        let packages = self.packages_of(records).await?;
        let role = |alone: &[Cached]| {
            self.apply(Uuid::nil(), alone, &packages).map_or(Role::Ordinary, |body| self.role(&body))
        };
        Ok(records.chunks(1).map(role).collect())
    }

    fn role(&self, body: &Value) -> Role {
        match &body["records"] {
            Value::Null => Role::LeftOut,
            Value::Array(made) if made.is_empty() => Role::LeftOut,
            Value::Array(made) if self.removals.is_some() => {
                let removal =
                    made.iter().find(|record| !record["removedTimestamp"].is_null() && record["removedTimestamp"] != 0);
                removal.map_or(Role::Ordinary, |record| Role::Removal {
                    package: record["contentItemPackage"]["header"]["packageSlug"].to_string(),
                    flawed: Flaw::of(self.kind, record).is_some(),
                })
            }
            _ => Role::Ordinary,
        }
    }

    /// Read for each request, so that a title never carries an older header than FOLIO has had.
    async fn packages_of(&self, records: &[Cached]) -> Result<Packages, Fault> {
        if !self.transform.spec.reads_context() {
            return Ok(Packages::new());
        }
        let uuids: Vec<&str> = records.iter().filter_map(|record| record.package.as_deref()).collect();
        self.push.cache.get_many(self.packages, uuids).await
    }

    fn apply(&self, chunk_id: Uuid, records: &[Cached], packages: &Packages) -> Result<Value, Fault> {
        let parse = |text: Vec<u8>| json::parse::<Value>(&text).map_err(Fault::refused);
        let (mut parsed, mut package_bytes) = (Vec::new(), 0);
        for record in records {
            let mut value = parse(record.body.inflate()?)?;
            if self.transform.spec.reads_context() {
                let package = record.package.as_ref().and_then(|uuid| packages.get(uuid));
                let package = package.map(|package| package.body.inflate()).transpose()?;
                package_bytes += package.as_ref().map_or(0, Vec::len);
                if package_bytes > MAX_PACKAGE_BYTES {
                    return Err(Fault::refused("the titles' packages are too large for one request"));
                }
                add_context(&mut value, package.map(parse).transpose()?);
            }
            parsed.push(value);
        }
        let mut input = json!({
            "sessionId": self.session.id, "chunkId": chunk_id, "pushableId": self.task.id(), "pushKbUrl": self.push.own_url,
        });
        if let Some(temporary) = self.temporary {
            input["temporaryPushableId"] = json!(temporary);
        }
        input["records"] = parsed.into();
        self.transform.spec.apply(&input).map_err(|error| Fault::refused(format_args!("the transform failed: {error}")))
    }
}
