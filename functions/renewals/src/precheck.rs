//! What can be refused without asking FOLIO to renew. Policies, requests and blocks are FOLIO's to judge.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::{Fault, Invocation};
use uuid::Uuid;

use crate::batch::{Entry, Name, disguise};
use crate::folio::{Folio, Item, Loan, Lookup, Unfinished, User};
use crate::job::{Job, MAX_QUEUED_JOBS};
use crate::outcome::{Baseline, Ended, ErrorOutcome, Outcome};

/// More than two functions' clocks differ by.
const SKEW: Duration = Duration::from_secs(2);

/// An entry's note on an item, left before its call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Claim {
    pub job: Uuid,
    pub index: usize,
    pub loan: Uuid,
    pub renewal_count: u32,
    pub at: Timestamp,
}

impl Claim {
    /// Whether it only seems to be from before `job` came, by less than clocks can be trusted with. A claim
    /// stamped 12:00:00.5 may really have followed a job stamped 12:00:01, since two functions stamped them.
    pub fn may_follow(&self, job: &Job) -> bool {
        self.job != job.id && self.at <= job.submitted_at && self.at + SKEW > job.submitted_at
    }

    /// Adds it to an item's claims, and gives whether it is new.
    pub fn enter(self, claims: &mut Vec<Self>) -> bool {
        let is_new = !claims.iter().any(|old| {
            Self {
                at: self.at,
                ..*old
            } == self
        });
        if is_new {
            claims.push(self);
            claims.drain(..claims.len().saturating_sub(MAX_QUEUED_JOBS));
        }
        is_new
    }
}

/// The latest claims on each item.
pub(crate) type Claims = BTreeMap<Uuid, Vec<Claim>>;

/// An entry that may be sent.
#[derive(Clone, Debug)]
pub(crate) struct Cleared {
    pub index: usize,
    pub loan: Uuid,
    pub item: Uuid,
    pub user: Uuid,
    pub baseline: Baseline,
}

/// What was read for one group.
#[derive(Default)]
pub(crate) struct GroupRecords {
    /// Asked for by barcode.
    pub items: Lookup<Item>,
    /// The open ones, asked for by item.
    pub loans: Lookup<Loan>,
    /// Asked for by id.
    pub users: Lookup<User>,
}

/// The items that `name` can mean. FOLIO finds a barcode whatever its case.
pub(crate) fn items_named(items: &Lookup<Item>, name: &Name) -> Vec<Uuid> {
    let barcode = match name {
        Name::Id(id) => return vec![*id],
        Name::Barcode(barcode) => barcode,
    };
    let matching = |same: &dyn Fn(&str) -> bool| -> Vec<Uuid> {
        items
            .found
            .iter()
            .filter(|item| item.barcode.as_deref().is_some_and(same))
            .map(|item| item.id)
            .collect()
    };
    let exact = matching(&|other| other == barcode);
    if exact.is_empty() {
        matching(&|other| other.to_lowercase() == barcode.to_lowercase())
    } else {
        exact
    }
}

/// Puts what a look-up has learnt into `target`, even if it was stopped.
fn keep<T>(target: &mut Lookup<T>, read: Result<Lookup<T>, Unfinished>) -> Result<(), Fault> {
    match read {
        Ok(lookup) => {
            *target = lookup;
            Ok(())
        }
        Err(Unfinished { fault, failed }) => {
            target.failed = failed;
            Err(fault)
        }
    }
}

impl GroupRecords {
    /// Reads the items, their loans and the borrowers of `group`. After a fault, only
    /// [`GroupRecords::unreadable`] can be trusted.
    pub async fn read(
        &mut self,
        folio: &Folio,
        invocation: &Invocation,
        group: &BTreeMap<usize, &Entry>,
    ) -> Result<(), Fault> {
        let barcodes = group.values().filter_map(|entry| match &entry.item {
            Name::Barcode(barcode) => Some(barcode.clone()),
            Name::Id(_) => None,
        });
        let barcodes = barcodes.collect();
        keep(&mut self.items, folio.items(invocation, barcodes).await)?;
        let items = self.item_ids(group.values().copied());
        keep(&mut self.loans, folio.open_loans(invocation, &items).await)?;
        let borrowers = self.borrowers_named_by_barcode(group);
        keep(&mut self.users, folio.users(invocation, &borrowers).await)
    }

