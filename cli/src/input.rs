//! Reading the files that are named on the command line.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::{Encoding, UTF_8};

/// A text file, or standard input for `-`. It is UTF-8 unless a byte-order mark says otherwise.
pub fn read_text(path: &Path, max_bytes: usize) -> Result<String> {
    decode(&read_bytes(path, max_bytes)?)
        .with_context(|| format!("{} cannot be read", path.display()))
}

/// A file, or standard input for `-`.
pub fn read_bytes(path: &Path, max_bytes: usize) -> Result<Vec<u8>> {
    let read = || -> Result<Vec<u8>> {
        let source: Box<dyn Read> = if path == "-" {
            Box::new(std::io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        let mut bytes = Vec::new();
        source.take(max_bytes as u64 + 1).read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() <= max_bytes,
            "it is over the limit of {max_bytes} bytes"
        );
        Ok(bytes)
    };
    read().with_context(|| format!("{} cannot be read", path.display()))
}

fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    // UTF-16 without a mark is valid UTF-8 that is full of zeros.
    let line = text.lines().position(|line| {
        line.contains('\0') || (damaged && line.contains(char::REPLACEMENT_CHARACTER))
    });
    match line {
        Some(line) => anyhow::bail!(
            "line {} is not {}; save the file as UTF-8",
            line + 1,
            encoding.name()
        ),
        None => Ok(text.into_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_is_believed_and_a_code_page_is_not_guessed() {
        assert_eq!(decode(b"\xEF\xBB\xBFa\xC3\xA9").unwrap(), "aé");
        assert_eq!(decode(b"\xFF\xFEa\0\xE9\0").unwrap(), "aé");
        assert_eq!(
            decode(b"a\nb\xE9").unwrap_err().to_string(),
            "line 2 is not UTF-8; save the file as UTF-8"
        );
        assert!(decode(b"a\0b\0").is_err());
    }
}
