//! Stored progress that one worker at a time may move, and that an operator may overrule.
//!
//! Every write replaces the row's token and is conditional on the token before it. So whoever has not seen the latest
//! write cannot make the next one: not a worker whose lease was taken over, and not one that was running during a reset.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::table::{Key, Row, Swap, Table};
use crate::{Fault, FaultKind, Invocation, random_id};

/// Covers a write still on the wire when its invocation is killed, and skew between Lambda's clocks.
const GRACE: Duration = Duration::from_secs(2);
const MAX_RACES: usize = 20;

/// A cursor as it is stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Stored<T> {
    /// The pipeline's own progress.
    pub state: T,
    /// The lease, if one was taken and not given back. It may have run out.
    pub lease: Option<Holder>,
    /// When a worker last ended without a fault.
    pub last_success: Option<Timestamp>,
    /// When a worker last ended with a fault, and why.
    pub last_error: Option<(Timestamp, String)>,
}

/// Who holds a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// Random for each lease.
    pub id: Uuid,
    /// When the lease frees itself.
    pub until: Timestamp,
}

/// A named place in a table.
pub struct Cursor<T> {
    table: Arc<dyn Table>,
    key: Key,
    state: PhantomData<fn() -> T>,
}

impl<T: Clone + Default + Serialize + DeserializeOwned> Cursor<T> {
    /// The cursor of that name. Until it is first written, its state is the default.
    pub fn new(table: Arc<dyn Table>, name: &str) -> Self {
        Self {
            table,
            key: Key::new(format!("cursor#{name}"), "-"),
            state: PhantomData,
        }
    }

    /// What is stored now.
    pub async fn read(&self) -> Result<Stored<T>, Fault> {
        Ok(self.load().await?.0)
    }

    /// Takes the lease until the invocation's deadline, or gives nothing if another worker has it.
    pub async fn lease(self, invocation: &Invocation) -> Result<Option<Lease<T>>, Fault> {
        self.lease_beyond(invocation, Duration::ZERO).await
    }

    /// The same, for `extra` past the deadline: a request may still be running that long after we were killed.
    pub async fn lease_beyond(
        self,
        invocation: &Invocation,
        extra: Duration,
    ) -> Result<Option<Lease<T>>, Fault> {
        let (mut stored, token) = self.load().await?;
        if stored
            .lease
            .is_some_and(|holder| holder.until > invocation.now())
        {
            return Ok(None);
        }
        let id = random_id();
        stored.lease = Some(Holder {
            id,
            until: invocation.deadline() + extra + GRACE,
        });
        let token = self.swap(token, &stored).await?;
        Ok(token.map(|token| Lease {
            cursor: self,
            id,
            token,
            stored,
        }))
    }

    /// Changes the state as an operator. A running worker fails its next checkpoint, and keeps others out until then.
    pub async fn force_update(
        &self,
        change: impl Fn(&mut T) -> Result<(), Fault>,
    ) -> Result<T, Fault> {
        self.amend(|stored| change(&mut stored.state).map(|()| true))
            .await
            .map(|stored| stored.state)
    }

    /// The earlier name of [`Cursor::force_update`].
    #[deprecated = "renamed to `force_update`"]
    pub async fn overrule(&self, change: impl Fn(&mut T) -> Result<(), Fault>) -> Result<T, Fault> {
        self.force_update(change).await
    }

    /// Reads, changes and writes, again if another write came between. `change` says whether to write at all.
    async fn amend(
        &self,
        change: impl Fn(&mut Stored<T>) -> Result<bool, Fault>,
    ) -> Result<Stored<T>, Fault> {
        for _ in 0..MAX_RACES {
            let (mut stored, token) = self.load().await?;
            if !change(&mut stored)? || self.swap(token, &stored).await?.is_some() {
                return Ok(stored);
            }
        }
        Err(Fault::outage(format_args!(
            "{} keeps changing; try again",
            self.key.partition
        )))
    }

    async fn load(&self) -> Result<(Stored<T>, Option<String>), Fault> {
        let Some(row) = self.table.get(&self.key).await? else {
            return Ok((Stored::default(), None));
        };
        let token = row.token().ok_or_else(|| row.damaged("it has no token"))?;
        Ok((row.document()?, Some(token)))
    }

    async fn swap(
        &self,
        seen: Option<String>,
        stored: &Stored<T>,
    ) -> Result<Option<String>, Fault> {
        Ok(
            match self
                .table
                .swap(Row::of(self.key.clone(), stored)?, seen)
                .await?
            {
                Swap::Won(token) => Some(token),
                Swap::Lost(_) => None,
            },
        )
    }
}

/// The right to move a cursor. Dropping it keeps others out until the deadline, as a crash does.
pub struct Lease<T> {
    cursor: Cursor<T>,
    id: Uuid,
    token: String,
    stored: Stored<T>,
}

