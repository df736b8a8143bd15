//! Calling a peer: at which of its addresses, from which port, and with which initiation.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::session::{ANSWERED_WITHIN, Attempt, Keys};
use super::{Local, PublicKey, SourcePort};
use crate::time::Time;
use crate::wire::{Cookie, Hello, MAC_LEN, Response};

/// How long the first initiation is repeated, and each later one, before a new one is made. The
/// first is short because a new one leaves from a new port, which may be all that is needed.
const FIRST_REPEATED_FOR: Duration = Duration::from_secs(2);
const REPEATED_FOR: Duration = Duration::from_secs(30);
/// An initiation is also tried this often at each address.
const LEAST_ROUNDS: usize = 2;
/// A response is accepted to this many initiations.
const MOST_CALLS: usize = 4;
/// One initiation in this many leaves from the port that last worked.
const OLD_PORT_EVERY: u32 = 3;

/// One initiation, which is repeated byte for byte and always from one port.
struct SentInitiation {
    attempt: Attempt,
    source: SourcePort,
    begun: Time,
    tries: usize,
}

/// A handshake that this node began and the peer has answered.
pub struct Answered {
    pub keys: Keys,
    pub endpoint: SocketAddr,
    pub source: SourcePort,
    /// The time since the initiation first left, which the round trip cannot exceed.
    pub elapsed: Duration,
}

/// A busy peer's cookie.
#[derive(Clone, Copy)]
struct Challenge {
    from: SocketAddr,
    cookie: [u8; MAC_LEN],
    /// The initiation is to go again at once, with the cookie.
    is_unanswered: bool,
}

#[derive(Default)]
pub struct Dialer {
    /// In order of preference.
    pub endpoints: Vec<SocketAddr>,
    /// The position of the endpoint to try next.
    turn: usize,
    /// The newest last.
    calls: VecDeque<SentInitiation>,
    calls_begun: u32,
    /// A try earns at most one quick repeat with a cookie.
    may_repeat: bool,
    challenge: Option<Challenge>,
}

impl Dialer {
    pub fn position(&self, endpoint: SocketAddr) -> Option<usize> {
        self.endpoints.iter().position(|&listed| listed == endpoint)
    }

    /// Makes the next try go to the endpoint at `position`, counting round.
    pub fn turn_to(&mut self, position: usize) {
        self.turn = position;
    }

    /// The ports on which a response may still come.
    pub fn sources(&self) -> impl Iterator<Item = SourcePort> {
        self.calls.iter().map(|call| call.source)
    }

    pub fn needs_new_call(&self, now: Time) -> bool {
        let lasts = if self.calls_begun == 1 { FIRST_REPEATED_FOR } else { REPEATED_FOR };
        self.calls.back().is_none_or(|call| {
            let was_tried = call.tries >= LEAST_ROUNDS * self.endpoints.len();
            was_tried && now >= call.begun + lasts || now >= call.begun + 2 * REPEATED_FOR
        })
    }

    /// Whether the next new call should leave from a new port, in case a NAT or a firewall has
    /// swallowed the old one.
    pub fn wants_new_port(&self) -> bool {
        !self.calls_begun.is_multiple_of(OLD_PORT_EVERY)
    }

    pub fn begin(
        &mut self,
        now: Time,
        local: &mut Local,
        peer: &PublicKey,
        hello: Hello,
        source: SourcePort,
    ) {
        let Some(attempt) = Attempt::new(local, peer, hello) else {
            return local.release(hello.index);
        };
        if self.calls.len() == MOST_CALLS {
            self.drop_calls(local, 1);
        }
        self.calls.push_back(SentInitiation { attempt, source, begun: now, tries: 0 });
        self.calls_begun += 1;
    }

    /// Gives up the calls that are too old to be answered.
    pub fn expire(&mut self, now: Time, local: &mut Local) {
        let old = self.calls.partition_point(|call| now >= call.begun + ANSWERED_WITHIN);
        self.drop_calls(local, old);
    }

    pub fn abandon(&mut self, local: &mut Local) {
        self.drop_calls(local, self.calls.len());
        self.calls.shrink_to_fit();
        self.calls_begun = 0;
        self.challenge = self.challenge.map(|old| Challenge { is_unanswered: false, ..old });
    }

    fn drop_calls(&mut self, local: &mut Local, count: usize) {
        self.calls.drain(..count).for_each(|call| local.release(call.attempt.hello.index));
    }

    /// Whether a cookie has come, and the initiation should go again with it at once.
    pub fn is_challenged(&self) -> bool {
        self.challenge.is_some_and(|challenge| challenge.is_unanswered)
    }

    /// Writes the newest initiation, and says where it goes and from which port.
    pub fn call(&mut self, out: &mut &mut [u8]) -> Option<(SocketAddr, SourcePort)> {
        let to = match &mut self.challenge {
            Some(challenge) if challenge.is_unanswered => {
                challenge.is_unanswered = false;
                challenge.from
            }
            _ => {
                let at = self.turn.checked_rem(self.endpoints.len())?;
                (self.turn, self.may_repeat) = (at + 1, true);
                self.endpoints[at]
            }
        };
        let challenge = self.challenge.filter(|challenge| challenge.from == to);
        let call = self.calls.back_mut()?;
        call.attempt.put(out, &challenge.map_or([0; MAC_LEN], |challenge| challenge.cookie));
        call.tries += 1;
        Some((to, call.source))
    }

    /// Says whether the cookie answers this node's newest initiation.
    pub fn on_cookie(&mut self, from: SocketAddr, cookie: &Cookie) -> bool {
        let fits = self.calls.back().is_some_and(|call| call.attempt.mac == cookie.mac);
        if !fits || self.position(from).is_none() {
            return false;
        }
        let is_unanswered = std::mem::take(&mut self.may_repeat) || self.is_challenged();
        self.challenge = Some(Challenge { from, cookie: cookie.cookie, is_unanswered });
        true
    }

    pub fn awaits(&self, response: &Response) -> bool {
        self.calls.iter().any(|call| call.attempt.hello.index == response.index)
    }

    /// Ends the handshake, if the response is authentic.
    pub fn on_response(
        &mut self,
        now: Time,
        from: SocketAddr,
        response: &Response,
    ) -> Option<Answered> {
        // Nothing vouches for the source address, so it counts only if it is on the list.
        let last_tried = self.endpoints.get(self.turn.saturating_sub(1));
        let endpoint = if self.position(from).is_some() { from } else { *last_tried? };
        let at = self.calls.iter().position(|call| call.attempt.hello.index == response.index)?;
        let keys = self.calls[at].attempt.finish(response)?;
        let SentInitiation { source, begun, .. } = self.calls.remove(at)?;
        Some(Answered { keys, endpoint, source, elapsed: now.since(begun) })
    }
}
