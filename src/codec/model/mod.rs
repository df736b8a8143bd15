//! The context-mixing model of `compress: best`, which `docs/protocol-model.md` specifies bit for bit.
//!
//! One piece of code serves encoding, decoding and training, so the three cannot drift apart. It
//! uses integers only, and so gives the same bits on every processor.
//!
//! | File | What it does |
//! |---|---|
//! | this one | Takes a frame apart into numbers and segments |
//! | `segment` | Gathers the clues for each byte, from `history` and `checksums` |
//! | `predictor` | Turns clues into a chance for each bit, with the parts in `logistic` |
//! | `arithmetic` | Turns bits and their chances into bytes |

mod arithmetic;
mod checksums;
mod history;
mod logistic;
mod predictor;
mod segment;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use crate::wire::{MAX_MESSAGE, number, tag, tcp};
use arithmetic::{Coder, Decoder, Encoder, Training};
use checksums::Checksum;
use history::{Earlier, History};
use predictor::{Clues, Predictor};
use segment::Part;

/// The most by which ending a frame lengthens it.
const END_LEN: usize = 4;

/// The base-2 logarithm of the bytes in a model's tables, near enough.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(u8);

impl Size {
    const ALL: RangeInclusive<u8> = 14..=17;
    /// That of the model which has not been trained.
    pub const UNTRAINED: Self = Self(15);

    pub fn new(log: u8) -> Option<Self> {
        Self::ALL.contains(&log).then_some(Self(log))
    }

    /// From the largest down.
    pub fn all() -> impl Iterator<Item = Self> {
        Self::ALL.rev().map(Self)
    }

    pub fn log(self) -> u8 {
        self.0
    }

    pub fn bytes(self) -> usize {
        1 << self.0
    }

    /// The most memory that a model takes.
    pub fn memory(self) -> usize {
        self.bytes() / 4 * 5 + (16 << 10)
    }
}

#[inline]
fn hash(a: u32, b: u32) -> u32 {
    let mixed =
        (a ^ b.wrapping_mul(0x9e37_79b1)).wrapping_add(0x7f4a_7c15).wrapping_mul(0x85eb_ca6b);
    mixed ^ mixed >> 15
}

/// The numbers that describe a record, in the order in which they are coded.
#[derive(Clone, Copy)]
enum Field {
    Tag,
    TcpFlow,
    HeaderLen,
    PayloadLen,
    /// One bit, after the record's segments.
    IsLast,
}

/// A record. Only that of a TCP packet has a flow apart from its tag, and a header.
#[derive(Clone, Copy, Default)]
struct Parts<'a> {
    tag: usize,
    tcp_flow: usize,
    header: &'a [u8],
    payload: &'a [u8],
}

impl<'a> Parts<'a> {
    /// Takes the first of `records`, unless it is padding or malformed.
    fn take(records: &mut &'a [u8]) -> Option<Self> {
        let mut rest = *records;
        let (tag, len) = (number::get(&mut rest)?, number::get(&mut rest)?);
        let mut payload = rest.split_off(..len).filter(|_| tag != tag::PADDING)?;
        let (mut tcp_flow, mut header) = Default::default();
        if tag == tag::TCP {
            tcp_flow = number::get(&mut payload)?;
            header = payload.split_off(..tcp::header_len(payload)?)?;
        }
        *records = rest;
        Some(Self { tag, tcp_flow, header, payload })
    }
}

/// What the model remembers of the last few records.
#[derive(Clone, Copy)]
struct Recent {
    /// The count of records, in which each frame that the model never saw is like the one before.
    clock: u16,
    /// The low bits of the last frame's sequence number.
    sequence: u16,
    /// The records of this frame so far, and of the one before.
    count: u16,
    last_count: u16,
    /// Hashes of the last records' flows, and of those with their lengths, newest first.
    flows: [u32; 2],
    kinds: [u32; 3],
    /// By [`Part`].
    segments: [Earlier; 2],
    /// By a hash of the flow.
    checksums: [Checksum; 64],
}

