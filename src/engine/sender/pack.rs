//! Filling a frame from a lane: each packet's record, after its flow's definition if the peer may
//! not know that. A record that no frame could hold is cut into pieces.

use std::ops::Range;

use bytes::BufMut;

use super::flows::FlowTable;
use crate::aggregate::{Cut, Entry, Front, Queue, Split};
use crate::codec::FlowNumbers;
use crate::link::{Item, Link};
use crate::wire::{Definition, Piece, number, tag};

/// What a padded frame has beyond its slot's `size`, so that it can be filled even when it starts
/// and ends with a piece and defines a flow.
const PADDING_MARGIN: usize = 2 * Piece::MAX_OVERHEAD + Definition::MAX_LEN;

/// What went into a frame.
#[derive(Clone, Copy, Default)]
pub struct Packed {
    /// The length of the plaintext.
    pub len: usize,
    /// The packets that end in this frame.
    pub ended: Front,
    /// The bytes of their records and of a piece of the next, without definitions or padding.
    pub record_bytes: usize,
    /// How far the next packet has got, if it has begun.
    pub split: Option<Split>,
    /// Whether a record was left behind for want of room on the path.
    pub filled: bool,
}

/// Writes the plaintext of a link's next frame. The queue stays as it is.
pub struct Packer<'a> {
    pub flows: &'a FlowTable,
    pub numbers: &'a mut FlowNumbers,
    pub link: &'a mut Link,
}

impl Packer<'_> {
    pub fn pack(&mut self, queue: &Queue, cut: &Cut, room: &mut [u8]) -> Packed {
        let limit = if cut.pad { room.len().min(cut.bytes + PADDING_MARGIN) } else { room.len() };
        let mut packed = Packed { split: self.resumable(queue), ..Packed::default() };
        if packed.split.is_none() {
            let known = queue.iter().take(cut.least);
            (packed.ended, packed.record_bytes) =
                self.put_known(known, &mut room[..limit.min(cut.bytes)]);
        }
        let mut out = &mut room[packed.record_bytes..limit];
        for (entry, body) in queue.iter_after(packed.ended) {
            if !cut.takes(packed.ended.count, entry)
                || !self.put(&mut out, &mut packed, cut, entry, body)
            {
                break;
            }
            packed.ended.add(entry);
        }
        if cut.pad {
            out.put_bytes(0, out.len());
        }
        packed.len = limit - out.len();
        packed
    }

    /// How far the first packet has got, unless it must start again: a piece can name its first
    /// frame only so far back, and is read with the flow numbers of that frame.
    fn resumable(&self, queue: &Queue) -> Option<Split> {
        let (split, first) = (queue.split()?, queue.entries().first()?);
        let age = self.link.next_sequence() - split.first_frame;
        (age <= number::MAX as u64
            && self.numbers.is_unchanged_since(first.flow(), split.first_frame))
        .then_some(split)
    }

    fn definition(&self, entry: &Entry) -> Option<Definition> {
        let flow = self.flows.get(entry.flow());
        Some(self.numbers.definition(
            entry.flow(),
            flow.key,
            flow.shape?,
            self.link.next_sequence(),
        ))
    }

    /// Writes records for as long as they fit whole and are of flows that the peer knows, as nearly
    /// all are. Returns them, and their length. On its own, the loop stays in registers.
    #[inline(never)]
    fn put_known<'q>(
        &mut self,
        packets: impl Iterator<Item = (&'q Entry, &'q [u8])>,
        mut out: &mut [u8],
    ) -> (Front, usize) {
        let (mut ended, room, sequence) = (Front::default(), out.len(), self.link.next_sequence());
        for (entry, body) in packets {
            let Some(tag) = self.numbers.known_tag(entry.flow(), sequence) else { break };
            let record = Record { tag, body };
            if record.len() > out.len() {
                break;
            }
            record.put(&mut out);
            ended.add(entry);
        }
        (ended, room - out.len())
    }

    /// Writes as much of a packet's record as `out` and `cut` allow, after its flow's definition if
    /// the peer may need that. Says whether that was the rest of the record.
    fn put(
        &mut self,
        out: &mut &mut [u8],
        packed: &mut Packed,
        cut: &Cut,
        entry: &Entry,
        body: &[u8],
    ) -> bool {
        let sequence = self.link.next_sequence();
        let Some(reference) = self.numbers.reference(entry.flow(), sequence) else { return false };
        let record = Record { tag: reference.tag, body };
        let definition = reference.needs_definition.then(|| self.definition(entry)).flatten();
        let allowed = cut.bytes - packed.record_bytes;
        let may_split = packed.ended.count == 0 || cut.fill;
        let free = out.len().saturating_sub(definition.map_or(0, |definition| definition.len()));
        let Split { first_frame, sent } =
            packed.split.unwrap_or(Split { first_frame: sequence, sent: 0 });
        let rest = record.len() - sent;
        packed.filled = rest + packed.split.map_or(0, |_| Piece::MAX_OVERHEAD) > free;
        let ends = !packed.filled && rest <= allowed;
        let len = if ends { rest } else { allowed.min(free.saturating_sub(Piece::MAX_OVERHEAD)) };
        if !ends && (!may_split || len == 0) {
            return false;
        }
        if let Some(definition) = definition {
            definition.put(out);
            self.numbers.on_defined(&definition, sequence);
            self.link.note(Item::Definition { number: definition.number });
        }
        match len == record.len() {
            true => record.put(out),
            false => record.put_piece(out, (sequence - first_frame) as usize, sent..sent + len),
        }
        packed.record_bytes += len;
        packed.split = (!ends).then_some(Split { first_frame, sent: sent + len });
        ends
    }
}

#[derive(Clone, Copy)]
struct Record<'a> {
    tag: usize,
    body: &'a [u8],
}

impl Record<'_> {
    #[inline]
    fn len(&self) -> usize {
        tag::len(self.tag, self.body.len()) + self.body.len()
    }

    #[inline(always)]
    fn put(&self, out: &mut &mut [u8]) {
        tag::put(out, self.tag, self.body.len());
        out.put_slice(self.body);
    }

    /// Writes a piece with the bytes `range` of the record, whose first piece left `age` frames ago.
    fn put_piece(&self, out: &mut &mut [u8], age: usize, range: Range<usize>) {
        let (mut head, head_len) = ([0; 2 * number::MAX_LEN], self.len() - self.body.len());
        tag::put(&mut &mut head[..], self.tag, self.body.len());
        let bytes = &head[range.start.min(head_len)..range.end.min(head_len)];
        let more =
            &self.body[range.start.saturating_sub(head_len)..range.end.saturating_sub(head_len)];
        Piece { age, offset: range.start, total: self.len(), bytes }.put(out, more);
    }
}
