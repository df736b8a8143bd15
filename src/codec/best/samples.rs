//! The records of recent frames, which a model may yet be trained on.

use crate::codec::model::{Model, Size};
use crate::wire::{MAX_MESSAGE, Report};

/// Each sample starts with its frame's sequence number and its length.
const HEAD: usize = 8 + 2;
const FIRST_CAPACITY: usize = 512;

/// In order of sequence number, in one piece of memory.
#[derive(Default)]
pub struct Samples {
    bytes: Vec<u8>,
    /// The latest frame that had to give way to others.
    evicted: u64,
}

impl Samples {
    /// The memory that the samples of one proposal may take.
    pub fn limit(size: Size) -> usize {
        (HEAD + MAX_MESSAGE).max(size.bytes() / 8)
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    fn iter(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || {
            let records;
            let (&sequence, after) = rest.split_first_chunk()?;
            let (&len, after) = after.split_first_chunk()?;
            (records, rest) = after.split_at(u16::from_ne_bytes(len).into());
            Some((u64::from_ne_bytes(sequence), records))
        })
    }

    pub fn first(&self) -> Option<u64> {
        self.iter().next().map(|(sequence, _)| sequence)
    }

    /// Whether every sample from frame `first` on that was added is still here.
    pub fn is_whole_from(&self, first: u64) -> bool {
        self.evicted < first
    }

    /// Adds a sample, and evicts the oldest to stay within `limit` bytes.
    pub fn add(&mut self, sequence: u64, records: &[u8], limit: usize) {
        let (len, mut freed, mut evicted) = (HEAD + records.len(), 0, self.evicted);
        for (oldest, records) in self.iter() {
            if self.len() - freed + len <= limit {
                break;
            }
            (freed, evicted) = (freed + HEAD + records.len(), evicted.max(oldest));
        }
        self.bytes.drain(..freed);
        self.evicted = evicted;

        let at = self.offset_of(sequence);
        self.make_room(len, limit);
        self.bytes.extend(sequence.to_ne_bytes());
        self.bytes.extend((records.len() as u16).to_ne_bytes());
        self.bytes.extend_from_slice(records);
        self.bytes[at..].rotate_right(len);
    }

    pub fn remove_before(&mut self, sequence: u64) {
        self.bytes.drain(..self.offset_of(sequence));
    }

    /// Becomes a copy of the samples of `other` from frame `first` up to `last`, if those fit `limit`.
    pub fn copy_from(&mut self, other: &Self, first: u64, last: u64, limit: usize) -> Option<()> {
        let chosen = &other.bytes[other.offset_of(first)..other.offset_of(last + 1)];
        (chosen.len() <= limit).then(|| {
            self.bytes.clear();
            self.make_room(chosen.len(), limit);
            self.bytes.extend_from_slice(chosen);
        })
    }

    /// Trains on those that a `report` on frame `asked` confirms, none of which is later than that.
    /// Returns their bytes.
    pub fn train(
        &self,
        model: &mut Model,
        asked: u64,
        report: &Report,
        scratch: &mut Vec<u8>,
    ) -> usize {
        let confirmed = self.iter().filter(|(sequence, _)| report.confirms(asked - sequence));
        let train = |(sequence, records): (u64, &[u8])| {
            model.train(sequence, records, scratch);
            records.len()
        };
        confirmed.map(train).sum()
    }

    /// Where the samples from frame `sequence` on start.
    fn offset_of(&self, sequence: u64) -> usize {
        let earlier = self.iter().take_while(|(other, _)| *other < sequence);
        earlier.map(|(_, records)| HEAD + records.len()).sum()
    }

    /// Takes a little memory at first, and then all of `limit` at once.
    fn make_room(&mut self, more: usize, limit: usize) {
        let needed = self.len() + more;
        let capacity = if needed <= FIRST_CAPACITY { FIRST_CAPACITY } else { limit.max(needed) };
        self.bytes.reserve_exact(capacity - self.len());
    }
}
