//! Seven failures that FOLIO's own history records.

use serde_json::json;
use shelfstream_harness::renewals::SERVICE_USER;
use shelfstream_renewals::job::PATH;
use shelfstream_standins::folio::circulation::{SERVICE_PERMISSIONS, Trap};

use crate::{Fixture, message, totals};

#[tokio::test(start_paused = true)]
async fn no_override_is_sent_and_a_race_with_someone_elses_is_a_retryable_error() {
    let fixture = Fixture::new(3, &[]);
    let mut asking = fixture.entries(0..1);
    asking[0]["overrideBlocks"] = json!({"renewalBlock": {}});
    let refused = fixture.post(asking).await;
    assert_eq!(refused.status, 422);
    assert!(message(&refused).contains("unknown field `overrideBlocks`"));
    let for_all = json!({"renewals": fixture.entries(0..1), "overrideBlocks": {}}).to_string();
    assert_eq!(
        fixture.request("POST", PATH, &[], &for_all).await.status,
        400
    );

    let crossed = [
        json!([{"message": "Insufficient override permissions", "overridableBlock": {"name": "renewalBlock"}}]),
        json!([{"message": "Override renewal request must have a comment", "parameters": []}]),
    ];
    (0..2).for_each(|n| fixture.folio.trap(n, Trap::Refuse(crossed[n].clone())));
    fixture.folio.wire().intercept(|request| {
        assert!(!String::from_utf8_lossy(&request.body).contains("override"));
        None
    });
    let page = fixture.renew(0..3).await;
    assert_eq!(totals(&page), [1, 0, 2]);
    for (error, sent) in page["error"].as_array().unwrap().iter().zip(&crossed) {
        assert_eq!(
            (&error["retryable"], &error["errors"]),
            (&json!(true), sent)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn twenty_loans_of_one_patron_go_in_sequence() {
    let fixture = Fixture::new(0, &[]);
    (0..20).for_each(|n| fixture.folio.lend(n, 7));
    assert_eq!(totals(&fixture.renew(0..20).await), [20, 0, 0]);
    assert_eq!(fixture.folio.peaks(), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_fault_after_the_save_is_a_recovered_success_with_a_warning() {
    for status in [401, 403, 408, 422, 429, 500, 502, 503, 504] {
        let fixture = Fixture::new(9, &[]);
        fixture.folio.trap(0, Trap::FailAfterSave(status));
        let page = fixture.renew(0..9).await;
        assert_eq!(
            (totals(&page), fixture.calls(0..9)),
            ([9, 0, 0], vec![1; 9]),
            "{status}"
        );
        let success = &page["success"][0];
        assert_eq!(
            (&success["recovered"], &success["renewalCount"]),
            (&json!(true), &json!(1))
        );
        assert_eq!(
            success["renewedBy"],
            fixture.folio.permit(SERVICE_USER, &SERVICE_PERMISSIONS)
        );
        assert!(
            success["warning"]
                .as_str()
                .unwrap()
                .contains("fines and notices may be missing")
        );
        assert!(page["success"][1].get("recovered").is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn a_200_that_was_not_saved_is_an_error() {
    let fixture = Fixture::new(2, &[]);
    fixture.folio.trap(1, Trap::NotSaved);
    let page = fixture.renew(0..2).await;
    assert_eq!(
        (totals(&page), fixture.calls(0..2)),
        ([1, 0, 1], vec![1, 1])
    );
    assert_eq!(page["error"][0]["outcome"], "notSaved");
    assert_eq!(
        page["error"][0]["baseline"],
        json!({"renewalCount": 0, "dueDate": fixture.folio.loan(1).due()})
    );
}

#[tokio::test(start_paused = true)]
async fn a_renewal_that_leaves_the_due_date_is_a_success() {
    let fixture = Fixture::new(1, &[]);
    fixture.folio.trap(0, Trap::SameDueDate);
    let due = fixture.folio.loan(0).due();
    let page = fixture.renew(0..1).await;
    assert_eq!(
        (&page["success"][0]["dueDate"], fixture.calls(0..1)),
        (&json!(due), vec![1])
    );
}

#[tokio::test(start_paused = true)]
async fn a_title_level_hold_is_left_to_folio() {
    let fixture = Fixture::new(1, &[]);
    let errors = json!([{
        "message": "Items with this loan policy cannot be renewed when there is an active, pending hold request",
        "code": "RENEWAL_BLOCKED_BY_HOLD_REQUEST",
        "parameters": [{"key": "loanPolicyName", "value": "Term loan"}, {"key": "loanPolicyId", "value": null}],
        "overridableBlock": {"name": "renewalDueDateRequiredBlock", "missingPermissions": []},
    }]);
    fixture.folio.trap(0, Trap::Refuse(errors.clone()));
    assert_eq!(fixture.renew(0..1).await["failure"][0]["errors"], errors);
}

#[tokio::test(start_paused = true)]
async fn every_error_is_kept_whatever_their_number_or_codes() {
    let fixture = Fixture::new(3, &[]);
    let lists = [
        json!([{"message": "item is not loanable"}]),
        json!([{"message": "not yet invented"}, {"message": "item is not loanable"}, {"message": "cannot determine when to renew from"}]),
        json!([{"message": "Too many overdue books", "code": "USER_IS_BLOCKED_AUTOMATICALLY"}]),
    ];
    (0..3).for_each(|n| fixture.folio.trap(n, Trap::Refuse(lists[n].clone())));
    let page = fixture.renew(0..3).await;
    assert_eq!(
        [0, 1, 2].map(|n| page["failure"][n]["errors"].clone()),
        lists
    );
}
