//! What a link does with each kind of message. Nothing that is not authentic changes its
//! address or its window, nor its keys, except that a million forgeries erase those with short tags.

use std::net::SocketAddr;
use std::ops::Range;

use super::dial::Answered;
use super::path::{Exchange, INITIATION_SIZE};
use super::session::{Offered, Pending, Role, Session};
use super::takeover::HeldResponse;
use super::{
    Call, Duplicate, Established, Event, Fate, Item, Link, Local, Path, ReceiveWindow, SourcePort,
    State, Switch,
};
use crate::time::Time;
use crate::wire::{Cookie, Header, Report, Response, Unknown};

/// Why a link did not take a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    UnknownSession,
    Forged,
    Replayed,
    DuplicateKey,
}

/// Who sent a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Peer,
    /// The hub that this node has just left for a preferred one.
    FormerHub,
}

/// A frame that has been decrypted in place.
pub struct Opened {
    pub sequence: u64,
    /// Where in the frame that now lies.
    pub plaintext: Range<usize>,
    pub origin: Origin,
    pub offered: Offered,
    /// The frame confirmed a session.
    pub established: Option<Established>,
}

/// What a report has settled.
pub struct Settled {
    /// The frame that asked for it.
    pub up_to: u64,
    /// Since the report before it.
    pub lost_frames: u32,
    pub lost_packets: u32,
}

impl Link {
    /// Gives the response to an initiation, unless that has to wait for [`super::takeover`]. The
    /// link itself stays as it is until a frame confirms the new session.
    pub fn on_initiation(
        &mut self,
        now: Time,
        local: &mut Local,
        path: Path,
        call: Call,
    ) -> Result<Option<Vec<u8>>, Refusal> {
        if call.hello.epoch != self.peer_epoch && self.takeover.is_stale(&call.hello) {
            return Err(Refusal::Replayed);
        }
        let held = self.takeover.unanswered().map(|held| held.index);
        if let Some(repeated) = self.sessions.pending().find(|pending| pending.mac == call.mac) {
            return Ok((Some(repeated.session.index()) != held).then(|| repeated.response.clone()));
        }
        let is_takeover = call.hello.epoch != self.peer_epoch
            && self.up_since().is_some()
            && self.role() == Some(Role::Responder);
        if is_takeover && self.takeover.refuses_at_once(now) {
            return Err(Refusal::DuplicateKey);
        }
        let (hello, mac) = (self.hello(local, Some(&call.hello)), call.mac);
        let Some((keys, response)) = call.answer(hello) else {
            local.release(hello.index);
            return Err(Refusal::Forged);
        };
        let session = Session::new(now, local, keys, Role::Responder);
        self.sessions.propose(local, Pending { session, mac, response: response.clone() });
        if !is_takeover {
            return Ok(Some(response));
        }
        let held = match self.takeover.held.take() {
            Some(earlier) => {
                self.sessions.retain(local, |session| session.index() != earlier.index);
                HeldResponse { index: hello.index, path, has_left: false, ..earlier }
            }
            None => {
                self.must_ping = true;
                let admit_at = match self.takeover.suspects_duplicate(now) {
                    true => Time::NEVER,
                    false => self.ping_answered_by(now),
                };
                let first_ping = self.next_sequence;
                HeldResponse { index: hello.index, path, first_ping, admit_at, has_left: false }
            }
        };
        self.takeover.held = Some(held);
        Ok(None)
    }

    /// When the report on a ping that is sent next is overdue.
    fn ping_answered_by(&self, now: Time) -> Time {
        now.max(self.path.control_ready_at()) + self.path.transit(now) + self.path.timeout()
    }

    pub fn on_response(
        &mut self,
        now: Time,
        local: &mut Local,
        from: SocketAddr,
        response: &Response,
    ) -> Result<Option<Established>, Refusal> {
        self.dialer.expire(now, local);
        if !self.dialer.awaits(response) {
            return Err(Refusal::UnknownSession);
        }
        let Answered { keys, endpoint, source, elapsed } =
            self.dialer.on_response(now, from, response).ok_or(Refusal::Forged)?;
        let is_other_hub = self.up_since().is_some()
            && keys.theirs.epoch != self.peer_epoch
            && self.path.remote() != Some(endpoint);
        let (session, address) = (Session::new(now, local, keys, Role::Caller), endpoint.into());
        let handshake = Exchange::inexact(elapsed, INITIATION_SIZE);
        if is_other_hub {
            let (last_ping, deadline) = (self.next_sequence, self.ping_answered_by(now));
            self.state = State::Switching(Box::new(Switch {
                session,
                address,
                source,
                handshake,
                last_ping,
                deadline,
            }));
            self.dialer.abandon(local);
            self.backoff.stop();
            self.must_ping = true;
            return Ok(None);
        }
        if self.is_down() {
            self.path.forget_if_slower(self.backoff.since_last_try(now));
        }
        self.path.source = source;
        Ok(Some(self.establish(now, local, session, address, handshake)))
    }

    pub fn on_cookie(&mut self, from: SocketAddr, cookie: &Cookie) -> Result<(), Refusal> {
        self.dialer.on_cookie(from, cookie).then_some(()).ok_or(Refusal::Forged)
    }

