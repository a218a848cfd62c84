//! What `shelfstream doctor` asks of a deployed function: to try its own role on what its settings name.

use aws_sdk_kinesis::types::PutRecordsRequestEntry;
use shelfstream_delivery::operations::Check;
use shelfstream_delivery::table::{Condition, Key, Row};
use shelfstream_delivery::{Backends, Fault, FaultKind, Settings};

use crate::{Aws, sdk_fault};

/// The event that asks for it. Only a direct invocation can send a bare string.
pub const PROBE: &str = "\"doctor\"";

const ADVICE: &str = "Check that it exists, and that the function's role and any KMS key allow it.";

pub(crate) async fn probe(aws: &Aws, settings: &Settings) -> Vec<Check> {
    let mut checks = Vec::new();
    if let Some(table) = settings.optional("TABLE") {
        // The condition never holds, and is looked at only once the write is allowed.
        let never = Condition::Equals("never", "set".into());
        let write = aws
            .table(table)
            .put_if(Row::new(Key::new("probe", "-")), never)
            .await;
        checks.push(Check::of(
            format!("can write to the table {table}"),
            write,
            ADVICE,
        ));
    }
    let prefix = settings.optional("FOLIO_SECRET_PREFIX").unwrap_or_default();
    let tenants = settings
        .optional("FOLIO_TENANTS")
        .into_iter()
        .flat_map(|tenants| tenants.split(','));
    let logins = tenants.map(|tenant| format!("{prefix}{}", tenant.trim()));
    for secret in settings
        .ending_in("_SECRET")
        .map(|(_, secret)| secret.to_owned())
        .chain(logins)
    {
        checks.push(Check::of(
            format!("can read the secret {secret}"),
            aws.vault().read(&secret).await,
            ADVICE,
        ));
    }
    for (_, stream) in settings.ending_in("_STREAM") {
        checks.push(Check::of(
            format!("can write to the stream {stream}"),
            try_stream(aws, stream).await,
            ADVICE,
        ));
    }
    checks
}

async fn try_stream(aws: &Aws, stream: &str) -> Result<(), Fault> {
    let entry = PutRecordsRequestEntry::builder()
        .partition_key("probe")
        .data(vec![0].into())
        .build();
    // An emulator may ignore `DryRun` and write the record. It is sent none, and still checks the role.
    let records = Vec::from_iter(entry.ok().filter(|_| aws.config.endpoint_url().is_none()));
    match aws
        .kinesis
        .put_records()
        .stream_name(stream)
        .set_records(Some(records))
        .dry_run(true)
        .send()
        .await
    {
        Ok(_) => Ok(()),
        Err(error) => {
            let answered = error.as_service_error().is_some();
            let fault = sdk_fault("PutRecords", stream, &error);
            let missing = error
                .as_service_error()
                .is_some_and(|error| error.is_resource_not_found_exception());
            if answered && !missing && fault.kind != FaultKind::Denied {
                Ok(())
            } else {
                Err(fault)
            }
        }
    }
}
