//! The workload: a librarian who loads title lists, and a ledger of every upload.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};
use shelfstream_harness::events;
use shelfstream_harness::fixtures::kbart::kafka_record;
use shelfstream_harness::kbart::PROVIDER;
use shelfstream_harness::memory::Memory;
use shelfstream_kbart::line::{Column, Line};
use shelfstream_standins::Clock;

use super::arrivals::Arrivals;
use super::titles::Title;
use crate::injector::FaultInjector;
use crate::lock;

/// An upload takes this long, so no two have the same time.
pub const UPLOADING: Duration = Duration::from_millis(100);
const MAX_LINES: usize = 14;
pub const MAX_UPLOADS: usize = 10;
pub const PACKAGES: [&str; 2] = ["GLOBAL_BOOKS", "FRANCE_REVUES"];

#[derive(Clone, Debug)]
pub struct Upload {
    pub provider: &'static str,
    pub package: &'static str,
    pub day: u8,
    pub flag: &'static str,
    /// Nothing if its lines come through Kafka.
    pub folder: Option<&'static str>,
    /// Uploads of the same bytes have the same one.
    pub edition: usize,
    pub titles: Vec<Title>,
    /// Whether it ends in a row without a title.
    pub malformed: bool,
    pub at: Timestamp,
}

impl Upload {
    pub fn name(&self) -> String {
        format!(
            "{}_{}_2026-01-{:02}{}.tsv",
            self.provider, self.package, self.day, self.flag
        )
    }

    pub fn key(&self) -> Option<String> {
        self.folder.map(|folder| format!("{folder}{}", self.name()))
    }

    pub fn forced(&self) -> bool {
        self.flag == "_FORCE"
    }

    pub fn bypassed(&self) -> bool {
        self.flag == "_BYPASS"
    }

    pub fn flawed(&self) -> bool {
        self.malformed || self.provider != PROVIDER
    }

    fn text(&self) -> String {
        let row = |title: &Title| {
            format!(
                "{}\t{}\n",
                title.cells(self.edition).join("\t"),
                title.supplied().unwrap_or_default()
            )
        };
        let rows: String = self.titles.iter().map(row).collect();
        format!(
            "{}{rows}{}",
            Line::kbart_header(),
            if self.malformed {
                "\t9782000000001\n"
            } else {
                ""
            }
        )
    }

    fn message(&self, index: usize) -> Value {
        let title = self.titles[index];
        let mut line: Value = Column::NAMES
            .into_iter()
            .zip(title.cells(self.edition))
            .collect();
        line["nbCurrentLines"] = index.into();
        line["nbLinesTotal"] = self.titles.len().into();
        line["bestPpn"] = json!(title.supplied());
        kafka_record(
            &self.name(),
            index,
            self.at.as_millisecond() + index as i64,
            &line,
        )
    }
}

#[derive(Clone)]
pub struct Librarian {
    injector: FaultInjector,
    aws: Memory,
    /// S3's, and the Kafka producer's.
    clock: Clock,
    arrivals: Arrivals,
    uses_kafka: bool,
    uploads: Arc<Mutex<Vec<Upload>>>,
}

impl Librarian {
    pub fn new(injector: &FaultInjector, aws: &Memory, clock: Clock, arrivals: &Arrivals) -> Self {
        let uses_kafka = injector.rng().u8(..3) == 0;
        let uploads = Arc::default();
        Self {
            injector: injector.clone(),
            aws: aws.clone(),
            clock,
            arrivals: arrivals.clone(),
            uses_kafka,
            uploads,
        }
    }

    /// Oldest first.
    pub fn uploads(&self) -> MutexGuard<'_, Vec<Upload>> {
        lock(&self.uploads)
    }

    /// Loads a new file, or one of the earlier ones again: corrected, forced, or just as it was.
    pub fn work(&self) {
        let mut rng = self.injector.rng();
        let fresh = self.draft(&mut rng);
        let earlier = rng.choice(self.uploads().iter()).cloned();
        self.load(match (earlier, rng.u8(..8)) {
            (Some(earlier), 0 | 1) => Upload {
                edition: fresh.edition,
                titles: fresh.titles,
                malformed: false,
                ..earlier
            },
            (Some(mut earlier), 2) => {
                earlier.titles[0] = Title::sound(&mut rng);
                Upload {
                    edition: fresh.edition,
                    ..earlier
                }
            }
            (Some(earlier), 3) => Upload {
                flag: "_FORCE",
                ..earlier
            },
            (Some(earlier), 4) => earlier,
            _ => fresh,
        });
    }

    /// Stores another list under `key`.
    pub fn replace(&self, key: &str) {
        let Upload {
            edition, titles, ..
        } = self.draft(&mut self.injector.rng());
        let earlier = self
            .uploads()
            .iter()
            .find(|upload| upload.key().as_deref() == Some(key))
            .cloned();
        self.load(Upload {
            edition,
            titles,
            ..earlier.expect("only what was uploaded is read")
        });
    }

    fn draft(&self, rng: &mut Rng) -> Upload {
        let kafka = self.uses_kafka && rng.bool();
        let edition = self.uploads().len();
        Upload {
            provider: if rng.u8(..20) == 0 {
                "STRANGER"
            } else {
                PROVIDER
            },
            package: PACKAGES[usize::from(rng.u8(..4) == 0)],
            // Dates mostly rise.
            day: edition as u8 / 2 + rng.u8(1..=2),
            flag: ["", "", "", "", "_FORCE", "_BYPASS"][rng.usize(..6)],
            folder: (!kafka).then(|| ["", "", "", "spring/"][rng.usize(..4)]),
            edition,
            titles: (0..rng.usize(1..=MAX_LINES))
                .map(|_| Title::any(rng))
                .collect(),
            malformed: !kafka && rng.u8(..15) == 0,
            at: self.clock.now(),
        }
    }

    fn load(&self, upload: Upload) {
        let at =
            Timestamp::from_millisecond(self.clock.now().as_millisecond()).expect("it is in range");
        let upload = Upload { at, ..upload };
        let mut uploads = self.uploads();
        if uploads.len() == MAX_UPLOADS
            || uploads
                .last()
                .is_some_and(|last| upload.at < last.at + UPLOADING)
        {
            return;
        }
        self.injector
            .note(format_args!("the librarian loads {upload:?}"));
        match upload.key() {
            Some(key) => {
                let text = upload.text();
                let size = text.len();
                let tag = self.aws.upload("uploads", &key, text);
                self.arrivals.notify(
                    upload.at,
                    events::s3_put("uploads", &key, size, &tag, upload.at),
                );
            }
            None => (0..upload.titles.len())
                .for_each(|index| self.arrivals.produce(upload.message(index))),
        }
        uploads.push(upload);
    }
}
