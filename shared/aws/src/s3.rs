//! [`Bucket`] on S3.

use async_trait::async_trait;
use aws_config::SdkConfig;
use aws_sdk_s3::Client;
use bytes::Bytes;
use jiff::Timestamp;
use shelfstream_delivery::Fault;
use shelfstream_delivery::payload::{Bucket, Listed, Listing};

use crate::errors::causes;
use crate::{Lazy, sdk_fault};

pub(crate) fn client(config: &SdkConfig) -> Client {
    // An emulator has one host name, not one for each bucket.
    let path_style = config.endpoint_url().is_some();
    Client::from_conf(
        aws_sdk_s3::config::Builder::from(config)
            .force_path_style(path_style)
            .build(),
    )
}

pub(crate) struct S3Bucket {
    pub client: Lazy<Client>,
    pub name: String,
}

#[async_trait]
impl Bucket for S3Bucket {
    async fn put(&self, key: &str, body: Bytes) -> Result<(), Fault> {
        let request = self
            .client
            .put_object()
            .bucket(&self.name)
            .key(key)
            .body(body.into());
        request
            .send()
            .await
            .map(drop)
            .map_err(|error| sdk_fault("PutObject", &self.name, &error))
    }

    async fn get(&self, key: &str) -> Result<Bytes, Fault> {
        let request = self.client.get_object().bucket(&self.name).key(key);
        let reply = request
            .send()
            .await
            .map_err(|error| sdk_fault("GetObject", &self.name, &error))?;
        let body = reply.body.collect().await;
        Ok(body
            .map_err(|error| {
                Fault::outage(format_args!(
                    "GetObject on {}: {}",
                    self.name,
                    causes(&error)
                ))
            })?
            .into_bytes())
    }

    async fn list(&self, after: Option<&str>) -> Result<Vec<Listed>, Fault> {
        Ok(self.list_page(after).await?.objects)
    }

    async fn list_page(&self, after: Option<&str>) -> Result<Listing, Fault> {
        let request = self
            .client
            .list_objects_v2()
            .bucket(&self.name)
            .set_start_after(after.map(Into::into));
        let reply = request
            .send()
            .await
            .map_err(|error| sdk_fault("ListObjectsV2", &self.name, &error))?;
        let listed = reply.contents.into_iter().flatten().map(|object| Listed {
            key: object.key.unwrap_or_default(),
            modified: object
                .last_modified
                .and_then(|at| Timestamp::from_second(at.secs()).ok())
                .unwrap_or_default(),
        });
        let objects: Vec<Listed> = listed.collect();
        Ok(Listing {
            more: !objects.is_empty() && reply.is_truncated != Some(false),
            objects,
        })
    }

    async fn remove(&self, key: &str) -> Result<(), Fault> {
        let request = self.client.delete_object().bucket(&self.name).key(key);
        request
            .send()
            .await
            .map(drop)
            .map_err(|error| sdk_fault("DeleteObject", &self.name, &error))
    }
}
