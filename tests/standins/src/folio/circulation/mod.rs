//! One tenant's circulation: renewal by id, and the storage that loans, items and users are read from.
//!
//! Loans are numbered. Loan `n` is of item `n`, and ids and barcodes follow from the numbers.

mod cql;
mod renew;
mod storage;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Router};
use serde_json::Value;

use super::auth::{self, Refusal};
use super::{Folio, Login};
use crate::{Clock, Seen, Wire, lock};

/// The permission to renew.
pub const RENEW: &str = "circulation.renew-by-id.post";
/// All that batch renewal needs.
pub const SERVICE_PERMISSIONS: [&str; 5] = [
    RENEW,
    "circulation-storage.loans.collection.get",
    "circulation-storage.loans-history.collection.get",
    "inventory-storage.items.collection.get",
    "users.collection.get",
];
/// Every user's password.
pub const PASSWORD: &str = "circulation-password-for-tests";
/// Every borrower's last name, which must be found nowhere outside FOLIO.
pub const LAST_NAME: &str = "Borrowerson";

fn id(kind: u8, n: usize) -> String {
    format!("{kind:08x}-0000-4000-8000-{n:012x}")
}

/// The id of loan `n`.
pub fn loan_id(n: usize) -> String {
    id(0xa, n)
}

/// The id of item `n`.
pub fn item_id(n: usize) -> String {
    id(0xb, n)
}

/// The id of borrower `n`.
pub fn user_id(n: usize) -> String {
    id(0xc, n)
}

/// The barcode that item `n` starts with.
pub fn item_barcode(n: usize) -> String {
    format!("0031{n:09}")
}

/// The barcode of borrower `n`.
pub fn user_barcode(n: usize) -> String {
    format!("0021{n:09}")
}

/// What happens to every renewal of one loan.
#[derive(Clone, Debug)]
pub enum Trap {
    /// 422 with these errors, before any write.
    Refuse(Value),
    /// 200 with the renewed loan, which storage did not take.
    NotSaved,
    /// This status, before any write.
    FailBeforeSave(u16),
    /// This status, after the save.
    FailAfterSave(u16),
    /// The save comes this much later, whether or not the client is still there.
    Slow(Duration),
    /// The count goes up and the due date stays.
    SameDueDate,
}

/// A loan, with what was done to it.
#[derive(Clone, Debug)]
pub struct Loan {
    /// The borrower's number.
    pub borrower: usize,
    /// The item's barcode.
    pub barcode: String,
    /// Whether it is still out.
    pub open: bool,
    /// The stored count.
    pub renewal_count: u32,
    /// The stored due date.
    pub due_date: jiff::Timestamp,
    /// How many renewal requests got past the gateway.
    pub calls: usize,
    /// The staff id behind each saved renewal. Two that race leave two here, and a count of one.
    pub saves: Vec<String>,
    /// The errors that the latest request was refused with.
    pub refused_with: Option<Value>,
    /// What is in store for it.
    pub trap: Option<Trap>,
}

impl Loan {
    /// The due date as storage writes it.
    pub fn due(&self) -> String {
        self.due_date
            .strftime("%Y-%m-%dT%H:%M:%S.000+00:00")
            .to_string()
    }
}

/// A renewal of a loan that got past the gateway.
#[derive(Clone, Debug)]
pub struct Handled {
    /// Its `X-Okapi-Request-Id`.
    pub request_id: Option<String>,
    /// The loan's number.
    pub loan: usize,
    /// When the work on it ended.
    pub at: jiff::Timestamp,
    /// The count and the due date, if they were saved.
    pub saved: Option<(u32, String)>,
    /// The errors, if it was refused.
    pub refused_with: Option<Value>,
}

struct Staff {
    id: String,
    /// The gateway knows one user a tenant, so each has a gateway to itself.
    gateway: Folio,
    permissions: Vec<&'static str>,
}

#[derive(Default)]
struct Library {
    staff: BTreeMap<String, Staff>,
    loans: BTreeMap<usize, Loan>,
    /// Loan numbers by lower-case barcode.
    barcodes: BTreeMap<String, usize>,
    ledger: Vec<Handled>,
    renewal_time: Duration,
    /// The borrower of each renewal in hand.
    in_hand: Vec<usize>,
    peak: usize,
    peak_for_a_borrower: usize,
}

/// A FOLIO tenant with loans.
#[derive(Clone)]
pub struct Circulation {
    tenant: String,
    clock: Clock,
    wire: Wire,
    library: Arc<Mutex<Library>>,
}

impl Circulation {
    /// A tenant with no staff and no loans.
    pub fn new(clock: Clock, tenant: &str) -> Self {
        Self {
            tenant: tenant.into(),
            wire: Wire::new(clock.clone()),
            clock,
            library: Arc::default(),
        }
    }

