//! The header fields of a TCP packet that its flow's definition leaves open, written as what has
//! changed since a *base*: an earlier packet in the same frame, or a confirmed *checkpoint*.

use bytes::{Buf, BufMut};

/// Checkpoints are numbered from 1 up to this.
pub const CHECKPOINTS: u8 = 3;
/// Two bytes of modes, five counters, the window and the control word.
pub const MAX_HEADER: usize = 2 + 5 * 4 + 2 + 2;

/// The top two bits of the first byte. With the first, the second byte is left out and is 0.
const PREVIOUS_SHORT: u8 = 0;
const PREVIOUS: u8 = 1;
const CHECKPOINT: u8 = 2;
const NO_BASE: u8 = 3;
/// The low bits of the second byte.
const HAS_WINDOW: u8 = 0x02;
const HAS_CONTROL: u8 = 0x01;
/// The bytes of a counter, by its two bits of mode.
const WIDTHS: [usize; 4] = [0, 1, 2, 4];

/// What a header is written against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    /// The flow's last packet in this frame.
    Previous,
    Checkpoint(u8),
    /// A packet of all zeros. The header may itself become a checkpoint.
    Nothing {
        becomes: Option<u8>,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fields {
    /// IPv4 only.
    pub id: u16,
    pub sequence: u32,
    pub ack: u32,
    /// Those of the timestamp option, if [`Fields::STAMPED`] is set, and otherwise 0.
    pub stamps: [u32; 2],
    pub window: u16,
    /// The data offset and the flags.
    pub control: u16,
    /// It is not written, but the next sequence number is expected to follow from it.
    pub payload_len: u32,
}

impl Fields {
    /// A reserved bit of the control word. It says that the options start with two paddings and
    /// a timestamp, which are then left out of the record.
    pub const STAMPED: u16 = 0x0800;
    const PUSH: u16 = 0x0008;

    fn counters(&self) -> [u32; 5] {
        [self.id.into(), self.sequence, self.ack, self.stamps[0], self.stamps[1]]
    }

    /// What the next packet is expected to have, if `has_more` than its header.
    fn next(&self, has_more: bool) -> Self {
        Self {
            id: self.id.wrapping_add((self.id != 0).into()),
            sequence: self.sequence.wrapping_add(self.payload_len),
            control: self.control & !Self::PUSH | if has_more { Self::PUSH } else { 0 },
            ..*self
        }
    }
}

/// A header as it is on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub base: Base,
    /// For each counter its mode and its bytes. Against the previous packet those are the distance
    /// from the expected value. Otherwise they are its low bytes, which a model can extrapolate.
    counters: [(u8, u32); 5],
    window: Option<u16>,
    control: Option<u16>,
}

impl Header {
    /// `earlier` are the fields of the `base`, and `has_more` says whether options or a payload follow.
    pub fn of(fields: &Fields, base: Base, earlier: &Fields, has_more: bool) -> Self {
        let expected = earlier.next(has_more);
        let counters = std::array::from_fn(|at| {
            let value = fields.counters()[at];
            let distance =
                value.wrapping_sub(expected.counters()[at]) & mask(if at == 0 { 2 } else { 3 });
            let mode = (0..3).find(|&mode| distance <= mask(mode)).unwrap_or(3);
            (mode, if base == Base::Previous { distance } else { value & mask(mode) })
        });
        let window = Some(fields.window).filter(|&window| window != expected.window);
        let control = Some(fields.control).filter(|&control| control != expected.control);
        Self { base, counters, window, control }
    }

    /// The reverse of [`Header::of`], except for the payload's length.
    pub fn fields(&self, earlier: &Fields, has_more: bool) -> Fields {
        let expected = earlier.next(has_more);
        let [id, sequence, ack, sent, echoed] = std::array::from_fn(|at| {
            let ((mode, bytes), least) = (self.counters[at], expected.counters()[at]);
            let distance =
                if self.base == Base::Previous { bytes } else { bytes.wrapping_sub(least) };
            least.wrapping_add(distance & mask(mode))
        });
        Fields {
            id: id as u16,
            sequence,
            ack,
            stamps: [sent, echoed],
            window: self.window.unwrap_or(expected.window),
            control: self.control.unwrap_or(expected.control),
            payload_len: 0,
        }
    }

    pub fn put(&self, out: &mut impl BufMut) {
        let [id, sequence, ack, sent, echoed] = self.counters.map(|(mode, _)| mode);
        let flags = self.window.map_or(0, |_| HAS_WINDOW) | self.control.map_or(0, |_| HAS_CONTROL);
        let rest = sent << 4 | echoed << 2 | flags;
        let (kind, checkpoint) = match self.base {
            Base::Previous => (if rest == 0 { PREVIOUS_SHORT } else { PREVIOUS }, 0),
            Base::Checkpoint(number) => (CHECKPOINT, number),
            Base::Nothing { becomes } => (NO_BASE, becomes.unwrap_or(0)),
        };
        out.put_u8(kind << 6 | id << 4 | sequence << 2 | ack);
        if kind != PREVIOUS_SHORT {
            out.put_u8(checkpoint << 6 | rest);
        }
        for (mode, bytes) in self.counters {
            out.put_uint(bytes.into(), WIDTHS[usize::from(mode)]);
        }
        self.window.into_iter().chain(self.control).for_each(|word| out.put_u16(word));
    }

    /// Takes a header from the start of `input`.
    pub fn take(input: &mut &[u8]) -> Option<Self> {
        let first = input.try_get_u8().ok()?;
        let second = if first >> 6 == PREVIOUS_SHORT { 0 } else { input.try_get_u8().ok()? };
        let checkpoint = Some(second >> 6).filter(|&number| number > 0);
        let base = match first >> 6 {
            CHECKPOINT => Base::Checkpoint(checkpoint?),
            NO_BASE => Base::Nothing { becomes: checkpoint },
            _ => Base::Previous,
        };
        let mut counters =
            [first >> 4, first >> 2, first, second >> 4, second >> 2].map(|it| (it & 3, 0));
        for (mode, bytes) in &mut counters {
            *bytes = input.try_get_uint(WIDTHS[usize::from(*mode)]).ok()? as u32;
        }
        let mut word =
            |flag| if second & flag == 0 { Some(None) } else { input.try_get_u16().ok().map(Some) };
        Some(Self { base, counters, window: word(HAS_WINDOW)?, control: word(HAS_CONTROL)? })
    }
}

/// The length of the header at the start of `input`.
pub fn header_len(input: &[u8]) -> Option<usize> {
    let mut rest = input;
    Header::take(&mut rest).map(|_| input.len() - rest.len())
}

fn mask(mode: u8) -> u32 {
    ((1u64 << (8 * WIDTHS[usize::from(mode)])) - 1) as u32
}
