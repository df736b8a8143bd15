//! The sender's side of the books: when to ask for a report, and what a report means.
//!
//! Reports are the only acknowledgements, and are paid for by data: a frame asks for one when the
//! bytes since the last are 60 times a report's. So a busy link hears four times a second, a slow
//! one seldom, and an idle one never.

use std::collections::VecDeque;

use super::{MILLISECOND, SECOND};
use crate::time::Time;
use crate::wire::{Hello, Report, widen};

const BYTES_PER_REPORT_BYTE: usize = 60;
const LEAST_ASK_GAP: u64 = 250 * MILLISECOND;
/// A frame asks after this long however little was sent, so that no outage goes unseen for days.
const LONGEST_ASK_GAP: u64 = 600 * SECOND;
const LEAST_TIMEOUT: u64 = 250 * MILLISECOND;
const FIRST_TIMEOUT: u64 = SECOND;
/// A link is given up after this long, four timeouts and this many pings, whichever is last.
const LEAST_SILENCE: u64 = 2 * SECOND;
const LEAST_PINGS: u32 = 4;
const ASKS_KEPT: usize = 8;
/// How many frames' sizes an ask remembers, for finding an MTU black hole.
const RECENT: usize = 32;

/// A frame that asked, and how things stood when it left.
struct Ask {
    sequence: u64,
    at: Time,
    packets: u32,
    sizes: [u16; RECENT],
}

/// What a report told the sender.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    /// The frame that asked. Earlier frames that this does not confirm, no later one will.
    pub asked: u64,
    report: Report,
    sizes: [u16; RECENT],
    /// The sequence number and size of the largest earlier frame that asked in vain.
    unanswered: Option<(u64, u16)>,
    /// Since the last receipt.
    pub lost_frames: u32,
    pub lost_packets: u32,
}

impl Receipt {
    pub fn confirms(&self, sequence: u64) -> bool {
        self.asked.checked_sub(sequence).is_some_and(|back| self.report.confirms(back))
    }

    /// The frames whose sizes are remembered, in order: sequence number, size and whether it came.
    pub(super) fn recent(&self) -> impl Iterator<Item = (u64, u16, bool)> + Clone {
        let sequences = self.asked + 1 - RECENT as u64..=self.asked;
        let older = self.unanswered.filter(|(n, _)| !sequences.contains(n));
        let frames =
            older.into_iter().chain(sequences.map(|n| (n, self.sizes[n as usize % RECENT])));
        frames.map(|(n, size)| (n, size, self.confirms(n)))
    }
}

#[derive(Default)]
pub struct SentFrames {
    /// Sent in this epoch, wrapping.
    pub packets: u32,
    /// How many of those a report has accounted for.
    settled: u32,
    /// The most that the peer has missed. Late frames make its counts dip, so only a new
    /// maximum is a loss.
    missing_packets: u32,
    missing_frames: u32,
    sizes: [u16; RECENT],
    asks: VecDeque<Ask>,
    pub last_ask: Time,
    unasked_bytes: usize,
    /// The next frame is to ask, whatever it costs.
    pub ask_soon: bool,
    /// Since when an answer is owed, and the pings sent in that time.
    silence: Option<(Time, u32)>,
    /// The smoothed round trip and its variation (RFC 6298), in nanoseconds.
    round_trip: Option<(u64, u64)>,
}

impl SentFrames {
    /// Starts afresh with a peer that counts on from `mine`. Returns the packets whose fate will
    /// now never be known.
    pub fn rebase(&mut self, mine: &Hello) -> u32 {
        let unconfirmed = excess(mine.packets, self.settled);
        (self.missing_packets, self.missing_frames) = (excess(self.settled, mine.packets), 0);
        self.settled = self.settled.wrapping_add(unconfirmed);
        self.forget_asks();
        unconfirmed
    }

    pub fn forget_asks(&mut self) {
        self.asks.clear();
        self.reset_timeout();
    }

    /// Wipes the slate of a link that has just come up.
    pub fn reset_timeout(&mut self) {
        (self.silence, self.sizes) = (None, [0; RECENT]);
    }

    pub fn is_waiting(&self) -> bool {
        self.silence.is_some()
    }

