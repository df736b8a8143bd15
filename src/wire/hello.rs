//! What the two ends of a link tell each other about themselves.
//!
//! Readers ignore trailing bytes, so that a later version can say more.

use bytes::{Buf, BufMut};

use super::Index;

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
    /// Short headers and short reports, which a link uses if both ends offer them.
    pub short_headers: bool,
    /// AES-CCM with 8-byte tags, which a link uses if both ends offer it.
    pub short_tags: bool,
    /// The node can rebuild TCP headers.
    pub tcp_headers: bool,
    /// The node delivers a numbered packet only once, and gives receipts.
    pub receipts: bool,
}

impl Features {
    fn to_bits(self) -> u8 {
        let flags = [
            self.aes,
            self.arrival_times,
            self.frees_groups,
            self.short_headers,
            self.short_tags,
            self.tcp_headers,
            self.receipts,
        ];
        flags.into_iter().zip(0..).map(|(is_set, bit)| u8::from(is_set) << bit).sum()
    }

    fn from_bits(bits: u8) -> Self {
        let [aes, arrival_times, frees_groups, short_headers, short_tags, tcp_headers, receipts] =
            std::array::from_fn(|bit| bits >> bit & 1 != 0);
        Self { aes, arrival_times, frees_groups, short_headers, short_tags, tcp_headers, receipts }
    }

    /// What both ends offer.
    pub fn and(self, other: Self) -> Self {
        Self::from_bits(self.to_bits() & other.to_bits())
    }
}

/// What a peer may use for `compress: best`. The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ModelOffer {
    /// The base-2 logarithm of the largest model's size.
    pub size: u8,
    /// The record bytes a second that may be coded and trained on.
    pub rate: u32,
}

impl ModelOffer {
    pub const MAX_RATE: u32 = (1 << 24) - 1;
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
    /// The hello of the first release ends before it.
    pub model: ModelOffer,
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
        if self.model != ModelOffer::default() {
            out.put_u32(u32::from(self.model.size) << 24 | self.model.rate);
        }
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
            model: rest.try_get_u32().map_or(ModelOffer::default(), |word| ModelOffer {
                size: (word >> 24) as u8,
                rate: word & ModelOffer::MAX_RATE,
            }),
        };
        // Within this range no arithmetic on sequence numbers can overflow.
        let usable = hello.epoch != 0 && hello.flows > 0;
        (usable && (1 << 32..1 << 62).contains(&hello.sequence)).then_some(hello)
    }
}
