//! What one report shows of the path's bottleneck: the queue in it, and its least possible rate.
//!
//! As in LEDBAT (RFC 6817), the least one-way delay of the last minutes is taken as the path's
//! own, and whatever exceeds it as time spent at the bottleneck. The two clocks need not agree,
//! since their offset cancels. With a peer that reports no arrival times, the round trip serves.
//!
//! That gives the moment at which the frame that asked left the bottleneck. Every frame sent
//! before it had left by then too, so any run of frames that ends with it gives a rate that the
//! bottleneck has at least. The highest of these is exact if the bottleneck was busy throughout.

use std::time::Duration;

use super::BitRate;
use crate::link::sent::{Ask, Fate, Feedback, Outcome};
use crate::time::Time;
use crate::wire::Report;

/// The base delay is the least of this period and of the last one that had a report.
const BASE_PERIOD: Duration = Duration::from_secs(300);
/// On a very slow link a period lasts for this many bytes, so that it sees the queue run empty.
const BASE_PERIOD_BYTES: usize = 100_000;
/// A busy link measures the base delay at least this often in a period.
const BASE_CHECKS: u32 = 8;
/// It also does so once the base has fallen by more than this.
const LARGE_FALL: Duration = Duration::from_millis(50);
/// The error of a delay, which is added to every time that a rate is worked out from.
const RESOLUTION: Duration = Duration::from_millis(2);
/// A first report that is later than the handshake by less than this may only have met jitter.
const CERTAIN_QUEUE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct DelaySample {
    /// Of the frame that asked.
    pub sequence: u64,
    pub sent_at: Time,
    /// By how much its delay exceeded that of the base frame, and that frame's size.
    pub excess: Duration,
    pub base_size: usize,
    /// How long it waited behind other frames.
    pub queue: Duration,
    /// The least rate of the bottleneck if it dropped the lost frames, and if they crossed it.
    pub delivered_rate: BitRate,
    pub sent_rate: BitRate,
    /// Since the previous report.
    pub bytes: usize,
    pub frames: u64,
    pub lost_frames: u32,
}

/// The delay of a frame, in nanoseconds plus any constant.
#[derive(Clone, Copy)]
struct Delay {
    nanos: i64,
    size: u16,
}

impl Delay {
    /// The one that makes the better base. On a slow link, a small frame that waited in a queue can
    /// still beat a large one that did not. So it must win by most of the time that its size saves.
    fn better_base(self, other: Self, rate: Option<BitRate>) -> Self {
        let (low, high) = if self.nanos <= other.nanos { (self, other) } else { (other, self) };
        let fewer_bytes = usize::from(high.size.saturating_sub(low.size));
        let saved = rate.map_or(Duration::ZERO, |rate| rate.time_for(fewer_bytes / 4 * 3));
        if high.nanos - low.nanos >= saved.as_nanos() as i64 { low } else { high }
    }
}

/// The least delay of the last one to two periods.
#[derive(Default)]
struct BaseDelay {
    periods: [Option<Delay>; 2],
}

impl BaseDelay {
    fn base(&self, rate: Option<BitRate>) -> Option<Delay> {
        self.periods.into_iter().flatten().reduce(|new, old| new.better_base(old, rate))
    }

    fn begin_period(&mut self) {
        self.periods = [None, self.periods[0]];
    }

    fn record(&mut self, delay: Delay, rate: Option<BitRate>) {
        self.periods[0] = Some(self.periods[0].map_or(delay, |base| base.better_base(delay, rate)));
    }

    /// By how much `delay` exceeds the base, and the size of the base frame.
    fn excess(&self, delay: Delay, rate: Option<BitRate>) -> (Duration, u16) {
        let base = self.base(rate).unwrap_or(delay);
        (Duration::from_nanos((delay.nanos - base.nanos).max(0) as u64), base.size)
    }
}

#[derive(Default)]
pub struct DelayEstimator {
    one_way: BaseDelay,
    round_trip: BaseDelay,
    period_start: Time,
    /// When a frame last asked in order to measure the base delay.
    base_checked_at: Time,
    /// The latest difference between the clocks, in milliseconds, by which the next is widened.
    offset: i64,
    previous: Option<ReportedAsk>,
    /// The most that the handshake's round trip took, until the first report gives a base.
    handshake: Option<Delay>,
}

