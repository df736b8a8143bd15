//! When a link sends messages of its own: initiations, held responses, reports, pings and probes.

use std::time::Duration;

use super::path::MtuProbe;
use super::session::{Role, SessionState};
use super::{Link, Local, Sealed, SourcePort, State};
use crate::time::Time;

/// The least time between two handshakes on a link that is up.
const LEAST_RENEWAL_GAP: Duration = Duration::from_secs(5);

impl Link {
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
        (now >= self.reports.due() || self.must_ping).then(|| self.seal_control(now, buffer))?
    }

    /// Has a link that is up call again, if its keys need renewing.
    pub(super) fn schedule_rekey(&mut self, now: Time) {
        let is_idle = self.up_since().is_some() && self.backoff.due() == Time::NEVER;
        if is_idle && self.dials() && self.is_rekey_due() {
            self.backoff.retry_after(now, LEAST_RENEWAL_GAP);
        }
    }

    /// Has a link that has failed over call a preferred endpoint, if it is time for that.
    pub(super) fn schedule_failback(&mut self, now: Time) {
        if self.backoff.due() == Time::NEVER
            && self.role() == Some(Role::Caller)
            && self.failback.is_due(now)
            && self.endpoint_position().is_some_and(|position| position > 0)
        {
            self.backoff.retry_after(now, LEAST_RENEWAL_GAP);
        }
    }

    /// Moves the timers on for a try, and chooses its endpoint.
    fn on_try(&mut self, now: Time) {
        if let State::Connecting { peer_was_heard } = &mut self.state {
            *peer_was_heard = false;
            self.backoff.on_try(
                now,
                self.dialer.endpoints.len(),
                self.path.handshake_gap_at_known_rate(),
            );
            self.must_ping = !self.dials();
            return;
        }
        // On a link that is up, keys are tried for until they expire, and a failback only once.
        let least = LEAST_RENEWAL_GAP.max(self.path.transit(now) + self.path.timeout());
        self.backoff.on_try(now, 1, least);
        let position = self.endpoint_position().unwrap_or(0);
        let preferred = self.failback.take_try(now, position, self.is_rekey_due());
        self.dialer.turn_to(preferred.unwrap_or(position));
        if !self.is_rekey_due() {
            self.backoff.stop();
        }
    }

    fn call(&mut self, now: Time, local: &mut Local, buffer: &mut [u8]) -> Option<Sealed> {
        self.dialer.expire(now, local);
        if !self.dialer.is_challenged() && self.dialer.needs_new_call(now) {
            let is_new_port = self.is_down() && self.dialer.wants_new_port();
            let source = if is_new_port { local.new_source_port() } else { self.path.source };
            let hello = self.hello(local, None);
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
        let held = self.takeover.held.as_mut().filter(|held| is_down || now >= held.admit_at)?;
        if std::mem::replace(&mut held.has_left, true) {
            return None;
        }
        let pending = self.sessions.pending().find(|it| it.session.index() == held.index)?;
        // The round trip is measured from here.
        pending.session.created = now;
        let len = pending.response.len();
        buffer[..len].copy_from_slice(&pending.response);
        Some(Sealed { len, path: held.path, source: SourcePort::FIRST })
    }

    fn is_rekey_due(&self) -> bool {
        self.sessions.current().is_some_and(|it| matches!(it.state, SessionState::RekeyDue { .. }))
    }

    pub(super) fn is_unproved(&self) -> bool {
        self.sessions.current().is_some_and(|session| session.state == SessionState::Unproved)
    }

    /// Proves new keys to the peer with a ping, if no other frame has.
    pub fn prove_keys(&mut self, now: Time, buffer: &mut [u8]) -> Option<Sealed> {
        let is_due = self.is_unproved() && now >= self.path.control_ready_at();
        self.must_ping |= is_due;
        is_due.then(|| self.seal_control(now, buffer))?
    }

    /// The link has come up with `backlog` bytes waiting. If those are to start gently, a ping
    /// goes first, which measures the path's own delay before any queue can form.
    pub fn start_backlog(&mut self, now: Time, backlog: usize) {
        self.must_ping |= self.path.start_backlog(now, backlog);
    }

    /// The MTU probe that waits for its turn among the data frames.
    pub fn waiting_probe(&self) -> Option<MtuProbe> {
        self.path.mtu.probe()
    }
}
