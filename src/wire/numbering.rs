//! The numbers by which a reliable packet is delivered only once, and the receipts that list them.
//!
//! On the wire a number is its *offset*: its distance from the sender's epoch, wrapping.

use std::ops::RangeInclusive;

use bytes::{Buf, BufMut};

use super::tag;

/// The first byte of each record's body. Both have the tag of a proposal, and a first bit that
/// no proposal has.
pub(super) const NUMBERING: u8 = 0x80;
pub(super) const RECEIPT: u8 = 0x81;
const LONGEST_OFFSET: usize = 10;

/// Says that the packets which end in a frame have consecutive numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Numbering {
    /// The offset of the first.
    pub first: u64,
}

impl Numbering {
    /// The length of the longest record.
    pub const MAX_LEN: usize = 3 + LONGEST_OFFSET;

    /// The length of the shortest record that can hold it.
    pub fn len(&self) -> usize {
        3 + offset_len(self.first)
    }

    /// Writes a record that fills `out`, which must be long enough.
    pub fn put(&self, mut out: &mut [u8]) {
        let body_len = out.len() - 2;
        tag::put(&mut out, tag::PROPOSAL, body_len);
        out.put_u8(NUMBERING);
        put_offset(&mut out, self.first);
        out.fill(0);
    }

    pub(super) fn parse(mut body: &[u8]) -> Option<Self> {
        get_offset(&mut body).map(|first| Self { first })
    }
}

/// The numbers that a node has lately received.
#[derive(Clone, Copy, Debug, Default)]
pub struct Receipt<'a>(pub(super) &'a [u8]);

impl Receipt<'_> {
    /// The longest body. With a report it fits a frame at the least MTU.
    const MAX_BODY: usize = 448;

    /// Appends a record with as many of the rising `ranges` of offsets as fit, if there are any.
    pub fn put(out: &mut Vec<u8>, ranges: impl Iterator<Item = RangeInclusive<u64>>) {
        let (mut body, mut len, mut next) = ([RECEIPT; Self::MAX_BODY], 1, 0u64);
        for range in ranges {
            let (first, last) = range.into_inner();
            let (gap, more) = (first.wrapping_sub(next), last.wrapping_sub(first));
            let Some(mut room) = body.get_mut(len..len + offset_len(gap) + offset_len(more)) else {
                break;
            };
            (len, next) = (len + room.len(), last.wrapping_add(1));
            put_offset(&mut room, gap);
            put_offset(&mut room, more);
        }
        if len > 1 {
            tag::put(out, tag::PROPOSAL, len);
            out.extend_from_slice(&body[..len]);
        }
    }

    /// The offsets, rising. They end at the first that cannot be read.
    pub fn ranges(self) -> impl Iterator<Item = RangeInclusive<u64>> {
        let (mut body, mut next) = (self.0, Some(0u64));
        let read = move || {
            let first = next?.checked_add(get_offset(&mut body)?)?;
            let last = first.checked_add(get_offset(&mut body)?)?;
            next = last.checked_add(1);
            Some(first..=last)
        };
        std::iter::from_fn(read).fuse()
    }
}

/// Seven bits in a byte, the lowest first. The top bit says that another byte follows (LEB128).
fn put_offset(out: &mut impl BufMut, mut value: u64) {
    while value >= 0x80 {
        out.put_u8(value as u8 | 0x80);
        value >>= 7;
    }
    out.put_u8(value as u8);
}

fn offset_len(value: u64) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

fn get_offset(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for position in 0..LONGEST_OFFSET {
        let byte = bytes.try_get_u8().ok()?;
        value |= u64::from(byte & 0x7f) << (7 * position);
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Preamble;

    #[test]
    fn every_length_of_offset_is_read_back_with_or_without_padding() {
        for first in (0..64).flat_map(|bit| [1u64 << bit, (1 << bit) - 1]).chain([u64::MAX]) {
            let numbering = Numbering { first };
            for len in [numbering.len(), Numbering::MAX_LEN] {
                let mut record = vec![0xff; len];
                numbering.put(&mut record);
                let (preamble, rest) = Preamble::split(&record);
                assert_eq!((preamble.numbering, rest), (Some(numbering), &[][..]));
            }
        }
    }

    #[test]
    fn a_receipt_lists_the_first_ranges_that_fit() {
        let read_back = |ranges: &[RangeInclusive<u64>]| {
            let mut record = Vec::new();
            Receipt::put(&mut record, ranges.iter().cloned());
            Preamble::split(&record).0.receipt.map(|it| it.ranges().collect::<Vec<_>>())
        };
        let few = [0..=0, 2..=300, u64::MAX - 1..=u64::MAX];
        assert_eq!(read_back(&few).unwrap(), few);
        let many: Vec<_> = (0..1000).map(|n| 3 * n..=3 * n + 1).collect();
        assert_eq!(read_back(&many).unwrap(), many[..223]);
        assert_eq!(read_back(&[]), None);
    }
}
