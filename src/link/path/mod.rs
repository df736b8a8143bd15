//! All that is known of the way to a peer: its address, round trip, MTU and rate, and so when the
//! next message may leave.
//!
//! A report becomes a sample in `delay`. `congestion` says what the sample means, `estimator`
//! turns that into a rate, and `pacer` keeps to the rate.

mod bit_rate;
mod congestion;
mod delay;
mod estimator;
mod framing;
mod mtu;
mod pacer;
mod round_trip;

use std::net::SocketAddr;
use std::time::Duration;

pub use bit_rate::BitRate;
pub use estimator::LEAST_ASK_GAP;
pub use framing::Framing;
pub use mtu::{Mtu, MtuProbe};
pub use round_trip::Exchange;

use super::sent::{Feedback, SentFrame, SentFrames};
use super::{FrameInfo, Path, SourcePort};
use crate::time::Time;
use crate::wire::TAG_LEN;
use delay::{DelayEstimator, DelaySample};
use estimator::RateEstimator;
use mtu::PathMtu;
use pacer::Pacer;
use round_trip::RoundTrip;

/// An initiation over IPv4, with its IP and UDP headers.
pub const INITIATION_SIZE: usize = 205;
/// What is assumed of a path about which nothing is known.
const SLOWEST_RATE: BitRate = BitRate::new(1200);
/// Handshakes and pings take at most this fraction of the least rate that the path may have.
const CONTROL_FRACTION: u32 = 3;
/// The first pause between early pings on a path whose round trip is not known.
const UNMEASURED_PING_GAP: Duration = Duration::from_secs(2);
/// No frame is given longer than this to get through the bottleneck.
const LONGEST_TRANSIT: Duration = Duration::from_secs(60);
/// A round trip or a rate is forgotten if the link comes up this many times faster or slower.
const OUTDATED_BY: u32 = 4;
/// A queue this short is left alone, since it may be an error of measurement.
const TOLERATED_QUEUE: Duration = Duration::from_millis(10);

/// How frames to a peer are paced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rate {
    /// At the rate that the link is found to have, once it shows a queue.
    #[default]
    Auto,
    Off,
    /// In bits a second, outer IP headers included.
    Fixed(u64),
}

impl Rate {
    pub fn fixed(self) -> Option<u64> {
        if let Self::Fixed(bits) = self { Some(bits) } else { None }
    }
}

/// How long the frame that was last reported on waited at the bottleneck.
#[derive(Clone, Copy)]
pub struct QueueDelay {
    pub delay: Duration,
    pub measured_at: Time,
}

pub struct PathState {
    /// `None` before the first handshake.
    address: Option<Path>,
    pub source: SourcePort,
    pub mtu: PathMtu,
    pub framing: Framing,
    round_trip: RoundTrip,
    delay: DelayEstimator,
    queue_delay: Option<QueueDelay>,
    setting: Rate,
    /// It stays unpaced unless `setting` is [`Rate::Auto`].
    estimator: RateEstimator,
    pacer: Pacer,
    /// The bytes sent since the last frame that was reported on.
    in_flight: usize,
    /// Since when some frame has been due without a break.
    data_due_since: Option<Time>,
    /// When a report last let frames go that had been held back.
    released_at: Time,
    /// A rate that the path has at least, and when all that was sent has crossed it at that rate.
    proved_rate: Option<BitRate>,
    crossed_by: Time,
}

impl PathState {
    pub fn new() -> Self {
        Self {
            address: None,
            source: SourcePort::FIRST,
            mtu: PathMtu::new(Mtu::Auto, false),
            framing: Framing { has_short_headers: false, tag_len: TAG_LEN },
            round_trip: RoundTrip::UNMEASURED,
            delay: DelayEstimator::default(),
            queue_delay: None,
            setting: Rate::Auto,
            estimator: RateEstimator::new(),
            pacer: Pacer::default(),
            in_flight: 0,
            data_due_since: None,
            released_at: Time::ZERO,
            proved_rate: None,
            crossed_by: Time::ZERO,
        }
    }

    pub fn configure(&mut self, mtu: Mtu, rate: Rate) {
        if mtu != self.mtu.setting {
            self.mtu = PathMtu::new(mtu, self.is_ipv6());
        }
        let former = std::mem::replace(&mut self.setting, rate);
        if former != rate {
            (self.estimator, self.pacer) = (RateEstimator::new(), Pacer::default());
        }
        // Packets may be waiting, and the rate that was configured is a safe one to start from.
        if let (Rate::Fixed(bits), Rate::Auto) = (former, rate) {
            self.estimator.start(BitRate::new(bits));
        }
    }

