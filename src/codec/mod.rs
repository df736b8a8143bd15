//! The state that both ends keep in step to make records small: flow numbers, split records and
//! compression. No frame depends on one that a report has not confirmed.
//!
//! Compression lies behind [`Encoder`]. Each compressing class of a peer has a *channel*, with an
//! encoder at one end and a decoder at the other, and the first byte of a frame names its coding.

mod deflate;
mod flows;
mod incoming_flows;
mod pieces;

use std::ops::Range;

pub use flows::{FlowId, FlowNumbers};
pub use incoming_flows::IncomingFlows;
pub use pieces::Pieces;

use crate::link::{Fate, Item};
use crate::wire::{Compressed, MAX_MESSAGE};
use deflate::{DeflateDecoder, DeflateEncoder, Deflater};

/// Working memory that all channels of an engine share.
#[derive(Default)]
pub struct Scratch {
    deflater: Deflater,
}

/// A frame's records after coding.
pub struct Coded {
    pub len: usize,
    /// What the encoder needs to hear the fate of.
    pub item: Option<Item>,
    /// A report would improve the coding enough to pay for itself.
    pub wants_report: bool,
}

impl Coded {
    fn unchanged(len: usize) -> Self {
        Self { len, item: None, wants_report: false }
    }
}

/// The sending end of a channel.
pub trait Encoder: Send {
    /// Replaces the `len` bytes of records at the start of `room` by their coded form.
    fn encode(&mut self, scratch: &mut Scratch, room: &mut [u8], len: usize) -> Coded;

    /// A report has given the fate of the sample at `place` in the channel's history.
    fn on_sample_settled(&mut self, _place: Range<u64>, _fate: Fate) {}

    /// Called after the last event of a report.
    fn on_report_end(&mut self) {}

    /// The peer has forgotten the channel.
    fn on_forgotten(&mut self) {}
}

/// Leaves records as they are.
struct Plain;

impl Encoder for Plain {
    fn encode(&mut self, _: &mut Scratch, _: &mut [u8], len: usize) -> Coded {
        Coded::unchanged(len)
    }
}

/// One peer's encoders, by channel. They outlive their lanes, because the peer's decoders do.
pub struct Encoders {
    channels: Vec<Option<Box<dyn Encoder>>>,
    plain: Plain,
}

impl Encoders {
    pub const EMPTY: Self = Self { channels: Vec::new(), plain: Plain };

    /// The encoder of a channel, which is made on first use, or the plain one for `None`.
    pub fn get(&mut self, channel: Option<u8>) -> &mut dyn Encoder {
        let Some(channel) = channel else { return &mut self.plain };
        let new = || Box::new(DeflateEncoder::new(channel)) as Box<dyn Encoder>;
        slot(&mut self.channels, channel).get_or_insert_with(new).as_mut()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Box<dyn Encoder>> {
        self.channels.iter_mut().flatten()
    }
}

/// One peer's decoders, by channel.
#[derive(Default)]
pub struct Decoders(Vec<Option<DeflateDecoder>>);

impl Decoders {
    /// The records of frame `sequence`: its plaintext itself, or what that decodes to in `out`.
    /// Channels from `channels` up were never offered.
    #[inline]
    pub fn decode<'a>(
        &mut self,
        scratch: &mut Scratch,
        sequence: u64,
        plaintext: &'a [u8],
        channels: u8,
        out: &'a mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        if !Compressed::starts(plaintext) {
            return Some(plaintext);
        }
        let frame = Compressed::parse(plaintext).filter(|frame| frame.channel < channels)?;
        out.resize(MAX_MESSAGE, 0);
        let decoder = slot(&mut self.0, frame.channel).get_or_insert_default();
        let len = decoder.decode(&mut scratch.deflater, sequence, &frame, out)?;
        Some(&out[..len])
    }
}

fn slot<T>(channels: &mut Vec<Option<T>>, channel: u8) -> &mut Option<T> {
    let at = usize::from(channel);
    channels.resize_with(channels.len().max(at + 1), || None);
    &mut channels[at]
}
