//! What the two ends of a link tell each other about themselves and about the link.
//!
//! Readers ignore trailing bytes, so that a later version can say more.

use bytes::{Buf, BufMut};

use super::{Index, tag};

/// What a node offers beyond the base protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// AES-GCM, which a link uses if both ends offer it.
    pub aes: bool,
    /// Arrival times in reports, which a link uses if both ends offer them.
    pub arrival_times: bool,
    /// The node frees the frames of a repair group once it is whole, so only open groups count
    /// towards its `repair_frames`.
    pub frees_groups: bool,
}

impl Features {
    fn to_bits(self) -> u8 {
        u8::from(self.aes) | u8::from(self.arrival_times) << 1 | u8::from(self.frees_groups) << 2
    }

    fn from_bits(bits: u8) -> Self {
        Self { aes: bits & 1 != 0, arrival_times: bits & 2 != 0, frees_groups: bits & 4 != 0 }
    }
}

/// The payload of both handshake messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// What the sender wants in the header of frames to it.
    pub index: Index,
    /// Random and not zero. It changes when the sender has lost all memory of the link.
    pub epoch: u64,
    /// The epoch in which the sender last knew the receiver, or zero.
    pub peer_epoch: u64,
    /// The sequence number of the sender's next frame.
    pub sequence: u64,
    /// How many packets the sender has sent in this epoch, wrapping.
    pub packets: u32,
    pub features: Features,
    /// The sender accepts flow numbers below this.
    pub flows: u32,
    /// The sender accepts compression channels below this.
    pub dictionaries: u8,
    /// How many frames the sender keeps for repair.
    pub repair_frames: u16,
    /// The sender is never silent for longer than this many seconds. Zero is no promise.
    pub keepalive: u16,
}

impl Hello {
    pub fn to_vec(self) -> Vec<u8> {
        let mut out = self.index.0.to_vec();
        out.put_u64(self.epoch);
        out.put_u64(self.peer_epoch);
        out.put_u64(self.sequence);
        out.put_u32(self.packets);
        out.put_u8(self.features.to_bits());
        out.put_u32(self.flows);
        out.put_u8(self.dictionaries);
        out.put_u16(self.repair_frames);
        out.put_u16(self.keepalive);
        out
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (&index, mut rest) = bytes.split_first_chunk()?;
        let hello = Self {
            index: Index(index),
            epoch: rest.try_get_u64().ok()?,
            peer_epoch: rest.try_get_u64().ok()?,
            sequence: rest.try_get_u64().ok()?,
            packets: rest.try_get_u32().ok()?,
            features: Features::from_bits(rest.try_get_u8().ok()?),
            flows: rest.try_get_u32().ok()?,
            dictionaries: rest.try_get_u8().ok()?,
            repair_frames: rest.try_get_u16().ok()?,
            keepalive: rest.try_get_u16().ok()?,
        };
        // Within this range no arithmetic on sequence numbers can overflow.
        let usable = hello.epoch != 0 && hello.flows > 0;
        (usable && (1 << 32..1 << 62).contains(&hello.sequence)).then_some(hello)
    }
}

/// The answer to a frame that asks. Counts wrap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// The low bits of the sequence number of the frame that asked.
    pub asked: u32,
    pub missing_frames: u32,
    /// The packets received, counted on from the `packets` of the peer's hello.
    pub packets: u32,
    /// How many frames arrived without a gap, back from the one that asked and including it.
    pub run: u16,
    /// Bit 0 is the frame before that gap, bit 1 the one before it, and so on.
    pub earlier: u32,
    /// When the frame that asked arrived: the low bits of its receiver's clock, in milliseconds.
    pub arrival: Option<u32>,
}

impl Report {
    /// The length of the record without an arrival time.
    pub const LEAST_LEN: usize = 20;
    pub const ARRIVAL_BITS: u32 = 24;
    const ARRIVAL_LEN: usize = Self::ARRIVAL_BITS as usize / 8;

    /// The length of the record.
    pub fn len(&self) -> usize {
        Self::LEAST_LEN + self.arrival.map_or(0, |_| Self::ARRIVAL_LEN)
    }

    pub fn put(&self, out: &mut impl BufMut) {
        tag::put(out, tag::REPORT, self.len() - 2);
        out.put_u32(self.asked);
        out.put_u32(self.missing_frames);
        out.put_u32(self.packets);
        out.put_u16(self.run);
        out.put_u32(self.earlier);
        if let Some(arrival) = self.arrival {
            out.put_uint(arrival.into(), Self::ARRIVAL_LEN);
        }
    }

    pub(super) fn parse(mut body: &[u8]) -> Option<Self> {
        Some(Self {
            asked: body.try_get_u32().ok()?,
            missing_frames: body.try_get_u32().ok()?,
            packets: body.try_get_u32().ok()?,
            run: body.try_get_u16().ok()?,
            earlier: body.try_get_u32().ok()?,
            arrival: body.try_get_uint(Self::ARRIVAL_LEN).ok().map(|millis| millis as u32),
        })
    }

    /// Whether the report reaches as far as the frame `back` frames before the one that asked.
    pub fn describes(&self, back: u64) -> bool {
        back <= u64::from(self.run) + 32
    }

    /// Whether the report vouches for the frame `back` frames before the one that asked.
    pub fn confirms(&self, back: u64) -> bool {
        match back.checked_sub(self.run.into()) {
            None => true,
            Some(past_gap @ 1..=32) => self.earlier >> (past_gap - 1) & 1 != 0,
            Some(_) => false,
        }
    }
}
