//! When to ask for a report, and when the lack of one means that the link is down.
//!
//! Reports are requested in proportion to the data sent. So a busy link hears four times a
//! second, a slow one seldom, and an idle one never.

use std::time::Duration;

use super::path::{LEAST_ASK_GAP, PathState};
use super::sent::Ask;
use crate::time::Time;

/// A frame asks once this many times the cost of a report has been sent since the last that did.
const BYTES_PER_REPORT_BYTE: usize = 60;
/// A frame asks after this long however little was sent, so that no outage goes unseen for days.
const LONGEST_ASK_GAP: Duration = Duration::from_secs(600);
/// Reports that leave closer together than this take over a quarter of the slowest link.
const FREQUENT_REPORT_GAP: Duration = Duration::from_secs(2);
const LEAST_PING_GAP: Duration = Duration::from_millis(250);
/// A link is given up after this long, four timeouts and enough pings, whichever is last.
const LEAST_SILENCE: Duration = Duration::from_secs(2);
/// The same for a link that is paced by an estimate. Its window bounds what an outage can take, so
/// it can afford to wait for a report that a sharp fall in the rate has delayed. So can a node
/// that has no data at stake and still hears its peer, whose reports may be behind its own data.
const LEAST_PACED_SILENCE: Duration = Duration::from_secs(8);
const PINGS: std::ops::RangeInclusive<f64> = 4.0..=24.0;
/// Pings are enough when the link's usual loss would take them all only this often.
const FALSE_OUTAGE_CHANCE: f64 = 1e-7;
/// The loss assumed of a new link, and the frames over which the estimate of it fades.
const FIRST_LOSS: f64 = 0.04;
const LOSS_MEMORY: f64 = 64.0;

/// An overdue report calls for this.
#[derive(PartialEq, Eq)]
pub enum Verdict {
    Wait,
    Ping,
    LinkIsDown,
}

/// The wait for a report.
#[derive(Clone, Copy)]
struct Silence {
    since: Time,
    /// How long the frame that asked may need to get through the bottleneck.
    transit: Duration,
    /// Those sent since the report became overdue.
    pings: u32,
    last_ping: Time,
}

impl Silence {
    fn new(since: Time, transit: Duration) -> Self {
        Self { since, transit, pings: 0, last_ping: since }
    }
}

pub struct Liveness {
    last_sent: Time,
    last_ask: Time,
    last_data: Time,
    /// The bytes sent since the last ask, and between it and the one before.
    unasked_bytes: usize,
    last_asked_bytes: usize,
    /// The next frame is to ask, whatever that costs.
    ask_next: bool,
    silence: Option<Silence>,
    /// The pings since the last data frame that did not wait for a report to be overdue.
    early_pings: u32,
    /// The share of frames that the link has lately lost.
    loss: f64,
}

impl Liveness {
    pub const NEW: Self = Self {
        last_sent: Time::ZERO,
        last_ask: Time::ZERO,
        last_data: Time::ZERO,
        unasked_bytes: 0,
        last_asked_bytes: 0,
        ask_next: false,
        silence: None,
        early_pings: 0,
        loss: FIRST_LOSS,
    };

    pub fn awaits_report(&self) -> bool {
        self.silence.is_some()
    }

    pub fn unasked_bytes(&self) -> usize {
        self.unasked_bytes
    }

    /// Whether enough was sent to justify a report of `report_size` bytes. In a sudden burst
    /// frames ask sooner, each time after twice as many bytes, so that a queue shows in time.
    pub fn is_ask_due_by_volume(&self, now: Time, report_size: usize) -> bool {
        self.unasked_bytes >= BYTES_PER_REPORT_BYTE * report_size
            && (now >= self.last_ask + LEAST_ASK_GAP
                || self.unasked_bytes >= 2 * self.last_asked_bytes)
    }

    /// Whether the next data frame should ask however little was sent.
    pub fn is_ask_due_by_time(&self, now: Time, keepalive: Option<Duration>) -> bool {
        // Asking a little early spares the keepalive a frame of its own.
        let longest = keepalive.map_or(LONGEST_ASK_GAP, |every| LONGEST_ASK_GAP.min(every / 4 * 3));
        self.ask_next || now >= self.last_ask + longest
    }

