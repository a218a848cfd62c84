//! Status, trace and doctor.

use serde_json::json;
use shelfstream_delivery::operations::{Installation, Operations, Status};
use shelfstream_delivery::{FaultKind, Settings};
use shelfstream_harness::renewals::{SERVICE_USER, TENANT};
use shelfstream_harness::world::{Answer, World};
use shelfstream_renewals::operations;
use shelfstream_standins::Fault;
use shelfstream_standins::folio::circulation::{
    LAST_NAME, SERVICE_PERMISSIONS, Trap, item_barcode, item_id, loan_id, user_barcode, user_id,
};

use crate::{Fixture, seconds};

const QUEUED: (&str, &str) = ("DIRECT_ENTRIES", "0");

fn operator(fixture: &Fixture, url: &str, tenants: &str) -> Box<dyn Operations> {
    let settings = [
        ("FOLIO_URL", url),
        ("FOLIO_TENANTS", tenants),
        ("FOLIO_SECRET_PREFIX", "renewals/"),
    ];
    let functions = [(
        "renewals-worker".to_owned(),
        World::settings("renewals", &settings),
    )];
    operations::start(&Installation(functions.into()), &fixture.world.aws).unwrap()
}

/// Also checks that nothing but the table was touched, and that only to be read.
async fn status(fixture: &Fixture) -> Status {
    let settings: Settings = [("TABLE", "renewals")].into_iter().collect();
    fixture.world.aws.take_calls();
    let status = operations::watch(&settings, &fixture.world.aws)
        .unwrap()
        .status(&fixture.world.invocation())
        .await
        .unwrap();
    for call in fixture.world.aws.take_calls() {
        assert!(
            ["Query", "GetItem", "BatchGetItem"].contains(&call.action),
            "{}",
            call.action
        );
    }
    status
}

fn job(accepted: &Answer) -> &str {
    accepted.body["jobId"].as_str().unwrap()
}

