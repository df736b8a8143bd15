//! Rejoining records that were split across frames.

use std::collections::VecDeque;

use crate::wire::Piece;

const MOST_PARTIAL: usize = 64;

/// A record that is being put together, or has been.
pub struct Partial {
    /// The sequence number of the frame with its first piece.
    pub first: u64,
    pub bytes: Vec<u8>,
    missing: usize,
}

/// A record that never becomes whole gives way to newer ones. Its sender counts it as lost.
#[derive(Default)]
pub struct Pieces {
    partial: VecDeque<Partial>,
    /// The buffer of the last record joined, kept so that steady splitting allocates nothing.
    spare: Vec<u8>,
}

impl Pieces {
    /// Adds a piece from frame `sequence`, holding at most `limit` bytes or this one record.
    pub fn add(&mut self, sequence: u64, piece: &Piece, limit: usize) -> Option<Partial> {
        let first = sequence - piece.age as u64;
        let found = self.partial.iter().position(|partial| partial.first == first);
        let at = found.unwrap_or_else(|| self.begin(first, piece.total, limit));
        let partial = &mut self.partial[at];
        // The replay window keeps out duplicates, so counting bytes is enough.
        partial
            .bytes
            .get_mut(piece.offset..piece.offset + piece.bytes.len())?
            .copy_from_slice(piece.bytes);
        partial.missing = partial.missing.saturating_sub(piece.bytes.len());
        (partial.missing == 0).then(|| self.partial.remove(at))?
    }

    fn begin(&mut self, first: u64, total: usize, limit: usize) -> usize {
        let mut bytes = std::mem::take(&mut self.spare);
        bytes.clear();
        bytes.reserve_exact(total);
        bytes.resize(total, 0);
        let held = |all: &VecDeque<Partial>| all.iter().map(|p| p.bytes.capacity()).sum::<usize>();
        while (self.partial.len() >= MOST_PARTIAL || held(&self.partial) + bytes.capacity() > limit)
            && let Some(oldest) = self.partial.pop_front()
        {
            self.spare = oldest.bytes;
        }
        self.partial.push_back(Partial { first, bytes, missing: total });
        self.partial.len() - 1
    }

    pub fn recycle(&mut self, joined: Partial) {
        self.spare = joined.bytes;
    }
}