impl<T: Clone + Default + Serialize + DeserializeOwned> Lease<T> {
    /// The state as last stored.
    pub fn state(&self) -> &T {
        &self.stored.state
    }

    /// Stores progress. Call it only once the next hop has confirmed.
    pub async fn checkpoint(&mut self, state: T) -> Result<(), Fault> {
        let next = Stored {
            state,
            ..self.stored.clone()
        };
        let Some(token) = self.cursor.swap(Some(self.token.clone()), &next).await? else {
            let name = &self.cursor.key.partition;
            return Err(Fault::new(
                FaultKind::Fenced,
                format_args!("{name} was reset or taken over"),
            ));
        };
        self.token = token;
        self.stored = next;
        Ok(())
    }

    /// Gives the lease back, and notes how the work ended.
    pub async fn release(
        self,
        invocation: &Invocation,
        outcome: &Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.release_after(invocation, outcome, Duration::ZERO)
            .await
    }

    /// The same, but keeps everyone out for `rest`: something we sent may still be taking effect.
    pub async fn release_after(
        self,
        invocation: &Invocation,
        outcome: &Result<(), Fault>,
        rest: Duration,
    ) -> Result<(), Fault> {
        let now = invocation.now();
        let give_back = |stored: &mut Stored<T>| {
            if stored.lease.is_none_or(|holder| holder.id != self.id) {
                return Ok(false);
            }
            stored.lease = (!rest.is_zero()).then(|| Holder {
                id: self.id,
                until: now + rest,
            });
            match outcome {
                Err(fault) if !fault.is_pause() => {
                    stored.last_error = Some((now, fault.reason.clone()))
                }
                _ => stored.last_success = Some(now),
            }
            Ok(true)
        };
        // As a rule nobody has written since we did, which saves reading it again.
        let mut stored = self.stored.clone();
        give_back(&mut stored)?;
        if self
            .cursor
            .swap(Some(self.token.clone()), &stored)
            .await?
            .is_some()
        {
            return Ok(());
        }
        self.cursor.amend(give_back).await.map(drop)
    }

    /// Gives the lease back, and passes the work's outcome on. Its fault matters more than a failure to give back.
    pub async fn finish(
        self,
        invocation: &Invocation,
        outcome: Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.finish_after(invocation, outcome, Duration::ZERO).await
    }

    /// The same, but keeps everyone out for `rest`.
    pub async fn finish_after(
        self,
        invocation: &Invocation,
        outcome: Result<(), Fault>,
        rest: Duration,
    ) -> Result<(), Fault> {
        let released = self.release_after(invocation, &outcome, rest).await;
        outcome.and(released)
    }
}

/// How work that needs a lease ended, when no fault stopped it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Worked {
    /// Nothing is left to do.
    Done,
    /// Another worker has the lease.
    Busy,
}

/// How one cursor's share of an invocation ended, as a function's reply gives it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "outcome", rename_all = "camelCase")]
pub enum Ending {
    /// Nothing is left to do.
    Done,
    /// Another worker has the lease.
    Busy,
    /// Stopped in good order; the next tick goes on.
    Paused,
    /// Stopped by a fault; the next tick tries again.
    Failed {
        /// The fault's reason.
        error: String,
    },
}

impl Ending {
    /// The earlier form of [`Ending::report`], where `Ok(false)` stands for [`Worked::Busy`].
    #[deprecated = "replaced by `report`"]
    pub fn of(invocation: &Invocation, subject: &str, worked: Result<bool, Fault>) -> Self {
        let named = |done| if done { Worked::Done } else { Worked::Busy };
        Self::report(invocation, subject, worked.map(named))
    }

    /// Reports and names the result of leased work.
    pub fn report(invocation: &Invocation, subject: &str, worked: Result<Worked, Fault>) -> Self {
        match worked.inspect_err(|fault| invocation.report(subject, fault)) {
            Ok(Worked::Done) => Self::Done,
            Ok(Worked::Busy) => Self::Busy,
            Err(fault) if fault.is_pause() => Self::Paused,
            Err(fault) => Self::Failed {
                error: fault.reason,
            },
        }
    }

    /// Fails the invocation if any share failed, so that Lambda's own error metric shows it.
    pub fn raise<'a>(endings: impl IntoIterator<Item = (&'a str, &'a Self)>) -> Result<(), Fault> {
        let failures: Vec<String> = endings
            .into_iter()
            .filter_map(|(subject, ending)| match ending {
                Self::Failed { error } => Some(format!("{subject}: {error}")),
                _ => None,
            })
            .collect();
        if failures.is_empty() {
            Ok(())
        } else {
            Err(Fault::outage(failures.join("; ")))
        }
    }
}
