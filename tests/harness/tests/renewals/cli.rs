//! `shelfstream renew`, against the service and the stand-in on loopback sockets.

use std::fs;
use std::time::Duration;

use serde_json::json;
use shelfstream_harness::renewals::{DESK_USER, TENANT};
use shelfstream_harness::{binary, root};
use shelfstream_standins::folio::circulation::{
    PASSWORD, Trap, item_barcode, item_id, loan_id, user_barcode, user_id,
};
use shelfstream_standins::serve;

use crate::Fixture;

#[tokio::test]
async fn a_list_is_renewed_once_and_its_results_can_be_sent_again() {
    let fixture = Fixture::new(3, &[("DIRECT_ENTRIES", "0")]);
    fixture.folio.set_renewal_time(Duration::ZERO);
    fixture.folio.trap(
        1,
        Trap::Refuse(json!([{"message": "=1+1", "code": "USER_IS_BLOCKED_AUTOMATICALLY"}])),
    );
    fixture.folio.trap(2, Trap::NotSaved);
    let service = serve(fixture.service.url()).await;
    let folio = serve(fixture.folio.router()).await;
    let folder = root().join(".local/renew");
    fs::create_dir_all(&folder).unwrap();
    let rows: String = (0..3)
        .map(|n| format!("{}\t{}\r\n", item_barcode(n), user_barcode(n)))
        .collect();
    let list = format!("\u{feff}ITEM BARCODE\tPatron barcode\r\n{rows}");
    fs::write(
        folder.join("list.csv"),
        list.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    )
    .unwrap();
    fs::write(folder.join("mangled.csv"), format!("{list}3.1E+13\t1\r\n")).unwrap();

    let renew = async |arguments: &[&str], variables: &[(&str, &str)]| {
        let mut command = tokio::process::Command::new(binary("shelfstream"));
        command
            .args([
                "renew",
                "--url",
                &service.url(),
                "--folio-url",
                &folio.url(),
                "--tenant",
                TENANT,
            ])
            .args(arguments);
        command
            .env_clear()
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .envs(variables.iter().copied());
        let ticks = async {
            loop {
                fixture.worker.tick().await.unwrap();
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        let output = tokio::select! {
            output = command.current_dir(&folder).kill_on_drop(true).output() => output.unwrap(),
            never = ticks => never,
        };
        (
            output.status.success(),
            String::from_utf8(output.stdout).unwrap(),
            String::from_utf8(output.stderr).unwrap(),
        )
    };
    let login = [("FOLIO_USERNAME", DESK_USER), ("FOLIO_PASSWORD", PASSWORD)];

    for (arguments, variables, words) in [
        (
            &["mangled.csv"][..],
            &login[..],
            "line 5: the item barcode 3.1E+13",
        ),
        (
            &["list.csv", "-o", "list.csv"],
            &login,
            "would replace the list",
        ),
        (
            &["list.csv", "-o", "nowhere/out.csv"],
            &login,
            "cannot be written",
        ),
        (&["list.csv"], &[], "set FOLIO_USERNAME"),
        (
            &["list.csv"],
            &[("FOLIO_TOKEN", "made-up")],
            "FOLIO does not accept the token",
        ),
    ] {
        let (succeeded, _, said) = renew(arguments, variables).await;
        assert!(!succeeded && said.contains(words), "{said}");
    }
    assert_eq!(fixture.calls(0..3), [0, 0, 0]);

    let (succeeded, _, said) = renew(&["list.csv", "--output", "results.csv"], &login).await;
    assert!(
        !succeeded
            && said.contains("0 of 3 done")
            && said.contains("1 renewed, 1 refused, 1 errors"),
        "{said}"
    );
    let results = fs::read_to_string(folder.join("results.csv")).unwrap();
    let lines: Vec<&str> = results.lines().collect();
    let item = item_id(0);
    let user = user_id(0);
    let loan = loan_id(0);
    let due = fixture.folio.loan(0).due();
    let renewed = [
        "2",
        "0031000000000",
        &item,
        "0021000000000",
        &user,
        "success",
        "",
        "",
        &due,
        "1",
        &loan,
        "0",
    ];
    assert_eq!(lines[1], format!("\"{}\"", renewed.join("\",\"")));
    assert!(
        lines[2].contains(r#""failure","","'=1+1""#) && lines[3].contains(r#""error","notSaved""#),
        "{results}"
    );

    let (_, printed, said) = renew(
        &["list.csv"],
        &[("FOLIO_TOKEN", &fixture.folio.token(DESK_USER))],
    )
    .await;
    assert!(said.contains("already sent"), "{said}");
    assert_eq!(
        (format!("\u{feff}{printed}"), fixture.calls(0..3)),
        (results, vec![1, 1, 1])
    );

    fixture.folio.edit(2, |loan| loan.trap = None);
    assert!(renew(&["results.csv"], &login).await.0);
    assert_eq!(
        [0, 1, 2].map(|n| fixture.folio.loan(n).saves.len()),
        [1, 0, 1]
    );
}
