//! The bootstrap file.

use shelfstream_delivery::FaultKind;
use shelfstream_pushkb::config::{Effect, bootstrap};
use shelfstream_standins::folio::Login;

use crate::rig::{NORTH, PASSWORD, Rig, yaml};

/// As PushKB's users write it: block style, comments, variables, and a transform that means nothing.
const PUSHKB_FILE: &str = r#"
sources:
  gokbs:
    - name: KB
      url: "${KB_URL:`https://gokbt.gbv.de`}"
  gokbsources:   # both kinds
    - {name: KB_PKG, gokb: KB, type: PACKAGE}
    - {name: KB_TIPP, gokb: KB, type: TIPP}
destinations:
  foliotenants:
    - {name: LIB, authtype: OKAPI, tenant: test1, baseurl: "https://testing.com", user: pusher, password: "${SECRET}"}
  foliodestinations:
    - {name: LIB_PKG, foliotenant: LIB, destinationtype: PACKAGE}
    - {name: LIB_PCI, foliotenant: LIB, destinationtype: PCI}
pushables:
  pushtasks:
    - {source: KB_PKG, destination: LIB_PKG, transform: ignored}
    - {source: KB_TIPP, destination: LIB_PCI}
"#;

#[tokio::test(start_paused = true)]
async fn pushkbs_own_file_loads_with_its_ids_and_the_password_only_in_the_vault() {
    let rig = Rig::with(&[], &[]).await;
    let found = bootstrap::parse(PUSHKB_FILE, &|name| (name == "SECRET").then(|| PASSWORD.into())).unwrap();
    assert_eq!(rig.registry().apply(&found.objects).await.unwrap(), [Effect::Created; 8]);
    let rows = format!("{:?}", rig.world.aws.rows("pushkb"));
    for id in [
        "1098b5bd-c14e-51e2-871a-74b39fb286fa",
        "35956c55-6aa1-539a-8c45-27000c4853c5",
        "14ef6976-d96a-51bc-9ca6-6bca2b692223",
        "2129eed6-166f-5a40-832e-510d7f2781d9",
    ] {
        assert!(rows.contains(id), "{id}");
    }
    assert!(!rows.contains(PASSWORD));
    assert!(rig.world.aws.secret("tenant/e0aecbc2-a11d-58d3-a88b-e368878052a6").unwrap().contains(PASSWORD));
}

#[tokio::test(start_paused = true)]
async fn applying_again_updates_what_changed_and_moves_no_pointer() {
    let rig = Rig::new().await;
    rig.add_titles(0..5);
    rig.sync().await;
    let file = yaml(&[(NORTH, Login::Okapi)]);
    assert_eq!(rig.apply(&file).await, [Effect::Unchanged; 8]);

    rig.folio.set_password(NORTH, "new-password");
    let effects = rig.apply(&file.replace(PASSWORD, "new-password")).await;
    assert_eq!(effects.iter().position(|effect| *effect != Effect::Unchanged), Some(3));
    rig.touch(2);
    rig.sync().await;
    assert_eq!(rig.sizes(), [5, 1]);
}

#[tokio::test(start_paused = true)]
async fn too_many_tenants_are_refused_with_nothing_stored() {
    let rig = Rig::with(&[], &[]).await;
    let names: Vec<String> = (0..101).map(|n| format!("t{n}")).collect();
    let tenants: Vec<_> = names.iter().map(|name| (name.as_str(), Login::None)).collect();
    let found = bootstrap::parse(&yaml(&tenants), &|_| None).unwrap();
    assert_eq!(rig.registry().apply(&found.objects).await.unwrap_err().kind, FaultKind::Rejected);
    assert!(rig.world.aws.rows("pushkb").is_empty());
}
