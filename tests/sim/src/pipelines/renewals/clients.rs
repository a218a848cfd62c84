//! The workload at the API: callers who submit, hang up, repeat themselves and look at results.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_harness::fixtures::renewals::Fixture;
use shelfstream_harness::renewals::{DESK_USER, TENANT};
use shelfstream_harness::world::{Answer, Lambda};
use shelfstream_renewals::job::PATH;
use shelfstream_standins::folio::circulation::Circulation;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::library::RequestedEntry;
use crate::injected::InjectedFault::{LostReply, RepeatedDelivery};
use crate::injector::FaultInjector;

/// A user who may log in, and may not renew.
const VISITOR: &str = "visitor";

/// One batch, however often it was sent.
pub struct Submission {
    pub entries: Vec<RequestedEntry>,
    /// Without one it is sent once, whatever comes of that.
    pub key: Option<String>,
    pub first_sent: Timestamp,
    /// The body of each 200 and 202, even if its caller had gone.
    pub replies: Vec<Value>,
    /// Replies that its requests must never get.
    pub surprises: Vec<String>,
    /// Whether its caller has stopped trying.
    pub is_over: bool,
}

pub struct Clients {
    injector: FaultInjector,
    folio: Circulation,
    service: Lambda,
    pub submissions: RefCell<Vec<Submission>>,
}

impl Clients {
    pub fn new(injector: &FaultInjector, fixture: &Fixture, service: Lambda) -> Self {
        fixture.folio.permit(VISITOR, &[]);
        Self {
            injector: injector.clone(),
            folio: fixture.folio.clone(),
            service,
            submissions: RefCell::default(),
        }
    }

    /// Sets a caller going.
    pub fn submit(self: &Rc<Self>, entries: Vec<RequestedEntry>) {
        let mut submissions = self.submissions.borrow_mut();
        let n = submissions.len();
        let first_sent = self.service.clock.now();
        // If two such batches went unanswered, the judge could not tell which job came of which.
        let is_alike =
            |other: &Submission| other.key.is_none() && other.entries.len() == entries.len();
        let key = (self.injector.rng().u8(..6) > 0 || submissions.iter().any(is_alike))
            .then(|| format!("batch-{n}"));
        self.injector.note(format_args!(
            "batch {n}, under {key:?}, is {}",
            body(&entries)
        ));
        submissions.push(Submission {
            entries,
            key,
            first_sent,
            replies: Vec::new(),
            surprises: Vec::new(),
            is_over: false,
        });
        spawn_local(self.clone().call(n));
    }

    async fn call(self: Rc<Self>, n: usize) {
        let injector = &self.injector;
        let mut rng = self.injector.rng();
        let (key, entries) = self.note(n, |submission| {
            (submission.key.clone(), submission.entries.clone())
        });
        if rng.u8(..8) == 0 {
            self.expect(
                n,
                403,
                self.request(VISITOR, "POST", PATH, None, &body(&entries))
                    .await,
            );
        }
        let job = loop {
            if key.is_some() && injector.strikes(RepeatedDelivery) {
                spawn_local(
                    self.clone()
                        .post(n, injector.millis(0..=[10, 3_000, 90_000][rng.usize(..3)])),
                );
            }
            // The function runs on when its caller hangs up.
            let hangs_up =
                injector.strikes(LostReply) || (injector.is_active() && rng.u8(..8) == 0);
            let wait = if hangs_up {
                injector.millis(0..=2_000)
            } else {
                self.service.timeout
            };
            let job = timeout(wait, spawn_local(self.clone().post(n, Duration::ZERO))).await;
            match job.ok().and_then(Result::ok).flatten() {
                None if key.is_some() => sleep(injector.millis(0..=20_000)).await,
                job => break job,
            }
        };
        self.note(n, |submission| submission.is_over = true);
        let Some(job) = job else { return };
        if key.is_some() && rng.u8(..8) == 0 {
            self.expect(
                n,
                409,
                self.request(
                    DESK_USER,
                    "POST",
                    PATH,
                    key.as_deref(),
                    &body(&entries[1..]),
                )
                .await,
            );
        }
        for _ in 0..rng.usize(..3) {
            sleep(injector.millis(0..=60_000)).await;
            self.keep(
                n,
                self.request(DESK_USER, "GET", &format!("{job}/results"), None, "")
                    .await,
            );
        }
    }

    /// Gives the job's path, if the batch was accepted.
    async fn post(self: Rc<Self>, n: usize, delay: Duration) -> Option<String> {
        sleep(delay).await;
        let (key, body) = self.note(n, |submission| {
            (submission.key.clone(), body(&submission.entries))
        });
        self.keep(
            n,
            self.request(DESK_USER, "POST", PATH, key.as_deref(), &body)
                .await,
        )
    }

    async fn request(
        &self,
        user: &str,
        method: &str,
        target: &str,
        key: Option<&str>,
        body: &str,
    ) -> Answer {
        let token = self.folio.token(user);
        let mut headers = vec![("x-okapi-tenant", TENANT), ("x-okapi-token", &token)];
        headers.extend(key.map(|key| ("idempotency-key", key)));
        let answer = self
            .service
            .request(method, target, &headers, body.as_bytes())
            .await;
        self.injector.note(format_args!(
            "{user}'s {method} under {key:?} gets {} {}",
            answer.status, answer.body["jobId"]
        ));
        answer
    }

    fn keep(&self, n: usize, answer: Answer) -> Option<String> {
        if !matches!(answer.status, 200 | 202) {
            self.expect(n, 200, answer);
            return None;
        }
        let job = answer.body["url"].as_str().map(String::from);
        self.note(n, |submission| submission.replies.push(answer.body));
        job
    }

    /// Any request can meet an ended token, a dead function or an outage.
    fn expect(&self, n: usize, status: u16, answer: Answer) {
        if ![status, 401, 502, 503].contains(&answer.status) {
            self.note(n, |submission| {
                submission
                    .surprises
                    .push(format!("{answer:?} in place of {status}"))
            });
        }
    }

    fn note<T>(&self, n: usize, change: impl FnOnce(&mut Submission) -> T) -> T {
        change(&mut self.submissions.borrow_mut()[n])
    }
}

fn body(entries: &[RequestedEntry]) -> String {
    json!({"renewals": Vec::from_iter(entries.iter().map(|entry| &entry.json))}).to_string()
}
