//! What AWS would charge for.

use shelfstream_delivery::publish::Entry;

/// Billed quantities.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    /// Lambda invocations.
    pub invocations: usize,
    /// Seconds that they lasted. On a paused clock that is only their waiting, for timers and for stand-ins.
    pub seconds: f64,
    /// DynamoDB read units.
    pub read_units: f64,
    /// DynamoDB write units, with those of indexes.
    pub write_units: usize,
    /// Kinesis records written.
    pub stream_records: usize,
    /// Kinesis put units.
    pub put_units: usize,
    /// S3 requests at the price of a PUT.
    pub object_writes: usize,
    /// S3 requests at the price of a GET.
    pub object_reads: usize,
    /// Secrets Manager calls.
    pub secret_calls: usize,
    /// HTTP requests to anything but AWS, logins included. They cost the remote system's time.
    pub remote_calls: usize,
}

impl Tally {
    /// Counts a call that is billed by number alone.
    pub(super) fn call(&mut self, action: &str) {
        match action {
            "PutObject" | "CreateMultipartUpload" | "UploadPart" | "CompleteMultipartUpload" => {
                self.object_writes += 1
            }
            // S3 prices a listing as it does a write.
            "ListObjectsV2" => self.object_writes += 1,
            "GetObject" => self.object_reads += 1,
            "GetSecretValue" | "PutSecretValue" | "DeleteSecret" => self.secret_calls += 1,
            _ => {}
        }
    }

    /// One item or one page. Finding nothing costs a unit too.
    pub(super) fn read(&mut self, bytes: usize, consistent: bool) {
        self.read_units += bytes.div_ceil(4_096).max(1) as f64 * if consistent { 1.0 } else { 0.5 };
    }

    pub(super) fn write(&mut self, bytes: usize) {
        self.write_units += bytes.div_ceil(1_024).max(1);
    }

    pub(super) fn put(&mut self, entry: &Entry) {
        self.stream_records += 1;
        self.put_units += (entry.key().len() + entry.data().len()).div_ceil(25 * 1_024);
    }
}
