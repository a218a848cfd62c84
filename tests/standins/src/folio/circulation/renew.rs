//! A renewal: read, think, write, with no lock and no protection against a repeat.

use std::time::Duration;

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use serde_json::{Value, json};

use super::storage::record;
use super::{
    Circulation, Handled, LAST_NAME, Loan, RENEW, Refusal, Trap, auth, item_id, number,
    user_barcode, user_id,
};
use crate::clock::after;
use crate::{Seen, lock, reply};

const LOAN_PERIOD: Duration = Duration::from_secs(28 * 86_400);

pub(super) async fn by_id(
    State(folio): State<Circulation>,
    request: Extension<Seen>,
) -> Result<Response, Refusal> {
    let staff = folio.admit(&request, RENEW)?;
    let body = auth::json_body(&request).map_err(|_| Refusal::Text(500, "Failed to decode"))?;
    let item = body["itemId"].as_str().unwrap_or("unknown item ID");
    let Some(n) = number(item_id, item).filter(|n| lock(&folio.library).loans.contains_key(n))
    else {
        return Ok(refusal(&errors(
            &format!("No item with ID {item} exists"),
            "itemId",
            item,
        )));
    };
    let read = folio.edit(n, |loan| {
        loan.calls += 1;
        loan.clone()
    });
    let time = {
        let library = &mut *lock(&folio.library);
        library.in_hand.push(read.borrower);
        let for_borrower = library
            .in_hand
            .iter()
            .filter(|borrower| **borrower == read.borrower)
            .count();
        library.peak = library.peak.max(library.in_hand.len());
        library.peak_for_a_borrower = library.peak_for_a_borrower.max(for_borrower);
        library.renewal_time
            + if let Some(Trap::Slow(longer)) = read.trap {
                longer
            } else {
                Duration::ZERO
            }
    };
    if !time.is_zero() {
        tokio::time::sleep(time).await;
    }
    {
        let mut library = lock(&folio.library);
        let at = library
            .in_hand
            .iter()
            .position(|borrower| *borrower == read.borrower);
        library.in_hand.swap_remove(at.expect("it was put in hand"));
    }
    let (response, saved, refused_with) = folio.edit(n, |stored| {
        let saves = stored.saves.len();
        let open = read.open;
        let response = finish(
            n,
            read,
            stored,
            body["userId"].as_str().unwrap_or_default(),
            staff,
        );
        let saved = (stored.saves.len() > saves).then(|| (stored.renewal_count, stored.due()));
        (
            response,
            saved,
            stored.refused_with.clone().filter(|_| open),
        )
    });
    let request_id = request.header("x-okapi-request-id").map(String::from);
    let at = folio.clock.now();
    lock(&folio.library).ledger.push(Handled {
        request_id,
        loan: n,
        at,
        saved,
        refused_with,
    });
    Ok(response)
}

fn finish(n: usize, mut read: Loan, stored: &mut Loan, user: &str, staff: String) -> Response {
    if !read.open {
        return reply::text(
            500,
            &format!("More than one open loan for item {}", read.barcode),
        );
    }
    stored.refused_with = match &read.trap {
        _ if user != user_id(read.borrower) => Some(errors(
            "Cannot renew item checked out to different user",
            "userId",
            user,
        )),
        Some(Trap::Refuse(errors)) => Some(errors.clone()),
        _ => None,
    };
    if let Some(errors) = &stored.refused_with {
        return refusal(errors);
    }
    match read.trap {
        Some(Trap::FailBeforeSave(status)) => return failure(status),
        Some(Trap::SameDueDate) => {}
        _ => read.due_date = after(read.due_date, LOAN_PERIOD),
    }
    read.renewal_count += 1;
    if !matches!(read.trap, Some(Trap::NotSaved)) {
        stored.renewal_count = read.renewal_count;
        stored.due_date = read.due_date;
        stored.open = true;
        stored.saves.push(staff);
    }
    if let Some(Trap::FailAfterSave(status)) = read.trap {
        return failure(status);
    }
    let mut loan = record(n, &read);
    loan["borrower"] = json!({"lastName": LAST_NAME, "barcode": user_barcode(read.borrower)});
    reply::json(200, &loan)
}

fn errors(message: &str, key: &str, value: &str) -> Value {
    json!([{"message": message, "parameters": [{"key": key, "value": value}]}])
}

fn refusal(errors: &Value) -> Response {
    reply::json(422, &json!({"errors": errors}))
}

/// Another module's answer, relayed.
fn failure(status: u16) -> Response {
    match status {
        422 => refusal(&errors("must not be null", "feeFineId", "null")),
        _ => reply::text(
            status,
            &format!("The fees of {LAST_NAME} could not be handled"),
        ),
    }
}
