//! Every file in `events/`.

use std::fs;

use anyhow::{Result, ensure};
use serde_json::Value;
use shelfstream_harness::remotes::Remotes;
use shelfstream_harness::root;
use shelfstream_harness::stack::Stack;

pub async fn replay(stack: &Stack, remotes: &Remotes) -> Result<()> {
    let token = stack.token().await?;
    let folio_token = remotes.circulation.token("desk");
    let uploads = format!("\"{}\"", stack.outputs["KbartUploadBucket"]);
    let mut wrong = Vec::new();
    for folder in fs::read_dir(root().join("events"))? {
        let folder = folder?;
        for file in fs::read_dir(folder.path())? {
            let sample = file?.path();
            let filled = stack.emulator.folder.join("event.json");
            let text = fs::read_to_string(&sample)?.replace("REPLACE-WITH-THE-API-TOKEN", &token);
            fs::write(
                &filled,
                text.replace("replace-with-a-folio-token", &folio_token)
                    .replace("\"uploads\"", &uploads),
            )?;
            let output = stack
                .cli()
                .arg("replay")
                .arg(folder.file_name())
                .arg(&filled)
                .output()
                .await?;
            let reply: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
            // A sample may ask for a record that this stack does not have, but it must be understood and let in.
            let answered = reply["statusCode"]
                .as_u64()
                .is_none_or(|status| status < 300 || status == 404);
            if !output.status.success() || !answered || reply["batchItemFailures"].get(0).is_some()
            {
                wrong.push(format!(
                    "{}: {reply} {}",
                    sample.display(),
                    String::from_utf8_lossy(&output.stderr)
                ));
            }
        }
    }
    ensure!(wrong.is_empty(), "{}", wrong.join("\n"));
    Ok(())
}
