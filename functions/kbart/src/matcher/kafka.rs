//! ABES's line messages, from MSK or a self-managed cluster.
//!
//! They name their file and not their upload, so uploads are told apart by the messages' timestamps, which a
//! redelivery does not change. This runs under the matcher's permit, so it has its rows to itself.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::parking::ParkRequest;
use shelfstream_delivery::table::{Key, Row};
use shelfstream_delivery::{Fault, Invocation, json};

use super::{BatchLine, LinesByRun, Matcher};
use crate::message::LineMessage;
use crate::store::{Phase, Source, Store, Upload};

/// The stage that parks these messages.
pub(crate) const STAGE: &str = "matcher/kafka";
/// A longer silence between a file's messages ends an upload, as it does at ABES.
const SILENCE_MS: i64 = 300_000;
const REMEMBERED_UPLOADS: usize = 20;
const MAX_KEY_BYTES: usize = 500;

#[derive(Deserialize, Serialize)]
pub(super) struct Record {
    topic: String,
    partition: i64,
    offset: i64,
    timestamp: i64,
    key: Option<String>,
    value: Option<String>,
    #[serde(default)]
    headers: Vec<BTreeMap<String, Vec<i16>>>,
}

/// The records of an event, oldest first.
pub(super) fn records(event: &str) -> Result<Vec<Record>, Fault> {
    #[derive(Deserialize)]
    struct Event {
        records: BTreeMap<String, Vec<Record>>,
    }
    let event: Event = json::parse(event.as_bytes())
        .map_err(|error| Fault::bad_input("the event is not a Kafka batch").with_detail(error))?;
    let mut records: Vec<Record> = event.records.into_values().flatten().collect();
    records.sort_by_key(|record| record.timestamp);
    Ok(records)
}

impl Record {
    fn place(&self) -> String {
        format!("{}-{}@{}", self.topic, self.partition, self.offset)
    }

    /// The key is the file's name, with `_` and a counter after it unless the producer is an old one.
    fn file(&self) -> Option<String> {
        let key = String::from_utf8(BASE64_STANDARD.decode(self.key.as_ref()?).ok()?).ok()?;
        let counted = key
            .rsplit_once('_')
            .filter(|(_, counter)| counter.parse::<u64>().is_ok());
        Some(counted.map_or(&*key, |(file, _)| file).to_owned())
            .filter(|file| (1..=MAX_KEY_BYTES).contains(&file.len()))
    }

    fn message(&self) -> Result<LineMessage, Fault> {
        let header = |name: &str| {
            let bytes = self.headers.iter().find_map(|header| header.get(name))?;
            String::from_utf8(bytes.iter().map(|&byte| byte as u8).collect())
                .ok()?
                .parse()
                .ok()
        };
        if !(0..32_503_680_000_000).contains(&self.timestamp) {
            return Err(Fault::bad_input("the message has no usable timestamp"));
        }
        let value = BASE64_STANDARD.decode(self.value.as_deref().unwrap_or_default());
        LineMessage::decode(
            &value.map_err(|_| Fault::bad_input("the value is not base64"))?,
            header,
        )
    }
}

/// An upload, by the timestamps of its messages so far.
#[derive(Serialize, Deserialize)]
struct UploadWindow {
    run: String,
    total: usize,
    #[serde(default)]
    first: i64,
    last: i64,
    /// The timestamp that its run is named for, until that is known to be open.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    unopened: Option<i64>,
}

impl UploadWindow {
    fn distance(&self, produced: i64) -> i64 {
        self.first
            .saturating_sub(produced)
            .max(produced.saturating_sub(self.last))
            .max(0)
    }
}

/// The uploads that a message could be part of: the nearest in time, and then those after it. Partitions are read at
/// their own pace, so a message can come after those of a later upload. `windows` are oldest first.
///
/// Say that a file was produced from 10:00:00 to 10:00:20, and again from 10:02:00. A message stamped 10:00:25 that is
/// read at 10:03 is nearest to the first upload. It goes to the second only if the first has that line already.
fn candidates(windows: &[UploadWindow], total: Option<usize>, produced: i64) -> Vec<usize> {
    let fits = |window: &UploadWindow| {
        total.is_none_or(|total| window.total == total) && window.distance(produced) <= SILENCE_MS
    };
    let fitting = (0..windows.len()).filter(|&place| fits(&windows[place]));
    let nearest = fitting
        .clone()
        .min_by_key(|&place| windows[place].distance(produced));
    fitting.filter(|&place| Some(place) >= nearest).collect()
}

fn windows_key(file: &str) -> Key {
    Key::new("kafka", file)
}

async fn windows(store: &Store, file: &str) -> Result<Vec<UploadWindow>, Fault> {
    store
        .table
        .get(&windows_key(file))
        .await?
        .map_or(Ok(Vec::new()), |row| row.document())
}

async fn save(store: &Store, file: &str, windows: &[UploadWindow]) -> Result<(), Fault> {
    store
        .table
        .put(Row::of(
            windows_key(file),
            &&windows[windows.len().saturating_sub(REMEMBERED_UPLOADS)..],
        )?)
        .await
}

fn upload(file: &str, total: usize, produced: i64) -> Result<Upload, Fault> {
    let received = Timestamp::from_millisecond(produced).map_err(Fault::misconfigured)?;
    Ok(Upload::new(
        file,
        received,
        Source::Kafka,
        &total.to_string(),
    ))
}

