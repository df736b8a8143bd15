//! The bytes of every file: a header, and then records that each have a checksum.

use std::ops::Range;

use bytes::{Buf, BufMut};

use crate::engine::spool::StoredPacket;
use crate::wire::number;

pub const VERSION: u16 = 1;
const MAGIC: &[u8; 6] = b"SHEAF\0";
const CHECKSUM_LEN: usize = 4;
const INDEX_LEN: usize = 3;

/// The start of a file. Every version has this form, so that each can tell a later one's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub version: u16,
    /// As in [`super::clock::Clock`].
    pub clock_offset: u32,
}

impl Header {
    pub const LEN: usize = 16;

    pub fn to_vec(self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u16(self.version);
        out.put_u32(self.clock_offset);
        out.put_u32(crc32fast::hash(&out));
        out
    }

    /// `None` if it is damaged. The records are then read as this version's.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut rest = bytes.get(..Self::LEN)?.strip_prefix(MAGIC)?;
        let header = Self { version: rest.get_u16(), clock_offset: rest.get_u32() };
        bytes.starts_with(&header.to_vec()).then_some(header)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// Its position among the file's records, which shows how many before it are damaged.
    pub index: u32,
    /// By the [`super::clock::Clock`].
    pub stamp: u32,
    pub body: &'a [u8],
}

impl<'a> Record<'a> {
    pub const MIN_LEN: usize = CHECKSUM_LEN + INDEX_LEN + 4 + 2;
    pub const MAX_LEN: usize = Self::MIN_LEN + number::MAX_LEN + StoredPacket::MAX_LEN;

    /// The file's `salt` keeps a payload, or a deleted file's blocks, from passing for a record.
    pub fn put(&self, out: &mut Vec<u8>, salt: u32) {
        let start = out.len();
        out.put_u32(0);
        out.put_uint(self.index.into(), INDEX_LEN);
        out.put_u32(self.stamp);
        number::put(out, self.body.len());
        out.put_slice(self.body);
        let (field, checked) = out[start..].split_at_mut(CHECKSUM_LEN);
        field.copy_from_slice(&checksum(salt, checked).to_be_bytes());
    }

    /// The sound record at the start of `bytes` and its length, if it has one of these `indexes`.
    fn parse(bytes: &'a [u8], salt: u32, indexes: &Range<u32>) -> Option<(Self, usize)> {
        let mut rest = bytes;
        let stated = rest.try_get_u32().ok()?;
        let index =
            Some(rest.try_get_uint(INDEX_LEN).ok()? as u32).filter(|it| indexes.contains(it))?;
        let stamp = rest.try_get_u32().ok()?;
        let len = number::get(&mut rest).filter(|len| (1..=StoredPacket::MAX_LEN).contains(len))?;
        let body = rest.split_off(..len)?;
        let len = bytes.len() - rest.len();
        (checksum(salt, &bytes[CHECKSUM_LEN..len]) == stated)
            .then_some((Self { index, stamp, body }, len))
    }
}

fn checksum(salt: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(bytes);
    hasher.finalize()
}

/// The sound records that start in the first `starts_before` of `bytes`, each with its place. Damage
/// is skipped a byte at a time. Their `indexes` must rise.
pub fn records(
    bytes: &[u8],
    starts_before: usize,
    salt: u32,
    mut indexes: Range<u32>,
) -> impl Iterator<Item = (Record<'_>, Range<usize>)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let at_start =
            |start: usize| Some((start, Record::parse(&bytes[start..], salt, &indexes)?));
        let (start, (record, len)) = (next..starts_before.min(bytes.len())).find_map(at_start)?;
        (next, indexes.start) = (start + len, record.index + 1);
        Some((record, start..next))
    })
}

/// The indexes that a record can have in a file of `len` bytes.
pub fn possible_indexes(len: usize) -> Range<u32> {
    0..u32::try_from(len / Record::MIN_LEN).unwrap_or(u32::MAX)
}
