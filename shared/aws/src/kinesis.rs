//! [`Stream`] on Kinesis.

use async_trait::async_trait;
use aws_sdk_kinesis::Client;
use aws_sdk_kinesis::types::PutRecordsRequestEntry;
use shelfstream_delivery::Fault;
use shelfstream_delivery::publish::{Entry, Stream};

use crate::{Lazy, sdk_fault};

pub(crate) struct KinesisStream {
    pub client: Lazy<Client>,
    pub name: String,
}

#[async_trait]
impl Stream for KinesisStream {
    async fn put_records(&self, entries: &[Entry]) -> Result<Vec<Option<String>>, Fault> {
        let records = entries
            .iter()
            .map(|entry| {
                PutRecordsRequestEntry::builder()
                    .partition_key(entry.key())
                    .data(entry.data().to_vec().into())
                    .build()
            })
            .collect::<Result<_, _>>()
            .map_err(Fault::misconfigured)?;
        let request = self
            .client
            .put_records()
            .stream_name(&self.name)
            .set_records(Some(records));
        let reply = request
            .send()
            .await
            .map_err(|error| sdk_fault("PutRecords", &self.name, &error))?;
        Ok(reply
            .records
            .into_iter()
            .map(|record| record.error_code)
            .collect())
    }
}
