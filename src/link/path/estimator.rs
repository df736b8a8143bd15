//! `rate: auto`. Finds the rate of the path's bottleneck from the delay that reports show.
//!
//! The method is BBR's (draft-ietf-ccwg-bbr): measure the rate at which the bottleneck delivers,
//! pace at that, drain any queue, probe for more now and then, and limit the bytes in flight to
//! twice what the path holds. Loss alone slows nothing. It differs in two ways. A link is not
//! paced until it has a backlog or shows a queue. And a probe is one short burst, not a round trip
//! at a higher rate, so that it fits a shallow queue however long the round trip is.
//!
//! ```text
//!            a backlog after an outage            a probe measures the bottleneck
//! Unpaced ─────────────────────────────► Starting ───────────────────────────────► Paced
//!   │  ▲◄──────── the backlog is gone ──────┘                                       │ ▲
//!   │  └───────── the backlog is gone, and the last probe met no bottleneck ────────┘ │
//!   └──────────── a queue shows ──────────────────────────────────────────────────────┘
//! ```

use std::ops::RangeInclusive;
use std::time::Duration;

use super::BitRate;
use super::congestion::{CongestionDetector, Signal};
use super::delay::DelaySample;
use crate::time::Time;

/// No estimate is lower. It is far below any link that Sheaf is meant for.
const LEAST_RATE: BitRate = BitRate::new(200);
/// Pacing a little below the estimate lets the queue run empty, so that the base delay shows.
const PACING_GAIN: f64 = 0.98;
/// A probe runs this far ahead of the pace, or by one full frame if that takes longer.
const PROBE_LEAD: Duration = Duration::from_millis(80);
/// A probe raises the rate by at most `FIRST_GROWTH`, or by `GROWTH` if the one before raised it too.
const FIRST_GROWTH: f64 = 1.25;
const GROWTH: f64 = 2.0;
/// The pause after a probe that found no more is the time of a few full frames, within limits. The
/// upper one lets an estimate that is far too low recover soon.
const PROBE_PAUSES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(40);
const PROBE_PAUSE_FRAMES: usize = 4;
/// A probe that was delayed by less than this has not measured a bottleneck.
const LEAST_MEASURABLE: Duration = Duration::from_millis(20);
/// A busy link asks for reports this often.
pub const LEAST_ASK_GAP: Duration = Duration::from_millis(250);
/// While there is a queue, frames ask for reports this often.
const QUEUE_ASK_GAP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Unpaced,
    /// A backlog is leaving at a rate that is known to be safe, and that each probe doubles.
    Starting {
        /// The bytes that have arrived since, less those sent. They are not held back.
        live_bytes: usize,
        /// The estimate before the outage, to which one probe may return.
        former_rate: Option<BitRate>,
    },
    Paced,
}

#[derive(Clone, Copy)]
enum RateProbe {
    /// From this time on frames may run ahead of the pace. The one that uses up the lead asks.
    Allowed { from: Time },
    /// The frames from this time up to the sequence number `last` were a probe, whose report has
    /// yet to come.
    Sent { from: Time, last: u64 },
}

/// What the last probe found.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Headroom {
    Exhausted,
    /// More than the rate could grow by at once.
    Available,
    /// Twice the rate or more, so that the bottleneck may be gone.
    Plenty,
}

pub struct RateEstimator {
    phase: Phase,
    /// Meaningless while unpaced.
    rate: BitRate,
    probe: RateProbe,
    headroom: Headroom,
    detector: CongestionDetector,
}

impl RateEstimator {
    pub fn new() -> Self {
        Self {
            phase: Phase::Unpaced,
            rate: LEAST_RATE,
            probe: RateProbe::Allowed { from: Time::ZERO },
            headroom: Headroom::Exhausted,
            detector: CongestionDetector::default(),
        }
    }

    /// The bottleneck's rate, if one has been measured.
    pub fn estimate(&self) -> Option<BitRate> {
        matches!(self.phase, Phase::Paced).then_some(self.rate)
    }

    pub fn is_starting(&self) -> bool {
        matches!(self.phase, Phase::Starting { .. })
    }

    #[inline]
    pub fn pacing_rate(&self) -> Option<BitRate> {
        (!matches!(self.phase, Phase::Unpaced)).then(|| self.rate.times(PACING_GAIN))
    }

    /// Begins to send a backlog at a rate that is known to be `safe`.
    pub fn start(&mut self, safe: BitRate) {
        let former_rate = match self.phase {
            Phase::Starting { former_rate, .. } => former_rate,
            _ => self.estimate(),
        };
        let rate = former_rate.map_or(safe, |former| former.min(safe)).max(LEAST_RATE);
        *self = Self { phase: Phase::Starting { live_bytes: 0, former_rate }, rate, ..Self::new() };
    }

    pub fn on_packets_queued(&mut self, bytes: usize) {
        if let Phase::Starting { live_bytes, .. } = &mut self.phase {
            *live_bytes += bytes;
        }
    }

    /// Whether a full frame of live traffic has arrived, which need not wait for a backlog's pace.
    pub fn has_live_traffic(&self, room: usize) -> bool {
        matches!(self.phase, Phase::Starting { live_bytes, .. } if live_bytes >= room)
    }

    /// Notes a data frame that held `bytes` of records.
    pub fn on_records_sent(&mut self, bytes: usize) {
        if let Phase::Starting { live_bytes, .. } = &mut self.phase {
            *live_bytes = live_bytes.saturating_sub(bytes);
        }
    }

    /// No frame is waiting for the pace.
    pub fn on_backlog_gone(&mut self) {
        if self.is_starting() || self.headroom == Headroom::Plenty {
            *self = Self::new();
        }
    }