/// An ask that was answered, with its delays.
#[derive(Clone, Copy)]
struct ReportedAsk {
    ask: Ask,
    round_trip: Delay,
    one_way: Option<Delay>,
}

impl ReportedAsk {
    /// The time between the arrivals of an `earlier` ask and this one.
    fn arrival_gap(&self, earlier: &Self) -> Duration {
        let (new, old) =
            self.one_way.zip(earlier.one_way).unwrap_or((self.round_trip, earlier.round_trip));
        let sent_gap = self.ask.frame.sent_at.nanos_since(earlier.ask.frame.sent_at) as i64;
        Duration::from_nanos((sent_gap + new.nanos - old.nanos).max(0) as u64) + RESOLUTION
    }
}

impl DelayEstimator {
    pub fn least_round_trip(&self) -> Option<Duration> {
        self.round_trip.base(None).map(|least| Duration::from_nanos(least.nanos.unsigned_abs()))
    }

    /// A handshake of `size` bytes took at most `elapsed`.
    pub fn on_handshake(&mut self, elapsed: Duration, size: usize) {
        if self.round_trip.base(None).is_none() {
            self.handshake = Some(Delay { nanos: elapsed.as_nanos() as i64, size: size as u16 });
        }
    }

    /// If the first reports are lost, a queue may be full before any delay is measured, and would
    /// pass for the path's own. The handshake before it shows how much of that delay is a queue.
    fn start_from_handshake(&mut self, round_trip: Delay, one_way: Option<Delay>) {
        let Some(handshake) = self.handshake.take() else { return };
        let queue = round_trip.nanos - handshake.nanos;
        if queue > CERTAIN_QUEUE.as_nanos() as i64 {
            self.round_trip.record(handshake, None);
            if let Some(one_way) = one_way {
                self.one_way.record(Delay { nanos: one_way.nanos - queue, ..handshake }, None);
            }
        }
    }

    /// The path's own delay has grown by this much.
    pub fn raise_base(&mut self, by: Duration) {
        let periods = self.one_way.periods.iter_mut().chain(&mut self.round_trip.periods);
        periods.flatten().for_each(|least| least.nanos += by.as_nanos() as i64);
    }

    /// The frames so far met an outage, so the next report is not to be compared with the last.
    pub fn forget_previous(&mut self) {
        self.previous = None;
    }

    /// Whether to request a report that refreshes the base delay. Otherwise a very slow link may
    /// measure only at the end of probes, when there is a queue.
    pub fn take_base_check(&mut self, now: Time, rate: BitRate) -> bool {
        let is_due = now >= self.base_checked_at + base_period(Some(rate)) / BASE_CHECKS;
        self.base_checked_at = if is_due { now } else { self.base_checked_at };
        is_due
    }

    /// Lets old delays go.
    fn expire(&mut self, now: Time, rate: Option<BitRate>) {
        if now >= self.period_start + base_period(rate) {
            self.one_way.begin_period();
            self.round_trip.begin_period();
            self.period_start = now;
        }
    }