    /// Whether a data frame should ask, where a report costs `price` bytes.
    pub fn should_ask(&self, now: Time, price: usize, keepalive: Option<u64>) -> bool {
        let gap = now.nanos_since(self.last_ask);
        // Asking a little early spares the keepalive a frame of its own.
        let longest = keepalive.map_or(u64::MAX, |every| every / 4 * 3).min(LONGEST_ASK_GAP);
        let earned = self.unasked_bytes >= BYTES_PER_REPORT_BYTE * price && gap >= LEAST_ASK_GAP;
        self.ask_soon || earned || gap >= longest
    }

    /// Notes a frame of `size` bytes, IP headers included.
    pub fn sent(&mut self, now: Time, sequence: u64, size: usize, packets: u32, asks: bool) {
        self.packets = self.packets.wrapping_add(packets);
        self.sizes[sequence as usize % RECENT] = size as u16;
        self.unasked_bytes += size;
        if asks {
            if self.asks.len() == ASKS_KEPT {
                // The oldest stays, or a long round trip could never be measured.
                self.asks.remove(1);
            }
            let (packets, sizes) = (self.packets, self.sizes);
            self.asks.push_back(Ask { sequence, at: now, packets, sizes });
            (self.last_ask, self.unasked_bytes, self.ask_soon) = (now, 0, false);
            self.silence.get_or_insert((now, 0));
        }
    }

    /// Reads a report. It says nothing new if its ask is forgotten or was overtaken.
    pub fn settle(&mut self, now: Time, next_sequence: u64, report: Report) -> Option<Receipt> {
        let asked = widen(report.asked, next_sequence);
        let overtaken = self.asks.partition_point(|ask| ask.sequence < asked);
        let own_size = |ask: Ask| (ask.sequence, ask.sizes[ask.sequence as usize % RECENT]);
        let unanswered = self.asks.drain(..overtaken).map(own_size).max_by_key(|&(_, size)| size);
        let found = self.asks.front().is_some_and(|ask| ask.sequence == asked);
        let ask = found.then(|| self.asks.pop_front()).flatten();
        self.silence = self.asks.front().map(|next| (next.at, 0));
        let ask = ask?;
        self.measured(now.nanos_since(ask.at));
        let lost_packets = excess(ask.packets.wrapping_sub(report.packets), self.missing_packets);
        let lost_frames = excess(report.missing_frames, self.missing_frames);
        self.missing_packets = self.missing_packets.wrapping_add(lost_packets);
        self.missing_frames = self.missing_frames.wrapping_add(lost_frames);
        self.settled = ask.packets;
        Some(Receipt { asked, report, sizes: ask.sizes, unanswered, lost_frames, lost_packets })
    }

    pub fn measured(&mut self, sample: u64) {
        self.round_trip = Some(self.round_trip.map_or((sample, sample / 2), |(mean, spread)| {
            (mean - mean / 8 + sample / 8, spread - spread / 4 + mean.abs_diff(sample) / 4)
        }));
    }

    pub fn round_trip(&self) -> Option<u64> {
        self.round_trip.map(|(mean, _)| mean)
    }

    fn timeout(&self) -> u64 {
        let estimate = |(mean, spread): (u64, u64)| mean + (4 * spread).max(mean / 4);
        self.round_trip.map_or(FIRST_TIMEOUT, estimate).clamp(LEAST_TIMEOUT, 15 * SECOND)
    }

    /// When the silence calls for a ping.
    pub fn ping_due(&self) -> Time {
        let Some((since, pings)) = self.silence else { return Time::NEVER };
        match pings {
            0 => since.plus_nanos(self.timeout()),
            _ => self.last_ask.plus_nanos((self.timeout() / 2).max(LEAST_TIMEOUT)),
        }
    }

    /// Notes that a ping is due, and says whether the link is still worth one.
    pub fn may_ping(&mut self, now: Time) -> bool {
        let patience = LEAST_SILENCE.max(4 * self.timeout());
        let Some((since, pings)) = &mut self.silence else { return true };
        *pings += 1;
        *pings <= LEAST_PINGS || now.nanos_since(*since) < patience
    }
}

/// By how much one wrapping count is ahead of another, if it is.
fn excess(count: u32, over: u32) -> u32 {
    (count.wrapping_sub(over) as i32).max(0) as u32
}

#[cfg(test)]
impl SentFrames {
    pub fn starting(packets: u32) -> Self {
        Self { packets, settled: packets, ..Self::default() }
    }
}
