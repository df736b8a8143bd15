//! One link: whether it is up, and what changes that.
//!
//! ```text
//!          a handshake ends, or a report comes
//!   down ───────────────────────────────────────► up
//!        ◄───────────────────────────────────────
//!          reports stay away, the peer disowns the session, or its address is withdrawn
//! ```
//!
//! While it is down, lanes hold their packets. It tries to come up only while somebody needs it:
//! by a handshake if it has endpoints to call, and otherwise by a ping to where the peer last was.

#[cfg(any(test, fuzzing))]
mod mirror;
mod receive;
mod send;

use std::net::SocketAddr;

use rand::RngExt;

pub use receive::Refusal;
pub use send::FrameInfo;

use super::dial::{Dialer, Retry};
use super::path::{Mtu, PathMtu};
use super::sent::SentFrames;
use super::session::{Session, Sessions};
use super::window::ReceiveWindow;
use super::{Local, Path, PublicKey, SECOND};
use crate::time::Time;
use crate::wire::{FRAME_OVERHEAD, Hello, Report};

/// What a new session means for the state that the two ends keep in step.
#[derive(Clone, Copy, Debug)]
pub struct Established {
    /// The peer has begun a new epoch, so what it defined before is void.
    pub peer_is_new: bool,
    /// The peer has forgotten this node. The number is of packets that it never reported on.
    pub forgotten: Option<u32>,
    pub theirs: Hello,
}

pub struct Link {
    pub peer: PublicKey,
    pub steering: u8,
    /// The number by which [`Local`] knows this link.
    owner: u32,
    epoch: u64,
    /// The peer's epoch, or 0 before the first session.
    peer_epoch: u64,
    /// It runs on from session to session, so that reports and flows outlive a roll-over.
    next_sequence: u64,
    sessions: Sessions,
    path: Option<Path>,
    up_since: Option<Time>,
    dialer: Dialer,
    retry: Retry,
    /// The peer was heard while the link was down, which is as good a reason to try as a packet.
    summoned: bool,
    /// The peer takes a session into use only when a frame has proved the keys.
    must_confirm: bool,
    keepalive: Option<u64>,
    heard: Time,
    window: ReceiveWindow,
    report: Option<Report>,
    sent: SentFrames,
    mtu: PathMtu,
    /// The most compression channels ever offered. A reload cannot take an offer back.
    dictionaries: u8,
}

impl Link {
    pub fn new(local: &mut Local, owner: u32, peer: PublicKey) -> Self {
        // A start that nobody can guess makes an `Unknown` message hard to forge.
        let next_sequence = local.rng.random_range(1 << 32..1 << 33);
        Self {
            peer,
            steering: local.public_key.steering_byte(&peer),
            owner,
            epoch: local.rng.random_range(1..=u64::MAX),
            peer_epoch: 0,
            next_sequence,
            sessions: Sessions::default(),
            path: None,
            up_since: None,
            dialer: Dialer::default(),
            retry: Retry::IDLE,
            summoned: false,
            must_confirm: false,
            keepalive: None,
            heard: Time::ZERO,
            window: ReceiveWindow::starting(next_sequence, 0),
            report: None,
            sent: SentFrames::default(),
            mtu: PathMtu::new(Mtu::Auto, false),
            dictionaries: 0,
        }
    }

    /// `keepalive` is in nanoseconds.
    pub fn configure(&mut self, mtu: Mtu, keepalive: Option<u64>) {
        if mtu != self.mtu.setting {
            self.mtu = PathMtu::new(mtu, self.is_ipv6());
        }
        // The peer expects the keepalive of the last hello, so it needs a new one.
        if std::mem::replace(&mut self.keepalive, keepalive) != keepalive && self.dials() {
            self.hang_up();
        }
    }

    /// The link stays with the endpoint in use for as long as that is listed and answers.
    pub fn set_endpoints(&mut self, now: Time, endpoints: Vec<SocketAddr>) {
        if endpoints == self.dialer.endpoints {
            return;
        }
        self.dialer.endpoints = endpoints;
        let called = self.sessions.current().is_some_and(|session| !session.answered);
        let withdrawn = self.remote().is_some_and(|remote| self.dialer.position(remote).is_none());
        if self.dials() && called && withdrawn {
            self.hang_up();
        }
        self.dialer.aim(self.remote(), 0);
        self.retry_soon(now);
    }

