//! Rejoining records that were split across frames.

use std::collections::VecDeque;
use std::ops::Range;

use crate::wire::Piece;

const MOST_PARTIAL: usize = 64;

/// A record that is being put together, or has been.
#[derive(Default)]
pub struct Partial {
    /// The sequence number of the frame with its first piece.
    pub first: u64,
    pub bytes: Vec<u8>,
    /// The number of a reliable packet, which comes with its last piece.
    pub number: Option<u64>,
    /// A bit for each byte that has come. The pieces of a packet that is sent again overlap.
    present: Vec<u64>,
    missing: usize,
}

impl Partial {
    fn mark_present(&mut self, Range { mut start, end }: Range<usize>) {
        while start < end {
            let bits = (end - start).min(64 - start % 64);
            let (word, mask) =
                (&mut self.present[start / 64], u64::MAX >> (64 - bits) << (start % 64));
            self.missing -= (mask & !*word).count_ones() as usize;
            *word |= mask;
            start += bits;
        }
    }
}

/// A record that never becomes whole gives way to newer ones. Its sender counts it as lost.
#[derive(Default)]
pub struct Pieces {
    partial: VecDeque<Partial>,
    /// The last record joined, whose buffers are kept so that steady splitting allocates nothing.
    spare: Partial,
}

impl Pieces {
    /// Adds a piece from frame `sequence`, holding at most `limit` bytes or this one record.
    pub fn add(
        &mut self,
        sequence: u64,
        piece: &Piece,
        number: Option<u64>,
        limit: usize,
    ) -> Option<Partial> {
        let first = sequence - piece.age as u64;
        let found = self.partial.iter().position(|partial| partial.first == first);
        let at = found.unwrap_or_else(|| self.begin(first, piece.total, limit));
        let (partial, place) =
            (&mut self.partial[at], piece.offset..piece.offset + piece.bytes.len());
        partial.bytes.get_mut(place.clone())?.copy_from_slice(piece.bytes);
        partial.mark_present(place);
        partial.number = partial.number.or(number);
        (partial.missing == 0).then(|| self.partial.remove(at))?
    }

    fn begin(&mut self, first: u64, total: usize, limit: usize) -> usize {
        let Partial { mut bytes, mut present, .. } = std::mem::take(&mut self.spare);
        bytes.clear();
        bytes.reserve_exact(total);
        bytes.resize(total, 0);
        present.clear();
        present.resize(total.div_ceil(64), 0);
        let held = |all: &VecDeque<Partial>| all.iter().map(|p| p.bytes.capacity()).sum::<usize>();
        while (self.partial.len() >= MOST_PARTIAL || held(&self.partial) + bytes.capacity() > limit)
            && let Some(oldest) = self.partial.pop_front()
        {
            self.spare = oldest;
        }
        self.partial.push_back(Partial { first, bytes, number: None, present, missing: total });
        self.partial.len() - 1
    }

    pub fn recycle(&mut self, joined: Partial) {
        self.spare = joined;
    }
}
