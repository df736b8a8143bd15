//! Answering the peer's frames that ask. A short report waits a moment for a data frame to carry it.

use std::time::Duration;

use bytes::BufMut;

use super::Link;
use crate::time::Time;
use crate::wire::{Header, Report};

/// An idle link has no queue to measure. So a keepalive is told its arrival time only this often,
/// which keeps the peer's base delay fresh.
const KEEPALIVE_TIMED_EVERY: Duration = Duration::from_secs(150);
/// The longest wait for a data frame. It is half of the least margin in the peer's timeout.
const LONGEST_HOLD: Duration = Duration::from_millis(25);
/// Only a node that has sent data this recently expects to send more.
const RECENT_DATA: Duration = Duration::from_secs(2);
/// A frame of at most this plaintext delays a report little more than a frame of its own would.
const SMALL_FRAME: usize = 128;

#[derive(Default)]
pub struct Reports {
    waiting: Option<Waiting>,
    /// The record that follows it, if any.
    receipt: Vec<u8>,
    /// Until then, the answers to the peer's keepalives leave out their arrival time.
    untimed_until: Time,
    /// Until then, a report waits for a data frame.
    expects_data_until: Time,
    /// The peer's latest frame that held a report.
    last_from_peer: u64,
}

#[derive(Clone, Copy)]
struct Waiting {
    report: Report,
    since: Time,
    /// When it leaves in a frame of its own.
    due: Time,
}

impl Reports {
    pub fn due(&self) -> Time {
        self.waiting.map_or(Time::NEVER, |waiting| waiting.due)
    }

    /// The report that waits, as it would leave now.
    fn peek(&self, now: Time) -> Option<Report> {
        let Waiting { report, since, due } = self.waiting?;
        Some(Report { held: now.min(due).since(since).as_millis() as u8, ..report })
    }

    /// Writes the report that waits and its receipt, and gives their length.
    pub fn take(&mut self, now: Time, mut out: &mut [u8]) -> usize {
        let Some(report) = self.peek(now) else { return 0 };
        report.put(&mut out);
        out.put_slice(&self.receipt);
        self.waiting = None;
        report.len() + self.receipt.len()
    }

    pub fn on_data_sent(&mut self, now: Time) {
        self.expects_data_until = now + RECENT_DATA;
    }

    /// The peer has sent more than a keepalive, or has new keys.
    pub fn on_peer_active(&mut self) {
        self.untimed_until = Time::ZERO;
    }

    /// Whether a report in the peer's frame `sequence` is its latest. An earlier one would say
    /// nothing new, and a short one could be taken for the answer to another frame.
    pub fn is_latest(&mut self, sequence: u64) -> bool {
        self.last_from_peer = self.last_from_peer.max(sequence);
        self.last_from_peer == sequence
    }
}

impl Link {
    /// The answer to the peer's frame `sequence`, which has been accepted.
    pub fn report_on(&self, header: Header, sequence: u64) -> Report {
        let report = self.window.report(sequence);
        if header.is_short { report.shortened() } else { report }
    }

    pub fn has_waiting_report(&self) -> bool {
        self.reports.waiting.is_some()
    }

    /// Has a report sent, in place of any that still waits, with whatever `put_receipt` writes.
    pub fn queue_report(
        &mut self,
        now: Time,
        report: Report,
        put_receipt: impl FnOnce(&mut Vec<u8>),
    ) {
        let Some(keys) = self.sessions.current().map(|session| &session.keys) else { return };
        let reports = &mut self.reports;
        let is_timed = keys.agreed.arrival_times && now >= reports.untimed_until;
        if is_timed && keys.theirs.keepalive > 0 {
            reports.untimed_until = now + KEEPALIVE_TIMED_EVERY;
        }
        let millis = (now.as_nanos() / 1_000_000) % (1 << Report::ARRIVAL_BITS);
        let report = Report { arrival: is_timed.then_some(millis as u32), ..report };
        let is_held = report.is_short && is_timed && now < reports.expects_data_until;
        let due = reports.due().min(if is_held { now + LONGEST_HOLD } else { now });
        reports.waiting = Some(Waiting { report, since: now, due });
        reports.receipt.clear();
        put_receipt(&mut reports.receipt);
    }

    /// Puts a short report that waits ahead of the `len` bytes of plaintext in `room`, if it fits and
    /// would not be late. Returns the new length.
    #[inline]
    pub fn add_report(&mut self, now: Time, room: &mut [u8], len: usize) -> usize {
        let Some(report) = self.reports.peek(now).filter(|report| report.is_short) else {
            return len;
        };
        let is_quick = len <= SMALL_FRAME || self.path.crosses_within(len, LONGEST_HOLD);
        let added = report.len() + self.reports.receipt.len();
        if !is_quick || added + len > room.len() {
            return len;
        }
        room.copy_within(..len, added);
        self.reports.take(now, room) + len
    }
}