/// The lines of a trace, which is also checked for patron data.
async fn trace(fixture: &Fixture, id: &str) -> Vec<String> {
    let traced = operator(fixture, "http://folio", "central,east")
        .trace(&fixture.world.invocation(), id)
        .await
        .unwrap();
    let all = json!(traced).to_string();
    let mut private = (0..4)
        .flat_map(|n| [user_id(n), user_barcode(n)])
        .chain([LAST_NAME.to_owned()]);
    assert_eq!(private.find(|word| all.contains(word)), None);
    traced
        .iter()
        .map(|traced| format!("{}: {}", traced.place, traced.says))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn lag_is_the_age_of_the_oldest_job_even_when_it_is_no_longer_recent() {
    let fixture = Fixture::new(12, &[QUEUED]);
    assert_eq!(
        (
            status(&fixture).await.lag_seconds,
            status(&fixture).await.recent.len()
        ),
        (None, 0)
    );
    let mut jobs = Vec::new();
    for n in 0..12 {
        jobs.insert(
            0,
            job(&fixture.post(fixture.entries(n..n + 1)).await).to_owned(),
        );
        tokio::time::sleep(seconds(10)).await;
    }
    let waiting = status(&fixture).await;
    assert_eq!(waiting.lag_seconds, Some(120));
    assert_eq!(
        waiting.facts,
        [(
            "Tenant east".to_owned(),
            "unfinished jobs: 12, entries to go: 12".to_owned()
        )]
    );
    assert_eq!(
        Vec::from_iter(waiting.recent.iter().map(|recent| recent.name.clone())),
        jobs[..10]
    );
    assert_eq!(waiting.recent[0].state, "waiting");

    assert_eq!(
        fixture
            .worker
            .measured(json!({}))
            .await
            .1
            .metrics
            .get("Lag"),
        120
    );
    assert_eq!(
        fixture
            .worker
            .measured(json!({}))
            .await
            .1
            .metrics
            .get("Lag"),
        0
    );
    let done = status(&fixture).await;
    assert_eq!((done.lag_seconds, &*done.recent[0].state), (None, "done"));
    assert_eq!(
        done.recent[0].note,
        "east: 1 of 1 renewed, 0 refused, 0 in error, 0 to go"
    );
    tokio::time::sleep(seconds(7 * 86_400)).await;
    assert!(status(&fixture).await.recent.is_empty());
}

#[tokio::test(start_paused = true)]
async fn status_says_what_holds_a_job_up_and_quotes_no_borrower() {
    let fixture = Fixture::new(1, &[]);
    fixture
        .folio
        .wire()
        .fail_next(usize::MAX, "/users", Fault::json(200, json!(LAST_NAME)));
    fixture
        .post(json!([{"itemId": item_id(0), "userBarcode": user_barcode(0)}]))
        .await;
    let stalled = status(&fixture).await.recent.remove(0);
    assert!(
        stalled.state == "stalled" && stalled.note.contains("/users"),
        "{stalled:?}"
    );
    assert!(
        !stalled.note.contains(LAST_NAME) && !stalled.note.contains(&user_id(0)),
        "{stalled:?}"
    );

    let fixture = Fixture::new(1, &[]);
    fixture.fail_renewal(0, 1, Fault::throttled(seconds(200)));
    fixture.post(fixture.entries(0..1)).await;
    assert!(
        status(&fixture).await.facts[0]
            .1
            .contains("giving FOLIO a rest until 2026-03-10T12:03:20Z")
    );
}

#[tokio::test(start_paused = true)]
async fn an_entry_is_traced_by_id_or_barcode_however_it_was_named() {
    let fixture = Fixture::new(4, &[QUEUED]);
    let block = json!([{"message": "Patron blocked from renewing", "parameters": [{"key": "reason", "value": LAST_NAME}]}]);
    fixture.folio.trap(1, Trap::Refuse(block));
    fixture.folio.edit(2, |loan| loan.open = false);
    let mut entries = fixture.entries(0..3);
    (1..3).for_each(|n| {
        entries[n] = json!({"itemBarcode": item_barcode(n), "userBarcode": user_barcode(n)})
    });
    let accepted = fixture.post(entries).await;
    let job = job(&accepted);
    assert_eq!(
        trace(&fixture, &format!("{job}/{}", item_id(0))).await[1],
        "entry 0: waiting to be sent"
    );
    fixture.finish(&accepted).await;
    assert_eq!(
        trace(&fixture, job).await,
        ["job: done in east: 1 of 3 renewed, 2 refused, 0 in error, 0 to go"]
    );

    fixture
        .folio
        .edit(0, |loan| (loan.open, loan.renewal_count) = (false, 2));
    let loan = |n, state: &str| {
        format!(
            "FOLIO: loan {} is {state}, due {}",
            loan_id(n),
            fixture.folio.loan(n).due()
        )
    };
    let expected = [
        (
            "entry 0: renewed, to count 1",
            loan(0, "closed, at renewal count 2"),
        ),
        (
            "entry 1: refused; Patron blocked from renewing",
            loan(1, "open, at renewal count 0"),
        ),
        (
            "entry 2: refused; The item has no open loan",
            "FOLIO: the item has no open loan".into(),
        ),
        (
            "entries: none is known to name this item",
            loan(3, "open, at renewal count 0"),
        ),
    ];
    for (n, (entry, folio)) in expected.iter().enumerate() {
        for item in [item_id(n), item_barcode(n)] {
            assert_eq!(
                trace(&fixture, &format!("{job}/{item}")).await[1..],
                [*entry, folio.as_str()]
            );
        }
    }
    assert_eq!(
        trace(&fixture, &format!("{job}/a/*")).await[2],
        "FOLIO: no item has this barcode"
    );
    assert_eq!(fixture.calls(0..4), [1, 1, 0, 0]);

    fixture.world.aws.network.clear();
    let away = trace(&fixture, &format!("{job}/{}", item_barcode(1))).await;
    assert!(
        away[1] == expected[1].0 && away[2].starts_with("FOLIO: cannot be asked"),
        "{away:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_trace_shows_a_call_in_doubt_and_refuses_what_is_no_id() {
    let fixture = Fixture::new(1, &[]);
    fixture.folio.trap(0, Trap::FailBeforeSave(500));
    let accepted = fixture
        .post(json!([{"itemBarcode": item_barcode(0), "userId": user_id(0)}]))
        .await;
    let lines = trace(&fixture, &format!("{}/{}", job(&accepted), item_id(0))).await;
    assert!(
        lines[1].starts_with("entry 0: sent at renewal count 0"),
        "{lines:?}"
    );
    assert_eq!(
        trace(&fixture, &item_id(0)).await,
        ["job: there is no such job, or it has expired"]
    );
    for bad in [
        String::new(),
        item_barcode(0),
        format!("{}/ ", job(&accepted)),
    ] {
        let fault = operator(&fixture, "http://folio", TENANT)
            .trace(&fixture.world.invocation(), &bad)
            .await
            .unwrap_err();
        assert_eq!(fault.kind, FaultKind::BadInput);
    }
}

#[tokio::test(start_paused = true)]
async fn doctor_names_each_missing_permission_and_renews_nothing() {
    let fixture = Fixture::new(1, &[]);
    for missing in SERVICE_PERMISSIONS.into_iter().chain(["none"]) {
        fixture.folio.permit(
            SERVICE_USER,
            &Vec::from_iter(
                SERVICE_PERMISSIONS
                    .into_iter()
                    .filter(|one| *one != missing),
            ),
        );
        let checks = operator(&fixture, "http://folio", TENANT)
            .doctor(&fixture.world.invocation())
            .await;
        let problems: Vec<&String> = checks
            .iter()
            .filter_map(|check| check.problem.as_ref())
            .collect();
        let optional = missing.contains("history");
        assert_eq!(
            (checks.len(), problems.len()),
            (6, usize::from(missing != "none" && !optional)),
            "{checks:?}"
        );
        assert!(
            problems.iter().all(|problem| problem.contains(missing)),
            "{checks:?}"
        );
        assert_eq!(checks[5].what.contains("does without"), optional);
    }
    assert_eq!(
        (
            fixture.calls(0..1),
            fixture.world.aws.rows("renewals").len()
        ),
        (vec![0], 0)
    );
}

#[tokio::test(start_paused = true)]
async fn doctor_names_a_wrong_address_secret_or_password_and_tries_a_password_once() {
    let fixture = Fixture::new(0, &[]);
    let problems = async |url: &str, tenants: &str| -> Vec<String> {
        let checks = operator(&fixture, url, tenants)
            .doctor(&fixture.world.invocation())
            .await;
        checks
            .into_iter()
            .filter_map(|check| Some(format!("{}: {}", check.what, check.problem?)))
            .collect()
    };
    let one = |found: Vec<String>, words: &str| {
        assert!(found.len() == 1 && found[0].contains(words), "{found:?}")
    };
    one(
        problems("http://unplugged", TENANT).await,
        "connection refused",
    );
    one(problems("http://folio", "east,west").await, "renewals/west");
    fixture.world.aws.set_secret(
        "renewals/east",
        json!({"username": SERVICE_USER, "password": "old"}),
    );
    let logins = fixture.folio.wire().count("/authn");
    one(
        problems("http://folio", TENANT).await,
        "FOLIO refused the user name or password",
    );
    assert_eq!(fixture.folio.wire().count("/authn"), logins + 1);
}
