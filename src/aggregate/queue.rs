//! The packets that wait in a lane, in one piece of memory. Each is the body of a record and the
//! name of its flow. It gets its flow's number only when it is packed into a frame.

use crate::codec::FlowId;
use crate::time::Time;

/// One waiting packet.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub arrival: Time,
    /// From the top: 32 bits of flow, 18 of the body's length, 6 of the length of the headers that
    /// stay behind, and 8 of the length of its record's tag and length. With only two fields, an
    /// entry is passed in registers.
    packed: u64,
}

/// The lengths that a packet has besides that of its body.
#[derive(Clone, Copy)]
pub struct Overheads {
    /// Its record's tag and length.
    pub record: u8,
    /// The IP and UDP headers that its flow stands for.
    pub native: u8,
}

impl Entry {
    #[inline]
    pub fn new(arrival: Time, flow: FlowId, overheads: Overheads, body_len: usize) -> Self {
        debug_assert!(overheads.native < 1 << 6 && body_len < 1 << 18);
        let overheads = u64::from(overheads.native) << 8 | u64::from(overheads.record);
        Self { arrival, packed: u64::from(flow.0) << 32 | (body_len as u64) << 14 | overheads }
    }

    #[inline]
    pub fn flow(&self) -> FlowId {
        FlowId((self.packed >> 32) as u32)
    }

    #[inline]
    pub fn body_len(&self) -> usize {
        (self.packed as u32 >> 14) as usize
    }

    /// What the packet would have cost without Sheaf.
    #[inline]
    pub fn native_len(&self) -> usize {
        self.body_len() + (self.packed >> 8 & 0x3f) as usize
    }

    /// The length of its record, by which policies and buffers count.
    #[inline]
    pub fn size(&self) -> usize {
        self.body_len() + (self.packed & 0xff) as usize
    }
}

/// How far a first packet that needs several frames has got.
#[derive(Clone, Copy, Debug)]
pub struct Split {
    /// The frame with its first piece.
    pub first_frame: u64,
    /// The bytes of its record that have left.
    pub sent: usize,
}

/// Some packets at the front of a queue.
#[derive(Clone, Copy, Debug, Default)]
pub struct Front {
    pub count: usize,
    pub body_bytes: usize,
    pub native_bytes: usize,
    record_bytes: usize,
}

impl Front {
    #[inline]
    pub fn add(&mut self, entry: &Entry) {
        self.count += 1;
        self.body_bytes += entry.body_len();
        self.native_bytes += entry.native_len();
        self.record_bytes += entry.size();
    }
}

/// A first-in, first-out slice.
struct Fifo<T> {
    items: Vec<T>,
    head: usize,
}

impl<T: Copy> Fifo<T> {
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

    /// Keeps spare capacity between a third of the length and the whole of it, which bounds both
    /// the memory and the cost of moving items to the front.
    #[cold]
    fn make_room(&mut self, more: usize) {
        self.items.drain(..std::mem::take(&mut self.head));
        let needed = self.items.len() + more;
        if self.items.capacity() < needed + needed / 3 {
            self.items.reserve_exact(needed + more);
        }
    }

    /// Moves the first `count` items back over the `by` items that follow them.
    fn shift_front(&mut self, count: usize, by: usize) {
        self.items.copy_within(self.head..self.head + count, self.head + by);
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
    bodies: Fifo<u8>,
    entries: Fifo<Entry>,
    record_bytes: usize,
    pub(super) split: Option<Split>,
    /// So many of the first packets have been sent before.
    resent: usize,
}

impl Queue {
    pub const EMPTY: Self =
        Self { bodies: Fifo::EMPTY, entries: Fifo::EMPTY, record_bytes: 0, split: None, resent: 0 };

    #[inline]
    pub fn entries(&self) -> &[Entry] {
        self.entries.waiting()
    }

    /// Those of [`Queue::entries`], one after another.
    #[inline]
    pub fn bodies(&self) -> &[u8] {
        self.bodies.waiting()
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.entries.items.len() - self.entries.head
    }

    /// Each packet with its body, oldest first.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&Entry, &[u8])> {
        self.iter_after(Front::default())
    }

    /// The same for the packets behind `front`.
    #[inline]
    pub fn iter_after(&self, front: Front) -> impl Iterator<Item = (&Entry, &[u8])> {
        let mut rest = &self.bodies.waiting()[front.body_bytes..];
        self.entries()[front.count..].iter().map(move |entry| {
            let body;
            (body, rest) = rest.split_at(entry.body_len());
            (entry, body)
        })
    }

    #[inline]
    pub fn resent(&self) -> usize {
        self.resent
    }

    #[inline]
    pub fn record_bytes(&self) -> usize {
        self.record_bytes
    }

    pub fn split(&self) -> Option<Split> {
        self.split
    }

    pub fn set_split(&mut self, split: Option<Split>) {
        self.split = split;
    }

    /// The most memory that a queue takes for `packets` records of `bytes` in all.
    #[inline]
    pub fn memory_for(packets: usize, bytes: usize) -> usize {
        2 * (bytes + packets * size_of::<Entry>())
    }

    /// `write` must append exactly the entry's body.
    #[inline(always)]
    pub fn push(&mut self, entry: Entry, write: impl FnOnce(&mut Vec<u8>)) {
        self.entries.reserve(1).push(entry);
        self.record_bytes += entry.size();
        write(self.bodies.reserve(entry.body_len()));
    }

    /// Puts packets that have been sent before at the front. A split packet starts again.
    pub(super) fn requeue(&mut self, packets: &[(Entry, &[u8])]) {
        let old =
            std::mem::replace(self, Self { resent: self.resent + packets.len(), ..Self::EMPTY });
        let waiting = old.iter().map(|(&entry, body)| (entry, body));
        for (entry, body) in packets.iter().copied().chain(waiting) {
            self.push(entry, |out| out.extend_from_slice(body));
        }
    }

    pub fn remove(&mut self, front: Front) {
        self.resent = self.resent.saturating_sub(front.count);
        self.entries.advance(front.count);
        self.bodies.advance(front.body_bytes);
        self.record_bytes -= front.record_bytes;
    }

    /// Removes the first packet, or with `keep_first` the second.
    pub fn remove_one(&mut self, keep_first: bool) -> Option<Entry> {
        let (first, removed) =
            (*self.entries().first()?, *self.entries().get(keep_first as usize)?);
        if keep_first {
            self.entries.shift_front(1, 1);
            self.bodies.shift_front(first.body_len(), removed.body_len());
        } else {
            self.split = None;
        }
        let mut front = Front::default();
        front.add(&removed);
        let is_first_resent = keep_first && self.resent > 0;
        self.remove(front);
        self.resent = self.resent.max(is_first_resent.into());
        Some(removed)
    }
}