    /// Gives back the link's indexes.
    pub fn close(mut self, local: &mut Local) {
        self.dialer.abandon(local);
        self.sessions.retain(local, |_| false);
    }

    /// Something new wants a link that is down, so the next try comes within a second.
    pub fn retry_soon(&mut self, now: Time) {
        if self.up_since.is_none() {
            self.retry.hurry(now, SECOND);
        }
    }

    pub fn up_since(&self) -> Option<Time> {
        self.up_since
    }

    pub fn dials(&self) -> bool {
        !self.dialer.endpoints.is_empty()
    }

    /// Whether this link's messages may go to `address`.
    pub fn leads_to(&self, address: SocketAddr) -> bool {
        self.remote() == Some(address) || self.dialer.position(address).is_some()
    }

    pub fn next_sequence(&self) -> u64 {
        self.next_sequence
    }

    pub fn path_mtu(&self) -> u16 {
        self.mtu.believed
    }

    /// In nanoseconds.
    pub fn round_trip(&self) -> Option<u64> {
        self.sent.round_trip()
    }

    pub fn dictionaries(&self) -> u8 {
        self.dictionaries
    }

    /// What a frame costs beyond its plaintext.
    pub fn overhead(&self) -> usize {
        FRAME_OVERHEAD + crate::packet::udp_overhead(self.is_ipv6())
    }

    /// The most plaintext that a frame can hold now.
    pub fn room(&self) -> usize {
        self.mtu.size() - self.overhead()
    }

    fn remote(&self) -> Option<SocketAddr> {
        self.path.map(|path| path.remote)
    }

    fn is_ipv6(&self) -> bool {
        self.remote().is_some_and(|remote| remote.is_ipv6())
    }

    fn hello(&mut self, local: &mut Local) -> Hello {
        let (offer, seconds) = (local.offer, self.keepalive.unwrap_or(0).div_ceil(SECOND));
        self.dictionaries = self.dictionaries.max(offer.dictionaries);
        Hello {
            index: local.claim(self.steering, self.owner),
            epoch: self.epoch,
            peer_epoch: self.peer_epoch,
            sequence: self.next_sequence,
            packets: self.sent.packets,
            offers_aes: offer.aes,
            flows: offer.flows,
            dictionaries: offer.dictionaries,
            repair_frames: offer.repair_frames,
            keepalive: seconds.try_into().unwrap_or(0),
        }
    }

    fn establish(
        &mut self,
        now: Time,
        local: &mut Local,
        session: Session,
        path: Path,
    ) -> Established {
        let (mine, theirs) = (session.keys.mine, session.keys.theirs);
        let peer_is_new = std::mem::replace(&mut self.peer_epoch, theirs.epoch) != theirs.epoch;
        if peer_is_new {
            (self.window, self.report) = (ReceiveWindow::after(&theirs), None);
        }
        let forgotten = peer_is_new || theirs.peer_epoch != self.epoch;
        let forgotten = forgotten.then(|| self.sent.rebase(&mine));
        self.sessions.establish(local, session);
        self.move_to(path);
        self.come_up(now, local);
        Established { peer_is_new, forgotten, theirs }
    }

    fn move_to(&mut self, path: Path) {
        if self.remote().is_none_or(|old| old.ip() != path.remote.ip()) {
            self.mtu = PathMtu::new(self.mtu.setting, path.remote.is_ipv6());
        }
        self.path = Some(path);
    }

    fn come_up(&mut self, now: Time, local: &mut Local) {
        // An initiation that outlived this would show the peer a stale memory of it.
        self.dialer.abandon(local);
        self.retry.stop();
        (self.summoned, self.heard) = (false, now);
        if self.up_since.is_none() {
            self.up_since = Some(now);
            self.sent.reset_timeout();
            self.sent.ask_soon = true;
            self.mtu.interrupt();
        }
    }

    /// Takes the link down so that only a handshake brings it back.
    fn hang_up(&mut self) {
        self.up_since = None;
        self.sent.forget_asks();
        self.dialer.aim(self.remote(), 0);
    }
}

#[cfg(test)]
impl Link {
    /// Moves an unused link's counters to where a test can see them wrap.
    pub fn start_at(&mut self, sequence: u64, packets: u32) {
        self.next_sequence = sequence;
        self.sent = SentFrames::starting(packets);
    }
}