    /// When a frame may leave, if by the pace alone that would be at `free_at`.
    pub fn ready_at(&self, free_at: Time, mtu: usize) -> Time {
        match self.probe {
            RateProbe::Allowed { from } if !self.detector.sees_queue() => {
                (free_at - self.lead(mtu)).max(from).min(free_at)
            }
            _ => free_at,
        }
    }

    /// Ends a probe if frame `sequence`, which keeps the pacer busy until `free_at`, has used up its
    /// lead. That frame must then ask for a report.
    pub fn ends_probe(&mut self, now: Time, sequence: u64, free_at: Time, mtu: usize) -> bool {
        let RateProbe::Allowed { from } = self.probe else { return false };
        let ends = now >= from && !self.detector.sees_queue() && free_at > now + self.lead(mtu);
        if ends {
            self.probe = RateProbe::Sent { from, last: sequence };
        }
        ends
    }

    /// Half a frame is added so that one full frame fits, whatever small message came before it.
    fn lead(&self, mtu: usize) -> Duration {
        PROBE_LEAD.max(self.rate.time_for(mtu + mtu / 2))
    }

    /// The most bytes that may be sent and not yet reported on.
    pub fn window(&self, round_trip: Duration, mtu: usize) -> usize {
        match self.phase {
            Phase::Unpaced => usize::MAX,
            Phase::Starting { .. } => {
                self.rate.bytes_in(2 * round_trip + self.lead(mtu)).saturating_add(mtu)
            }
            // Reports come only every so long and every few frames, which adds to the round trip.
            Phase::Paced => {
                self.rate.bytes_in(2 * (round_trip + LEAST_ASK_GAP)).saturating_add(8 * mtu)
            }
        }
    }

    /// Whether a frame should ask, when `unasked` bytes have been sent since the last that did.
    pub fn wants_report(&self, unasked: usize, round_trip: Duration, mtu: usize) -> bool {
        match self.phase {
            Phase::Unpaced => false,
            Phase::Starting { .. } => unasked >= self.window(round_trip, mtu) / 3,
            Phase::Paced => {
                self.detector.sees_queue()
                    && unasked >= self.rate.bytes_in(QUEUE_ASK_GAP).max(mtu / 2)
            }
        }
    }

    /// Learns from a report. Returns by how much the path's own delay has grown, if it has.
    pub fn on_sample(
        &mut self,
        now: Time,
        sample: &DelaySample,
        round_trip: Duration,
        mtu: usize,
    ) -> Option<Duration> {
        let (RateProbe::Allowed { from } | RateProbe::Sent { from, .. }) = self.probe;
        let last = if let RateProbe::Sent { last, .. } = self.probe { last } else { u64::MAX };
        let signal = match self.phase {
            Phase::Unpaced => self.detector.while_unpaced(now, sample, mtu),
            _ if sample.sent_at >= from && sample.sequence <= last => {
                self.detector.while_paced(now, sample, self.lead(mtu), mtu)
            }
            _ => self.detector.while_paced(now, sample, Duration::ZERO, mtu),
        };
        match signal {
            Signal::Clear | Signal::Suspect if sample.sequence >= last => {
                self.on_probe_reported(now, sample, sample.sequence == last, round_trip, mtu);
            }
            Signal::Clear | Signal::Suspect => {}
            // A ping or two cross too quickly to show that the rate has fallen.
            Signal::Overuse(rate) if sample.bytes < self.rate.bytes_in(LEAST_MEASURABLE) => {
                self.settle_at(now, rate.max(self.rate), mtu);
            }
            Signal::Overuse(rate) => self.settle_at(now, rate, mtu),
            Signal::LongerPath(by) => {
                (self.probe, self.headroom) =
                    (RateProbe::Allowed { from: now }, Headroom::Available);
                return Some(by);
            }
        }
        None
    }

    /// `is_exact` is false if the probe's own report was lost, and this is a later one.
    fn on_probe_reported(
        &mut self,
        now: Time,
        sample: &DelaySample,
        is_exact: bool,
        round_trip: Duration,
        mtu: usize,
    ) {
        // A probe is too short to overflow a queue, so frames that it lost were lost at random.
        let shown =
            if self.detector.sees_queue() { sample.delivered_rate } else { sample.sent_rate };
        // A token bucket lets a burst pass at any speed, so no probe is believed without limit.
        let limit = match self.phase {
            Phase::Starting { former_rate, .. } => {
                let tried = BitRate::of(2 * mtu, round_trip.max(LEAST_ASK_GAP));
                self.rate.max(tried).times(GROWTH).max(former_rate.unwrap_or(LEAST_RATE))
            }
            _ if self.headroom == Headroom::Exhausted => self.rate.times(FIRST_GROWTH),
            _ => self.rate.times(GROWTH),
        };
        if shown < limit && is_exact && sample.excess >= LEAST_MEASURABLE {
            let rate = if self.is_starting() { shown } else { shown.max(self.rate) };
            return self.settle_at(now, rate, mtu);
        }
        self.headroom = match shown {
            _ if shown >= self.rate.times(GROWTH) => Headroom::Plenty,
            _ if shown >= limit => Headroom::Available,
            _ => self.headroom,
        };
        (self.rate, self.probe) = (shown.clamp(self.rate, limit), RateProbe::Allowed { from: now });
    }

    fn settle_at(&mut self, now: Time, rate: BitRate, mtu: usize) {
        (self.phase, self.rate, self.headroom) =
            (Phase::Paced, rate.max(LEAST_RATE), Headroom::Exhausted);
        let pause = self
            .rate
            .time_for(PROBE_PAUSE_FRAMES * mtu)
            .clamp(*PROBE_PAUSES.start(), *PROBE_PAUSES.end());
        self.probe = RateProbe::Allowed { from: now + pause };
    }
}
