//! What is on the output streams, in the order in which it got there.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use serde_json::Value;
use shelfstream_harness::kbart::{STREAMS, decode, print_ppn, title};
use shelfstream_harness::memory::Memory;

use super::librarian::{PACKAGES, Upload};
use super::titles::Expected;
use crate::lock;
use crate::verdict::{Breach, Findings};

/// An upload whose notice says that it is published.
pub struct Published<'a> {
    pub upload: &'a Upload,
    pub run: &'a str,
    pub expectations: Vec<Expected>,
}

/// A file's name and its edition. Uploads that agree on both cannot be told apart on a stream.
type Label = (String, String);

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Content {
    stream: &'static str,
    number: u64,
    total: u64,
    title: String,
    ppn: String,
}

struct Sent {
    label: Label,
    content: Content,
    package_id: Option<i64>,
    /// How many outcomes had been stored by then.
    after: usize,
}

/// Watches the streams, and the table for when each line was matched.
pub struct OutputStreams {
    aws: Memory,
    log: Arc<Mutex<Log>>,
}

#[derive(Default)]
struct Log {
    /// The run and the data row of each outcome.
    outcomes: Vec<(String, String)>,
    /// The stream of each record, and how many outcomes came before it.
    records: Vec<(usize, usize)>,
}

impl OutputStreams {
    pub fn watch(aws: &Memory) -> Self {
        let output = Self {
            aws: aws.clone(),
            log: Arc::default(),
        };
        let table = aws.clone();
        let log = output.log.clone();
        aws.keep_history("kbart");
        aws.intercept(move |call| {
            let stream = STREAMS.iter().position(|stream| *stream == call.resource)?;
            let Log { outcomes, records } = &mut *lock(&log);
            outcomes.extend(table.take_history("kbart").into_iter().filter_map(|row| {
                Some((
                    row.key
                        .partition
                        .strip_prefix("lines#")?
                        .split_once('#')?
                        .0
                        .to_owned(),
                    row.key.sort,
                ))
            }));
            records.extend(call.keys.iter().map(|_| (stream, outcomes.len())));
            None
        });
        output
    }

    /// Each package's files must have come whole, one after another, and oldest first.
    pub fn check(&self, findings: &mut Findings, mut published: Vec<Published>) {
        published.sort_by_key(|file| (file.upload.day, file.upload.at));
        let sent = self.sent();
        let mut ids = BTreeSet::new();
        for package in PACKAGES {
            let due: Vec<&Published> = published
                .iter()
                .filter(|file| file.upload.package == package)
                .collect();
            let due: Vec<_> = due
                .chunk_by(|one, next| one.label() == next.label())
                .collect();
            let came: Vec<&Sent> = sent
                .iter()
                .filter(|line| line.label.0.contains(package))
                .collect();
            let came: Vec<_> = came.chunk_by(|one, next| one.label == next.label).collect();
            let due_labels: Vec<Label> = due.iter().map(|files| files[0].label()).collect();
            let came_labels: Vec<Label> = came.iter().map(|lines| lines[0].label.clone()).collect();
            if due_labels != came_labels {
                let breach = if came_labels.iter().any(|label| !due_labels.contains(label)) {
                    Breach::Premature
                } else if due_labels.iter().any(|label| !came_labels.contains(label)) {
                    Breach::Lost
                } else {
                    Breach::Stale
                };
                findings.breach(
                    breach,
                    format_args!("{came_labels:?} came, and {due_labels:?} were due"),
                );
                continue;
            }
            for (files, lines) in due.into_iter().zip(came) {
                self.check_barrier(findings, files[0], lines[0]);
                check_contents(findings, files, lines);
                ids.extend(
                    lines.iter().filter_map(|line| {
                        Some(((package, files[0].upload.day), line.package_id?))
                    }),
                );
            }
        }
        let (versions, numbers): (BTreeSet<_>, BTreeSet<_>) = ids.iter().copied().unzip();
        let one_each = versions.len() == ids.len() && numbers.len() == ids.len();
        findings.require(
            one_each,
            Breach::Invented,
            format_args!("the package ids are {ids:?}"),
        );
    }