    pub fn address(&self) -> Option<Path> {
        self.address
    }

    pub fn remote(&self) -> Option<SocketAddr> {
        self.address.map(|address| address.remote)
    }

    fn is_ipv6(&self) -> bool {
        self.remote().is_some_and(|remote| remote.is_ipv6())
    }

    fn is_other_path(&self, address: Path) -> bool {
        self.remote().is_none_or(|old| old.ip() != address.remote.ip())
    }

    /// Another IP address means another path. Its rate and round trip are assumed to be the same
    /// until they are measured.
    pub fn move_to(&mut self, address: Path) {
        if self.is_other_path(address) {
            self.mtu = PathMtu::new(self.mtu.setting, address.remote.is_ipv6());
            self.forget_delays();
        }
        self.address = Some(address);
    }

    /// Earlier delays no longer compare with new ones, because the path or the peer's clock is new.
    pub fn forget_delays(&mut self) {
        self.delay = DelayEstimator::default();
    }

    /// Whether `bytes` are known to cross the bottleneck within `time`.
    pub fn crosses_within(&self, bytes: usize, time: Duration) -> bool {
        self.known_rate().unwrap_or(self.least_rate()).time_for(bytes) <= time
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.smoothed()
    }

    /// How long a report may take once its frame has crossed the bottleneck.
    pub fn timeout(&self) -> Duration {
        self.round_trip.timeout()
    }

    pub fn queue_delay(&self) -> Option<QueueDelay> {
        self.queue_delay
    }

    pub fn estimated_rate(&self) -> Option<BitRate> {
        self.estimator.estimate()
    }

    /// The configured rate, or else the estimate.
    fn known_rate(&self) -> Option<BitRate> {
        self.setting.fixed().map(BitRate::new).or(self.estimated_rate())
    }

    /// How long the link needs for `bytes`, as far as that is known.
    pub fn time_for(&self, bytes: usize) -> Duration {
        self.known_rate().map_or(Duration::ZERO, |rate| rate.time_for(bytes))
    }

    #[inline]
    fn pacing_rate(&self) -> Option<BitRate> {
        self.setting.fixed().map(BitRate::new).or(self.estimator.pacing_rate())
    }

    fn least_rate(&self) -> BitRate {
        self.proved_rate.unwrap_or(SLOWEST_RATE).max(SLOWEST_RATE.times(0.25))
    }

    pub fn least_ping_gap(&self) -> Duration {
        CONTROL_FRACTION * self.least_rate().time_for(self.report_size())
    }

    /// The pause between initiations that leaves most of the link free, however slow it may be.
    pub fn handshake_gap_at_least_rate(&self) -> Duration {
        CONTROL_FRACTION * self.least_rate().time_for(INITIATION_SIZE)
    }

    /// The pause between initiations at the known rate, or zero if no rate is known.
    pub fn handshake_gap_at_known_rate(&self) -> Duration {
        CONTROL_FRACTION * self.time_for(INITIATION_SIZE)
    }

    /// The longest that a frame sent now, or the last one sent, may need to cross the bottleneck.
    pub fn transit(&self, now: Time) -> Duration {
        self.crossed_by.since(now).min(LONGEST_TRANSIT)
    }

    fn least_round_trip(&self) -> Duration {
        self.delay.least_round_trip().or(self.round_trip()).unwrap_or(self.timeout())
    }

    /// When the next data frame may leave. It is [`Time::NEVER`] while that needs a report first.
    #[inline]
    pub fn ready_at(&self) -> Time {
        if self.estimator.pacing_rate().is_none() {
            return self.pacer.free_at();
        }
        let mtu = self.mtu.size();
        if self.estimator.has_live_traffic(self.room()) {
            self.released_at
        } else if self.in_flight >= self.estimator.window(self.least_round_trip(), mtu) {
            Time::NEVER
        } else {
            self.estimator.ready_at(self.pacer.free_at(), mtu).max(self.released_at)
        }
    }