pub struct Model {
    size: Size,
    predictor: Predictor,
    history: History,
    /// How well each way of guessing has done at an offset of a kind of segment.
    fields: Vec<u32>,
    recent: Recent,
}

impl Model {
    pub fn new(size: Size) -> Self {
        let recent = Recent {
            clock: 0,
            sequence: 0,
            count: 0,
            last_count: 0,
            flows: [0; _],
            kinds: [0; _],
            segments: Default::default(),
            checksums: [Checksum::default(); _],
        };
        Self {
            size,
            predictor: Predictor::new(size),
            history: History::new(size),
            fields: vec![0; size.bytes() / 64],
            recent,
        }
    }

    pub fn size(&self) -> Size {
        self.size
    }

    /// Becomes a copy of `other`, in the memory that it already has.
    pub fn copy_from(&mut self, other: &Self) {
        self.predictor.copy_from(&other.predictor);
        self.history.copy_from(&other.history);
        self.fields.clone_from(&other.fields);
        (self.size, self.recent) = (other.size, other.recent);
    }

    /// Learns from the records of frame `sequence`, as far as they can be read.
    pub fn train(&mut self, sequence: u64, mut records: &[u8], scratch: &mut Vec<u8>) {
        self.begin_frame(sequence);
        while let Some(parts) = Parts::take(&mut records) {
            scratch.clear();
            self.code_record(&mut Training, parts, scratch);
            self.code_is_last(&mut Training, records.is_empty());
        }
    }

    /// Codes as many of `records` into `out` as fit `room`, and returns their length. The last of
    /// those is no definition. The model learns from them, so it is of no more use afterwards.
    pub fn encode(
        &mut self,
        sequence: u64,
        records: &[u8],
        room: usize,
        (out, scratch): (&mut Vec<u8>, &mut Vec<u8>),
    ) -> Option<usize> {
        debug_assert!(records.len() <= MAX_MESSAGE, "no decoder would take it");
        self.begin_frame(sequence);
        let (mut encoder, mut rest, mut longest_fit) = (Encoder::new(out), records, None);
        while let Some(parts) = Parts::take(&mut rest) {
            scratch.clear();
            self.code_record(&mut encoder, parts, scratch)?;
            if encoder.len() + END_LEN > room {
                break;
            }
            self.code_is_last(&mut encoder, rest.is_empty());
            if parts.tag != tag::DEFINE {
                longest_fit = Some((encoder.last_bit(), records.len() - rest.len()));
            }
        }
        let (is_last, len) = longest_fit?;
        encoder.finish_with_one(is_last);
        Some(len)
    }

    /// Writes the records of frame `sequence` to `out`. It fails if they would exceed
    /// [`MAX_MESSAGE`], or if no encoder would have ended `input` as it ends.
    pub fn decode(&mut self, sequence: u64, input: &[u8], out: &mut Vec<u8>) -> Option<()> {
        self.begin_frame(sequence);
        out.clear();
        let mut decoder = Decoder::new(input);
        loop {
            self.code_record(&mut decoder, Parts::default(), out)?;
            if self.code_is_last(&mut decoder, false) {
                return decoder.is_at_end().then_some(());
            }
        }
    }

    fn begin_frame(&mut self, sequence: u64) {
        let recent = &mut self.recent;
        let unseen = (sequence as u16).wrapping_sub(recent.sequence).wrapping_sub(1);
        if unseen > 0 {
            recent.clock = recent.clock.wrapping_add(unseen.wrapping_mul(recent.count));
            (recent.flows, recent.kinds) = Default::default();
        }
        (recent.sequence, recent.last_count, recent.count) = (sequence as u16, recent.count, 0);
    }