    /// Whether a frame that holds only a report should ask for one itself. Frequent reports can
    /// fill a slow link, and a node that sends nothing else has no other way to learn of that.
    pub fn should_report_ask(&self, now: Time, report_size: usize) -> bool {
        now < self.last_sent + FREQUENT_REPORT_GAP && self.is_ask_due_by_volume(now, report_size)
    }

    pub fn on_sent(&mut self, now: Time, size: usize) {
        self.last_sent = now;
        self.unasked_bytes += size;
    }

    pub fn on_data_sent(&mut self, now: Time) {
        (self.last_data, self.early_pings) = (now, 0);
    }

    pub fn on_asked(&mut self, now: Time, transit: Duration) {
        self.last_asked_bytes = std::mem::take(&mut self.unasked_bytes);
        (self.last_ask, self.ask_next) = (now, false);
        self.silence.get_or_insert(Silence::new(now, transit));
    }

    /// A report has come. `next` is the oldest frame that still waits for one.
    pub fn on_report(&mut self, now: Time, next: Option<&Ask>, path: &PathState) {
        // A frame behind the one just reported cannot be late yet, however long the queue.
        let earliest = now - path.round_trip().unwrap_or_default();
        self.silence = next.map(|ask| Silence::new(ask.frame.sent_at.max(earliest), ask.transit));
    }

    /// A report on a link that was up has shown `lost` of `frames` missing.
    pub fn on_loss_measured(&mut self, lost: u32, frames: u64) {
        let frames = frames.max(1) as f64;
        let share = (f64::from(lost) / frames).min(1.0);
        self.loss += (share - self.loss) * frames / (frames + LOSS_MEMORY);
    }

    /// Forgives the silence so far, and has the next data frame ask.
    pub fn forgive_silence(&mut self) {
        (self.silence, self.ask_next) = (None, true);
    }

    /// When a ping is due.
    pub fn deadline(&self, path: &PathState, keepalive: Option<Duration>) -> Time {
        self.overdue_at(path, keepalive).min(self.early_ping_at(path))
    }

    /// When a ping is due for want of a report, or as a keepalive.
    fn overdue_at(&self, path: &PathState, keepalive: Option<Duration>) -> Time {
        match self.silence {
            None => keepalive.map_or(Time::NEVER, |every| self.last_ask + every),
            Some(Silence { since, transit, pings: 0, .. }) => since + transit + path.timeout(),
            Some(Silence { last_ping, .. }) => {
                last_ping + (path.timeout() / 2).max(LEAST_PING_GAP).max(path.least_ping_gap())
            }
        }
    }

    /// The frames that asked may have been dropped, and the wait until they are overdue is
    /// cautious. So while data is held back, pings go out early, at doubling pauses. Each joins
    /// the end of the queue, and its report says when that has drained.
    fn early_ping_at(&self, path: &PathState) -> Time {
        let earliest = match path.is_starting() {
            true => self.silence.map(|_| self.last_ask),
            false => path.data_overdue_since(),
        };
        earliest.map_or(Time::NEVER, |earliest| {
            let pause = path.early_ping_gap().max(LEAST_PING_GAP) * (1 << self.early_pings.min(16));
            earliest.max(self.last_ask + pause)
        })
    }

    pub fn check(
        &mut self,
        now: Time,
        path: &PathState,
        keepalive: Option<Duration>,
        last_heard: Time,
    ) -> Verdict {
        if now < self.deadline(path, keepalive) {
            return Verdict::Wait;
        }
        if now < self.overdue_at(path, keepalive) {
            self.early_pings += 1;
            return Verdict::Ping;
        }
        let enough_pings = self.enough_pings();
        let Some(silence) = &mut self.silence else { return Verdict::Ping };
        (silence.pings, silence.last_ping) = (silence.pings + 1, now);
        let only_listens = self.last_data < silence.since && now < last_heard + LEAST_SILENCE;
        let can_wait = only_listens || path.estimated_rate().is_some();
        let least = if can_wait { LEAST_PACED_SILENCE } else { LEAST_SILENCE };
        let patience = least.max(4 * (path.timeout() + silence.transit));
        match silence.pings > enough_pings && now >= silence.since + patience {
            true => Verdict::LinkIsDown,
            false => Verdict::Ping,
        }
    }

    fn enough_pings(&self) -> u32 {
        let unanswered = 1.0 - (1.0 - self.loss.min(0.9)).powi(2);
        FALSE_OUTAGE_CHANCE.log(unanswered).clamp(*PINGS.start(), *PINGS.end()) as u32
    }
}
