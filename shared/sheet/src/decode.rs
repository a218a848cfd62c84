//! From bytes in whatever encoding to lines of text.

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::{Cause, Error, Lines};

/// How much of the start is looked at to tell what kind of file this is.
const SNIFF_BYTES: usize = 512;
const OTHER_FORMATS: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a workbook or a zip archive"),
    (b"\xD0\xCF\x11\xE0", "an Excel workbook"),
    (b"\x1F\x8B", "a gzip archive"),
    (b"%PDF-", "a PDF document"),
    (b"\xFF\xFE\0\0", "UTF-32"),
    (b"\0\0\xFE\xFF", "UTF-32"),
];

pub(crate) struct Line {
    pub number: usize,
    pub text: Result<String, Cause>,
}

pub(crate) struct TextLines {
    /// The start of the file, until there is enough of it to judge.
    head: Option<Vec<u8>>,
    other_format: Option<&'static str>,
    utf16: Option<Decoder>,
    /// Without a mark, the first line that is not ASCII settles this.
    encoding: Option<&'static Encoding>,
    lines: Lines,
}

impl TextLines {
    pub fn new(max_line_bytes: usize) -> Self {
        let lines = Lines::new(max_line_bytes);
        Self {
            head: Some(Vec::new()),
            other_format: None,
            utf16: None,
            encoding: None,
            lines,
        }
    }

    pub fn encoding(&self) -> &'static str {
        self.encoding.unwrap_or(UTF_8).name()
    }

    pub fn feed(&mut self, bytes: &[u8], last: bool) {
        match self.head.take() {
            None => self.pass_on(bytes, last),
            Some(mut head) => {
                head.extend_from_slice(bytes);
                if head.len() < SNIFF_BYTES && !last {
                    self.head = Some(head);
                    return;
                }
                self.other_format = OTHER_FORMATS
                    .iter()
                    .find(|(magic, _)| head.starts_with(magic))
                    .map(|kind| kind.1);
                let marked = Encoding::for_bom(&head);
                self.encoding = marked
                    .map(|(encoding, _)| encoding)
                    .or_else(|| unmarked_utf16(&head));
                self.utf16 = self
                    .encoding
                    .filter(|&found| found != UTF_8)
                    .map(Encoding::new_decoder_without_bom_handling);
                self.pass_on(&head[marked.map_or(0, |(_, length)| length)..], last);
            }
        }
        if last {
            self.lines.finish();
        }
    }

    fn pass_on(&mut self, mut bytes: &[u8], last: bool) {
        let Some(decoder) = &mut self.utf16 else {
            return self.lines.feed(bytes);
        };
        let mut utf8 = [0; 8192];
        loop {
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(bytes, &mut utf8, last);
            self.lines.feed(&utf8[..written]);
            bytes = &bytes[read..];
            match result {
                DecoderResult::InputEmpty => return,
                DecoderResult::OutputFull => {}
                // Never valid in UTF-8, so the damage is reported with its line.
                DecoderResult::Malformed(..) => self.lines.feed(b"\xFF"),
            }
        }
    }

    pub fn next_line(&mut self) -> Result<Option<Line>, Error> {
        if let Some(format) = self.other_format {
            return Err(Error {
                line: 1,
                cause: Cause::NotText(format),
            });
        }
        let line = self.lines.next_line()?;
        Ok(line.map(|(number, bytes)| Line {
            number,
            text: decode(bytes, &mut self.encoding),
        }))
    }
}

/// Separators, digits and line ends have a zero byte in UTF-16, always on the same side.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let head = &head[..head.len().min(SNIFF_BYTES)];
    let zeros = |side: usize| {
        head.iter()
            .skip(side)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
    };
    let mostly = |side: usize| zeros(side) * 8 > head.len() && zeros(side) > zeros(1 - side) * 4;
    [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|(side, _)| mostly(*side))
        .map(|(_, encoding)| encoding)
}

fn decode(bytes: &[u8], encoding: &mut Option<&'static Encoding>) -> Result<String, Cause> {
    if bytes.contains(&0) {
        return Err(Cause::Nul);
    }
    let utf8 = std::str::from_utf8(bytes);
    let first_guess = || {
        if utf8.is_ok() || has_utf8(bytes) {
            UTF_8
        } else {
            WINDOWS_1252
        }
    };
    if !bytes.is_ascii() && *encoding.get_or_insert_with(first_guess) == WINDOWS_1252 {
        if has_utf8(bytes) {
            return Err(Cause::MixedEncodings(WINDOWS_1252.name()));
        }
        let text = WINDOWS_1252.decode_without_bom_handling(bytes).0;
        return if looks_western(&text) {
            Ok(text.into_owned())
        } else {
            Err(Cause::UnknownEncoding)
        };
    }
    utf8.map(str::to_owned)
        .map_err(|_| Cause::MixedEncodings(encoding.unwrap_or(UTF_8).name()))
}

/// Whether there is an accented letter or a punctuation mark in UTF-8, even among bytes that are not. Other pairs can
/// be valid UTF-8 by chance.
fn has_utf8(bytes: &[u8]) -> bool {
    bytes
        .windows(2)
        .any(|pair| matches!(pair, [0xC3, 0x80..=0xBF] | [0xE2, 0x80]))
}

/// Any bytes are valid Windows-1252. Other scripts show as runs of accents, and other Latin code pages as symbols or
/// capitals in the middle of words.
fn looks_western(text: &str) -> bool {
    let chars: Vec<char> = text.chars().collect();
    let foreign = |c: &char| !c.is_ascii() && !"\u{a0}«»‘’“”–—…•®™©°".contains(*c);
    let out_of_place =
        |c: &char| foreign(c) && (!c.is_lowercase() || *c == 'ƒ') && !"\u{ad}´·×".contains(*c);
    !chars.iter().any(|c| ('\u{80}'..='\u{9f}').contains(c))
        && !chars.windows(4).any(|run| run.iter().all(foreign))
        && !chars.windows(3).any(|run| {
            run[0].is_ascii_lowercase() && out_of_place(&run[1]) && run[2].is_ascii_lowercase()
        })
}
