//! Trying Sierra and the service with the deployed functions' settings.

use shelfstream_delivery::operations::Check;
use shelfstream_delivery::{Fault, FaultKind, Invocation};
use shelfstream_records::PerResource;

use super::clients::ResourceClients;
use super::verify::FIRST_ID;
use crate::shape::Shape;

const MAX_SKEW_SECONDS: i64 = 120;

pub async fn checks(
    invocation: &Invocation,
    by_resource: &PerResource<ResourceClients>,
) -> Vec<Check> {
    let mut checks = Vec::new();
    let mut sierra_answers = false;
    if let Some(sierra) = by_resource
        .iter()
        .find_map(|(_, clients)| clients.sierra.as_ref())
    {
        let skew = sierra
            .clock(invocation)
            .await
            .map(|clock| clock.duration_since(invocation.now()).as_secs());
        sierra_answers = skew.is_ok();
        let advice = match skew.as_ref().map_err(|fault| fault.kind) {
            Err(FaultKind::Denied) => {
                "Sierra refuses the API key or its secret. `shelfstream init sierra` stores them under SierraSecretName."
            }
            Err(FaultKind::Misconfigured) => {
                "Check that SierraUrl ends in the API's version, such as /iii/sierra-api/v6/, and the secret that \
                 SierraSecretName names."
            }
            _ => "Check SierraUrl, and that Sierra is up and can be reached from here.",
        };
        checks.push(Check::of(
            "Sierra gives a token and takes it",
            skew.clone(),
            advice,
        ));
        let advice = "Set whichever is wrong. Polling follows Sierra's clock, but the lag that is reported will be off.";
        checks.extend(skew.ok().map(|skew| {
            Check::of(
                "Sierra's clock agrees with this machine's",
                small(skew),
                advice,
            )
        }));
    }
    for ResourceClients {
        shape:
            Shape {
                resource,
                fields,
                source,
                ..
            },
        sierra,
        service,
        ..
    } in by_resource.iter().map(|(_, clients)| clients)
    {
        if let Some(sierra) = sierra.as_ref().filter(|_| sierra_answers) {
            let advice = format!(
                "Check that the API key may read {resource}, and the retriever's SIERRA_FIELDS."
            );
            let served = sierra.fetch_first(invocation, *resource, 0, fields).await;
            checks.push(Check::of(
                format!("Sierra serves {resource} with the fields {fields}"),
                served,
                &advice,
            ));
        }
        if let Some(service) = service {
            let advice = |access| {
                let scope = format!("{access}:{}", resource.singular());
                format!(
                    "Check the poster's SERVICE_URL and SERVICE_SECRET, and that its client has the scope {scope}."
                )
            };
            let write = service.admits_writes(invocation).await;
            let read = service.list(invocation, source, FIRST_ID, 0, 1).await;
            checks.push(Check::of(
                format!("The service takes {resource}"),
                write,
                &advice("write"),
            ));
            checks.push(Check::of(
                format!("The service lists {resource}, for trace and verify"),
                read,
                &advice("read"),
            ));
        }
    }
    checks
}

fn small(skew: i64) -> Result<(), Fault> {
    if skew.abs() <= MAX_SKEW_SECONDS {
        return Ok(());
    }
    Err(Fault::misconfigured(format_args!(
        "it is {} s {}",
        skew.abs(),
        if skew > 0 { "ahead" } else { "behind" }
    )))
}
