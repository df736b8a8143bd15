//! Handing each message from the uplink to its peer, and answering those that have none.

use std::collections::VecDeque;

use super::receiver::Traffic;
use super::stats::Rejection;
use super::{Delivery, Engine, Limits, Path, Transmit};
use crate::link::{Admission, Call, Refusal, Sealed, SourcePort};
use crate::time::Time;
use crate::wire::{Cookie, Header, Index, Initiation, Message, Response, Unknown};

/// Answers to strangers that may wait for `transmit`.
const MOST_REPLIES: usize = 256;

/// Messages that answer one just received, and go back the way it came.
#[derive(Default)]
pub struct Replies {
    waiting: VecDeque<(Path, usize)>,
    bytes: VecDeque<u8>,
}

impl Replies {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Drops the message if `most` wait already.
    fn push(&mut self, path: Path, message: &[u8], most: usize) {
        if self.waiting.len() < most {
            self.waiting.push_back((path, message.len()));
            self.bytes.extend(message);
        }
    }

    pub fn next(&mut self, buffer: &mut [u8]) -> Option<Transmit> {
        let (path, len) = self.waiting.pop_front()?;
        buffer.iter_mut().zip(self.bytes.drain(..len)).for_each(|(to, byte)| *to = byte);
        Some(Sealed { len, path, source: SourcePort::FIRST }.into())
    }
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::UnknownSession => Self::UnknownSession,
            Refusal::Forged => Self::Forged,
            Refusal::Replayed => Self::Replayed,
            Refusal::DuplicateKey => Self::DuplicateKey,
        }
    }
}

impl Engine {
    /// Takes a UDP datagram from the uplink, decrypts it in place, and calls `deliver` for each
    /// packet in it that the peer is entitled to send. Anything else is counted and ignored.
    pub fn receive(
        &mut self,
        now: Time,
        path: Path,
        message: &mut [u8],
        mut deliver: impl FnMut(Delivery),
    ) {
        let cost = path.cost(message.len()) as u64;
        let control = |at| (at, Traffic::Control);
        let taken = match Message::parse(message) {
            Some(Message::Frame(header)) => {
                self.take_frame(now, path, header, message, &mut deliver)
            }
            Some(Message::Initiation(initiation)) => {
                self.take_initiation(now, path, &initiation).map(control)
            }
            Some(Message::Response(response)) => {
                self.take_response(now, path, &response).map(control)
            }
            Some(Message::Cookie(cookie)) => self.take_cookie(path, &cookie).map(control),
            Some(Message::Unknown(unknown)) => self.take_unknown(now, path, unknown).map(control),
            None => Err(Rejection::Malformed),
        };
        match taken {
            Ok((at, traffic)) => {
                let is_control = traffic == Traffic::Control;
                self.peers[at].stats.received_bytes.add(cost);
                self.peers[at].stats.received_control_bytes.add(if is_control { cost } else { 0 });
                self.wake(at);
            }
            Err(reason) => self.shared.node.rejected(reason).add(1),
        }
    }

    fn owner(&self, index: Index) -> Result<usize, Rejection> {
        let id = self.shared.local.owner(index).map(super::PeerId);
        id.and_then(|id| self.position(id)).ok_or(Rejection::UnknownSession)
    }

    /// Returns the peer's position, and what the frame counts as.
    fn take_frame(
        &mut self,
        now: Time,
        path: Path,
        header: Header,
        frame: &mut [u8],
        deliver: &mut impl FnMut(Delivery),
    ) -> Result<(usize, Traffic), Rejection> {
        let taken = self.owner(header.index).and_then(|at| {
            // Even a frame that is then refused may have ended a handshake.
            self.wake(at);
            Ok((at, self.peers[at].receive(now, &mut self.shared, path, header, frame, deliver)?))
        });
        // Short indexes are so few that one from before a restart may well belong to another session.
        let may_be_stale = |reason| reason == Rejection::Forged && header.index.is_short();
        if taken.is_err_and(|reason| reason == Rejection::UnknownSession || may_be_stale(reason)) {
            self.answer_unknown(now, path, Unknown::answering(header, frame));
        }
        taken
    }

    /// Tells the sender of a frame that its session is gone, or calls it if that is this node's job.
    fn answer_unknown(&mut self, now: Time, path: Path, unknown: Unknown) {
        if !self.gate.may_send_unknown(now) {
            return;
        }
        self.replies.push(path, unknown.write(&mut [0; _]), MOST_REPLIES);
        let is_sender = |at: &&usize| {
            let link = &self.peers[**at].link;
            link.steering == unknown.index.0[0] && link.leads_to(path.remote)
        };
        if let Some(&at) = self.called.iter().find(is_sender) {
            self.peers[at].link.on_peer_heard(now);
            self.wake(at);
        }
    }

    fn take_response(
        &mut self,
        now: Time,
        path: Path,
        response: &Response,
    ) -> Result<usize, Rejection> {
        let at = self.owner(response.index)?;
        let (peer, shared) = (&mut self.peers[at], &mut self.shared);
        if let Some(established) =
            peer.link.on_response(now, &mut shared.local, path.remote, response)?
        {
            peer.on_established(now, shared, established);
        }
        Ok(at)
    }

    fn take_cookie(&mut self, path: Path, cookie: &Cookie) -> Result<usize, Rejection> {
        let at = self.owner(cookie.index)?;
        self.peers[at].link.on_cookie(path.remote, cookie)?;
        Ok(at)
    }

    fn take_unknown(
        &mut self,
        now: Time,
        path: Path,
        unknown: Unknown,
    ) -> Result<usize, Rejection> {
        let mut called = self.called.iter().copied();
        let at = called.find(|&at| self.peers[at].on_unknown(now, path.remote, unknown));
        at.ok_or(Rejection::UnknownSession)
    }

    fn take_initiation(
        &mut self,
        now: Time,
        path: Path,
        initiation: &Initiation,
    ) -> Result<usize, Rejection> {
        let Limits { handshakes, handshakes_per_source, .. } = self.shared.limits;
        match self.gate.admit(now, path.remote, initiation, handshakes, handshakes_per_source) {
            Admission::Admitted => {}
            Admission::Forged => return Err(Rejection::Forged),
            Admission::Refused => return Err(Rejection::RateLimited),
            Admission::Challenged(cookie) => {
                self.replies.push(path, &cookie.to_bytes(), MOST_REPLIES);
                return Err(Rejection::RateLimited);
            }
        }
        let call = Call::read(&mut self.shared.local, initiation).ok_or(Rejection::Forged)?;
        let at = *self.by_key.get(&call.caller).ok_or(Rejection::UnknownPeer)?;
        let peer = &mut self.peers[at];
        if let Some(response) = peer.link.on_initiation(now, &mut self.shared.local, path, call)? {
            // A response may use twice the room, so that a flood cannot crowd it out.
            self.replies.push(path, &response, 2 * MOST_REPLIES);
            peer.stats.count_control(path.cost(response.len()));
        }
        Ok(at)
    }
}