    /// When the pace alone would have let the next frame go, if one waits for much longer: until a
    /// report comes, or until a queue has drained.
    pub fn data_overdue_since(&self) -> Option<Time> {
        let rate = self.estimator.pacing_rate()?;
        let waits_since = self.data_due_since?.max(self.pacer.last_data_at());
        let since = waits_since + rate.time_for(2 * self.mtu.size());
        (self.ready_at() > since + 2 * self.early_ping_gap()).then_some(since)
    }

    /// The first pause between pings while data is held back.
    pub fn early_ping_gap(&self) -> Duration {
        let round_trip = self.delay.least_round_trip().or(self.round_trip());
        let for_report = round_trip.map_or(UNMEASURED_PING_GAP, |trip| trip + trip / 2);
        for_report.max(CONTROL_FRACTION * self.time_for(self.report_size()))
    }

    /// Until when the link is taken by the frames sent so far, as far as that is known.
    pub fn busy_until(&self, now: Time) -> Time {
        Some(self.ready_at()).filter(|&at| at < Time::NEVER).unwrap_or(now)
    }

    pub fn control_ready_at(&self) -> Time {
        self.pacer.control_free_at()
    }

    /// The link has come up by `exchange`, and frames before `next_sequence` say nothing about it.
    pub fn on_link_up(&mut self, now: Time, next_sequence: u64, exchange: Exchange) {
        // The link may have been at its worst just before it went down. The exchange is then the
        // only measure that still holds.
        if self.round_trip().is_some_and(|old| old > OUTDATED_BY * exchange.elapsed) {
            self.round_trip = RoundTrip::UNMEASURED;
            self.on_exchange(exchange);
        }
        let needed = self.estimated_rate().map(|rate| rate.time_for(exchange.size));
        if needed.is_some_and(|needed| needed > OUTDATED_BY * exchange.elapsed) {
            (self.estimator, self.pacer) = (RateEstimator::new(), Pacer::default());
        }
        if self.setting == Rate::Auto {
            // The queue that the pacer was waiting for has drained as far as the exchange.
            self.pacer.release_data();
        }
        self.mtu.restart(next_sequence);
        self.delay.forget_previous();
        (self.in_flight, self.crossed_by) = (0, now);
    }

    /// The link came up by a late report, and `bytes` that were sent after its frame may be queued.
    pub fn resume_in_flight(&mut self, now: Time, bytes: usize) {
        (self.in_flight, self.crossed_by) = (bytes, now + self.least_rate().time_for(bytes));
    }

    /// A handshake that ends an outage took at least `elapsed`. If that is far longer than a round
    /// trip used to be, the link has come back slower, and its former rate is no longer proved.
    pub fn forget_if_slower(&mut self, elapsed: Duration) {
        if self.round_trip().is_some_and(|old| elapsed > OUTDATED_BY * old) {
            self.round_trip = RoundTrip::UNMEASURED;
            self.proved_rate = Some(BitRate::of(INITIATION_SIZE, elapsed));
        }
    }

    /// Starts gently, if `backlog` bytes are more than any queue is sure to hold. Says whether so.
    pub fn start_backlog(&mut self, now: Time, backlog: usize) -> bool {
        let starts = self.setting == Rate::Auto && backlog > 2 * self.room();
        if starts {
            // The link may have come back slower than it was, so only a handshake's rate is safe.
            self.estimator.start(
                BitRate::of(INITIATION_SIZE, self.least_round_trip()).min(self.least_rate()),
            );
            (self.pacer, self.released_at) = (Pacer::default(), now);
        }
        starts
    }

    /// Whether a backlog is leaving at a rate that may be far too low, until reports raise it.
    pub fn is_starting(&self) -> bool {
        self.estimator.is_starting()
    }

    pub fn on_packets_queued(&mut self, bytes: usize) {
        self.estimator.on_packets_queued(bytes);
    }

    /// Notes whether any lane has a frame due.
    pub fn set_data_due(&mut self, now: Time, is_due: bool) {
        self.data_due_since = is_due.then(|| self.data_due_since.unwrap_or(now));
        if !is_due && self.estimator.pacing_rate().is_some() {
            self.estimator.on_backlog_gone();
            if self.estimator.pacing_rate().is_none() {
                self.pacer.release_data();
            }
        }
    }

    /// A handshake has ended at `address`.
    pub fn on_handshake(&mut self, address: Path, handshake: Exchange) {
        if self.is_other_path(address) {
            (self.round_trip, self.queue_delay) = (RoundTrip::UNMEASURED, None);
        }
        self.move_to(address);
        self.delay.on_handshake(handshake.elapsed, handshake.size);
        self.on_exchange(handshake);
    }

