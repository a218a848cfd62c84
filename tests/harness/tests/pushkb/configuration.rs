//! The bootstrap file.

use shelfstream_delivery::FaultKind;
use shelfstream_pushkb::config::bootstrap::{self, Bootstrap, Mistake};
use shelfstream_pushkb::config::{Effect, Gokb, Object};
use shelfstream_standins::folio::Login;

use crate::fixture::{Fixture, NORTH, PASSWORD, yaml};

/// As PushKB's users write it: block style, comments, variables, and a transform that means nothing.
const PUSHKB_FILE: &str = r#"sources:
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

fn read(yaml: &str) -> Result<Bootstrap, Mistake> {
    bootstrap::parse(yaml, &|name| (name == "SECRET").then(|| PASSWORD.into()))
}

#[test]
fn a_bootstrap_file_loads() {
    for yaml in [
        PUSHKB_FILE.to_owned(),
        format!("\u{feff}{}", PUSHKB_FILE.replace('\n', "\r\n")),
        format!("{PUSHKB_FILE}micronaut:\n  server: {{port: 1}}\n"),
    ] {
        let Bootstrap { objects, notes } = read(&yaml).unwrap();
        assert_eq!(objects.len(), 8);
        assert_eq!(
            objects[0].object,
            Object::Gokb(Gokb {
                name: "KB".into(),
                base_url: "https://gokbt.gbv.de".into()
            })
        );
        assert_eq!(objects[3].credentials.as_ref().unwrap().password, PASSWORD);
        assert_eq!(
            notes,
            [
                "line 16: \"ignored\" is no transform for PACKAGE, so the task uses GOKb_Package_to_Pkg_V1"
            ]
        );
    }
}

#[test]
fn every_section_is_optional() {
    for yaml in ["", "# nothing\n", "sources:\n", "sources:\n  gokbs:\n"] {
        assert!(read(yaml).unwrap().objects.is_empty(), "{yaml}");
    }
}

#[test]
fn a_password_of_digits_keeps_its_zeros() {
    let objects = read(&PUSHKB_FILE.replace("\"${SECRET}\"", "007"))
        .unwrap()
        .objects;
    assert_eq!(objects[3].credentials.as_ref().unwrap().password, "007");
}

#[test]
fn a_mistake_names_its_line() {
    for (from, to, line, words) in [
        (
            "gokb: KB, type: TIPP",
            "gokb: K, type: TIPP",
            7,
            "\"K\" is not a name in gokbs, which has [\"KB\"]",
        ),
        ("type: TIPP", "type: tipp", 7, "must be PACKAGE or TIPP"),
        (
            "type: TIPP",
            "type: PACKAGE",
            7,
            "same thing as the entry on line 6",
        ),
        ("name: KB_TIPP", "name: KB_PKG", 7, "two entries named"),
        ("OKAPI", "EUREKA", 10, "must be OKAPI or NONE"),
        ("user: pusher,", "", 10, "needs a user and a password"),
        ("user: pusher", "username: pusher", 10, "username"),
        ("${SECRET}", "${OTHER}", 10, "OTHER is not set"),
        (
            "https://testing",
            "testing",
            10,
            "baseurl: the address is not a URL",
        ),
        (
            "tenant: test1",
            "tenant: test 1",
            10,
            "tenant: it must be ASCII",
        ),
        (
            "destination: LIB_PCI",
            "destination: LIB_PKG",
            17,
            "TIPP to PCI",
        ),
        ("pushables:", "pushable:", 14, "pushable"),
    ] {
        let mistake = read(&PUSHKB_FILE.replace(from, to)).err().unwrap();
        assert!(
            mistake.line == line && mistake.problem.contains(words),
            "{to}: {mistake}"
        );
    }
}

#[test]
fn a_mistake_never_shows_a_password() {
    let broken = PUSHKB_FILE.replace("\"${SECRET}\"}", &format!("{PASSWORD}, extra: [}}"));
    assert!(!read(&broken).err().unwrap().problem.contains(PASSWORD));
}

#[tokio::test(start_paused = true)]
async fn pushkbs_own_file_loads_with_its_ids_and_the_password_only_in_the_vault() {
    let fixture = Fixture::with(&[], &[]).await;
    let found = read(PUSHKB_FILE).unwrap();
    assert_eq!(
        fixture.registry().apply(&found.objects).await.unwrap(),
        [Effect::Created; 8]
    );
    let rows = format!("{:?}", fixture.world.aws.rows("pushkb"));
    for id in [
        "1098b5bd-c14e-51e2-871a-74b39fb286fa",
        "35956c55-6aa1-539a-8c45-27000c4853c5",
        "14ef6976-d96a-51bc-9ca6-6bca2b692223",
        "2129eed6-166f-5a40-832e-510d7f2781d9",
    ] {
        assert!(rows.contains(id), "{id}");
    }
    assert!(!rows.contains(PASSWORD));
    assert!(
        fixture
            .world
            .aws
            .secret("tenant/e0aecbc2-a11d-58d3-a88b-e368878052a6")
            .unwrap()
            .contains(PASSWORD)
    );
}

#[tokio::test(start_paused = true)]
async fn applying_again_updates_what_changed_and_moves_no_pointer() {
    let fixture = Fixture::new().await;
    fixture.add_titles(0..5);
    fixture.sync().await;
    let file = yaml(&[(NORTH, Login::Okapi)]);
    assert_eq!(fixture.apply(&file).await, [Effect::Unchanged; 8]);

    fixture.folio.set_password(NORTH, "new-password");
    let effects = fixture.apply(&file.replace(PASSWORD, "new-password")).await;
    assert_eq!(
        effects
            .iter()
            .position(|effect| *effect != Effect::Unchanged),
        Some(3)
    );
    fixture.touch(2);
    fixture.sync().await;
    assert_eq!(fixture.sizes(), [5, 1]);
}

#[tokio::test(start_paused = true)]
async fn too_many_tenants_are_refused_with_nothing_stored() {
    let fixture = Fixture::with(&[], &[]).await;
    let names: Vec<String> = (0..101).map(|n| format!("t{n}")).collect();
    let tenants: Vec<_> = names
        .iter()
        .map(|name| (name.as_str(), Login::None))
        .collect();
    let found = bootstrap::parse(&yaml(&tenants), &|_| None).unwrap();
    assert_eq!(
        fixture
            .registry()
            .apply(&found.objects)
            .await
            .unwrap_err()
            .kind,
        FaultKind::BadInput
    );
    assert!(fixture.world.aws.rows("pushkb").is_empty());
}
