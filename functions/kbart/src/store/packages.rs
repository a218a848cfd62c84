//! The versions of a package: which is the latest, and their ids.

use jiff::Timestamp;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use shelfstream_delivery::cursor::Cursor;
use shelfstream_delivery::table::{Condition, Key, Put, Row};
use shelfstream_delivery::{Fault, FaultKind};

use super::{Phase, RunProgress, Store, Upload, Verdict};
use crate::name::Name;

const NEWER_PACKAGE: &str = "Un package plus récent est déjà présent dans la base";

/// The version that was published last, or is being published.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Latest {
    date: Date,
    received: Timestamp,
    run: String,
}

/// Whether a run may publish.
pub(crate) enum Claim {
    Granted,
    /// Not until another version is out, or their lines would mingle.
    Wait,
    Denied(Verdict, String),
}

pub(super) fn package(name: &Name) -> String {
    format!("{}#{}", name.provider, name.package)
}

impl Store {
    fn latest(&self, name: &Name) -> Cursor<Option<Latest>> {
        Cursor::new(self.table.clone(), &format!("package#{}", package(name)))
    }

    /// Admits a file by its name, or ends its run: nothing is scored for an unknown provider or an old version.
    pub(crate) async fn admit(
        &self,
        upload: &Upload,
        progress: &mut RunProgress,
    ) -> Result<(), Fault> {
        let name = match Name::parse(&upload.file, progress.strict) {
            Ok(name) => name,
            Err(problem) => {
                progress.end(Verdict::Refused, problem);
                return Ok(());
            }
        };
        match (
            self.provider(&name.provider).await?,
            self.latest(&name).read().await?.state,
        ) {
            (None, _) => progress.end(
                Verdict::Refused,
                format_args!(
                    "Fichier : {} / Provider {} inconnu",
                    upload.file, name.provider
                ),
            ),
            (_, Some(latest)) if latest.date > name.date => {
                progress.end(Verdict::Refused, NEWER_PACKAGE)
            }
            (Some(provider), latest) => {
                progress.admitted = Some((name, provider));
                progress.previous = latest.map(|latest| latest.run);
            }
        }
        Ok(())
    }

    /// Makes the upload the package's latest version, unless a later one got there while it was being matched.
    pub(crate) async fn claim(&self, upload: &Upload, name: &Name) -> Result<Claim, Fault> {
        let cursor = self.latest(name);
        let seen = cursor.read().await?.state;
        match &seen {
            Some(latest) if latest.run == upload.run => return Ok(Claim::Granted),
            Some(latest) if latest.date > name.date => {
                return Ok(Claim::Denied(Verdict::Refused, NEWER_PACKAGE.into()));
            }
            Some(latest) if (latest.date, latest.received) > (name.date, upload.received) => {
                let reason = format!(
                    "a later upload of this version was published first, as run {}",
                    latest.run
                );
                return Ok(Claim::Denied(Verdict::Superseded, reason));
            }
            Some(latest) if self.progress(&latest.run).await?.phase <= Phase::Publishing => {
                return Ok(Claim::Wait);
            }
            _ => {}
        }
        let ours = Some(Latest {
            date: name.date,
            received: upload.received,
            run: upload.run.clone(),
        });
        let claimed = cursor.force_update(|latest| {
            if *latest != seen && *latest != ours {
                return Err(Fault::new(
                    FaultKind::Fenced,
                    "another version of the package got in first",
                ));
            }
            latest.clone_from(&ours);
            Ok(())
        });
        claimed.await.map(|_| Claim::Granted)
    }

    /// The id of this version of the package. A reload keeps it, and a new version gets the next from `first` up.
    pub(crate) async fn package_id(&self, name: &Name, first: i32) -> Result<i32, Fault> {
        let key = Key::new(format!("versions#{}", package(name)), name.date.to_string());
        if let Some(row) = self.table.get(&key).await? {
            return row.document();
        }
        let sequence = Cursor::<i32>::new(self.table.clone(), "packageIds");
        let next = sequence.force_update(|last| {
            *last = last
                .checked_add(1)
                .ok_or_else(|| Fault::misconfigured("the package ids are used up"))?
                .max(first);
            Ok(())
        });
        let id = next.await?;
        match self
            .table
            .put_if(Row::of(key, &id)?, Condition::Absent)
            .await?
        {
            Put::Declined(Some(row)) => row.document(),
            _ => Ok(id),
        }
    }
}
