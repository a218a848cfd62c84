//! From cached records to a request's body.

use std::collections::HashMap;
use std::slice;

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use shelfstream_delivery::{Fault, json, random_id};
use shelfstream_transforms::add_context;
use uuid::Uuid;

use super::context::PushContext;
use super::progress::Scope;
use super::receipt::Flaw;
use crate::cache::Cached;
use crate::config::{Compiled, Kind, Task};

/// Each title gets its own copy of its package. Past this the request is refused, and so split.
const MAX_PACKAGE_BYTES: usize = 16 << 20;
/// About a millisecond's work. The one thread also has to write the request under way, and to notice its reply.
const RECORDS_PER_POLL: usize = 25;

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

/// One request's JSON.
pub(super) struct Body {
    pub chunk_id: Uuid,
    pub text: String,
    /// What FOLIO's rules say of each record in it.
    pub flaws: Vec<Option<Flaw>>,
}

type Packages = HashMap<String, Cached>;

/// What the transform gave, and the bytes of packages that went in.
struct Output {
    body: Value,
    package_bytes: usize,
}

/// Records that were transformed one at a time. As text they take a tenth of the memory.
#[derive(Default)]
struct Pieces {
    records: Vec<Box<RawValue>>,
    flaws: Vec<Option<Flaw>>,
    package_bytes: usize,
}

/// Makes the bodies of one task's session.
#[derive(Clone, Copy)]
pub(super) struct Composer<'a> {
    pub push: &'a PushContext,
    pub task: &'a Task,
    pub kind: Kind,
    pub transform: &'a Compiled,
    /// The source that holds the titles' packages.
    pub packages: Uuid,
    pub session: Uuid,
    /// The temporary task that the records belong to.
    pub temporary: Option<Uuid>,
}

