//! The one record of the frames that were sent, and of what each held.
//!
//! Reports are the only acknowledgements. A report settles every frame up to the one that asked
//! for it: the frame is *confirmed* or it never will be. Flow numbers, codecs and the MTU search
//! learn that as an [`Event`], and the path reads the frames' times and sizes as [`Outcome`]s.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::time::Time;
use crate::wire::{Hello, Quote, Report, widen};

/// The frames remembered while a report is expected, and while none is.
const MOST_FRAMES: usize = 4096;
const MOST_UNASKED_FRAMES: usize = 96;
/// Room for this many is taken at once when a link gets busy, so that it does not allocate later.
const USUAL_FRAMES: usize = 128;
const FEW_FRAMES: usize = 8;
/// A definition past this many items goes unrecorded, and so is simply sent again.
const MOST_ITEMS: usize = 4096;
const MOST_ASKS: usize = 256;

/// Something in a frame whose sender needs to know whether it arrived.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    /// The definition of a flow number.
    Definition { number: u32 },
    /// A TCP packet against which the headers of later ones in this flow can be written.
    Checkpoint { flow: u32 },
    /// Bytes that the peer adds to the history of a compression channel.
    Sample { channel: u8, place: Range<u64> },
    /// Padding up to this size of outer packet.
    MtuProbe { size: u16 },
}

/// What a report says of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Confirmed,
    Lost,
    /// The frame is too far back for the report to describe, so nothing may depend on it.
    Unreported,
}

/// The fate of an item in frame `sequence`.
#[derive(Clone, Debug)]
pub struct Event {
    pub sequence: u64,
    pub item: Item,
    pub fate: Fate,
}

/// The fate of a frame of `size` bytes, IP headers included.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub sequence: u64,
    pub sent_at: Time,
    pub size: u16,
    pub fate: Fate,
}

/// A frame as it leaves.
#[derive(Clone, Copy, Debug)]
pub struct SentFrame {
    pub sequence: u64,
    pub sent_at: Time,
    /// With the IP headers.
    pub size: u16,
    /// The packets that end in it.
    pub packets: u16,
    /// As in [`Quote::Tail`].
    pub tail: u32,
}

/// A frame that asked for a report, with the totals up to and including it.
#[derive(Clone, Copy, Debug)]
pub struct Ask {
    pub frame: SentFrame,
    pub total_bytes: u64,
    total_packets: u32,
    /// The longest that it may need to get through the path's bottleneck.
    pub transit: Duration,
}

/// A report, matched with the frame that asked for it.
#[derive(Clone, Copy, Debug)]
pub struct Feedback {
    pub ask: Ask,
    pub report: Report,
    /// From the ask until the report, less the time for which the peer held that.
    pub round_trip: Duration,
    /// Since the previous report.
    pub lost_frames: u32,
    pub lost_packets: u32,
}

impl Feedback {
    fn fate(&self, sequence: u64) -> Fate {
        match self.ask.frame.sequence - sequence {
            back if self.report.confirms(back) => Fate::Confirmed,
            back if self.report.describes(back) => Fate::Lost,
            _ => Fate::Unreported,
        }
    }
}

#[derive(Default)]
pub struct SentFrames {
    /// The latest frames that no report has settled, oldest first, and the items in them.
    frames: VecDeque<SentFrame>,
    items: VecDeque<(u64, Item)>,
    asks: VecDeque<Ask>,
    /// The latest frame that asked, answered or not.
    pub last_asked: u64,
    total_bytes: u64,
    /// Sent in this epoch, wrapping.
    total_packets: u32,
    /// How many of those a report has accounted for, and the first frame that none has.
    settled_packets: u32,
    first_unsettled: u64,
    /// The most that the peer has ever missed. Late frames make its counts dip, so only a new
    /// maximum is a loss.
    missing_packets: u32,
    missing_frames: u32,
    /// Sent and not counted as lost. No report can claim more losses than these.
    packets_not_lost: u32,
    frames_not_lost: u32,
}

impl SentFrames {
    pub fn total_packets(&self) -> u32 {
        self.total_packets
    }

    pub fn bytes_after(&self, ask: &Ask) -> usize {
        (self.total_bytes - ask.total_bytes) as usize
    }

    /// The oldest frame that still waits for its report.
    pub fn oldest_ask(&self) -> Option<&Ask> {
        self.asks.front()
    }

    /// Whether a report on this frame or a later one would still be read.
    pub fn has_ask_from(&self, sequence: u64) -> bool {
        self.asks.back().is_some_and(|ask| ask.frame.sequence >= sequence)
    }

    /// Whether a short report on frame `sequence`, which holds `packets`, would be enough.
    pub fn is_short_report_enough(&self, sequence: u64, packets: u16) -> bool {
        let unsettled = self.total_packets.wrapping_sub(self.settled_packets);
        sequence - self.first_unsettled < Report::SHORT_FRAMES
            && unsettled.saturating_add(packets.into()) <= Report::SHORT_PACKETS
    }

    /// The sequence number of a frame that is quoted, if there is such a one.
    pub fn find(&self, next_sequence: u64, quote: Quote) -> Option<u64> {
        match quote {
            Quote::Sequence(low) => Some(widen(low, u32::BITS, next_sequence)),
            Quote::Tail(tail) => Some(self.frames.iter().rfind(|it| it.tail == tail)?.sequence),
        }
    }

    /// Notes that frame `sequence`, which is about to be sealed, holds `item`.
    pub fn note(&mut self, sequence: u64, item: Item) {
        if self.items.len() < MOST_ITEMS || !matches!(item, Item::Definition { .. }) {
            self.items.push_back((sequence, item));
        }
    }