/// The run of the upload that was being produced at that time.
pub(crate) async fn run_at(
    store: &Store,
    file: &str,
    produced: i64,
) -> Result<Option<String>, Fault> {
    let windows = windows(store, file).await?;
    Ok(candidates(&windows, None, produced)
        .first()
        .map(|&place| windows[place].run.clone()))
}

/// The file, the timestamp and the line of a parked record.
pub(crate) fn reread(payload: &[u8]) -> Result<(String, i64, LineMessage), Fault> {
    let record: Record =
        json::parse(payload).map_err(|_| Fault::bad_input("the payload is not a Kafka record"))?;
    let file = record
        .file()
        .ok_or_else(|| Fault::bad_input("the key names no file"))?;
    Ok((file, record.timestamp, record.message()?))
}

impl Matcher {
    pub(super) async fn sort_kafka(
        &self,
        invocation: &Invocation,
        records: Vec<Record>,
    ) -> Result<LinesByRun, Fault> {
        let mut by_file = LinesByRun::new();
        let mut unreadable = Vec::new();
        for (place, record) in records.into_iter().enumerate() {
            match (record.file(), record.message()) {
                (Some(file), Ok(message)) => {
                    by_file.entry(file).or_default().push(BatchLine {
                        place,
                        message,
                        produced: Some(record.timestamp),
                    });
                }
                (_, Err(why)) => unreadable.push((record, why)),
                (None, _) => unreadable.push((record, Fault::bad_input("the key names no file"))),
            }
        }
        let mut batch_lines = LinesByRun::new();
        for (file, lines) in by_file {
            self.assign(invocation, &file, lines, &mut batch_lines)
                .await?;
        }
        for (record, why) in unreadable {
            let request = ParkRequest {
                stage: STAGE.into(),
                id: record.place(),
                payload: json::text(&record)?.into(),
            };
            self.parking.park(invocation, request, &why).await?;
            let Some(file) = record.file() else { continue };
            if let Some(id) = run_at(&self.store, &file, record.timestamp).await? {
                self.store.spoil(invocation, &id, &record.place()).await?;
            }
        }
        Ok(batch_lines)
    }

    async fn assign(
        &self,
        invocation: &Invocation,
        file: &str,
        lines: Vec<BatchLine>,
        batch_lines: &mut LinesByRun,
    ) -> Result<(), Fault> {
        let mut windows = windows(&self.store, file).await?;
        let indexes: Vec<usize> = lines
            .iter()
            .map(|batch_line| batch_line.message.index)
            .collect();
        // By run, the timestamps of those of these lines that it has.
        let mut seen: BTreeMap<String, BTreeMap<usize, Option<i64>>> = BTreeMap::new();
        for batch_line in lines {
            let index = batch_line.message.index;
            let total = batch_line.message.total;
            let produced = batch_line.produced.unwrap_or_default();
            let mut home = None;
            for place in candidates(&windows, Some(total), produced) {
                let id = &windows[place].run;
                if !seen.contains_key(id) {
                    seen.insert(id.clone(), self.store.recorded(id, indexes.clone()).await?);
                }
                // A line that comes again with a later timestamp is part of a later upload.
                if seen[id]
                    .get(&index)
                    .copied()
                    .flatten()
                    .is_none_or(|earlier| produced <= earlier)
                {
                    home = Some(place);
                    break;
                }
            }
            let place = match home {
                Some(place) => place,
                None => {
                    let id = upload(file, total, produced)?.run;
                    let place = windows.partition_point(|window| window.first <= produced);
                    let window = UploadWindow {
                        run: id,
                        total,
                        first: produced,
                        last: produced,
                        unopened: Some(produced),
                    };
                    windows.insert(place, window);
                    place
                }
            };
            let window = &mut windows[place];
            window.first = window.first.min(produced);
            window.last = window.last.max(produced);
            seen.entry(window.run.clone())
                .or_default()
                .entry(index)
                .or_insert(batch_line.produced);
            batch_lines
                .entry(window.run.clone())
                .or_default()
                .push(batch_line);
        }
        // Before any run is opened, or after a crash another partition would open a second one for the same upload.
        save(&self.store, file, &windows).await?;
        if windows.iter().all(|window| window.unopened.is_none()) {
            return Ok(());
        }
        for window in &mut windows {
            if let Some(produced) = window.unopened.take() {
                self.open(
                    invocation,
                    &upload(file, window.total, produced)?,
                    window.total,
                )
                .await?;
            }
        }
        save(&self.store, file, &windows).await
    }

    /// Opens a run and admits or refuses it. ABES's producer has checked the file itself.
    async fn open(
        &self,
        invocation: &Invocation,
        upload: &Upload,
        total: usize,
    ) -> Result<(), Fault> {
        if self.store.progress(&upload.run).await?.phase > Phase::Checking {
            return Ok(());
        }
        self.store.open(invocation, upload).await?;
        let mut leased = self
            .store
            .lease_run(invocation, upload)
            .await?
            .ok_or_else(Fault::out_of_time)?;
        let admitted = async {
            if leased.progress.phase == Phase::Checking {
                self.store.admit(upload, &mut leased.progress).await?;
                leased.progress.total = total;
                leased.progress.sent = total;
                leased.progress.phase = leased.progress.phase.max(Phase::Matching);
                leased.advance(invocation).await?;
            }
            Ok(())
        };
        let admitted = admitted.await;
        leased.finish(invocation, admitted).await
    }
}
