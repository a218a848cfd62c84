//! The functions that a stack can have. The deployed binary, `shelfstream replay` and the tests all look them up here.

use std::sync::LazyLock;

use shelfstream_console::pipelines::{PIPELINES, Pipeline};
use shelfstream_delivery::{Backends, Function, SettingError, Settings, Start};

/// Those that serve every pipeline.
const SHARED: [(&str, Start); 2] = [
    ("console", shelfstream_console::start),
    ("redrive", shelfstream_console::redrive::start),
];

/// Each function's name after the stack's, and its handler.
pub static FUNCTIONS: LazyLock<Vec<(&str, Start)>> = LazyLock::new(|| {
    let stages = PIPELINES.iter().flat_map(Pipeline::functions);
    stages
        .map(|stage| (stage.function, stage.start))
        .chain(SHARED)
        .collect()
});

/// The handler of the function with this name, such as `sierra-poller`.
pub fn handler(name: &str) -> Option<Start> {
    FUNCTIONS
        .iter()
        .find(|(known, _)| *known == name)
        .map(|(_, start)| *start)
}

/// Builds whichever function the settings ask for.
pub fn start(
    settings: &Settings,
    backends: &dyn Backends,
) -> Result<Box<dyn Function>, SettingError> {
    let name = settings.function()?;
    let start = handler(name).ok_or_else(|| {
        let known: Vec<&str> = FUNCTIONS.iter().map(|(name, _)| *name).collect();
        let known = known.join(", ");
        SettingError {
            name: "HANDLER",
            problem: format!("{name:?} is no handler; name the function STACK-NAME, or set this to one of {known}"),
        }
    })?;
    start(settings, backends)
}