impl Composer<'_> {
    /// Whether the task can remove titles.
    pub fn removes(self) -> bool {
        self.kind == Kind::Titles && self.transform.spec.removes()
    }

    /// The body that holds all of `records`.
    pub async fn body(self, records: &[Cached]) -> Result<Body, Fault> {
        let packages = self.packages_of(records).await?;
        if !self.transform.piecewise {
            return self.whole(records, &packages);
        }
        let mut pieces = Pieces::default();
        for (place, record) in records.iter().enumerate() {
            yield_every_n(place).await;
            pieces = pieces.with(
                self.kind,
                &self.apply(Uuid::nil(), slice::from_ref(record), &packages)?,
            )?;
        }
        self.joined(pieces)
    }

    /// Each record's role, and the body of the ordinary ones if it can be made. The transform is tried on each record
    /// alone, since a spec need not keep their number or order.
    pub async fn classify(
        self,
        records: &[Cached],
        scope: Scope,
    ) -> Result<(Vec<Role>, Option<Body>), Fault> {
        let packages = self.packages_of(records).await?;
        let mut roles = Vec::new();
        let mut pieces = self.transform.piecewise.then(Pieces::default);
        for (place, record) in records.iter().enumerate() {
            yield_every_n(place).await;
            if !scope.includes(record) {
                roles.push(Role::LeftOut);
                continue;
            }
            let output = self
                .apply(Uuid::nil(), slice::from_ref(record), &packages)
                .ok();
            let role = output
                .as_ref()
                .map_or(Role::Ordinary, |output| self.role(&output.body));
            if role == Role::Ordinary {
                pieces = pieces
                    .zip(output)
                    .and_then(|(pieces, output)| pieces.with(self.kind, &output).ok());
            }
            roles.push(role);
        }
        let body = if self.transform.piecewise {
            pieces.and_then(|pieces| self.joined(pieces).ok())
        } else {
            self.whole(&ordinary(records, &roles), &packages).ok()
        };
        Ok((roles, body))
    }

    fn role(self, body: &Value) -> Role {
        match &body["records"] {
            Value::Null => Role::LeftOut,
            Value::Array(made) if made.is_empty() => Role::LeftOut,
            Value::Array(made) if self.removes() => {
                let removal = made.iter().find(|record| {
                    !record["removedTimestamp"].is_null() && record["removedTimestamp"] != 0
                });
                removal.map_or(Role::Ordinary, |record| Role::Removal {
                    package: record["contentItemPackage"]["header"]["packageSlug"].to_string(),
                    flawed: Flaw::of(self.kind, record).is_some(),
                })
            }
            _ => Role::Ordinary,
        }
    }

    /// Read for each request, so that a title never carries an older header than FOLIO has had.
    async fn packages_of(self, records: &[Cached]) -> Result<Packages, Fault> {
        if !self.transform.spec.reads_context() {
            return Ok(Packages::new());
        }
        let uuids: Vec<&str> = records
            .iter()
            .filter_map(|record| record.package.as_deref())
            .collect();
        self.push.store.cache.get_many(self.packages, uuids).await
    }

    /// The trees are built and dropped without yielding, so only one tenant at a time has them.
    fn whole(self, records: &[Cached], packages: &Packages) -> Result<Body, Fault> {
        let chunk_id = random_id();
        let output = self.apply(chunk_id, records, packages)?;
        let flaws = output
            .records()?
            .iter()
            .map(|record| Flaw::of(self.kind, record))
            .collect();
        Ok(Body {
            chunk_id,
            text: json::text(&output.body)?,
            flaws,
        })
    }

    fn joined(self, Pieces { records, flaws, .. }: Pieces) -> Result<Body, Fault> {
        #[derive(Serialize)]
        struct Joined {
            #[serde(flatten)]
            envelope: Value,
            records: Vec<Box<RawValue>>,
        }

        let chunk_id = random_id();
        let mut envelope = self.apply(chunk_id, &[], &Packages::new())?.body;
        envelope
            .as_object_mut()
            .and_then(|fields| fields.remove("records"));
        Ok(Body {
            chunk_id,
            text: json::text(&Joined { envelope, records })?,
            flaws,
        })
    }

    fn apply(
        self,
        chunk_id: Uuid,
        records: &[Cached],
        packages: &Packages,
    ) -> Result<Output, Fault> {
        let parse = |text: Vec<u8>| json::parse::<Value>(&text).map_err(Fault::suspect_input);
        let mut parsed = Vec::new();
        let mut package_bytes = 0;
        for record in records {
            let mut value = parse(record.body.inflate()?)?;
            if self.transform.spec.reads_context() {
                let package = record.package.as_ref().and_then(|uuid| packages.get(uuid));
                let package = package.map(|package| package.body.inflate()).transpose()?;
                package_bytes = bounded(package_bytes + package.as_ref().map_or(0, Vec::len))?;
                add_context(&mut value, package.map(parse).transpose()?);
            }
            parsed.push(value);
        }
        let mut input = json!({
            "sessionId": self.session, "chunkId": chunk_id, "pushableId": self.task.id(), "pushKbUrl": self.push.own_url,
        });
        if let Some(temporary) = self.temporary {
            input["temporaryPushableId"] = json!(temporary);
        }
        input["records"] = parsed.into();
        let body = self.transform.spec.apply(&input);
        Ok(Output {
            body: body.map_err(|error| {
                Fault::suspect_input(format_args!("the transform failed: {error}"))
            })?,
            package_bytes,
        })
    }
}

impl Output {
    /// FOLIO answers success to a body without records, and the pointers would move on.
    fn records(&self) -> Result<&Vec<Value>, Fault> {
        self.body["records"]
            .as_array()
            .ok_or_else(|| Fault::misconfigured("the transform gives no list of records"))
    }
}

impl Pieces {
    fn with(mut self, kind: Kind, output: &Output) -> Result<Self, Fault> {
        self.package_bytes = bounded(self.package_bytes + output.package_bytes)?;
        for record in output.records()? {
            self.records
                .push(to_raw_value(record).map_err(Fault::misconfigured)?);
            self.flaws.push(Flaw::of(kind, record));
        }
        Ok(self)
    }
}

/// The records whose role is [`Role::Ordinary`].
pub(super) fn ordinary(records: &[Cached], roles: &[Role]) -> Vec<Cached> {
    records
        .iter()
        .zip(roles)
        .filter(|(_, role)| **role == Role::Ordinary)
        .map(|(record, _)| record.clone())
        .collect()
}

fn bounded(package_bytes: usize) -> Result<usize, Fault> {
    if package_bytes > MAX_PACKAGE_BYTES {
        return Err(Fault::suspect_input(
            "the titles' packages are too large for one request",
        ));
    }
    Ok(package_bytes)
}

async fn yield_every_n(place: usize) {
    if place % RECORDS_PER_POLL == RECORDS_PER_POLL - 1 {
        tokio::task::yield_now().await;
    }
}
