//! Ranged reads, multipart uploads and notices.

use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use md5::{Digest, Md5};
use shelfstream_delivery::Fault;
use shelfstream_delivery::files::{Files, PART_BYTES};
use shelfstream_delivery::notice::{Notice, Topic};
use shelfstream_delivery::payload::Bucket;

use super::{Memory, Named, State, lock};

/// The ETag that S3 gives an object that was stored whole.
pub(crate) fn etag(body: &[u8]) -> String {
    Md5::digest(body)
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

impl Memory {
    /// Stores an object as a user would, and gives its ETag.
    pub fn upload(&self, bucket: &str, key: &str, body: impl Into<Bytes>) -> String {
        let body = body.into();
        let tag = etag(&body);
        lock(&self.state)
            .objects
            .insert((bucket.into(), key.into()), body);
        tag
    }

    /// An object, if it exists.
    pub fn object(&self, bucket: &str, key: &str) -> Option<Bytes> {
        lock(&self.state)
            .objects
            .get(&(bucket.into(), key.into()))
            .cloned()
    }

    /// Everything that was sent to a topic.
    pub fn notices(&self, topic: &str) -> Vec<Notice> {
        lock(&self.state)
            .notices
            .get(topic)
            .cloned()
            .unwrap_or_default()
    }
}

#[async_trait]
impl Files for Named {
    async fn read(&self, key: &str, tag: &str, range: Range<u64>) -> Result<Option<Bytes>, Fault> {
        assert!(!range.is_empty(), "S3 has no empty ranges");
        let read = |state: &mut State, _| {
            let object = state
                .objects
                .get(&(self.name.clone(), key.into()))
                .filter(|body| etag(body) == tag);
            Ok(object.map(|body| body.slice(range.start as usize..range.end as usize)))
        };
        self.memory.call(self.call("GetObject", [key]), read).await
    }

    async fn store(&self, key: &str, _: &str, body: Bytes) -> Result<(), Fault> {
        Bucket::put(self, key, body).await
    }

    async fn begin(&self, key: &str, _: &str) -> Result<String, Fault> {
        let begin = |state: &mut State, _| {
            let upload = state.uploads.len().to_string();
            state.uploads.insert(upload.clone(), Default::default());
            Ok(upload)
        };
        self.memory
            .call(self.call("CreateMultipartUpload", [key]), begin)
            .await
    }

    async fn add_part(
        &self,
        key: &str,
        upload: &str,
        number: usize,
        body: Bytes,
    ) -> Result<String, Fault> {
        let add = |state: &mut State, _| {
            let tag = etag(&body);
            state
                .uploads
                .get_mut(upload)
                .expect("the upload was begun")
                .insert(number, body);
            Ok(tag)
        };
        self.memory.call(self.call("UploadPart", [key]), add).await
    }

    async fn complete(&self, key: &str, upload: &str, tags: &[String]) -> Result<(), Fault> {
        let complete = |state: &mut State, _| {
            let parts: Vec<Bytes> = state
                .uploads
                .get_mut(upload)
                .map(std::mem::take)
                .into_iter()
                .flatten()
                .map(|part| part.1)
                .collect();
            assert_eq!(
                parts.iter().map(|part| etag(part)).collect::<Vec<_>>(),
                tags,
                "InvalidPart"
            );
            assert!(
                parts
                    .iter()
                    .rev()
                    .skip(1)
                    .all(|part| part.len() >= PART_BYTES),
                "EntityTooSmall"
            );
            state
                .objects
                .insert((self.name.clone(), key.into()), parts.concat().into());
            Ok(())
        };
        self.memory
            .call(self.call("CompleteMultipartUpload", [key]), complete)
            .await
    }
}

#[async_trait]
impl Topic for Named {
    async fn notify(&self, notice: &Notice) -> Result<(), Fault> {
        let notify = |state: &mut State, _| {
            state
                .notices
                .entry(self.name.clone())
                .or_default()
                .push(notice.clone());
            Ok(())
        };
        self.memory
            .call(self.call("Publish", [notice.subject()]), notify)
            .await
    }
}