    /// Codes a record and appends it to `out`. A decoder ignores `known`.
    fn code_record(
        &mut self,
        coder: &mut impl Coder,
        known: Parts,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let Recent { count, sequence, flows, .. } = self.recent;
        let is_first = u32::from(count == 0);
        let place = if count == 0 { u32::from(sequence & 7) } else { 8 + u32::from(count) };
        let by_order = [is_first, flows[0], flows[1], place];
        let tag = self.code_number(coder, Field::Tag, by_order, known.tag);
        let (mut flow, mut tcp_flow, mut header_len) = (hash(tag as u32, 0), None, 0);
        if tag == tag::TCP {
            let number = self.code_number(coder, Field::TcpFlow, by_order, known.tcp_flow);
            (flow, tcp_flow) = (hash(flow, number as u32), Some(number));
            let [last, before_last] = self.lengths(flow, Part::Header);
            let contexts = [hash(flow, is_first), last, before_last, is_first];
            header_len = self.code_number(coder, Field::HeaderLen, contexts, known.header.len());
        }
        let [last, before_last] = self.lengths(flow, Part::Payload);
        let any_last = self.recent.segments[Part::Payload as usize].len.into();
        let contexts = [hash(flow, header_len as u32), last, before_last, any_last];
        let payload_len = self.code_number(coder, Field::PayloadLen, contexts, known.payload.len());

        let len = tcp_flow.map_or(0, number::len) + header_len + payload_len;
        if out.len() + tag::len(tag, len) + len > MAX_MESSAGE {
            return None;
        }
        tag::put(out, tag, len);
        tcp_flow.into_iter().for_each(|flow| number::put(out, flow));
        let lengths = hash(header_len as u32, payload_len as u32);
        for (part, known, len, lengths) in [
            (Part::Header, known.header, header_len, lengths),
            (Part::Payload, known.payload, payload_len, payload_len as u32),
        ] {
            let start = out.len();
            out.extend_from_slice(known);
            out.resize(start + len, 0);
            self.code_segment(coder, (flow, lengths), part, (out, start));
        }

        let recent = &mut self.recent;
        recent.flows = [flow, flows[0]];
        recent.kinds = [hash(flow, lengths), recent.kinds[0], recent.kinds[1]];
        (recent.count, recent.clock) = (count + 1, recent.clock.wrapping_add(1));
        (!coder.has_failed()).then_some(())
    }

    /// The lengths of a flow's last two segments.
    fn lengths(&self, flow: u32, part: Part) -> [u32; 2] {
        let series = self.history.series(Self::flow_key(flow, part));
        [series.last.len.into(), series.before_last.len.into()]
    }

    fn code_is_last(&mut self, coder: &mut impl Coder, known: bool) -> bool {
        let Recent { count, last_count, .. } = self.recent;
        let against_last = hash((count == 1).into(), (count.cmp(&last_count) as i32 + 1) as u32);
        let contexts = [0, count.min(40).into(), last_count.into(), against_last];
        let clues = self.clues_for(Field::IsLast, 0, contexts);
        self.predictor.code(coder, &clues, 1, known.into()) == 1
    }

    /// Codes the bytes that a number has on the wire.
    fn code_number(
        &mut self,
        coder: &mut impl Coder,
        field: Field,
        contexts: [u32; 4],
        known: usize,
    ) -> usize {
        let (mut bytes, mut so_far) = ([0; number::MAX_LEN], 0);
        number::put(&mut &mut bytes[..], known);
        for len in 1.. {
            let clues = self.clues_for(field, so_far, contexts);
            bytes[len - 1] = self.predictor.code(coder, &clues, u8::BITS, bytes[len - 1]);
            if let Some(value) = number::get(&mut &bytes[..len]) {
                return value;
            }
            so_far = so_far << 8 | u32::from(bytes[len - 1]);
        }
        unreachable!("any four bytes hold a number")
    }

    fn clues_for(&self, field: Field, so_far: u32, [a, b, c, d]: [u32; 4]) -> Clues {
        let (base, kinds) = (hash(field as u32, so_far), self.recent.kinds);
        let first = hash(base, a);
        let after_one = hash(first, kinds[0]);
        let after_two = hash(after_one, kinds[1]);
        Clues {
            contexts: [first, hash(first, b), hash(base, d), after_one],
            keys: [base, hash(hash(first, b), c), after_two, hash(after_two, kinds[2])],
            spread: 7,
            situation: [27 + field as usize, 28 + (field as usize).saturating_sub(1)],
            ..Clues::default()
        }
    }
}
