//! What an operator calls sources and tasks.

use std::collections::HashMap;

use shelfstream_delivery::Fault;
use uuid::Uuid;

use crate::config::{Config, Source, Task};

/// Something with a cursor.
#[derive(Clone, Copy)]
pub(super) enum Subject<'a> {
    Source(&'a Source),
    Task(&'a Task),
}

impl Subject<'_> {
    pub fn id(self) -> Uuid {
        match self {
            Self::Source(source) => source.id(),
            Self::Task(task) => task.id(),
        }
    }
}

/// Sources and then tasks, by name. Labels need not be unique, so those that share one go by their ids.
pub(super) fn all(config: &Config) -> Vec<(String, Subject<'_>)> {
    let mut all: Vec<_> = config
        .sources
        .values()
        .map(|source| (source.name.clone(), Subject::Source(source)))
        .collect();
    all.extend(config.tasks.values().map(|task| {
        let name = config
            .ends(task)
            .map(|(source, destination)| format!("{}:{}", source.name, destination.name));
        (
            name.unwrap_or_else(|_| task.id().to_string()),
            Subject::Task(task),
        )
    }));
    let mut uses = HashMap::<String, usize>::new();
    all.iter()
        .for_each(|(name, _)| *uses.entry(name.clone()).or_default() += 1);
    for (name, subject) in all.iter_mut().filter(|(name, _)| uses[name] > 1) {
        *name = subject.id().to_string();
    }
    all.sort_by_key(|(name, subject)| (matches!(subject, Subject::Task(_)), name.clone()));
    all
}

/// The one with this name or id.
pub(super) fn find<'a>(config: &'a Config, wanted: &str) -> Result<(String, Subject<'a>), Fault> {
    all(config)
        .into_iter()
        .find(|(name, subject)| name == wanted || subject.id().to_string() == wanted)
        .ok_or_else(|| {
            Fault::bad_input(format_args!(
                "there is no source or task {wanted:?}; see `shelfstream cursor show pushkb`"
            ))
        })
}