    /// The login, the renewal and the reads.
    pub fn router(&self) -> Router {
        let routes = Router::new()
            .route("/authn/login-with-expiry", post(log_in))
            .route("/circulation/renew-by-id", post(renew::by_id))
            .route("/loan-storage/loans", get(storage::loans))
            .route("/loan-storage/loan-history", get(storage::history))
            .route("/item-storage/items", get(storage::items))
            .route("/users", get(storage::users));
        self.wire.wrap(routes.with_state(self.clone()))
    }

    /// The request log, latency and faults.
    pub fn wire(&self) -> Wire {
        self.wire.clone()
    }

    /// Gives a user exactly these permissions, adding the user if need be. Gives the user's id.
    pub fn permit(&self, name: &str, permissions: &[&'static str]) -> String {
        let mut library = lock(&self.library);
        let id = id(0xd, library.staff.len());
        let staff = library.staff.entry(name.into()).or_insert_with(|| {
            let gateway = Folio::new(self.clock.clone());
            gateway.add_tenant(&self.tenant, Login::Okapi, name, PASSWORD);
            Staff {
                id,
                gateway,
                permissions: Vec::new(),
            }
        });
        staff.permissions = permissions.to_vec();
        staff.id.clone()
    }

    /// A fresh access token of a user, good for ten minutes.
    pub fn token(&self, name: &str) -> String {
        let gateway = lock(&self.library).staff[name].gateway.clone();
        gateway.with(&self.tenant, |tenant| {
            tenant.account.access_token(self.clock.now())
        })
    }

    /// Ends a user's tokens before their time.
    pub fn expire_tokens(&self, name: &str) {
        lock(&self.library).staff[name]
            .gateway
            .expire_tokens(&self.tenant);
    }

    /// Lends item `n` to a borrower.
    pub fn lend(&self, n: usize, borrower: usize) {
        self.lend_with_barcode(n, borrower, &item_barcode(n));
    }

    /// The same, for an item with this barcode.
    pub fn lend_with_barcode(&self, n: usize, borrower: usize, barcode: &str) {
        let loan = Loan {
            borrower,
            barcode: barcode.into(),
            open: true,
            renewal_count: 0,
            due_date: crate::clock::after(self.clock.now(), Duration::from_secs(86_400)),
            calls: 0,
            saves: Vec::new(),
            refused_with: None,
            trap: None,
        };
        let mut library = lock(&self.library);
        library.barcodes.insert(barcode.to_lowercase(), n);
        library.loans.insert(n, loan);
    }

    /// Changes a loan behind the client's back.
    pub fn edit<T>(&self, n: usize, change: impl FnOnce(&mut Loan) -> T) -> T {
        change(
            lock(&self.library)
                .loans
                .get_mut(&n)
                .unwrap_or_else(|| panic!("item {n} was never lent")),
        )
    }

    /// Sets what happens to renewals of loan `n`.
    pub fn trap(&self, n: usize, trap: Trap) {
        self.edit(n, |loan| loan.trap = Some(trap));
    }

    /// Loan `n` as it is now.
    pub fn loan(&self, n: usize) -> Loan {
        self.edit(n, |loan| loan.clone())
    }

    /// Every renewal that was worked on, in the order in which they ended.
    pub fn ledger(&self) -> Vec<Handled> {
        lock(&self.library).ledger.clone()
    }

    /// How long a renewal takes between reading the loan and writing it.
    pub fn set_renewal_time(&self, time: Duration) {
        lock(&self.library).renewal_time = time;
    }

    /// The most renewals that were ever in hand at once: in all, and for one borrower.
    pub fn peaks(&self) -> (usize, usize) {
        let library = lock(&self.library);
        (library.peak, library.peak_for_a_borrower)
    }

    /// The id of the user whose request may go ahead.
    fn admit(&self, request: &Seen, permission: &str) -> Result<String, Refusal> {
        if request.url_len > 4_096 {
            return Err(Refusal::Text(414, "Request-URI Too Long"));
        }
        let mut refusal = Refusal::Text(401, "Invalid token");
        for staff in lock(&self.library).staff.values() {
            match auth::admit(&staff.gateway, request) {
                Ok(_) if staff.permissions.contains(&permission) => return Ok(staff.id.clone()),
                Ok(_) => return Err(Refusal::Text(403, "Access for user requires a permission")),
                Err(other) => refusal = other,
            }
        }
        Err(refusal)
    }
}

async fn log_in(
    State(circulation): State<Circulation>,
    request: Extension<Seen>,
) -> Result<Response, Refusal> {
    let body = auth::json_body(&request)?;
    let name = body["username"].as_str().unwrap_or_default();
    let gateway = lock(&circulation.library)
        .staff
        .get(name)
        .map(|staff| staff.gateway.clone());
    auth::log_in(
        State(gateway.ok_or(Refusal::Errors(422, "username.incorrect"))?),
        request,
    )
    .await
}

/// The number in an id of this kind.
fn number(id_of: fn(usize) -> String, id: &str) -> Option<usize> {
    let n = usize::from_str_radix(id.rsplit('-').next()?, 16).ok()?;
    id_of(n).eq_ignore_ascii_case(id).then_some(n)
}
