//! [`Files`] on S3.

use std::ops::Range;

use async_trait::async_trait;
use aws_sdk_s3::error::ProvideErrorMetadata;
use aws_sdk_s3::types::{CompletedMultipartUpload, CompletedPart};
use bytes::Bytes;
use shelfstream_delivery::Fault;
use shelfstream_delivery::files::Files;

use crate::errors::causes;
use crate::s3::S3Bucket;
use crate::sdk_fault;

#[async_trait]
impl Files for S3Bucket {
    async fn read(&self, key: &str, tag: &str, range: Range<u64>) -> Result<Option<Bytes>, Fault> {
        let request = self.client.get_object().bucket(&self.name).key(key);
        let request = request.if_match(format!("\"{}\"", tag.trim_matches('"')));
        let reply = match request
            .range(format!("bytes={}-{}", range.start, range.end - 1))
            .send()
            .await
        {
            Ok(reply) => reply,
            Err(error) if matches!(error.code(), Some("NoSuchKey" | "PreconditionFailed")) => {
                return Ok(None);
            }
            Err(error) => return Err(sdk_fault("GetObject", &self.name, &error)),
        };
        let broken = |why: String| Fault::outage(format_args!("GetObject on {}: {why}", self.name));
        let body = reply
            .body
            .collect()
            .await
            .map_err(|error| broken(causes(&error)))?
            .into_bytes();
        if body.len() as u64 != range.end - range.start {
            return Err(broken(format!(
                "{} bytes came for the range {range:?}",
                body.len()
            )));
        }
        Ok(Some(body))
    }

    async fn store(&self, key: &str, media_type: &str, body: Bytes) -> Result<(), Fault> {
        let request = self
            .client
            .put_object()
            .bucket(&self.name)
            .key(key)
            .content_type(media_type)
            .body(body.into());
        request
            .send()
            .await
            .map(drop)
            .map_err(|error| sdk_fault("PutObject", &self.name, &error))
    }

    async fn begin(&self, key: &str, media_type: &str) -> Result<String, Fault> {
        let request = self
            .client
            .create_multipart_upload()
            .bucket(&self.name)
            .key(key)
            .content_type(media_type);
        let reply = request
            .send()
            .await
            .map_err(|error| sdk_fault("CreateMultipartUpload", &self.name, &error))?;
        reply
            .upload_id
            .ok_or_else(|| Fault::outage("CreateMultipartUpload gave no id"))
    }

    async fn add_part(
        &self,
        key: &str,
        upload: &str,
        number: usize,
        body: Bytes,
    ) -> Result<String, Fault> {
        let request = self
            .client
            .upload_part()
            .bucket(&self.name)
            .key(key)
            .upload_id(upload);
        let request = request
            .part_number(i32::try_from(number).map_err(Fault::misconfigured)?)
            .body(body.into());
        let reply = request
            .send()
            .await
            .map_err(|error| sdk_fault("UploadPart", &self.name, &error))?;
        reply
            .e_tag
            .ok_or_else(|| Fault::outage("UploadPart gave no ETag"))
    }

    async fn complete(&self, key: &str, upload: &str, parts: &[String]) -> Result<(), Fault> {
        let parts = (1..).zip(parts).map(|(number, tag)| {
            CompletedPart::builder()
                .part_number(number)
                .e_tag(tag)
                .build()
        });
        let parts = CompletedMultipartUpload::builder()
            .set_parts(Some(parts.collect()))
            .build();
        let request = self
            .client
            .complete_multipart_upload()
            .bucket(&self.name)
            .key(key)
            .upload_id(upload);
        let reply = request.multipart_upload(parts).send().await;
        reply
            .map(drop)
            .map_err(|error| sdk_fault("CompleteMultipartUpload", &self.name, &error))
    }
}