    /// `rate` is that of the bottleneck, if it is known.
    pub fn sample(
        &mut self,
        now: Time,
        feedback: &Feedback,
        outcomes: impl DoubleEndedIterator<Item = Outcome> + Clone,
        rate: Option<BitRate>,
    ) -> DelaySample {
        self.expire(now, rate);
        let (ask, frame) = (feedback.ask, feedback.ask.frame);
        let round_trip = Delay { nanos: feedback.round_trip.as_nanos() as i64, size: frame.size };
        let one_way = feedback.report.arrival.map(|arrival| self.one_way_delay(&ask, arrival));
        self.start_from_handshake(round_trip, one_way);
        // A base that falls far was measured at a lower rate, and the new one may hold a queue.
        let fall = self.round_trip.base(rate).map_or(0, |base| base.nanos - round_trip.nanos);
        if fall > LARGE_FALL.as_nanos() as i64 {
            self.base_checked_at = Time::ZERO;
        }
        self.round_trip.record(round_trip, rate);
        one_way.into_iter().for_each(|delay| self.one_way.record(delay, rate));
        // The round trip also holds the queue of the way back, and the one-way delay the drift
        // between the clocks. The lesser excess has the least of either.
        let excesses = one_way.map(|delay| self.one_way.excess(delay, rate)).into_iter();
        let (excess, base_size) = excesses.fold(self.round_trip.excess(round_trip, rate), Ord::min);
        let base_size = usize::from(base_size);

        // The base frame's own time at the bottleneck is not in `excess`, nor are its bytes here.
        let departure = frame.sent_at + excess + RESOLUTION;
        let least = BitRate::of(frame.size.into(), feedback.round_trip + RESOLUTION);
        let (mut delivered_rate, mut sent_rate, mut delivered, mut sent) = (least, least, 0, 0);
        for Outcome { sent_at, size, fate, .. } in outcomes.clone().rev() {
            sent += usize::from(size);
            delivered += if fate == Fate::Confirmed { usize::from(size) } else { 0 };
            let rate = |bytes: usize| {
                BitRate::of(bytes.saturating_sub(base_size), departure.since(sent_at))
            };
            delivered_rate = delivered_rate.max(rate(delivered));
            sent_rate = sent_rate.max(rate(sent));
        }

        // Under a standing queue the best measure is the time between two arrivals.
        let (reported, mut frames, mut lost_frames) =
            (ReportedAsk { ask, round_trip, one_way }, 0, 0);
        let mut bytes = sent;
        if let Some(earlier) = self.previous.replace(reported) {
            let (previous, arrival_gap) = (earlier.ask, reported.arrival_gap(&earlier));
            bytes = (ask.total_bytes - previous.total_bytes) as usize;
            frames = frame.sequence - previous.frame.sequence;
            lost_frames = u64::from(feedback.lost_frames).min(frames - 1) as u32;
            let lost = lost_bytes(outcomes, lost_frames as usize, bytes / frames as usize);
            delivered_rate =
                delivered_rate.max(BitRate::of(bytes.saturating_sub(lost), arrival_gap));
            sent_rate = sent_rate.max(BitRate::of(bytes, arrival_gap));
        }

        let own_time = delivered_rate.time_for(usize::from(frame.size).saturating_sub(base_size));
        DelaySample {
            sequence: frame.sequence,
            sent_at: frame.sent_at,
            excess,
            base_size,
            queue: excess.saturating_sub(own_time),
            delivered_rate,
            sent_rate,
            bytes,
            frames,
            lost_frames,
        }
    }

    fn one_way_delay(&mut self, ask: &Ask, arrival: u32) -> Delay {
        const UNUSED_BITS: u32 = u32::BITS - Report::ARRIVAL_BITS;
        const NANOS_A_MILLI: i64 = 1_000_000;
        let sent = ask.frame.sent_at.as_nanos() as i64;
        let change = arrival.wrapping_sub((sent / NANOS_A_MILLI + self.offset) as u32);
        // The limit keeps the sums of a peer that reports nonsense from overflowing.
        self.offset = (self.offset + i64::from((change << UNUSED_BITS) as i32 >> UNUSED_BITS))
            .clamp(i32::MIN.into(), i32::MAX.into());
        Delay { nanos: self.offset * NANOS_A_MILLI - sent % NANOS_A_MILLI, size: ask.frame.size }
    }
}

fn base_period(rate: Option<BitRate>) -> Duration {
    BASE_PERIOD.max(rate.map_or(Duration::ZERO, |rate| rate.time_for(BASE_PERIOD_BYTES)))
}

/// The size of `count` lost frames. Those that the report does not describe have the `mean`.
fn lost_bytes(outcomes: impl Iterator<Item = Outcome>, count: usize, mean: usize) -> usize {
    let lost = outcomes.filter(|frame| frame.fate == Fate::Lost);
    let sizes = lost.map(|frame| usize::from(frame.size));
    sizes.chain(std::iter::repeat(mean)).take(count).sum()
}
