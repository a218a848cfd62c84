//! A Bib/Item service's API, ours or an existing one's.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use http::{HeaderValue, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use shelfstream_delivery::batch::{
    Access, BatchSink, Bisection, Decision, Evidence, Probe, decide, send_all,
};
use shelfstream_delivery::http::{
    Client, ClientCredentials, CredentialStyle, Reply, Request, Retry, StoredToken, Url, join,
};
use shelfstream_delivery::secret::Secret;
use shelfstream_delivery::{Backends, Fault, FaultKind, Invocation, SettingError, Settings, json};
use shelfstream_records::{Record, Resource};

/// An existing service echoes every record.
const MAX_REPLY_BYTES: usize = 16 << 20;

/// One resource of one service.
pub struct Service {
    client: Client,
    url: Url,
    timeout: Duration,
}

/// A record as the service gave it, which need not fit the schema.
pub struct Held {
    pub id: String,
    pub json: Value,
}

impl Service {
    /// The service at `SERVICE_URL`, with the credentials in `SERVICE_SECRET`.
    pub fn new(
        resource: Resource,
        settings: &Settings,
        backends: &dyn Backends,
    ) -> Result<Self, SettingError> {
        let secret = Secret::new(backends.vault(), settings.text("SERVICE_SECRET")?);
        let client = if settings.optional("SERVICE_TOKEN_URL").is_some() {
            let url = settings.url("SERVICE_TOKEN_URL")?;
            Client::with_login(
                backends.transport(),
                ClientCredentials {
                    url,
                    secret,
                    style: CredentialStyle::Form,
                },
            )
        } else {
            Client::with_login(backends.transport(), StoredToken(secret))
        };
        let url = join(&settings.url("SERVICE_URL")?, &[resource.plural()]);
        Ok(Self {
            client,
            url,
            timeout: settings.seconds("SERVICE_TIMEOUT_SECONDS", 70, 1..=600)?,
        })
    }

    /// How long a request may take.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Posts records, each given as JSON text.
    pub async fn post(
        &self,
        invocation: &Invocation,
        records: &[&str],
        retry: Retry,
    ) -> Result<Vec<Complaint>, Fault> {
        let request = Request {
            retry,
            ..self.write(records)
        };
        self.client
            .call(invocation, &request, |reply| judge(reply, records.len()))
            .await
    }

    /// Stores a record whatever is there. An existing service always does, and ignores the parameter.
    pub async fn force(&self, invocation: &Invocation, record: &Record) -> Result<(), Fault> {
        let mut request = self.write(&[&json::text(record)?]);
        request.url.set_query(Some("force=true"));
        self.client
            .call(invocation, &request, |reply| judge(reply, 1))
            .await
            .map(drop)
    }

    /// Posts no records. Only a caller who may write gets as far as being told that there are none.
    pub async fn admits_writes(&self, invocation: &Invocation) -> Result<(), Fault> {
        let judge = |reply: &Reply| {
            if reply.status == StatusCode::BAD_REQUEST {
                Ok(())
            } else {
                Err(reply.fault())
            }
        };
        self.client.call(invocation, &self.write(&[]), judge).await
    }

    /// Posts no records, to see whether the service fails whatever it is sent. One that is up says that there are
    /// none, with 400 as a rule. It is not up if that is word for word the `failure` that it gave for records.
    pub async fn answers_empty_list(
        &self,
        invocation: &Invocation,
        failure: Option<&Fault>,
    ) -> Result<(), Fault> {
        let judge = |reply: &Reply| match reply.status {
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => {
                let refusal = reply.fault();
                let is_same = |failure: &Fault| {
                    failure.reason.ends_with(&refusal.reason) && failure.detail == refusal.detail
                };
                if failure.is_some_and(is_same) {
                    Err(refusal)
                } else {
                    Ok(())
                }
            }
            _ => reply.json::<Value>().map(drop),
        };
        let request = Request {
            retry: Retry::WhenBusy,
            ..self.write(&[])
        };
        self.client.call(invocation, &request, judge).await
    }

    /// Those of a source's records that have these ids.
    pub async fn get(
        &self,
        invocation: &Invocation,
        source: &str,
        ids: &[u64],
    ) -> Result<BTreeMap<String, Value>, Fault> {
        let mut lookup = Lookup {
            service: self,
            invocation,
            source,
            found: BTreeMap::new(),
        };
        let at_fault = send_all(invocation, &mut lookup, ids, ids.len())
            .await
            .finished()?;
        at_fault
            .into_iter()
            .next()
            .map_or(Ok(lookup.found), |(_, fault)| Err(fault))
    }

