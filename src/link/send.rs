//! What a link sends: the sender's frames, and its own handshakes, reports, pings and probes.

use std::time::Duration;

use super::liveness::Verdict;
use super::path::Probe;
use super::sent::SentFrame;
use super::session::{Role, SessionState};
use super::{Established, Item, Link, Local, Path, SourcePort, State};
use crate::time::Time;
use crate::wire::{FRAME_OVERHEAD, HEADER_LEN, Header};

/// The least time between two handshakes on a link that is up.
const LEAST_RENEWAL_GAP: Duration = Duration::from_secs(5);

/// What a plaintext amounts to.
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameInfo {
    pub len: usize,
    /// The packets that end in it.
    pub packets: u16,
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
    /// Runs the timers. `is_needed` says whether anything waits for the link.
    pub fn on_timers(
        &mut self,
        now: Time,
        local: &mut Local,
        is_needed: bool,
    ) -> Option<Established> {
        self.sessions.expire(now, local);
        if self.former_hub.as_ref().is_some_and(|former| now >= former.until) {
            self.forget_former_hub(local);
        }
        match &self.state {
            State::Switching(switch) if now >= switch.deadline => {
                return self.finish_switch(now, local);
            }
            State::Up { .. } => self.check_liveness(now, local),
            _ => {}
        }
        if self.is_down() {
            let can_try = self.dials() || self.sessions.current().is_some();
            let was_heard = matches!(self.state, State::Connecting { peer_was_heard: true });
            if can_try && (is_needed || was_heard || self.keepalive.is_some()) {
                self.state = State::Connecting { peer_was_heard: was_heard };
                if self.backoff.due() == Time::NEVER {
                    self.retry_soon(now);
                }
            } else {
                self.go_down(local);
            }
        }
        None
    }

    fn check_liveness(&mut self, now: Time, local: &mut Local) {
        if self.sessions.current().is_none() {
            return self.require_handshake();
        }
        let verdict = match self.must_ping {
            true => Verdict::Wait,
            false => self.liveness.check(now, &self.path, self.keepalive),
        };
        if verdict == Verdict::LinkIsDown || now >= self.silence_limit() {
            self.outages += 1;
            self.go_down(local);
            self.dialer.abandon(local);
            self.dialer.turn_to(self.endpoint_position().map_or(0, |failed| failed + 1));
        } else {
            let is_stuck = !self.liveness.awaits_report() && self.path.needs_report();
            self.must_ping |= verdict == Verdict::Ping || is_stuck;
        }
    }

    /// When a caller that promised keepalives has missed three.
    fn silence_limit(&self) -> Time {
        let session = self.sessions.current().filter(|session| session.role == Role::Responder);
        match session.map_or(0, |session| u64::from(session.keys.theirs.keepalive)) {
            0 => Time::NEVER,
            seconds => {
                // On a slow link, one full frame of the caller's can take longer than that.
                let slack = Duration::from_secs(2).max(8 * self.path.least_ping_gap());
                self.last_heard + Duration::from_secs(3 * seconds) + slack
            }
        }
    }

    /// When [`Link::on_timers`] or [`Link::control`] next has something to do.
    pub fn deadline(&self) -> Time {
        let by_state = match &self.state {
            State::Idle | State::Connecting { .. } => Time::NEVER,
            State::Up { .. } if self.must_ping => self.silence_limit(),
            State::Up { .. } => {
                self.liveness.deadline(&self.path, self.keepalive).min(self.silence_limit())
            }
            State::Switching(switch) => switch.deadline,
        };
        let is_waiting = self.report.is_some()
            || self.must_ping
            || self.is_unproved()
            || self.dialer.is_challenged();
        let control = if is_waiting { Time::ZERO } else { self.backoff.due() };
        let response = self.takeover.caller.as_ref().map_or(Time::NEVER, |caller| caller.admit_at);
        let former_hub = self.former_hub.as_ref().map_or(Time::NEVER, |former| former.until);
        let control = control.max(self.path.control_ready_at());
        by_state.min(control).min(response).min(former_hub).min(self.sessions.deadline())
    }

    /// Writes the next control message that goes ahead of data, if one is due.
    pub fn control(&mut self, now: Time, local: &mut Local, buffer: &mut [u8]) -> Option<Sealed> {
        if let Some(response) = self.held_response(now, buffer) {
            return Some(response);
        }
        if now < self.path.control_ready_at() {
            return None;
        }
        let is_try = now >= self.backoff.due();
        if is_try {
            self.on_try(now);
        }
        if (self.dials() && is_try || self.dialer.is_challenged())
            && let Some(initiation) = self.call(now, local, buffer)
        {
            return Some(initiation);
        }
        let (report, is_ping) = (self.report.take(), std::mem::take(&mut self.must_ping));
        if report.is_none() && !is_ping {
            return None;
        }
        let len = report.map_or(0, |report| {
            report.put(&mut &mut buffer[HEADER_LEN..]);
            report.len()
        });
        let asks = is_ping || self.liveness.should_report_ask(now, self.path.report_size());
        self.seal_control(now, buffer, len, asks)
    }

    /// Moves the timers on for a try, and chooses its endpoint.
    fn on_try(&mut self, now: Time) {
        if let State::Connecting { peer_was_heard } = &mut self.state {
            *peer_was_heard = false;
            self.backoff.on_try(now, self.dialer.endpoints.len(), self.path.least_handshake_gap());
            self.must_ping = !self.dials();
            return;
        }
        // On a link that is up, keys are tried for until they expire, and a failback only once.
        let least = LEAST_RENEWAL_GAP.max(self.path.transit(now) + self.path.timeout());
        self.backoff.on_try(now, 1, least);
        let position = self.endpoint_position().unwrap_or(0);
        let preferred = self.failback.take_try(now, position, self.is_worn());
        self.dialer.turn_to(preferred.unwrap_or(position));
        if !self.is_worn() {
            self.backoff.stop();
        }
    }

    fn call(&mut self, now: Time, local: &mut Local, buffer: &mut [u8]) -> Option<Sealed> {
        self.dialer.expire(now, local);
        if !self.dialer.is_challenged() && self.dialer.needs_new_call(now) {
            let is_new_port = self.is_down() && self.dialer.wants_new_port();
            let source = if is_new_port { local.new_source_port() } else { self.path.source };
            let hello = self.hello(local);
            self.dialer.begin(now, local, &self.peer, hello, source);
        }
        let (size, mut rest) = (buffer.len(), buffer);
        let (to, source) = self.dialer.call(&mut rest)?;
        let initiation = Sealed { len: size - rest.len(), path: to.into(), source };
        self.path.on_control_sent(now, initiation.size());
        Some(initiation)
    }

    /// The response to a caller with a new epoch, once the old one has had its time to answer.
    fn held_response(&mut self, now: Time, buffer: &mut [u8]) -> Option<Sealed> {
        let is_down = self.is_down();
        let caller = self.takeover.caller.take_if(|caller| is_down || now >= caller.admit_at)?;
        let pending = self.sessions.pending().find(|it| it.session.index() == caller.index)?;
        // The round trip is measured from here.
        pending.session.created = now;
        let len = pending.response.len();
        buffer[..len].copy_from_slice(&pending.response);
        Some(Sealed { len, path: caller.path, source: SourcePort::FIRST })
    }

    fn is_worn(&self) -> bool {
        self.sessions.current().is_some_and(|it| matches!(it.state, SessionState::Worn { .. }))
    }

    fn is_unproved(&self) -> bool {
        self.sessions.current().is_some_and(|session| session.state == SessionState::Unproved)
    }

    /// Proves new keys to the peer with a ping, if no other frame has.
    pub fn prove_keys(&mut self, now: Time, buffer: &mut [u8]) -> Option<Sealed> {
        let is_due = self.is_unproved() && now >= self.path.control_ready_at();
        is_due.then(|| self.seal_control(now, buffer, 0, true))?
    }

    /// The link has come up with `backlog` bytes waiting. If those are to start gently, a ping
    /// goes first, which measures the path's own delay before any queue can form.
    pub fn start_backlog(&mut self, now: Time, backlog: usize) {
        self.must_ping |= self.path.start_backlog(now, backlog);
    }

    /// The MTU probe that waits for its turn among the data frames.
    pub fn waiting_probe(&self) -> Option<Probe> {
        self.path.mtu.probe()
    }

    pub fn seal_probe(&mut self, now: Time, buffer: &mut [u8], probe: Probe) -> Option<Sealed> {
        let len = usize::from(probe.size).saturating_sub(self.path.overhead());
        buffer[HEADER_LEN..][..len].fill(0);
        self.note(Item::MtuProbe { size: probe.size });
        self.path.mtu.on_probe_sent();
        self.seal(now, buffer, FrameInfo { len, ready: now, ..FrameInfo::default() }, true)
    }

    /// Notes that the next frame holds `item`, so that a report will give its fate.
    pub fn note(&mut self, item: Item) {
        self.sent.note(self.next_sequence, item);
    }

    /// Makes a frame of the plaintext that lies in `buffer` after room for the header.
    pub fn seal_data(&mut self, now: Time, buffer: &mut [u8], info: FrameInfo) -> Option<Sealed> {
        let size = self.path.overhead() + info.len;
        let is_wanted = info.wants_report || self.path.mtu.wants_report(size);
        let asks = self.liveness.is_ask_due(now, self.keepalive)
            || self.liveness.has_earned_report(now, self.path.report_size())
            || is_wanted && !self.liveness.awaits_report();
        self.path.mtu.on_data_sent(now, info.filled);
        self.failback.on_sent(size);
        if self.backoff.due() == Time::NEVER
            && self.role() == Some(Role::Caller)
            && self.failback.is_due(now, false)
            && self.endpoint_position().is_some_and(|position| position > 0)
        {
            self.backoff.retry_after(now, LEAST_RENEWAL_GAP);
        }
        self.seal(now, buffer, info, asks)
    }

    /// Seals a frame that is paced as data.
    fn seal(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        info: FrameInfo,
        asks: bool,
    ) -> Option<Sealed> {
        let (frame, unasked) = (self.next_frame(now, info), self.liveness.unasked_bytes());
        let estimate_asks = self.path.on_data_sent(&frame, info.ready, unasked);
        self.encrypt(now, buffer, info, asks || estimate_asks)
    }

    fn seal_control(
        &mut self,
        now: Time,
        buffer: &mut [u8],
        len: usize,
        asks: bool,
    ) -> Option<Sealed> {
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
        if dials && self.is_worn() && self.up_since().is_some() && self.backoff.due() == Time::NEVER
        {
            self.backoff.retry_after(now, LEAST_RENEWAL_GAP);
        }
        Some(Sealed { len, path, source: self.path.source })
    }
}
