//! The SDK's errors as faults.

use std::error::Error;

use aws_sdk_dynamodb::error::{ProvideErrorMetadata, SdkError};
use aws_smithy_runtime_api::client::orchestrator::HttpResponse;
use shelfstream_delivery::{Fault, FaultKind};

/// How the SDK names a reply that it could not parse. The causes below these can quote it.
const UNREADABLE: [&str; 2] = ["response error", "unhandled error"];

/// Classes an SDK error. None of them condemns a record.
pub fn sdk_fault<E>(action: &str, resource: &str, error: &SdkError<E, HttpResponse>) -> Fault
where
    E: ProvideErrorMetadata + Error + 'static,
{
    let Some(code) = error.code() else {
        let cause = error
            .raw_response()
            .map_or_else(|| causes(error), |reply| unreadable(reply, error));
        return Fault::outage(format_args!("{action} on {resource}: {cause}"));
    };
    let kind = match code {
        "AccessDenied" | "AccessDeniedException" | "UnrecognizedClientException" => {
            FaultKind::Denied
        }
        key if key.starts_with("KMS") && key != "KMSThrottlingException" => FaultKind::Denied,
        "ResourceNotFoundException" | "NoSuchBucket" | "NoSuchKey" | "ValidationException" => {
            FaultKind::Misconfigured
        }
        _ => FaultKind::Outage,
    };
    Fault::new(
        kind,
        format_args!(
            "{action} on {resource}: {code}: {}",
            error.message().unwrap_or_default()
        ),
    )
}

/// The reply itself is left out, since it may hold a secret or a record.
fn unreadable(reply: &HttpResponse, error: &(dyn Error + 'static)) -> String {
    let broken = sources(error).find_map(|cause| cause.downcast_ref::<std::io::Error>());
    let broken = broken
        .map(|error| format!(": {}", error.kind()))
        .unwrap_or_default();
    format!(
        "the reply could not be read (HTTP {}){broken}",
        reply.status().as_u16()
    )
}

/// An error with its causes. A call for credentials can be among them, so they end at a reply that was not parsed.
pub(crate) fn causes(error: &(dyn Error + 'static)) -> String {
    let mut words: Vec<String> = sources(error).map(ToString::to_string).collect();
    if let Some(last) = words
        .iter()
        .position(|cause| UNREADABLE.contains(&cause.as_str()))
    {
        words.truncate(last + 1);
    }
    words.dedup();
    words.join(": ")
}

fn sources<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}
