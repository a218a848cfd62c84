//! S3 with path-style addresses: whole objects, listings, ranges and multipart uploads.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, bail};
use axum::body::Bytes;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;
use md5::{Digest, Md5};
use percent_encoding::percent_decode_str;

use super::header;

#[derive(Default)]
pub(super) struct Objects {
    /// The tag and the body, by `/BUCKET/KEY`.
    stored: BTreeMap<String, (String, Bytes)>,
    /// Each upload's parts. Its id is its place here.
    uploads: Vec<BTreeMap<usize, Bytes>>,
}

impl Objects {
    pub fn put(&mut self, path: String, body: Bytes) -> String {
        let tag: String = Md5::digest(&body)
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        self.stored.insert(path, (tag.clone(), body));
        tag
    }

    pub fn answer(&mut self, request: &Parts, body: Bytes) -> Result<Response> {
        let path = percent_decode_str(request.uri.path())
            .decode_utf8()?
            .into_owned();
        let query: HashMap<_, _> =
            url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes())
                .collect();
        let number = |name: &str| {
            query
                .get(name)
                .map(|text| text.parse::<usize>())
                .transpose()
        };
        let tagged = |tag| [("etag", format!("\"{tag}\""))].into_response();
        let result =
            |name, inside| format!("<{name}Result>{inside}</{name}Result>").into_response();
        Ok(
            match (
                request.method.as_str(),
                number("uploadId")?,
                number("partNumber")?,
            ) {
                ("GET", None, None) if query.contains_key("list-type") => result(
                    "ListBucket",
                    self.list(&path, query.get("start-after").map_or("", |key| key)),
                ),
                ("DELETE", None, None) => {
                    self.stored.remove(&path);
                    StatusCode::NO_CONTENT.into_response()
                }
                ("GET", None, None) => self.get(&path, request)?,
                ("PUT", None, None) => tagged(self.put(path, body)),
                ("POST", None, None) if query.contains_key("uploads") => {
                    self.uploads.push(BTreeMap::new());
                    result(
                        "InitiateMultipartUpload",
                        format!("<UploadId>{}</UploadId>", self.uploads.len() - 1),
                    )
                }
                ("PUT", Some(upload), Some(part)) => {
                    self.uploads
                        .get_mut(upload)
                        .context("there is no such upload")?
                        .insert(part, body);
                    tagged(part.to_string())
                }
                ("POST", Some(upload), None) => {
                    let parts = std::mem::take(
                        self.uploads
                            .get_mut(upload)
                            .context("there is no such upload")?,
                    );
                    // As on S3, the tag of a multipart object is not its hash.
                    let tag = format!("{upload}-{}", parts.len());
                    self.stored.insert(
                        path,
                        (tag, Vec::from_iter(parts.into_values()).concat().into()),
                    );
                    result("CompleteMultipartUpload", String::new())
                }
                (method, ..) => bail!("the sink does not take {method} {}", request.uri),
            },
        )
    }

    fn list(&self, bucket: &str, after: &str) -> String {
        let bucket = format!("{}/", bucket.trim_end_matches('/'));
        let keys = self
            .stored
            .keys()
            .filter_map(|path| path.strip_prefix(&bucket))
            .filter(|key| *key > after);
        let escaped = keys.map(|key| key.replace('&', "&amp;").replace('<', "&lt;"));
        escaped
            .map(|key| format!("<Contents><Key>{key}</Key></Contents>"))
            .chain(["<IsTruncated>false</IsTruncated>".into()])
            .collect()
    }

    fn get(&self, path: &str, request: &Parts) -> Result<Response> {
        let error = |status, code| {
            Ok((status, format!("<Error><Code>{code}</Code></Error>")).into_response())
        };
        let Some((tag, body)) = self.stored.get(path) else {
            return error(StatusCode::NOT_FOUND, "NoSuchKey");
        };
        if header(&request.headers, "if-match")
            .is_some_and(|wanted| wanted.trim_matches('"') != tag)
        {
            return error(StatusCode::PRECONDITION_FAILED, "PreconditionFailed");
        }
        let Some(range) = header(&request.headers, "range") else {
            return Ok(body.clone().into_response());
        };
        let (first, last) = range
            .trim_start_matches("bytes=")
            .split_once('-')
            .context("the range has no end")?;
        let first = first.parse::<usize>()?;
        let end = body.len().min(last.parse::<usize>()? + 1);
        if first >= end {
            return error(StatusCode::RANGE_NOT_SATISFIABLE, "InvalidRange");
        }
        Ok((StatusCode::PARTIAL_CONTENT, body.slice(first..end)).into_response())
    }
}
