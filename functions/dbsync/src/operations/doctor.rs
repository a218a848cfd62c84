//! Trying Fedora, the gateway and the search server, by reading only.

use futures::future::join_all;
use shelfstream_delivery::operations::Check;
use shelfstream_delivery::{Fault, FaultKind, Invocation};

use crate::fedora::Answer;
use crate::models::Model;
use crate::path::Path;
use crate::worker::Worker;

const SEARCH_ADVICE: &str =
    "Check SearchUrl, SearchAuth and its secret, and the aliases on the search server.";

pub async fn checks(invocation: &Invocation, worker: &Worker) -> Vec<Check> {
    let loaded = worker.registry.load().await;
    let models = loaded.as_ref().map_or(&[][..], |models| &models.models);
    let transforms: Vec<_> = models
        .iter()
        .map(|model| transform(invocation, worker, model))
        .collect();
    let aliases: Vec<_> = models
        .iter()
        .map(|model| aliases(invocation, worker, model))
        .collect();
    let (fedora, gateway, transforms, search, aliases) = futures::join!(
        worker.fedora.admits(invocation),
        worker.fedora.gateway_admits(invocation),
        join_all(transforms),
        worker.index.has_alias(invocation, "shelfstream-doctor"),
        join_all(aliases),
    );
    let mut checks = vec![
        Check::of(
            "models are applied",
            loaded.as_ref().map_err(Clone::clone),
            "Events wait until then.",
        ),
        Check::of(
            "Fedora takes our credentials",
            fedora,
            "Check FedoraUrl and the secret FedoraSecretName.",
        ),
        Check::of(
            "the gateway takes our credentials",
            gateway,
            "Check FedoraGatewayUrl, FedoraGatewayTokenUrl and the secret FedoraGatewaySecretName.",
        ),
    ];
    checks.extend(transforms.into_iter().flatten());
    checks.push(Check::of(
        "the search server takes our credentials",
        search,
        SEARCH_ADVICE,
    ));
    checks.extend(aliases);
    checks
}

/// Tries it on a path that it has served, or else on the root.
async fn transform(invocation: &Invocation, worker: &Worker, model: &Model) -> Option<Check> {
    let name = model.transform.as_deref()?;
    let reader = worker.fedora.reader(invocation);
    let path = match worker.statuses.served_path(model).await {
        Some(path) if matches!(reader.head(&path).await, Ok(Answer::Found(_))) => path,
        _ => Path::root(),
    };
    let outcome = match reader.fetch(&path, Some(name)).await {
        Ok(Answer::Found(_)) => Ok(()),
        Ok(Answer::Gone(status)) => Err(Fault::misconfigured(format_args!(
            "HTTP {status} for {path}"
        ))),
        Ok(Answer::Forbidden) => Err(Fault::misconfigured(format_args!("HTTP 403 for {path}"))),
        // The service is there, and was not written for the root.
        Err(fault) if fault.kind == FaultKind::SuspectInput && path == Path::root() => Ok(()),
        Err(fault) => Err(fault),
    };
    let advice = "Check the model's `transform`, and that FedoraGatewayUrl is the gateway and not Fedora itself.";
    Some(Check::of(
        format!("model {}: the gateway has the transform {name}", model.name),
        outcome,
        advice,
    ))
}

async fn aliases(invocation: &Invocation, worker: &Worker, model: &Model) -> Check {
    let read = model.read_alias();
    let write = model.write_alias();
    let wrong = |words: String| Err(Fault::misconfigured(words));
    let found = futures::try_join!(
        worker.index.indexes_of(invocation, &read),
        worker.index.indexes_of(invocation, &write)
    );
    let mut what = format!("model {}: the aliases {read} and {write}", model.name);
    let outcome = match found {
        Ok((None, None)) if worker.statuses.served_path(model).await.is_some() => {
            wrong("the index is gone; `verify dbsync --repair` fills a new one".into())
        }
        Ok((None, None)) => {
            what.push_str(" (to be created at the first write)");
            Ok(())
        }
        Ok((None, _)) => wrong(format!("{read} does not exist")),
        Ok((_, None)) => wrong(format!("{write} does not exist")),
        Ok((Some(shown), Some(written))) if !written.iter().all(|index| shown.contains(index)) => {
            wrong(format!(
                "readers do not see {}, which is right only during a rebuild",
                written.join(", ")
            ))
        }
        other => other.map(drop),
    };
    Check::of(what, outcome, SEARCH_ADVICE)
}