    fn check_barrier(&self, findings: &mut Findings, file: &Published, first: &Sent) {
        let outcomes = &lock(&self.log).outcomes[..first.after];
        let matched = BTreeSet::from_iter(outcomes.iter().filter(|(run, _)| run == file.run)).len();
        let total = file.expectations.len();
        let what = format!(
            "{} went out with {matched} of {total} lines matched",
            file.run
        );
        findings.require(matched == total, Breach::Premature, what);
    }

    fn sent(&self) -> Vec<Sent> {
        let mut streams = STREAMS.map(|stream| {
            let records = self
                .aws
                .entries(stream)
                .iter()
                .map(|entry| (entry.key().into(), entry.data().to_vec()))
                .collect();
            decode(stream, records)
                .expect("the records are Avro")
                .into_iter()
        });
        let sent = |&(stream, after): &(usize, usize)| {
            let line = streams[stream]
                .next()
                .expect("what was sent is in the stream");
            // The two schemas have their own names for a field.
            let field = |one: &str, other: &str| line.get(one).unwrap_or(&line[other]).clone();
            let text = |value: Value| value.as_str().unwrap_or_default().to_owned();
            let count = |value: Value| value.as_u64().unwrap_or(u64::MAX);
            let content = Content {
                stream: STREAMS[stream],
                number: count(field("CURRENT_LINE", "currentLine")),
                total: count(field("TOTAL_LINES", "totalLines")),
                title: text(field("PUBLICATION_TITLE", "publicationTitle")),
                ppn: text(field("BEST_PPN", "ppn")),
            };
            let name = line["key"]
                .as_str()
                .and_then(|key| key.split(';').next())
                .unwrap_or_default();
            let label = (name.into(), text(field("NOTES", "notes")));
            Sent {
                label,
                content,
                package_id: line["ID_PROVIDER_PACKAGE"].as_i64(),
                after,
            }
        };
        lock(&self.log).records.iter().map(sent).collect()
    }
}

impl Published<'_> {
    fn label(&self) -> Label {
        (self.upload.name(), self.upload.edition.to_string())
    }

    fn contents(&self) -> Vec<Content> {
        let count = |expectations: &[Expected], expected: &Expected| {
            expectations
                .iter()
                .filter(|other| *other == expected)
                .count()
        };
        let mut contents = Vec::new();
        for (index, (line, expected)) in self
            .upload
            .titles
            .iter()
            .zip(&self.expectations)
            .enumerate()
        {
            let mut add = |stream, number: usize, total: usize, ppn: &str| {
                let number = number as u64;
                let total = total as u64;
                let title = title(line.number());
                contents.push(Content {
                    stream,
                    number,
                    total,
                    title,
                    ppn: ppn.into(),
                });
            };
            add(
                if self.upload.bypassed() {
                    "Bypass"
                } else {
                    "WithPpn"
                },
                index,
                self.expectations.len(),
                expected.ppn(),
            );
            let alike = count(&self.expectations, expected);
            match expected {
                Expected::InPrint => add(
                    "FromPrint",
                    count(&self.expectations[..index], expected),
                    alike,
                    &print_ppn(line.number()),
                ),
                Expected::Nowhere => add("FromNothing", index, alike, ""),
                _ => {}
            }
        }
        contents
    }
}

/// Each line must have come at least once for each of the uploads, and no other line at all.
fn check_contents(findings: &mut Findings, files: &[&Published], lines: &[&Sent]) {
    let name = &lines[0].label.0;
    let mut owed = BTreeMap::<Content, usize>::new();
    for content in files.iter().flat_map(|file| file.contents()) {
        *owed.entry(content).or_default() += 1;
    }
    for Sent { content, .. } in lines {
        match owed.get_mut(content) {
            Some(times) => *times = times.saturating_sub(1),
            None => findings.breach(Breach::Invented, format_args!("{name} has no {content:?}")),
        }
    }
    for (content, times) in owed {
        findings.require(
            times == 0,
            Breach::Premature,
            format_args!("{name} went out without {content:?}"),
        );
    }
}
