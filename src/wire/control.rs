//! What the two ends of a link tell each other about themselves and about the link.
//!
//! Readers ignore trailing bytes, so that a later version can say more.

use bytes::{Buf, BufMut};

use super::{Index, tag};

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
    pub offers_aes: bool,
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
        out.put_u8(self.offers_aes.into());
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
            offers_aes: rest.try_get_u8().ok()? & 1 != 0,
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
}

impl Report {
    /// The length of the record.
    pub const LEN: usize = 20;

    pub fn put(&self, out: &mut impl BufMut) {
        tag::put(out, tag::REPORT, Self::LEN - 2);
        out.put_u32(self.asked);
        out.put_u32(self.missing_frames);
        out.put_u32(self.packets);
        out.put_u16(self.run);
        out.put_u32(self.earlier);
    }

    pub(super) fn parse(mut body: &[u8]) -> Option<Self> {
        Some(Self {
            asked: body.try_get_u32().ok()?,
            missing_frames: body.try_get_u32().ok()?,
            packets: body.try_get_u32().ok()?,
            run: body.try_get_u16().ok()?,
            earlier: body.try_get_u32().ok()?,
        })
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
