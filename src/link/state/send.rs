//! What a link sends: frames for others, and its own handshakes, reports, pings and probes.

use super::{Link, Local, Path, SECOND, Time};
use crate::wire::{FRAME_OVERHEAD, HEADER_LEN, Header, Report};

/// Far below what either cipher can bear under one key.
const REKEY_FRAMES: u64 = 1 << 26;
const REKEY_PAUSE: u64 = 5 * SECOND;

/// What the plaintext of a frame amounts to.
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameInfo {
    pub len: usize,
    pub packets: u32,
    pub protected: bool,
    /// A larger frame would have held more.
    pub filled: bool,
    /// A report would save more than it costs.
    pub wants_report: bool,
}

impl Link {
    /// Runs the link's timers and writes its next message, if it has one. `needed` says whether
    /// anything waits for the link.
    pub fn control(
        &mut self,
        now: Time,
        local: &mut Local,
        needed: bool,
        buffer: &mut [u8],
    ) -> Option<(usize, Path)> {
        let mut ping = self.watch(now);
        if self.up_since.is_none() {
            let can_try = self.dials() || self.sessions.current().is_some();
            if !can_try || !(needed || self.summoned || self.keepalive.is_some()) {
                self.retry.stop();
            } else if self.retry.due == Time::NEVER {
                self.retry_soon(now);
            }
        }
        let retry = now >= self.retry.due;
        if retry {
            self.retry.tried(now, self.dialer.endpoints.len());
            self.summoned = false;
            match self.up_since {
                // A roll-over is tried again only if traffic goes on.
                Some(_) => self.retry.stop(),
                None => ping = !self.dials(),
            }
        }
        if self.dials()
            && (retry || self.dialer.repeat)
            && let Some(initiation) = self.call(now, local, buffer)
        {
            return Some(initiation);
        }
        let report = self.report.take();
        if let Some(report) = report {
            report.put(&mut &mut buffer[HEADER_LEN..]);
        }
        let info = FrameInfo { len: report.map_or(0, |_| Report::LEN), ..FrameInfo::default() };
        (ping || report.is_some()).then(|| self.frame(now, buffer, info, ping))?
    }

    /// Says whether a link that is up must ping now, and takes it down if it is past that.
    fn watch(&mut self, now: Time) -> bool {
        if self.up_since.is_none() {
            return false;
        }
        let overdue = now >= self.sent.ping_due();
        if now >= self.silence_limit() || overdue && !self.sent.may_ping(now) {
            self.up_since = None;
            self.dialer.aim(self.remote(), 1);
            return false;
        }
        overdue || now >= self.keepalive_due()
    }

    fn keepalive_due(&self) -> Time {
        let every = self.keepalive.filter(|_| !self.sent.is_waiting());
        every.map_or(Time::NEVER, |every| self.sent.last_ask.plus_nanos(every))
    }

    /// When a caller that promised keepalives has missed three.
    fn silence_limit(&self) -> Time {
        let answered = self.sessions.current().filter(|session| session.answered);
        match answered.map_or(0, |session| u64::from(session.keys.theirs.keepalive)) {
            0 => Time::NEVER,
            seconds => self.heard.plus_nanos((3 * seconds + 2) * SECOND),
        }
    }

    /// When [`Link::control`] next has something to do.
    pub fn deadline(&self) -> Time {
        let watch = || self.sent.ping_due().min(self.keepalive_due()).min(self.silence_limit());
        self.retry.due.min(self.up_since.map_or(Time::NEVER, |_| watch()))
    }

    fn call(&mut self, now: Time, local: &mut Local, buffer: &mut [u8]) -> Option<(usize, Path)> {
        if self.dialer.needs_attempt(now) {
            let hello = self.hello(local);
            self.dialer.begin(now, local, &self.peer, hello);
        }
        let (size, mut rest) = (buffer.len(), buffer);
        let to = self.dialer.call(&mut rest)?;
        Some((size - rest.len(), to.into()))
    }

    /// Proves new keys to the peer, if no other frame has.
    pub fn confirm(&mut self, now: Time, buffer: &mut [u8]) -> Option<(usize, Path)> {
        self.must_confirm.then(|| self.frame(now, buffer, FrameInfo::default(), true))?
    }

    /// Whether a probe waits, and if so whether it should go before all data.
    pub fn probe_waits(&self) -> Option<bool> {
        self.mtu.probe().map(|(_, urgent)| urgent)
    }

    pub fn probe(&mut self, now: Time, buffer: &mut [u8]) -> Option<(usize, Path)> {
        let len = self.mtu.probe()?.0.saturating_sub(self.overhead());
        buffer[HEADER_LEN..][..len].fill(0);
        self.mtu.probed(self.next_sequence);
        self.frame(now, buffer, FrameInfo { len, ..FrameInfo::default() }, true)
    }

    /// Makes a frame of the plaintext that lies in `buffer` after room for the header.
    pub fn seal(&mut self, now: Time, buffer: &mut [u8], info: FrameInfo) -> Option<(usize, Path)> {
        let price = self.overhead() + Report::LEN;
        let watched = self.mtu.watchful && self.mtu.is_large(self.overhead() + info.len);
        let asks = self.sent.should_ask(now, price, self.keepalive)
            || (info.wants_report || watched) && !self.sent.is_waiting();
        self.mtu.watchful &= !(asks && watched);
        self.mtu.sent(now, info.filled);
        self.frame(now, buffer, info, asks)
    }

    fn frame(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        FrameInfo { len, packets, protected, .. }: FrameInfo,
        asks: bool,
    ) -> Option<(usize, Path)> {
        let (path, session) = (self.path?, self.sessions.current_mut()?);
        let (sequence, len) = (self.next_sequence, len + FRAME_OVERHEAD);
        let header =
            Header { index: session.keys.theirs.index, sequence: sequence as u32, asks, protected };
        buffer[..HEADER_LEN].copy_from_slice(&header.to_bytes());
        session.keys.seal.seal(sequence, &mut buffer[..len]);
        session.frames += 1;
        let worn =
            session.frames >= REKEY_FRAMES || now.nanos_since(session.since) >= session.lifetime;
        (self.next_sequence, self.must_confirm) = (sequence + 1, false);
        self.sent.sent(now, sequence, path.cost(len), packets, asks);
        if worn && self.dials() && self.up_since.is_some() && self.retry.due == Time::NEVER {
            self.dialer.aim(Some(path.remote), 0);
            self.retry.hurry(now, REKEY_PAUSE);
        }
        Some((len, path))
    }
}
