//! Bytes to text, however an editor saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::{Place, Problem};

/// Enough for some 20,000 peers.
pub const MAX_FILE: usize = 4 << 20;

/// The text of a configuration file, as the place that stands for all of it.
pub fn read_file(path: &Path) -> Result<Place, Problem> {
    let (name, text) = if path == Path::new("-") {
        ("<stdin>".to_owned(), read(io::stdin(), MAX_FILE))
    } else {
        (path.display().to_string(), File::open(path).and_then(|file| read(file, MAX_FILE)))
    };
    text.map(|text| Place::file(&name, text)).map_err(|error| {
        let file = Place::file(&name, String::new());
        match error.kind() {
            io::ErrorKind::FileTooLarge => file.problem(
                format!("the file is larger than {} MiB", MAX_FILE >> 20),
                "check that it is a configuration; spread a very large fleet over several hubs",
            ),
            io::ErrorKind::PermissionDenied => file.problem(
                format!("cannot read the file: {error}"),
                "make it readable by this user; it holds no secret",
            ),
            _ => file.problem(
                format!("cannot read the file: {error}"),
                "give the path of a YAML file; `sheaf init DIR` writes a pair to start from",
            ),
        }
    })
}

/// Reads and decodes up to `limit` bytes. More is [`io::ErrorKind::FileTooLarge`].
pub fn read(input: impl Read, limit: usize) -> io::Result<String> {
    let mut bytes = Vec::new();
    input.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let text = decode(&bytes).replace("\r\n", "\n");
    // What a web page or a word processor leaves in pasted text.
    let plain = |c| match c {
        '\u{feff}' | '\u{200b}' => None,
        '\u{a0}' | '\u{202f}' => Some(' '),
        '\r' => Some('\n'),
        c => Some(c),
    };
    Ok(text.trim_end_matches('\u{1a}').chars().filter_map(plain).collect())
}

/// Tells the encoding from the first bytes, as section 5.2 of YAML 1.2 does. What cannot be
/// decoded becomes U+FFFD, which is harmless in a comment and refused in a value.
fn decode(bytes: &[u8]) -> String {
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let char = |&bytes| char::from_u32(unit(bytes)).unwrap_or(char::REPLACEMENT_CHARACTER);
        bytes.as_chunks().0.iter().map(char).collect()
    };
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}
