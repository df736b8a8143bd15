//! What a link does with each kind of message. Nothing that is not authentic changes its keys,
//! its address or its window.

use std::net::SocketAddr;

use super::{Established, Link, Local, Path, Session, Time};
use crate::link::{Call, Receipt};
use crate::wire::{Cookie, Header, Report, Response, widen};

/// Why a link did not take a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    UnknownSession,
    Forged,
    Replayed,
}

impl Link {
    /// The response to an initiation. The link itself stays as it is until a frame confirms.
    pub fn answer(&mut self, now: Time, local: &mut Local, call: Call) -> Option<Vec<u8>> {
        if let Some(response) = self.sessions.response_to(&call.mac) {
            return Some(response.to_vec());
        }
        let (hello, mac) = (self.hello(local), call.mac);
        let Some((keys, response)) = call.answer(hello) else {
            local.release(hello.index);
            return None;
        };
        let session = Session::new(now, local, keys, true);
        self.sessions.propose(local, session, mac, response.clone());
        Some(response)
    }

    pub fn responded(
        &mut self,
        now: Time,
        local: &mut Local,
        from: SocketAddr,
        response: &Response,
    ) -> Result<Established, Refusal> {
        if !self.dialer.awaits(response) {
            return Err(Refusal::UnknownSession);
        }
        let (keys, endpoint) = self.dialer.answered(from, response).ok_or(Refusal::Forged)?;
        let session = Session::new(now, local, keys, false);
        self.must_confirm = true;
        Ok(self.establish(now, local, session, endpoint.into()))
    }

    pub fn challenged(&mut self, from: SocketAddr, cookie: &Cookie) -> Result<(), Refusal> {
        self.dialer.challenged(from, cookie).then_some(()).ok_or(Refusal::Forged)
    }

    /// Takes the peer's word that it has lost the session, if that quotes one of its frames. The
    /// word is not authenticated, so all it can cause is a handshake, one a second at most.
    pub fn disowned(&mut self, now: Time, from: SocketAddr, header: Header) -> bool {
        let Some(keys) = self.sessions.current().map(|session| &session.keys) else { return false };
        let sequence = widen(header.sequence, self.next_sequence);
        let fits = self.remote() == Some(from)
            && header.index == keys.theirs.index
            && (keys.mine.sequence..self.next_sequence).contains(&sequence);
        if fits && self.up_since.is_some() {
            self.hang_up();
            self.on_peer_heard(now);
        }
        fits
    }

    /// The peer has shown signs of epoch, so a link that is down should try to come up.
    pub fn on_peer_heard(&mut self, now: Time) {
        self.summoned = self.up_since.is_none();
        self.retry_soon(now);
    }

    /// Decrypts a frame in place and gives its sequence number. Once its plaintext has proved
    /// readable it must go to [`Link::accept`].
    pub fn open(
        &mut self,
        now: Time,
        local: &mut Local,
        path: Path,
        header: Header,
        frame: &mut [u8],
    ) -> Result<(u64, Option<Established>), Refusal> {
        let session = self.sessions.find(header.index).ok_or(Refusal::UnknownSession)?;
        let sequence = widen(header.sequence, session.highest);
        if !session.keys.open.open(sequence, frame) {
            return Err(Refusal::Forged);
        }
        (session.highest, session.frames) = (session.highest.max(sequence), session.frames + 1);
        let answered = session.answered;
        let established = self.sessions.take_pending(local, header.index).map(|session| {
            // A node that only receives never asks, so this is its one measure of the round trip.
            if sequence == session.keys.theirs.sequence {
                self.sent.measured(now.nanos_since(session.since));
            }
            self.establish(now, local, session, path)
        });
        if established.is_none() && !self.window.is_fresh(sequence) {
            return Err(Refusal::Replayed);
        }
        if answered && self.window.is_newest(sequence) {
            self.move_to(path);
        }
        self.sessions.retire(now, local, header.index);
        self.heard = now;
        self.on_peer_heard(now);
        Ok((sequence, established))
    }

    pub fn is_fresh(&self, sequence: u64) -> bool {
        self.window.is_fresh(sequence)
    }

    pub fn is_newest(&self, sequence: u64) -> bool {
        self.window.is_newest(sequence)
    }

    /// Books a fresh frame and the packets that ended in it. Reports will now vouch for it.
    pub fn accept(&mut self, sequence: u64, packets: u32, asks: bool) {
        self.window.accept(sequence);
        self.window.packets = self.window.packets.wrapping_add(packets);
        if asks {
            self.report = Some(self.window.report(sequence));
        }
    }

    pub fn settle(&mut self, now: Time, local: &mut Local, report: Report) -> Option<Receipt> {
        let mut receipt = self.sent.settle(now, self.next_sequence, report)?;
        match self.up_since {
            // A lost probe is an answer, not a loss.
            Some(_) => {
                let probes = self.mtu.settle(now, &receipt);
                receipt.lost_frames = receipt.lost_frames.saturating_sub(probes);
            }
            None => self.come_up(now, local),
        }
        Some(receipt)
    }
}
