//! The records that wait in a lane, in their wire form and in one piece of memory, so that a frame
//! is filled by a single copy.

use crate::time::Time;

/// One waiting packet.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub arrival: Time,
    /// The number of its flow.
    pub flow: u32,
    /// The length of its record.
    pub size: u32,
}

/// A first-in, first-out slice.
struct Line<T> {
    items: Vec<T>,
    head: usize,
}

impl<T: Copy> Line<T> {
    const EMPTY: Self = Self { items: Vec::new(), head: 0 };

    #[inline]
    fn waiting(&self) -> &[T] {
        &self.items[self.head..]
    }

    #[inline]
    fn reserve(&mut self, more: usize) -> &mut Vec<T> {
        if self.items.capacity() - self.items.len() < more {
            self.make_room(more);
        }
        &mut self.items
    }

    /// Leaves between a third and all as much again free, which bounds both the memory and the
    /// cost of moving items to the front.
    #[cold]
    fn make_room(&mut self, more: usize) {
        self.items.drain(..std::mem::take(&mut self.head));
        let needed = self.items.len() + more;
        if self.items.capacity() < needed + needed / 3 {
            self.items.reserve_exact(needed + more);
        }
    }

    fn advance(&mut self, count: usize) {
        self.head += count;
        if self.head == self.items.len() {
            self.items.clear();
            self.head = 0;
        }
    }
}

pub struct Queue {
    bytes: Line<u8>,
    entries: Line<Entry>,
    /// Of a first record that is being split: the frame with its first piece, and the bytes sent.
    pub split: Option<(u64, usize)>,
}

impl Queue {
    pub const EMPTY: Self = Self { bytes: Line::EMPTY, entries: Line::EMPTY, split: None };

    #[inline]
    pub fn entries(&self) -> &[Entry] {
        self.entries.waiting()
    }

    /// The records of [`Queue::entries`], whole.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.bytes.waiting()
    }

    /// How much of the first record has left already.
    pub fn sent(&self) -> usize {
        self.split.map_or(0, |(_, sent)| sent)
    }

    /// The most memory that the queue would take with one more record of `size` bytes.
    #[inline]
    pub(super) fn memory_with(&self, size: usize) -> usize {
        2 * (self.bytes().len() + size + (self.entries().len() + 1) * size_of::<Entry>())
    }

    /// `write` must append exactly the entry's size.
    #[inline(always)]
    pub(super) fn push(&mut self, entry: Entry, write: impl FnOnce(&mut Vec<u8>)) {
        self.entries.reserve(1).push(entry);
        write(self.bytes.reserve(entry.size as usize));
    }

    /// Removes the first `count` records, which have `bytes` in all.
    pub(super) fn pop(&mut self, count: usize, bytes: usize) {
        self.entries.advance(count);
        self.bytes.advance(bytes);
    }
}
