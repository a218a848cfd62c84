//! What `init` prints in the end.

use std::collections::BTreeMap;

use serde::Serialize;
use shelfstream_delivery::operations::Check;

use super::interview::Effect;
use super::next::Step;
use crate::bill::Bill;
use crate::parameters::Parameters;
use crate::quota::Quota;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report<'a> {
    pub stack: &'a str,
    pub region: &'a str,
    pub checks: Vec<Check>,
    pub secrets: BTreeMap<&'a str, Effect>,
    pub files: Vec<String>,
    /// Those in the file.
    pub parameters: Parameters,
    pub lambda_quota: Option<Quota>,
    /// All that the stack will have, which the bill is for.
    pub pipelines: Vec<&'static str>,
    pub idle_dollars_a_month: Bill,
    pub notes: &'a [String],
    /// Whether the pipeline runs already, so that its first load may be done.
    pub already_deployed: bool,
    pub next: Vec<Step>,
}

impl Report<'_> {
    pub fn lines(&self) -> Vec<String> {
        let mut lines = vec![String::new()];
        lines.extend(
            self.secrets
                .iter()
                .map(|(name, effect)| format!("{effect:?} the secret {name}.")),
        );
        lines.extend(self.files.iter().map(|file| format!("Wrote {file}.")));
        lines.extend(self.notes.iter().cloned());
        let Bill {
            kinesis,
            cloud_watch,
            secrets_manager,
            requests,
            total,
        } = self.idle_dollars_a_month;
        lines.extend([
            String::new(),
            format!("Idle, the whole stack ({}) costs about ${total:.2} a month at us-east-1's prices:", self.pipelines.join(", ")),
            format!("Kinesis {kinesis:.2}, CloudWatch {cloud_watch:.2}, secrets {secrets_manager:.2}, requests {requests:.2}."),
            String::new(),
            if self.already_deployed { "Next. The pipeline runs already, so skip what you have done before:" } else { "Next:" }.into(),
        ]);
        lines.extend(self.next.iter().flat_map(|Step { command, purpose }| {
            [format!("  # {purpose}"), format!("  {command}")]
        }));
        lines
    }
}