    /// A page of a source's records in the service's order of ids, after the first `skip` from the id `from` on.
    pub async fn list(
        &self,
        invocation: &Invocation,
        source: &str,
        from: &str,
        skip: usize,
        max_records: usize,
    ) -> Result<Vec<Held>, Fault> {
        let mut bisection = Bisection::default();
        loop {
            let limit = bisection.size(max_records);
            let mut request = self.read(source, &format!("[{from},]"), skip, limit);
            if bisection.is_searching() {
                request.retry = Retry::WhenBusy;
            }
            let evidence = Evidence {
                records: limit,
                probe: Probe::Inconclusive,
                ..Evidence::default()
            };
            match self.client.call(invocation, &request, page).await {
                Err(fault) if decide(&fault, evidence) == Decision::Split => {
                    bisection.failed(limit, &fault)
                }
                page => return page,
            }
        }
    }

    fn read(&self, source: &str, ids: &str, offset: usize, limit: usize) -> Request {
        let mut url = self.url.clone();
        url.query_pairs_mut().extend_pairs([
            ("nyplSource", source),
            ("id", ids),
            ("offset", &offset.to_string()),
            ("limit", &limit.to_string()),
        ]);
        self.limited(Request::get(url))
    }

    fn write(&self, records: &[&str]) -> Request {
        let request = Request::post(
            self.url.clone(),
            "application/json",
            format!("[{}]", records.join(",")),
        );
        self.limited(request.header("prefer", HeaderValue::from_static("return=minimal")))
    }

    fn limited(&self, request: Request) -> Request {
        Request {
            timeout: self.timeout,
            max_reply_bytes: MAX_REPLY_BYTES,
            ..request
        }
    }
}

/// Reading records by id.
struct Lookup<'a> {
    service: &'a Service,
    invocation: &'a Invocation,
    source: &'a str,
    found: BTreeMap<String, Value>,
}

#[async_trait]
impl BatchSink for Lookup<'_> {
    type Item = u64;

    fn access(&self) -> Access {
        Access::Read
    }

    async fn send(&mut self, ids: &[u64], retry: Retry) -> Result<(), Fault> {
        let list = match ids {
            // A filter that is just `0` is ignored.
            [0] => "0,0".into(),
            _ => ids.iter().map(u64::to_string).collect::<Vec<_>>().join(","),
        };
        let request = Request {
            retry,
            ..self.service.read(self.source, &list, 0, ids.len())
        };
        let held = self
            .service
            .client
            .call(self.invocation, &request, page)
            .await?;
        self.found
            .extend(held.into_iter().map(|held| (held.id, held.json)));
        Ok(())
    }
}

/// An empty list is a 404 in the service's own envelope. Any other 404 is a wrong address.
fn page(reply: &Reply) -> Result<Vec<Held>, Fault> {
    #[derive(Deserialize)]
    struct Found {
        data: Vec<Value>,
    }

    if reply.status == StatusCode::NOT_FOUND
        && json::parse::<Value>(&reply.body).is_ok_and(|body| body["message"] == "No records found")
    {
        return Ok(Vec::new());
    }
    let held = |json: Value| match &json["id"] {
        Value::String(id) => Ok(Held {
            id: id.clone(),
            json,
        }),
        Value::Number(id) => Ok(Held {
            id: id.to_string(),
            json,
        }),
        _ => Err(Fault::outage("a record in the reply has no id")),
    };
    reply.json::<Found>()?.data.into_iter().map(held).collect()
}

/// A record that a service turned down within a 200.
#[derive(Debug, PartialEq, Deserialize)]
pub struct Complaint {
    pub index: usize,
    #[serde(default)]
    pub message: String,
}

fn judge(reply: &Reply, sent: usize) -> Result<Vec<Complaint>, Fault> {
    #[derive(Deserialize)]
    struct Stored {
        count: usize,
        #[serde(default)]
        errors: Vec<Complaint>,
    }

    if reply.status == StatusCode::UNPROCESSABLE_ENTITY {
        // Our own service says when it is certain that a record is at fault.
        let certain = json::parse::<Value>(&reply.body)
            .is_ok_and(|body| body["error"]["type"] == "RecordRejected");
        return Err(reply.fault().classed(if certain {
            FaultKind::BadInput
        } else {
            FaultKind::SuspectInput
        }));
    }
    let Stored { count, errors } = reply.json()?;
    if errors.len() >= sent
        || errors.iter().any(|error| error.index >= sent)
        || count.saturating_add(errors.len()) < sent
    {
        let words = errors.first().map_or("", |error| &error.message);
        return Err(Fault::suspect_input(format_args!(
            "the service stored {count} of {sent} records"
        ))
        .with_detail(words));
    }
    Ok(errors)
}
