//! Calling a peer: which of its addresses, and when to try again.

use std::net::SocketAddr;

use super::session::{Attempt, Keys};
use super::{Local, PublicKey, SECOND};
use crate::time::Time;
use crate::wire::{Cookie, Hello, MAC_LEN, Response};

const LONGEST_PAUSE: u64 = 60 * SECOND;
/// An initiation is repeated for this long before a fresh one is made.
const ATTEMPT_LIFE: u64 = 30 * SECOND;

/// The timer of a link that is trying to come up. Its pauses double while nothing new happens.
pub struct Retry {
    pub due: Time,
    last: Option<Time>,
    tries: u32,
}

impl Retry {
    pub const IDLE: Self = Self { due: Time::NEVER, last: None, tries: 0 };

    /// Asks for a try as soon as the last one is `pause` nanoseconds old.
    pub fn hurry(&mut self, now: Time, pause: u64) {
        self.due = self.due.min(self.last.map_or(now, |last| last.plus_nanos(pause)));
    }

    /// Notes a try at one of `choices` addresses. The pause grows with each round of them.
    pub fn tried(&mut self, now: Time, choices: usize) {
        let rounds = self.tries / choices.max(1) as u32;
        let pause = (SECOND << rounds.min(6)).min(LONGEST_PAUSE);
        *self = Self { due: now.plus_nanos(pause), last: Some(now), tries: self.tries + 1 };
    }

    pub fn stop(&mut self) {
        (self.due, self.tries) = (Time::NEVER, 0);
    }
}

#[derive(Default)]
pub struct Dialer {
    pub endpoints: Vec<SocketAddr>,
    /// The position of the endpoint to try next.
    turn: usize,
    attempt: Option<(Attempt, Time)>,
    /// Where the last try went, until it is challenged: a try earns at most one quick repeat.
    called: Option<SocketAddr>,
    cookie: Option<(SocketAddr, [u8; MAC_LEN])>,
    /// A cookie has come, and the initiation should go again with it at once.
    pub repeat: bool,
}

impl Dialer {
    pub fn position(&self, endpoint: SocketAddr) -> Option<usize> {
        self.endpoints.iter().position(|&listed| listed == endpoint)
    }

    /// Makes the next try go to the endpoint `skip` places after `endpoint`, or to the first.
    pub fn aim(&mut self, endpoint: Option<SocketAddr>, skip: usize) {
        self.turn = endpoint.and_then(|known| self.position(known)).map_or(0, |at| at + skip);
    }

    pub fn needs_attempt(&self, now: Time) -> bool {
        self.attempt.as_ref().is_none_or(|(_, made)| now.nanos_since(*made) > ATTEMPT_LIFE)
    }

    pub fn begin(&mut self, now: Time, local: &mut Local, peer: &PublicKey, hello: Hello) {
        self.abandon(local);
        self.attempt = Attempt::new(local, peer, hello).map(|attempt| (attempt, now));
        if self.attempt.is_none() {
            local.release(hello.index);
        }
    }

    pub fn abandon(&mut self, local: &mut Local) {
        self.repeat = false;
        if let Some((attempt, _)) = self.attempt.take() {
            local.release(attempt.hello.index);
        }
    }

    /// Writes the initiation, and says where it goes.
    pub fn call(&mut self, out: &mut &mut [u8]) -> Option<SocketAddr> {
        let to = match self.cookie {
            Some((challenger, _)) if std::mem::take(&mut self.repeat) => challenger,
            _ => {
                let at = self.turn.checked_rem(self.endpoints.len())?;
                (self.turn, self.called) = (at + 1, Some(self.endpoints[at]));
                self.endpoints[at]
            }
        };
        let cookie = self.cookie.filter(|&(challenger, _)| challenger == to);
        self.attempt.as_ref()?.0.put(out, &cookie.map_or([0; MAC_LEN], |(_, cookie)| cookie));
        Some(to)
    }

    /// Says whether the cookie answers this node's initiation.
    pub fn challenged(&mut self, from: SocketAddr, cookie: &Cookie) -> bool {
        let fits = self.attempt.as_ref().is_some_and(|(attempt, _)| attempt.mac == cookie.mac);
        if !fits || self.position(from).is_none() {
            return false;
        }
        self.cookie = Some((from, cookie.cookie));
        self.repeat |= self.called.take().is_some();
        true
    }

    pub fn awaits(&self, response: &Response) -> bool {
        self.attempt.as_ref().is_some_and(|(attempt, _)| attempt.hello.index == response.index)
    }

    /// The keys and the endpoint to use, if the response is authentic.
    pub fn answered(
        &mut self,
        from: SocketAddr,
        response: &Response,
    ) -> Option<(Keys, SocketAddr)> {
        // Nothing vouches for the source address, so it counts only if it is on the list.
        let last_tried = self.endpoints.get(self.turn.saturating_sub(1));
        let endpoint = if self.position(from).is_some() { from } else { *last_tried? };
        let keys = self.attempt.as_mut()?.0.finish(response)?;
        (self.attempt, self.repeat) = (None, false);
        Some((keys, endpoint))
    }
}
