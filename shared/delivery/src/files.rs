//! Objects that are too large to hold: read a range at a time, and written a part at a time.

use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;

use crate::Fault;

/// The least that S3 takes for any part but the last.
pub const PART_BYTES: usize = 5 << 20;

/// An S3 bucket of large objects.
#[async_trait]
pub trait Files: Send + Sync {
    /// A non-empty range within an object, or nothing if the object is gone or no longer has the ETag `tag`.
    async fn read(&self, key: &str, tag: &str, range: Range<u64>) -> Result<Option<Bytes>, Fault>;
    /// Stores a whole object.
    async fn store(&self, key: &str, media_type: &str, body: Bytes) -> Result<(), Fault>;
    /// Starts a multipart upload, and gives its id.
    async fn begin(&self, key: &str, media_type: &str) -> Result<String, Fault>;
    /// Stores the part of that number, from 1, and gives its ETag.
    async fn add_part(
        &self,
        key: &str,
        upload: &str,
        number: usize,
        body: Bytes,
    ) -> Result<String, Fault>;
    /// Makes the object appear, from the parts with these ETags.
    async fn complete(&self, key: &str, upload: &str, parts: &[String]) -> Result<(), Fault>;
}

/// Writes an object of any size, holding one part. The object appears whole at [`Writer::finish`], or not at all.
/// The bucket needs a lifecycle rule that removes the parts of unfinished uploads.
pub struct Writer<'a> {
    files: &'a dyn Files,
    key: &'a str,
    media_type: &'a str,
    buffer: Vec<u8>,
    upload: Option<String>,
    parts: Vec<String>,
}

impl<'a> Writer<'a> {
    /// A writer that has sent nothing yet.
    pub fn new(files: &'a dyn Files, key: &'a str, media_type: &'a str) -> Self {
        Self {
            files,
            key,
            media_type,
            buffer: Vec::new(),
            upload: None,
            parts: Vec::new(),
        }
    }

    /// Appends bytes.
    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<(), Fault> {
        while !bytes.is_empty() {
            if self.buffer.len() == PART_BYTES {
                self.send_part().await?;
            }
            let room = PART_BYTES - self.buffer.len();
            let (now, later) = bytes.split_at(room.min(bytes.len()));
            self.buffer.reserve_exact(room);
            self.buffer.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    /// Stores what is left.
    pub async fn finish(mut self) -> Result<(), Fault> {
        let Some(upload) = self.upload.clone() else {
            return self
                .files
                .store(self.key, self.media_type, self.buffer.into())
                .await;
        };
        self.send_part().await?;
        self.files.complete(self.key, &upload, &self.parts).await
    }

    async fn send_part(&mut self) -> Result<(), Fault> {
        let upload = match &self.upload {
            Some(upload) => upload,
            None => self
                .upload
                .insert(self.files.begin(self.key, self.media_type).await?),
        };
        let body = std::mem::take(&mut self.buffer).into();
        self.parts.push(
            self.files
                .add_part(self.key, upload, self.parts.len() + 1, body)
                .await?,
        );
        Ok(())
    }
}
