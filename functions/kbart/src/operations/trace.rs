//! Where a file is, or one line of it.

use std::future::ready;

use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};
use shelfstream_delivery::Fault;
use shelfstream_delivery::operations::TraceEntry;

use super::Operator;
use super::status::{note, state, streams_off};
use crate::line::Column;
use crate::name::Name;
use crate::store::{Phase, Scored, Upload};

const MAX_UPLOADS: usize = 50;

/// The file's name without any folder, and the line if there is one.
fn target(id: &str) -> (&str, Option<usize>) {
    let numbered = id
        .rsplit_once(':')
        .and_then(|(file, line)| Some((file, Some(line.parse().ok()?))));
    let (path, line) = numbered.unwrap_or((id, None));
    (path.rsplit('/').next().unwrap_or(path), line)
}

impl Operator {
    /// One for each upload, newest first.
    pub(super) async fn entries(&self, id: &str) -> Result<Vec<TraceEntry>, Fault> {
        let (file, line) = target(id);
        // Consumers know every file as `.tsv`, whatever it was uploaded as.
        let name = Name::parse(file, false).ok();
        let wanted = |upload: &Upload| {
            upload.file == file || (name.is_some() && Name::parse(&upload.file, false).ok() == name)
        };
        let uploads = self
            .store
            .uploads()
            .try_filter(|upload| ready(wanted(upload)))
            .take(MAX_UPLOADS + 1);
        let uploads: Vec<Upload> = uploads.try_collect().await?;
        let mut entries = Vec::new();
        for upload in uploads.iter().take(MAX_UPLOADS) {
            let found = match line {
                Some(line) => self.line(upload, line).await,
                None => self.upload(upload).await,
            };
            entries.push(TraceEntry::of(format!("run {}", upload.run), found));
        }
        let remark = match uploads.len() {
            0 => Some("no file of that name has come in the last 400 days".into()),
            count => {
                (count > MAX_UPLOADS).then(|| format!("only the latest {MAX_UPLOADS} are shown"))
            }
        };
        entries.extend(remark.map(|says| TraceEntry::of("uploads", Ok((says, Value::Null)))));
        Ok(entries)
    }

    async fn upload(&self, upload: &Upload) -> Result<(String, Value), Fault> {
        let progress = self.store.progress(&upload.run).await?;
        let error = self
            .store
            .last_error(&upload.run)
            .await?
            .filter(|_| progress.phase != Phase::Done);
        let reports: Vec<String> = progress
            .reports
            .iter()
            .map(|key| format!("s3://{}/{key}", self.report_bucket))
            .collect();
        let mut says = format!("{}. {}", state(&progress), note(&progress));
        says.extend(error.iter().map(|error| format!(". Last error: {error}")));
        says.extend(
            reports
                .first()
                .and_then(|url| url.rsplit_once('/'))
                .map(|(folder, _)| format!(". Reports: {folder}/")),
        );
        let data = json!({
            "upload": upload,
            "state": state(&progress),
            "reason": progress.reason,
            "total": progress.total,
            "sent": progress.sent,
            "matched": progress.matched,
            "published": progress.published.lines,
            "movedAt": progress.moved_at,
            "lastError": error,
            "reports": reports,
        });
        Ok((says, data))
    }

    async fn line(&self, upload: &Upload, number: usize) -> Result<(String, Value), Fault> {
        let progress = self.store.progress(&upload.run).await?;
        let state = state(&progress);
        let scorable = if progress.admitted.is_some() {
            progress.total
        } else {
            0
        };
        let Some(Scored {
            index,
            line,
            outcome,
        }) = self.store.line_at(&upload.run, number, scorable).await?
        else {
            let why = "it is not a data row, has not been matched, or was matched over 30 days ago";
            return Ok((
                format!("line {number} has no result: {why}. The file: {state}"),
                Value::Null,
            ));
        };
        let result = match (&outcome.error, &outcome.note, outcome.best_ppn()) {
            (Some(error), ..) => format!("{:?} error: {}", error.class, error.message),
            (_, Some(note), _) => note.clone(),
            (.., Some(ppn)) => format!(
                "PPN {ppn}{}",
                if line.has_ppn() { ", as supplied" } else { "" }
            ),
            _ => "not scored".into(),
        };
        let published = index < progress.published.lines;
        let fate = match streams_off(&progress) {
            _ if !published => format!("Not published. The file: {state}"),
            Some(off) => format!("Published. {off}"),
            None => "Published".into(),
        };
        let cells: Value = Column::ALL
            .into_iter()
            .map(|column| (column.name(), &line[column]))
            .collect();
        let says = format!(
            "line {number}, {:?}: {result}. {fate}",
            &line[Column::Title]
        );
        Ok((
            says,
            json!({"currentLine": index, "cells": cells, "outcome": outcome, "published": published}),
        ))
    }
}
