//! The sender's last stage: a plaintext becomes a frame, and is recorded as sent.

use super::path::MtuProbe;
use super::sent::SentFrame;
use super::{Item, Link, Path, SourcePort};
use crate::time::Time;
use crate::wire::{HEADER_LEN, Header, Quote, SHORT_HEADER_LEN};

/// Where in its buffer a plaintext is written. It is moved if the frame gets a long header.
pub const PLAINTEXT_AT: usize = SHORT_HEADER_LEN;

/// What a plaintext amounts to.
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameInfo {
    pub len: usize,
    /// The packets that end in it, unless they are numbered.
    pub packets: u16,
    /// The bytes of their records before coding.
    pub record_bytes: usize,
    pub is_compressed: bool,
    /// Parity will follow.
    pub protected: bool,
    /// A larger frame would have held more.
    pub filled: bool,
    /// It must ask, even while another report is awaited.
    pub needs_report: bool,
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

/// Which header a frame is to get.
#[derive(Clone, Copy, PartialEq, Eq)]
enum HeaderChoice {
    Long,
    ShortIfSafe,
}

impl Link {
    /// Notes that the next frame holds `item`, so that a report will give its fate.
    pub fn note(&mut self, item: Item) {
        self.sent.note(self.next_sequence, item);
    }

    /// Whether the next data frame will ask, whatever it holds.
    pub fn is_ask_due(&self, now: Time) -> bool {
        self.liveness.is_ask_due_by_time(now, self.keepalive)
            || self.liveness.is_ask_due_by_volume(now, self.path.report_size())
    }

    /// Makes a frame of the plaintext that lies in `buffer` at [`PLAINTEXT_AT`].
    pub fn seal_data(&mut self, now: Time, buffer: &mut [u8], info: FrameInfo) -> Option<Sealed> {
        let (frame, unasked) = (self.next_frame(now, info), self.liveness.unasked_bytes());
        let is_wanted = info.wants_report || self.path.mtu.wants_report(frame.size.into());
        let estimate_asks = self.path.on_data_sent(&frame, info, unasked);
        let asks = estimate_asks
            || info.needs_report
            || is_wanted && !self.liveness.awaits_report()
            || self.is_ask_due(now);
        self.liveness.on_data_sent(now);
        self.reports.on_data_sent(now);
        self.path.mtu.on_data_sent(now, info.filled);
        self.failback.on_sent(frame.size.into());
        self.schedule_failback(now);
        self.encrypt(now, buffer, info, asks, HeaderChoice::ShortIfSafe)
    }

    /// Makes a padded frame, which is paced as data and always asks.
    pub fn seal_probe(&mut self, now: Time, buffer: &mut [u8], probe: MtuProbe) -> Option<Sealed> {
        let len = usize::from(probe.size).saturating_sub(self.path.overhead_with(HEADER_LEN));
        buffer[PLAINTEXT_AT..][..len].fill(0);
        self.note(Item::MtuProbe { size: probe.size });
        self.path.mtu.on_probe_sent();
        let (info, asks) = (FrameInfo { len, ready: now, ..FrameInfo::default() }, true);
        self.path.on_data_sent(&self.next_frame(now, info), info, 0);
        self.encrypt(now, buffer, info, asks, HeaderChoice::Long)
    }

    /// Makes a frame that holds a report, a ping, or both.
    pub(super) fn seal_control(&mut self, now: Time, buffer: &mut [u8]) -> Option<Sealed> {
        let len = self.reports.take(now, &mut buffer[PLAINTEXT_AT..]);
        let is_ping = std::mem::take(&mut self.must_ping);
        let asks = is_ping || self.liveness.should_report_ask(now, self.path.report_size());
        self.path.on_control_sent(now, self.path.overhead() + len);
        // What stands at the peer's address after a silence may not know short headers.
        let is_in_doubt = is_ping && self.liveness.awaits_report() || self.is_down();
        let choice = if is_in_doubt { HeaderChoice::Long } else { HeaderChoice::ShortIfSafe };
        self.encrypt(now, buffer, FrameInfo { len, ..FrameInfo::default() }, asks, choice)
    }

    /// Makes a frame that holds only a receipt, for a node that is stopping. It is not paced.
    pub fn seal_receipt(&mut self, now: Time, buffer: &mut [u8], receipt: &[u8]) -> Option<Sealed> {
        buffer[PLAINTEXT_AT..][..receipt.len()].copy_from_slice(receipt);
        let (info, asks) = (FrameInfo { len: receipt.len(), ..FrameInfo::default() }, false);
        self.encrypt(now, buffer, info, asks, HeaderChoice::Long)
    }

    /// The next frame, as far as that is known before it is sealed.
    fn next_frame(&self, now: Time, info: FrameInfo) -> SentFrame {
        let size = (self.path.overhead() + info.len) as u16;
        SentFrame {
            sequence: self.next_sequence,
            sent_at: now,
            size,
            packets: info.packets,
            tail: 0,
        }
    }

    /// Numbers and encrypts any frame, and records it as sent.
    fn encrypt(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        info: FrameInfo,
        asks: bool,
        choice: HeaderChoice,
    ) -> Option<Sealed> {
        let (dials, sequence, frame) =
            (self.dials(), self.next_sequence, self.next_frame(now, info));
        let (path, session) = (self.path.address()?, self.sessions.current_mut()?);
        // A short header that asks gets a short report.
        let is_short = choice == HeaderChoice::ShortIfSafe
            && session.can_shorten(sequence)
            && (!asks || self.sent.is_short_report_enough(sequence, info.packets));
        let (index, protected) = (session.keys.theirs.index, info.protected);
        let header = Header { index, sequence: sequence as u32, asks, protected, is_short };
        if !is_short {
            buffer.copy_within(PLAINTEXT_AT..PLAINTEXT_AT + info.len, header.len());
        }
        let len = header.len() + info.len + session.keys.seal.tag_len();
        session.seal(now, sequence, header, &mut buffer[..len], dials);
        self.next_sequence += 1;

        let (size, tail) = (path.cost(len), Quote::tail_of(&buffer[..len]));
        let frame = SentFrame { size: size as u16, tail, ..frame };
        self.sent.on_sent(frame);
        // Headers count in full, so that shortening them does not delay the notice of an outage.
        let plaintext = if info.is_compressed { info.len } else { info.len.max(info.record_bytes) };
        self.liveness.on_sent(now, self.path.most_overhead() + plaintext);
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