    pub fn on_exchange(&mut self, Exchange { elapsed, is_exact, size }: Exchange) {
        match is_exact {
            true => self.round_trip.on_sample(elapsed),
            false => self.round_trip.on_upper_bound(elapsed),
        }
        self.proved_rate = self.proved_rate.max(Some(BitRate::of(size, elapsed)));
    }

    /// Charges a control message.
    pub fn on_control_sent(&mut self, now: Time, size: usize) {
        match (self.known_rate(), self.pacing_rate()) {
            (Some(rate), _) => self.pacer.on_control(now, size, rate),
            (None, Some(starting)) => self.pacer.on_data(now, now, size, starting),
            (None, None) => {}
        }
    }

    /// Charges a frame, and says whether the estimate needs a report on it. `unasked` bytes have
    /// been sent since the last frame that asked.
    pub fn on_data_sent(&mut self, sent: &SentFrame, info: FrameInfo, unasked: usize) -> bool {
        let (now, size) = (sent.sent_at, usize::from(sent.size));
        let Some(rate) = self.pacing_rate() else { return false };
        let is_busy = self.data_due_since.is_some_and(|since| since <= self.pacer.last_data_at());
        let finds_queue_empty = now >= self.pacer.free_at();
        self.pacer.on_data(now, info.ready, size, rate);
        if self.setting != Rate::Auto {
            return false;
        }
        let (mtu, round_trip) = (self.mtu.size(), self.least_round_trip());
        self.estimator.on_records_sent(info.len.max(info.record_bytes));
        self.estimator.ends_probe(now, sent.sequence, self.pacer.free_at(), mtu)
            || is_busy && finds_queue_empty && self.delay.take_base_check(now, rate)
            || self.estimator.wants_report(unasked + size, round_trip, mtu)
    }

    /// Notes any frame, once it is sealed.
    pub fn on_frame_sealed(&mut self, now: Time, size: usize) {
        self.in_flight += size;
        self.crossed_by = self.crossed_by.max(now) + self.least_rate().time_for(size);
    }

    /// Whether frames are held back until a report comes.
    pub fn needs_report(&self) -> bool {
        self.ready_at() == Time::NEVER
    }

    /// Learns from a report on a link that is up.
    pub fn on_report(&mut self, now: Time, feedback: &Feedback, sent: &SentFrames) -> DelaySample {
        if self.ready_at() > now {
            self.released_at = now;
        }
        self.round_trip.on_sample(feedback.round_trip);
        self.mtu.on_report(sent.outcomes(feedback), feedback.lost_frames);
        let sample = self.delay.sample(now, feedback, sent.outcomes(feedback), self.known_rate());
        self.queue_delay = Some(QueueDelay { delay: sample.queue, measured_at: now });
        self.in_flight = sent.bytes_after(&feedback.ask);
        if self.setting == Rate::Auto {
            self.update_estimate(now, sample);
        }
        // Under a queue the sample is the rate itself, which may have fallen.
        let is_queued = sample.queue >= self.timeout() / 4;
        let proved = self.proved_rate.filter(|_| !is_queued).max(Some(sample.delivered_rate));
        self.proved_rate = self.estimated_rate().or(proved);
        self.crossed_by = self.crossed_by.min(now + self.least_rate().time_for(self.in_flight));
        sample
    }

    fn update_estimate(&mut self, now: Time, mut sample: DelaySample) {
        let (mtu, round_trip) = (self.mtu.size(), self.least_round_trip());
        if let Some(longer) = self.estimator.on_sample(now, &sample, round_trip, mtu) {
            self.delay.raise_base(longer);
            sample.excess = sample.excess.saturating_sub(longer);
        }
        let Some(rate) = self.estimator.pacing_rate() else { return };
        // The bottleneck is busy until all that followed the reported frame has left it. Waiting
        // for that drains the queue. Some of it may have been dropped, so the wait has a limit.
        let departure = sample.sent_at + sample.excess + rate.time_for(sample.base_size);
        let empty_at = departure + rate.time_for(self.in_flight) - TOLERATED_QUEUE;
        let latest = now + 2 * (sample.excess + rate.time_for(2 * mtu));
        self.pacer.correct(empty_at.min(latest), rate);
    }
}
