//! A title list on disk. As in the pipeline, it is read once to check it and again to use it.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use shelfstream_kbart::file::{Checker, Findings};
use shelfstream_kbart::line::Line;

pub struct TitleList {
    path: PathBuf,
    /// The file's name, without its folder.
    pub name: String,
    size: u64,
    strict: bool,
}

/// A bar on standard error, drawn only if that is a terminal.
pub fn progress(length: u64, template: &str) -> Result<ProgressBar> {
    Ok(ProgressBar::new(length)
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}

impl TitleList {
    pub fn new(path: PathBuf, strict: bool) -> Result<Self> {
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        let found = std::fs::metadata(&path).with_context(|| match strict {
            true => format!("Format du fichier incorrect. Le fichier {name} n'est pas trouvable"),
            false => format!("{} cannot be read", path.display()),
        })?;
        ensure!(
            found.is_file(),
            "{} is not a file; a pipe cannot be read twice, so save it first",
            path.display()
        );
        Ok(Self {
            path,
            name,
            size: found.len(),
            strict,
        })
    }

    fn open(&self, bar: ProgressBar) -> Result<Pass> {
        let file = File::open(&self.path)
            .with_context(|| format!("{} cannot be read", self.path.display()))?;
        Ok(Pass {
            file: Some(file),
            checker: Checker::new(&self.name, self.size, self.strict),
            bar,
        })
    }

    /// Reads the whole file, and prints its warnings.
    pub fn check(&self) -> Result<Findings> {
        let mut pass = self.open(progress(
            self.size,
            "checking {wide_bar} {bytes}/{total_bytes}",
        )?)?;
        while pass.next_line()?.is_some() {}
        pass.bar.finish_and_clear();
        let findings = pass.checker.findings();
        for warning in findings.warnings.summary() {
            eprintln!("warning: {warning}");
        }
        Ok(findings)
    }

    /// The `rows` lines of a file that was accepted.
    pub fn lines(&self, rows: usize) -> Result<impl Iterator<Item = Result<Line>>> {
        let mut pass = self.open(ProgressBar::hidden())?;
        Ok((0..rows).map(move |_| {
            pass.next_line()?
                .context("the file changed while it was being read")
        }))
    }
}

struct Pass {
    file: Option<File>,
    checker: Checker,
    bar: ProgressBar,
}

impl Pass {
    fn next_line(&mut self) -> Result<Option<Line>> {
        loop {
            if let Some(line) = self.checker.next_line() {
                return Ok(Some(line));
            }
            let Some(file) = self.file.as_mut().filter(|_| self.checker.wants_more()) else {
                return Ok(None);
            };
            let mut chunk = Vec::new();
            self.bar
                .inc(file.take(1 << 18).read_to_end(&mut chunk)? as u64);
            self.checker.feed(&chunk);
            if chunk.is_empty() {
                self.checker.finish();
                self.file = None;
            }
        }
    }
}