    /// The items that these entries can mean.
    pub fn item_ids<'e>(&self, entries: impl Iterator<Item = &'e Entry>) -> BTreeSet<Uuid> {
        entries
            .flat_map(|entry| items_named(&self.items, &entry.item))
            .collect()
    }

    fn borrowers_named_by_barcode(&self, group: &BTreeMap<usize, &Entry>) -> BTreeSet<Uuid> {
        let entries = group.values().copied();
        let items = self.item_ids(entries.filter(|entry| matches!(entry.user, Name::Barcode(_))));
        let loans = self.loans.found.iter();
        loans
            .filter(|loan| items.contains(&loan.item_id))
            .filter_map(|loan| loan.user_id)
            .collect()
    }

    /// The open loan of an item.
    pub fn loan_of(&self, item: Uuid) -> Option<&Loan> {
        self.loans.found.iter().find(|loan| loan.item_id == item)
    }

    /// The end of an entry whose own item, loan or borrower FOLIO fails on.
    pub fn unreadable(&self, index: usize, entry: &Entry) -> Option<Ended> {
        self.unreadable_item(index, entry).or_else(|| {
            match items_named(&self.items, &entry.item)[..] {
                [item] => self.unreadable_loan(index, entry, item),
                _ => None,
            }
        })
    }

    fn unreadable_item(&self, index: usize, entry: &Entry) -> Option<Ended> {
        matches!(&entry.item, Name::Barcode(barcode) if self.items.failed.contains(barcode))
            .then(|| not_read(Outcome::of(index, entry), "item"))
    }

    /// The borrower is read only for an entry that names one by barcode.
    fn unreadable_loan(&self, index: usize, entry: &Entry, item: Uuid) -> Option<Ended> {
        let outcome = || Outcome {
            item_id: Some(item),
            ..Outcome::of(index, entry)
        };
        if self.loans.failed.contains(&item.to_string()) {
            return Some(not_read(outcome(), "loan"));
        }
        let borrower = self.loan_of(item)?.user_id?;
        let is_needed = matches!(entry.user, Name::Barcode(_));
        (is_needed && self.users.failed.contains(&borrower.to_string()))
            .then(|| not_read(outcome(), "borrower"))
    }

    pub fn check(
        &self,
        job: &Job,
        index: usize,
        entry: &Entry,
        claims: &Claims,
    ) -> Result<Cleared, Box<Ended>> {
        let mut outcome = Outcome::of(index, entry);
        if let Some(ended) = self.unreadable_item(index, entry) {
            return Err(ended.into());
        }
        let item = match items_named(&self.items, &entry.item)[..] {
            [item] => item,
            [] => {
                return Err(outcome
                    .refusal("ITEM_BARCODE_NOT_FOUND", "No item has this barcode")
                    .into());
            }
            _ => {
                return Err(outcome
                    .refusal("ITEM_BARCODE_AMBIGUOUS", "Several items have this barcode")
                    .into());
            }
        };
        outcome.item_id = Some(item);
        let claims = claims.get(&item).map_or(&[][..], Vec::as_slice);
        let twin = claims
            .iter()
            .find(|claim| claim.job == job.id && claim.index != index);
        if let Some(first) = twin.filter(|twin| twin.index < index) {
            return Err(duplicate(outcome, first));
        }
        if let Some(ended) = self.unreadable_loan(index, entry, item) {
            return Err(ended.into());
        }
        let Some(loan) = self.loan_of(item) else {
            return Err(outcome.no_open_loan().into());
        };
        let user = match (&entry.user, loan.user_id) {
            (Name::Id(named), Some(user)) => (*named == user).then_some(user),
            (Name::Barcode(named), Some(user)) => {
                let barcode = self
                    .users
                    .found
                    .iter()
                    .find(|one| one.id == user)
                    .and_then(|one| one.barcode.as_deref());
                barcode
                    .is_some_and(|barcode| disguise(job.id, barcode.trim()) == *named)
                    .then_some(user)
            }
            (_, None) => None,
        };
        let Some(user) = user else {
            let words = "Cannot renew item checked out to different user";
            return Err(outcome
                .refusal("ITEM_CHECKED_OUT_TO_DIFFERENT_USER", words)
                .into());
        };
        // A later entry can have come first if this one's refusal was never stored.
        if let Some(first) = twin {
            return Err(duplicate(outcome, first));
        }
        outcome.id = Some(loan.id);
        outcome.user_id = Some(user);
        let count = loan.count();
        let overtook = |claim: &&Claim| {
            let alongside = job.rivals.contains(&claim.job) || claim.at > job.submitted_at;
            claim.job != job.id && alongside && claim.loan == loan.id && claim.renewal_count < count
        };
        match (entry.expected_count, claims.iter().find(overtook)) {
            (Some(expected), _) if expected != count => {
                let words =
                    format!("The loan's renewal count is {count}, and {expected} was expected");
                Err(outcome.refusal("RENEWAL_COUNT_MISMATCH", words).into())
            }
            (None, Some(claim)) => {
                let words = format!(
                    "The loan was renewed while job {}, which also names it, was running",
                    claim.job
                );
                outcome.baseline = Some(Baseline {
                    renewal_count: claim.renewal_count,
                    due_date: None,
                });
                Err(outcome.refusal("RENEWED_BY_ANOTHER_BATCH", words).into())
            }
            _ => {
                let baseline = Baseline {
                    renewal_count: count,
                    due_date: loan.due_date.clone(),
                };
                Ok(Cleared {
                    index,
                    loan: loan.id,
                    item,
                    user,
                    baseline,
                })
            }
        }
    }
}

fn not_read(outcome: Outcome, what: &str) -> Ended {
    let message = format!("FOLIO fails when asked for this entry's {what}");
    outcome.error(ErrorOutcome::NotAttempted, message)
}

fn duplicate(mut outcome: Outcome, first: &Claim) -> Box<Ended> {
    // So that this entry, sent again without the first, does not renew what the first has renewed.
    outcome.baseline = Some(Baseline {
        renewal_count: first.renewal_count,
        due_date: None,
    });
    outcome
        .refusal(
            "DUPLICATE_ENTRY",
            format!("The item is also in this batch at index {}", first.index),
        )
        .into()
}