    pub fn on_sent(&mut self, frame: SentFrame) {
        self.total_packets = self.total_packets.wrapping_add(frame.packets.into());
        self.total_bytes += u64::from(frame.size);
        self.packets_not_lost = self.packets_not_lost.saturating_add(frame.packets.into());
        self.frames_not_lost = self.frames_not_lost.saturating_add(1);
        let most = if self.asks.is_empty() { MOST_UNASKED_FRAMES } else { MOST_FRAMES };
        if self.frames.len() >= most {
            self.frames.pop_front();
        } else if self.frames.len() == FEW_FRAMES {
            self.frames.reserve_exact(USUAL_FRAMES - FEW_FRAMES);
        }
        self.frames.push_back(frame);
    }

    /// Notes that `frame`, the one just sent, asked for a report.
    pub fn on_asked(&mut self, frame: SentFrame, transit: Duration) {
        if self.asks.len() == MOST_ASKS {
            // The oldest stay, or a very long round trip could never be measured.
            self.asks.pop_back();
        }
        self.last_asked = frame.sequence;
        let Self { total_bytes, total_packets, .. } = *self;
        self.asks.push_back(Ask { frame, total_bytes, total_packets, transit });
    }

    /// Reads a report. It says nothing new if its ask is forgotten, or a later one was answered.
    /// Otherwise [`SentFrames::settle`] must follow.
    pub fn on_report(&mut self, now: Time, report: Report) -> Option<Feedback> {
        let mask = if report.is_short { 0xffff } else { u32::MAX };
        let at =
            self.asks.iter().position(|ask| ask.frame.sequence as u32 & mask == report.asked)?;
        let ask = self.asks.drain(..=at).next_back()?;
        let (missing_packets, missing_frames) = self.missing(&ask, &report);
        let lost_packets = excess(missing_packets, self.missing_packets).min(self.packets_not_lost);
        let lost_frames = excess(missing_frames, self.missing_frames).min(self.frames_not_lost);
        self.packets_not_lost -= lost_packets;
        self.frames_not_lost -= lost_frames;
        self.missing_packets = self.missing_packets.wrapping_add(lost_packets);
        self.missing_frames = self.missing_frames.wrapping_add(lost_frames);
        (self.settled_packets, self.first_unsettled) = (ask.total_packets, ask.frame.sequence + 1);
        let round_trip = now.since(ask.frame.sent_at + Duration::from_millis(report.held.into()));
        Some(Feedback { ask, report, round_trip, lost_frames, lost_packets })
    }

    /// The packets and frames that a report on `ask` shows missing in all.
    fn missing(&self, ask: &Ask, report: &Report) -> (u32, u32) {
        let packets = ask.total_packets.wrapping_sub(report.packets);
        let frames = report.missing_frames.unwrap_or(self.missing_frames);
        if !report.is_short {
            return (packets, frames);
        }
        let likely_frames = u64::from(self.missing_frames) + Report::SHORT_FRAMES / 2;
        (
            widen(packets, 16, self.missing_packets.into()) as u32,
            widen(frames, 8, likely_frames) as u32,
        )
    }

    /// The remembered frames that `feedback` settles, oldest first.
    pub fn outcomes(
        &self,
        feedback: &Feedback,
    ) -> impl DoubleEndedIterator<Item = Outcome> + Clone {
        self.frames.range(..self.settled_by(feedback)).map(|frame| {
            let SentFrame { sequence, sent_at, size, .. } = *frame;
            Outcome { sequence, sent_at, size, fate: feedback.fate(sequence) }
        })
    }

    /// Forgets the frames that `feedback` settles, and gives the fate of each item in them.
    pub fn settle(&mut self, feedback: &Feedback) -> impl Iterator<Item = Event> {
        self.frames.drain(..self.settled_by(feedback));
        let asked = feedback.ask.frame.sequence;
        let settled = self.items.partition_point(|(sequence, _)| *sequence <= asked);
        let event = |(sequence, item)| Event { sequence, item, fate: feedback.fate(sequence) };
        self.items.drain(..settled).map(event)
    }

    fn settled_by(&self, feedback: &Feedback) -> usize {
        self.frames.partition_point(|frame| frame.sequence <= feedback.ask.frame.sequence)
    }

    pub fn discount_resent(&mut self, packets: u32) {
        self.missing_packets = self.missing_packets.wrapping_add(packets);
    }

    /// Makes every report that is still on its way worthless.
    pub fn forget_asks(&mut self) {
        self.asks.clear();
    }

    /// Starts afresh with a peer that counts on from the hello `mine`, and so will take the frames
    /// from there up to `next_sequence` as missing. Returns the number of packets whose fate will
    /// now never be known.
    pub fn restart(&mut self, mine: &Hello, next_sequence: u64) -> u32 {
        let unconfirmed = excess(mine.packets, self.settled_packets);
        self.missing_packets = excess(self.settled_packets, mine.packets);
        self.missing_frames = (next_sequence - mine.sequence) as u32;
        self.settled_packets = self.settled_packets.wrapping_add(unconfirmed);
        self.first_unsettled = mine.sequence;
        self.frames.clear();
        self.items.clear();
        self.asks.clear();
        unconfirmed
    }
}

/// By how much one wrapping count is ahead of another, if it is.
fn excess(count: u32, over: u32) -> u32 {
    (count.wrapping_sub(over) as i32).max(0) as u32
}

#[cfg(test)]
impl SentFrames {
    pub fn starting(packets: u32) -> Self {
        Self { total_packets: packets, settled_packets: packets, ..Self::default() }
    }
}
