//! The sender's last stage: a plaintext becomes a frame, and is recorded as sent.

use super::path::MtuProbe;
use super::sent::SentFrame;
use super::{Item, Link, Path, SourcePort};
use crate::time::Time;
use crate::wire::{FRAME_OVERHEAD, HEADER_LEN, Header};

/// What a plaintext amounts to.
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameInfo {
    pub len: usize,
    /// The packets that end in it.
    pub packets: u16,
    /// The bytes of their records before coding.
    pub record_bytes: usize,
    /// Parity will follow.
    pub protected: bool,
    /// A larger frame would have held more.
    pub filled: bool,
    /// A report would save more than it costs.
    pub wants_report: bool,
    /// When it could have left, had the link been free.
    pub ready: Time,
}

/// A message that lies at the start of the caller's buffer.
#[derive(Clone, Copy, Debug)]
pub struct Sealed {
    pub len: usize,
    pub path: Path,
    pub source: SourcePort,
}

impl Sealed {
    /// With the IP and UDP headers.
    pub fn size(&self) -> usize {
        self.path.cost(self.len)
    }
}

impl Link {
    /// Notes that the next frame holds `item`, so that a report will give its fate.
    pub fn note(&mut self, item: Item) {
        self.sent.note(self.next_sequence, item);
    }

    /// Makes a frame of the plaintext that lies in `buffer` after room for the header.
    pub fn seal_data(&mut self, now: Time, buffer: &mut [u8], info: FrameInfo) -> Option<Sealed> {
        let (frame, unasked) = (self.next_frame(now, info), self.liveness.unasked_bytes());
        let is_wanted = info.wants_report || self.path.mtu.wants_report(frame.size.into());
        let estimate_asks = self.path.on_data_sent(&frame, info, unasked);
        let asks = estimate_asks
            || is_wanted && !self.liveness.awaits_report()
            || self.liveness.is_ask_due_by_time(now, self.keepalive)
            || self.liveness.is_ask_due_by_volume(now, self.path.report_size());
        self.liveness.on_data_sent();
        self.path.mtu.on_data_sent(now, info.filled);
        self.failback.on_sent(frame.size.into());
        self.schedule_failback(now);
        self.encrypt(now, buffer, info, asks)
    }

    /// Makes a padded frame, which is paced as data and always asks.
    pub fn seal_probe(&mut self, now: Time, buffer: &mut [u8], probe: MtuProbe) -> Option<Sealed> {
        let len = usize::from(probe.size).saturating_sub(self.path.overhead());
        buffer[HEADER_LEN..][..len].fill(0);
        self.note(Item::MtuProbe { size: probe.size });
        self.path.mtu.on_probe_sent();
        let (info, asks) = (FrameInfo { len, ready: now, ..FrameInfo::default() }, true);
        self.path.on_data_sent(&self.next_frame(now, info), info, 0);
        self.encrypt(now, buffer, info, asks)
    }

    /// Makes a frame that holds a report, a ping, or both.
    pub(super) fn seal_control(&mut self, now: Time, buffer: &mut [u8]) -> Option<Sealed> {
        let (report, is_ping) = (self.report.take(), std::mem::take(&mut self.must_ping));
        let len = report.map_or(0, |report| {
            report.put(&mut &mut buffer[HEADER_LEN..]);
            report.len()
        });
        let asks = is_ping || self.liveness.should_report_ask(now, self.path.report_size());
        self.path.on_control_sent(now, self.path.overhead() + len);
        self.encrypt(now, buffer, FrameInfo { len, ..FrameInfo::default() }, asks)
    }

    fn next_frame(&self, now: Time, info: FrameInfo) -> SentFrame {
        let size = (self.path.overhead() + info.len) as u16;
        SentFrame { sequence: self.next_sequence, sent_at: now, size, packets: info.packets }
    }

    /// Numbers and encrypts any frame, and records it as sent.
    fn encrypt(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        info: FrameInfo,
        asks: bool,
    ) -> Option<Sealed> {
        let (dials, protected, frame) = (self.dials(), info.protected, self.next_frame(now, info));
        let (path, session) = (self.path.address()?, self.sessions.current_mut()?);
        let (sequence, len) = (self.next_sequence, info.len + FRAME_OVERHEAD);
        let header =
            Header { index: session.keys.theirs.index, sequence: sequence as u32, asks, protected };
        buffer[..HEADER_LEN].copy_from_slice(&header.to_bytes());
        session.keys.seal.seal(sequence, &mut buffer[..len]);
        session.on_sealed(now, dials);
        self.next_sequence += 1;

        let size = usize::from(frame.size);
        self.sent.on_sent(frame);
        self.liveness.on_sent(now, size);
        self.path.on_frame_sealed(now, size);
        if asks {
            let transit = self.path.transit(now);
            self.sent.on_asked(frame, transit);
            self.liveness.on_asked(now, transit);
            self.path.mtu.on_asked(size);
        }
        self.schedule_rekey(now);
        Some(Sealed { len, path, source: self.path.source })
    }
}
