//! Trying a tenant's address, login and permissions, on records that cannot exist.

use shelfstream_delivery::operations::Check;
use shelfstream_delivery::{Fault, FaultKind, Invocation};

use crate::folio::{Collection, Permission};
use crate::tenant::Tenant;

const READS: [(Collection, &str, &str); 4] = [
    (
        Collection::Loans,
        "loans",
        "circulation-storage.loans.collection.get",
    ),
    (
        Collection::Items,
        "items",
        "inventory-storage.items.collection.get",
    ),
    (Collection::Users, "users", "users.collection.get"),
    (
        Collection::History,
        "loan history",
        "circulation-storage.loans-history.collection.get",
    ),
];

pub(super) async fn examine(tenant: &Tenant, invocation: &Invocation) -> Vec<Check> {
    let Tenant { name, folio, .. } = tenant;
    let denied = |words: &str| Fault::new(FaultKind::Denied, words);
    let may_renew =
        folio
            .permission(invocation, None)
            .await
            .and_then(|permission| match permission {
                Permission::NotLoggedIn => {
                    Err(denied("FOLIO does not accept the token that it issued"))
                }
                permission => Ok(permission == Permission::MayRenew),
            });
    let advice = format!(
        "Check RenewalsFolioUrl, RenewalsTenants, and the secret RenewalsSecretPrefix + {name}."
    );
    let what = format!("{name}: FOLIO answers, and the service account logs in");
    let mut checks = vec![Check::of(what, may_renew.clone(), &advice)];
    // Every further check would log in again, and FOLIO locks an account after a few wrong passwords.
    let Ok(may_renew) = may_renew else {
        return checks;
    };
    let needs = |permission: &str| format!("The service account needs {permission}.");
    let renewal = may_renew
        .then_some(())
        .ok_or_else(|| denied("FOLIO answered 403"));
    checks.push(Check::of(
        format!("{name}: may renew"),
        renewal,
        &needs("circulation.renew-by-id.post"),
    ));
    for (collection, records, permission) in READS {
        checks.push(match folio.try_reading(invocation, collection).await {
            Err(_) if collection == Collection::History => Check {
                what: format!(
                    "{name}: does without {records}, which is optional and needs {permission}"
                ),
                problem: None,
            },
            read => Check::of(
                format!("{name}: may read {records}"),
                read,
                &needs(permission),
            ),
        });
    }
    checks
}