    /// Takes the peer's word that it has lost the session, if that quotes one of its frames, and
    /// says which. The word is not authenticated, so it only causes a handshake, one a second at most.
    pub fn on_unknown(&mut self, now: Time, from: SocketAddr, unknown: Unknown) -> Option<u64> {
        let keys = &self.sessions.current()?.keys;
        if self.path.remote() != Some(from) || unknown.index != keys.theirs.index {
            return None;
        }
        let in_session = keys.mine.sequence..self.next_sequence;
        let sequence = self.sent.find(self.next_sequence, unknown.frame);
        let sequence = sequence.filter(|sequence| in_session.contains(sequence))?;
        if self.up_since().is_some() {
            self.require_handshake();
            self.on_peer_heard(now);
        }
        Some(sequence)
    }

    /// Decrypts a frame in place. Once its plaintext has proved readable, it must be accepted into
    /// the [`Link::window`] of its origin.
    pub fn open(
        &mut self,
        now: Time,
        local: &mut Local,
        path: Path,
        header: Header,
        frame: &mut [u8],
    ) -> Result<Opened, Refusal> {
        self.sessions.expire(now, local);
        let (session, origin) = match &mut self.former_hub {
            Some(former) if former.session.index() == header.index => {
                (&mut former.session, Origin::FormerHub)
            }
            _ => (self.sessions.find(header.index).ok_or(Refusal::UnknownSession)?, Origin::Peer),
        };
        let sequence = session.open(now, header, frame).ok_or(Refusal::Forged)?;
        let plaintext = header.len()..frame.len() - session.keys.open.tag_len();
        let offered = Offered { channels: self.channels, model: session.keys.mine.model };
        if origin == Origin::FormerHub {
            return Ok(Opened { sequence, plaintext, origin, offered, established: None });
        }
        let role = session.role;
        let established = self.sessions.take_pending(local, header.index).map(|pending| {
            let Pending { session, response, .. } = pending;
            // A node that only receives seldom asks, so it measures the round trip here.
            let handshake = Exchange {
                elapsed: now.since(session.created),
                is_exact: sequence == session.keys.theirs.sequence,
                size: path.cost(response.len()),
            };
            self.path.source = SourcePort::FIRST;
            self.establish(now, local, session, path, handshake)
        });
        if established.is_none() && !self.window.is_fresh(sequence) {
            return Err(Refusal::Replayed);
        }
        if role == Role::Responder && self.window.is_newest(sequence) {
            self.path.move_to(path);
        }
        if !plaintext.is_empty() || established.is_some() {
            self.reports.on_peer_active();
        }
        self.last_heard = now;
        self.on_peer_heard(now);
        Ok(Opened { sequence, plaintext, origin, offered, established })
    }

    pub fn window(&mut self, origin: Origin) -> &mut ReceiveWindow {
        match (origin, &mut self.former_hub) {
            (Origin::FormerHub, Some(former)) => &mut former.window,
            _ => &mut self.window,
        }
    }

    /// Settles the frames that a report in the peer's frame `sequence` covers, and gives `on_event`
    /// the fate of each item in them. Returns `None` if the report says nothing new.
    pub fn on_report(
        &mut self,
        now: Time,
        local: &mut Local,
        (sequence, report): (u64, Report),
        mut on_event: impl FnMut(Event),
    ) -> Option<Settled> {
        let feedback =
            self.reports.is_latest(sequence).then(|| self.sent.on_report(now, report))??;
        let asked = feedback.ask.frame;
        if let Some(session) = self.sessions.current_mut() {
            session.on_reported(asked.sequence);
        }
        if self.is_down() {
            let ping = Exchange::exact(feedback.round_trip, asked.size.into());
            self.path.on_exchange(ping);
            self.come_up(now, local, ping);
            self.path.resume_in_flight(now, self.sent.bytes_after(&feedback.ask));
        } else {
            let sample = self.path.on_report(now, &feedback, &self.sent);
            self.liveness.on_loss_measured(sample.lost_frames, sample.frames);
            self.liveness.on_report(now, self.sent.oldest_ask(), &self.path);
        }
        let mut lost_frames = feedback.lost_frames;
        for event in self.sent.settle(&feedback) {
            if let Item::MtuProbe { size } = event.item {
                let passed = event.fate == Fate::Confirmed;
                self.path.mtu.on_probe_settled(now, event.sequence, size, passed);
                // A lost probe is an answer, not a loss.
                lost_frames = lost_frames.saturating_sub((!passed).into());
            } else {
                on_event(event);
            }
        }
        if let State::Switching(switch) = &mut self.state
            && asked.sequence >= switch.last_ping
        {
            switch.deadline = now;
        }
        self.refuse_caller_if_alive(now, local, asked.sequence);
        Some(Settled { up_to: asked.sequence, lost_frames, lost_packets: feedback.lost_packets })
    }

    /// A report on a frame that was sent after a caller with a new epoch came shows that the
    /// connected node is alive. The caller is then refused, unless it has confirmed its session.
    fn refuse_caller_if_alive(&mut self, now: Time, local: &mut Local, asked: u64) {
        if let Some(held) = self.takeover.held.take_if(|held| asked >= held.first_ping)
            && let Some(connected) = self.path.remote()
        {
            self.sessions.retain(local, |session| session.index() != held.index);
            self.takeover.on_duplicate(now, Duplicate { connected, other: held.path.remote });
        }
    }
}
