//! A link's timers: keys that expire, reports that stay away, and whether to connect.

use std::time::Duration;

use super::liveness::Verdict;
use super::session::Role;
use super::{Established, Link, Local, State};
use crate::time::Time;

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
            false => self.liveness.check(now, &self.path, self.keepalive, self.last_heard),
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
        let is_waiting = self.must_ping || self.is_unproved() || self.dialer.is_challenged();
        let control =
            if is_waiting { Time::ZERO } else { self.backoff.due().min(self.reports.due()) };
        let response = self.takeover.unanswered().map_or(Time::NEVER, |held| held.admit_at);
        let former_hub = self.former_hub.as_ref().map_or(Time::NEVER, |former| former.until);
        let control = control.max(self.path.control_ready_at());
        by_state.min(control).min(response).min(former_hub).min(self.sessions.deadline())
    }
}
