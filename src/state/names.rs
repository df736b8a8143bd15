//! The names of folders and files. They hold all that is known of a file but its records, as in a
//! maildir. A rename is atomic, so no power cut and no damage to a file's contents can lose that.

use std::fmt;

use crate::link::PublicKey;

const READABLE_CHARACTERS: usize = 24;

/// Stands for the name of a peer or a class, which may be long and hold any character.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Label(String);

impl Label {
    pub fn of(name: &str) -> Self {
        let plain = |it: char| if it.is_ascii_alphanumeric() { it } else { '_' };
        let readable: String = name.chars().take(READABLE_CHARACTERS).map(plain).collect();
        Self(format!("{readable}-{}", digest(name)))
    }

    /// As much of the name as the label shows.
    pub fn readable(&self) -> &str {
        self.0.rsplit_once('-').map_or(&self.0, |(readable, _)| readable)
    }
}

/// The first 48 bits of the SHA-256.
fn digest(text: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
    digest.as_ref()[..6].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A peer's folder. It goes on belonging to the peer while either the name or the key stays.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FolderName {
    pub peer: Label,
    pub key: String,
}

impl FolderName {
    pub fn of(name: &str, key: &PublicKey) -> Self {
        Self { peer: Label::of(name), key: digest(&key.to_string()) }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (peer, key) = text.split_once('.')?;
        Some(Self { peer: Label(peer.to_owned()), key: key.to_owned() })
    }
}

impl fmt::Display for FolderName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.peer.0, self.key)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SegmentName {
    pub class: Label,
    /// A lower one is older.
    pub order: i64,
    pub salt: u32,
    /// So many of its first records have been confirmed or dropped.
    pub done: u32,
    /// The records in it. An open one may have more.
    pub count: u32,
    /// When it was last written, by the [`super::clock::Clock`].
    pub written: u32,
    pub is_open: bool,
}

impl SegmentName {
    pub fn parse(text: &str) -> Option<Self> {
        let parts: Vec<&str> = text.split('.').collect();
        let [class, order, salt, done, count, written, kind] = parts[..] else { return None };
        let name = Self {
            class: Label(class.to_owned()),
            order: order.parse::<i64>().ok().filter(|it| it.unsigned_abs() < 1 << 62)?,
            salt: u32::from_str_radix(salt, 16).ok()?,
            done: done.parse().ok()?,
            count: count.parse().ok()?,
            written: written.parse().ok()?,
            is_open: kind == "open",
        };
        (name.to_string() == text && name.done <= name.count).then_some(name)
    }
}

impl fmt::Display for SegmentName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { class: Label(class), order, salt, done, count, written, is_open } = self;
        let kind = if *is_open { "open" } else { "spool" };
        write!(f, "{class}.{order}.{salt:08x}.{done}.{count}.{written}.{kind}")
    }
}
