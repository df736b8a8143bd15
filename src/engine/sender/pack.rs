//! Filling a frame from a lane: each packet's record, after its flow's definition if the peer may
//! not know that. A record that no frame could hold is cut into pieces.

use std::ops::Range;

use bytes::BufMut;

use super::flows::FlowTable;
use crate::aggregate::{Cut, Entry, Front, Queue, Split};
use crate::codec::{FlowNumbers, OutgoingTcp, Reference, TcpRecord, TcpSegment};
use crate::link::Item;
use crate::packet::Packet;
use crate::wire::{Definition, Form, Piece, number, tag};

/// What a padded frame has beyond its slot's `size`, so that it can be filled even when it starts
/// and ends with a piece and defines a flow.
const PADDING_MARGIN: usize = 2 * Piece::MAX_OVERHEAD + Definition::MAX_LEN;

const SMALL_BODY: usize = 64;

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

/// Writes the plaintext of a link's next frame. The queue stays as it is, and the frame can be
/// packed again until it is committed.
pub struct Packer<'a> {
    pub flows: &'a FlowTable,
    pub numbers: &'a mut FlowNumbers,
    /// `None` if the peer takes TCP packets only whole.
    pub tcp: Option<&'a mut OutgoingTcp>,
    pub sequence: u64,
    /// The oldest frame that parity may yet rebuild.
    pub oldest_repairable: u64,
}

impl Packer<'_> {
    pub fn pack(&mut self, queue: &Queue, cut: &Cut, room: &mut [u8]) -> Packed {
        self.numbers.undo();
        self.tcp.iter_mut().for_each(|tcp| tcp.undo());
        let limit = if cut.pad { room.len().min(cut.bytes + PADDING_MARGIN) } else { room.len() };
        let mut packed = Packed { split: self.resumable(queue), ..Packed::default() };
        if packed.split.is_none() {
            let entries = &queue.entries()[..cut.least.min(cut.most).min(queue.entries().len())];
            (packed.ended, packed.record_bytes) =
                self.put_known(entries, queue.bodies(), &mut room[..limit.min(cut.bytes)]);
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

    /// The frame leaves as it was last packed. What a report must settle is given to `note`.
    pub fn commit(self, mut note: impl FnMut(Item)) {
        self.numbers.commit(self.sequence, &mut note);
        self.tcp.into_iter().for_each(|tcp| tcp.commit(self.sequence, &mut note));
    }

    /// How far the first packet has got, unless it must start again: a piece can name its first
    /// frame only so far back, and is read with the flow numbers of that frame.
    fn resumable(&self, queue: &Queue) -> Option<Split> {
        let (split, first) = (queue.split()?, queue.entries().first()?);
        let age = self.sequence - split.first_frame;
        let has_same_tag = self.numbers.is_tcp(first.flow())
            || self.numbers.is_unchanged_since(first.flow(), split.first_frame);
        (age <= number::MAX as u64 && has_same_tag).then_some(split)
    }

    /// The flow's definition, if the frame needs that.
    fn definition(&self, entry: &Entry, reference: Reference) -> Option<Definition> {
        let flow = self.flows.get(entry.flow());
        let shape = flow.shape.filter(|_| reference.needs_definition)?;
        let (number, age) = (reference.tag - tag::FIRST_FLOW, self.sequence - reference.born);
        Some(Definition { number: number as u32, age: age as u32, key: flow.key, shape })
    }

    /// Writes records for as long as they fit whole and are of flows that the peer knows, as nearly
    /// all are. Returns them, and their length. On its own, the loop stays in registers.
    #[inline(never)]
    fn put_known(&mut self, entries: &[Entry], bodies: &[u8], out: &mut [u8]) -> (Front, usize) {
        let (mut ended, mut len, sequence) = (Front::default(), 0, self.sequence);
        for entry in entries {
            let Some(tag) = self.numbers.known_tag(entry.flow(), sequence) else { break };
            let (rest, mut out) = (&bodies[ended.body_bytes..], &mut out[len..]);
            // A copy of a fixed length needs no call. The next record overwrites the excess.
            if let Some(from) = rest.first_chunk::<SMALL_BODY>()
                && let Some([tag_byte, len_byte, to @ ..]) =
                    out.first_chunk_mut::<{ 2 + SMALL_BODY }>()
                && tag < number::ONE_BYTE
                && entry.body_len() <= SMALL_BODY
            {
                (*tag_byte, *len_byte, *to) = (tag as u8, entry.body_len() as u8, *from);
                len += 2 + entry.body_len();
            } else {
                let record = Record { tag, body: &rest[..entry.body_len()] };
                if record.len() > out.len() {
                    break;
                }
                record.put(&mut out);
                len += record.len();
            }
            ended.add(entry);
        }
        (ended, len)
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
        let (sequence, allowed) = (self.sequence, cut.bytes - packed.record_bytes);
        let (tag, definition) = if self.numbers.is_tcp(entry.flow()) {
            if packed.split.is_none() && entry.size() <= allowed && self.put_tcp(out, entry, body) {
                packed.record_bytes += entry.size();
                return true;
            }
            (tag::WHOLE, None)
        } else if let Some(reference) = self.numbers.reference(entry.flow(), sequence) {
            (reference.tag, self.definition(entry, reference))
        } else {
            return false;
        };
        let record = Record { tag, body };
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
        self.define(out, entry, definition);
        match len == record.len() {
            true => record.put(out),
            false => record.put_piece(out, (sequence - first_frame) as usize, sent..sent + len),
        }
        packed.record_bytes += len;
        packed.split = (!ends).then_some(Split { first_frame, sent: sent + len });
        ends
    }

    /// Writes a TCP packet with a compressed header, if the peer takes that and it fits. Says whether so.
    fn put_tcp(&mut self, out: &mut &mut [u8], entry: &Entry, packet: &[u8]) -> bool {
        let Some((definition, record)) = self.tcp_record(entry, packet) else { return false };
        let fits = definition.map_or(0, |definition| definition.len()) + record.len() <= out.len();
        if fits {
            self.define(out, entry, definition);
            self.tcp.iter_mut().for_each(|tcp| tcp.put(out, &record));
        }
        fits
    }

    fn tcp_record<'p>(
        &mut self,
        entry: &Entry,
        packet: &'p [u8],
    ) -> Option<(Option<Definition>, TcpRecord<'p>)> {
        let (tcp, flow) = (self.tcp.as_ref()?, entry.flow());
        let is_checksum_correct = self.flows.get(flow).shape?.form == Form::GoodChecksum;
        let segment = TcpSegment::parse(&Packet::parse(packet).ok()?, is_checksum_correct)?;
        let reference = self.numbers.reference(flow, self.sequence)?;
        let record = tcp.record(self.sequence, self.oldest_repairable, flow, reference, segment);
        Some((self.definition(entry, reference), record))
    }

    fn define(&mut self, out: &mut &mut [u8], entry: &Entry, definition: Option<Definition>) {
        if let Some(definition) = definition {
            definition.put(out);
            self.numbers.on_defined(entry.flow(), definition.len());
        }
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
