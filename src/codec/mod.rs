//! The state that both ends keep in step to make records small. No frame depends on one that a
//! report has not confirmed, and nothing is replaced while parity may yet rebuild a frame that needs it.
//!
//! | Part | What it keeps |
//! |---|---|
//! | `flows`, `incoming_flows` | The numbers that stand for flows |
//! | `tcp/` | The packets against which TCP headers are written |
//! | `pieces` | Records that were split across frames |
//! | `deflate` | A dictionary for each compressing class, called a *channel* |
//! | `best/` | The generations of one `model/`, for all classes with `compress: best` |
//!
//! Compression lies behind [`Encoder`], and the first byte of what it writes names the method.

mod backoff;
mod best;
mod deflate;
mod flows;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod incoming_flows;
mod model;
mod pieces;
mod tcp;

pub use backoff::CodingBackoff;
pub use best::{Proposed, share as model_share};
pub use flows::{FlowId, FlowNumbers, Reference};
pub use incoming_flows::IncomingFlows;
#[cfg(test)]
pub use model::{Model, Size as ModelSize};
pub use pieces::Pieces;
pub use tcp::{IncomingTcp, OutgoingTcp, TcpRecord, TcpSegment};

use crate::link::{Item, Offered};
use crate::time::Time;
use crate::wire::{Compressed, MAX_MESSAGE, Modelled, Report};
use best::{ModelDecoder, ModelEncoder, Workspace};
use deflate::{DeflateDecoder, DeflateEncoder, Deflater};

/// Working memory that all peers of an engine share.
#[derive(Default)]
pub struct Scratch {
    deflater: Deflater,
    models: Option<Box<Workspace>>,
}

impl Scratch {
    fn models(&mut self) -> &mut Workspace {
        self.models.get_or_insert_default()
    }
}

/// How a frame's records are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Plain,
    Deflate,
    Model,
}

/// The records of frame `sequence`, to be coded into `room`. They may be longer than that.
pub struct Job<'a> {
    pub now: Time,
    pub sequence: u64,
    /// The oldest frame that parity may yet rebuild. What that was coded against must last.
    pub oldest_repairable: u64,
    pub records: &'a [u8],
    pub room: &'a mut [u8],
    /// That of the frame's lane.
    pub backoff: &'a mut CodingBackoff,
}

/// A frame's records after coding.
pub struct Coded {
    pub len: usize,
    /// The bytes of records that this stands for. An encoder may stop after any packet.
    pub taken: usize,
    pub method: Method,
    /// What the encoder needs to hear the fate of.
    pub item: Option<Item>,
    /// A report would improve the coding enough to pay for itself.
    pub wants_report: bool,
}

/// The records do not fit, and the encoder has noted nothing of them.
pub struct TooLong {
    /// So many of their bytes probably would.
    pub fitting: usize,
}

impl Coded {
    pub fn unchanged(len: usize) -> Self {
        Self { len, taken: len, method: Method::Plain, item: None, wants_report: false }
    }

    fn plain(records: &[u8], room: &mut [u8]) -> Result<Self, TooLong> {
        let fitting = room.len();
        room.get_mut(..records.len()).ok_or(TooLong { fitting })?.copy_from_slice(records);
        Ok(Self::unchanged(records.len()))
    }
}

pub trait Encoder {
    /// It never fails if the records fit the room as they are.
    fn encode(&mut self, scratch: &mut Scratch, job: Job) -> Result<Coded, TooLong>;
}

/// One peer's encoders. They outlive their lanes, because the peer's decoders do.
#[derive(Default)]
pub struct Encoders {
    channels: Vec<Option<Box<DeflateEncoder>>>,
    pub model: ModelEncoder,
}

impl Encoders {
    /// The encoder of a channel, which is made on first use.
    pub fn channel(&mut self, channel: u8) -> &mut DeflateEncoder {
        slot(&mut self.channels, channel).get_or_insert_with(|| DeflateEncoder::new(channel).into())
    }

    pub fn on_report(&mut self, now: Time, scratch: &mut Scratch, asked: u64, report: &Report) {
        self.channels.iter_mut().flatten().for_each(|channel| channel.on_report_end());
        self.model.on_report(now, scratch, asked, report);
    }

    /// The peer has forgotten every dictionary and the model.
    pub fn on_forgotten(&mut self) {
        self.channels.iter_mut().flatten().for_each(|channel| channel.on_forgotten());
        self.model.on_forgotten();
    }
}

/// One peer's decoders.
#[derive(Default)]
pub struct Decoders {
    channels: Vec<Option<DeflateDecoder>>,
    model: Option<Box<ModelDecoder>>,
}

impl Decoders {
    /// The decoders for the peer's next epoch. Only its debt of processor time carries over.
    pub fn for_next_epoch(&self) -> Self {
        let model = self.model.as_ref().map(|model| model.for_next_epoch().into());
        Self { model, ..Self::default() }
    }

    /// The records of frame `sequence`: `coded` itself, or what that decodes to in `out`.
    #[inline]
    pub fn decode<'a>(
        &mut self,
        now: Time,
        offered: Offered,
        scratch: &mut Scratch,
        sequence: u64,
        coded: &'a [u8],
        out: &'a mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        if let Some(frame) = Modelled::parse(coded) {
            let decoder = self.model.get_or_insert_default();
            decoder.decode(now, offered.model, scratch.models(), sequence, frame, out)?;
            return Some(out);
        } else if !Compressed::starts(coded) {
            return Some(coded);
        }
        let frame = Compressed::parse(coded).filter(|frame| frame.channel < offered.channels)?;
        out.resize(MAX_MESSAGE, 0);
        let decoder = slot(&mut self.channels, frame.channel).get_or_insert_default();
        let len = decoder.decode(&mut scratch.deflater, sequence, &frame, out)?;
        Some(&out[..len])
    }

    /// Takes on a proposal, and says whether the report on it may be sent.
    pub fn accept_proposal(
        &mut self,
        now: Time,
        offered: Offered,
        scratch: &mut Scratch,
        proposed: Proposed,
    ) -> bool {
        let decoder = self.model.get_or_insert_default();
        decoder.accept_proposal(now, offered.model, scratch.models(), proposed).is_some()
    }
}

fn slot<T>(channels: &mut Vec<Option<T>>, channel: u8) -> &mut Option<T> {
    let at = usize::from(channel);
    channels.resize_with(channels.len().max(at + 1), || None);
    &mut channels[at]
}
