//! `shelfstream outputs`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use crate::cloudformation::describe;
use crate::operate::Output;
use crate::stack::Target;

pub async fn run(target: &Target, output: Output, only: Option<&str>) -> Result<()> {
    let stack = target.connect().await?;
    let name = &stack.name;
    let region = &stack.region;
    let found = describe(&stack).await?.with_context(|| {
        format!("there is no stack {name} in {region}; run `make deploy`, or check --stack, --region and --profile")
    })?;
    let all: BTreeMap<&str, &str> = found
        .outputs()
        .iter()
        .map(|one| (&*one.output_key, &*one.output_value))
        .collect();
    ensure!(
        !all.is_empty(),
        "the stack {name} has no outputs; its status is {}",
        found.stack_status
    );
    let Some(only) = only else {
        let width = all.keys().map(|key| key.len()).max().unwrap_or_default();
        return output.either(
            &all,
            all.iter()
                .map(|(key, value)| format!("{key:<width$}  {value}")),
        );
    };
    let value = all.get(only).with_context(|| {
        format!(
            "the stack {name} has no output {only}; it has {}",
            Vec::from_iter(all.keys().copied()).join(", ")
        )
    })?;
    output.either(value, [value])
}
