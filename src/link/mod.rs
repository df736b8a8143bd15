//! The encrypted association with one peer.
//!
//! A [`Link`] turns plaintexts into frames and back, and knows whether the peer hears them.
//!
//! | Part | Owns |
//! |---|---|
//! | `session/` | The handshake and the keys |
//! | `path/` | The address, round trip, MTU, rate and pacing |
//! | `sent` | What each frame held, until a report settles it |
//! | `window` | Which of the peer's frames have come |
//! | `liveness` | When to ask for a report, to ping, and to give up |
//! | `dial`, `backoff`, `failback` | Where and when to call |
//! | `takeover` | Whether a caller with a new epoch gets the link |
//!
//! This file has the link's states and what changes them. `timers` runs its timers, `control`
//! makes its own messages, `seal` turns a plaintext into a frame, and `receive` has what it does
//! with each kind of message.

mod backoff;
mod control;
mod dial;
mod failback;
mod liveness;
#[cfg(any(test, fuzzing))]
mod mirror;
mod path;
mod receive;
mod seal;
mod sent;
mod session;
mod takeover;
mod timers;
mod window;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rand::RngExt;

pub use path::{Mtu, Rate};
pub use receive::{Opened, Origin, Refusal};
pub use seal::{FrameInfo, Sealed};
pub use sent::{Event, Fate, Item};
pub use session::{
    Admission, BadKey, Call, Gate, LONGEST_LIFETIME, Local, Offer, PrivateKey, PublicKey,
};
pub use takeover::Duplicate;
pub use window::{ReceiveWindow, WINDOW};

use crate::time::Time;
use crate::wire::{Hello, Report};
use backoff::Backoff;
use dial::Dialer;
use failback::Failback;
use liveness::Liveness;
use path::{Exchange, PathState};
use sent::SentFrames;
use session::{Role, Session, Sessions};
use takeover::{FormerEpoch, Takeover};

/// How long replies are still taken from a hub that this node has left for a preferred one.
const FORMER_HUB_HEARD_FOR: Duration = Duration::from_secs(60);

/// The two ends of a message on the uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The other end. An IPv4 address must not be in mapped form.
    pub remote: SocketAddr,
    /// The local address that a message reached, or must leave from. `None` is any.
    pub local: Option<IpAddr>,
}

impl Path {
    /// What a message of `len` bytes costs on this path, with its IP and UDP headers.
    pub(crate) fn cost(&self, len: usize) -> usize {
        len + crate::packet::udp_overhead(self.remote.is_ipv6())
    }
}

impl From<SocketAddr> for Path {
    fn from(remote: SocketAddr) -> Self {
        Self { remote, local: None }
    }
}

/// An engine's name for a local UDP port. A driver that is free to choose its port gives each
/// name a port of its own, and any other driver ignores it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourcePort(pub u64);

impl SourcePort {
    /// The port that the driver opened at the start.
    pub const FIRST: Self = Self(0);
}

/// Lanes hold their packets in every state but `Up`.
///
/// ```text
///        something needs the link          a handshake ends, or a report comes
/// Idle ◄──────────────────────────► Connecting ◄──────────────────────────────► Up ◄─► Switching
///        nothing does any more             reports stay away, the keys expire,
///                                          or the peer has lost the session
/// ```
enum State {
    Idle,
    /// The link calls the peer, or without an endpoint pings it where it last was.
    Connecting {
        /// The peer was heard, which is reason enough for one try even if no packet waits.
        peer_was_heard: bool,
    },
    Up {
        since: Time,
    },
    /// A preferred hub has answered. The link first waits for the present hub's last report.
    Switching(Box<Switch>),
}

struct Switch {
    session: Session,
    address: Path,
    source: SourcePort,
    handshake: Exchange,
    /// The frame whose report ends the wait, and when it ends without one.
    last_ping: u64,
    deadline: Time,
}

/// A hub that this node has left, whose replies may still be on their way.
struct FormerHub {
    session: Session,
    window: ReceiveWindow,
    until: Time,
}

/// What a new session means for the state that the two ends keep in step.
#[derive(Clone, Copy, Debug)]
pub struct Established {
    pub peer: PeerChange,
    /// The peer has forgotten this node. The number is of packets that it never reported on.
    pub forgotten: Option<u32>,
    pub theirs: Hello,
}

/// Whether the peer is the one of the last session. If not, what it defined before is void.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerChange {
    Same,
    /// It has restarted, or this is the first session.
    Restarted,
    /// This node has returned to a preferred hub, and the former one is still running.
    PreferredHub,
    /// It is another node with the same key, so what waits for the last one is not for it.
    Duplicate,
}

pub struct Link {
    pub peer: PublicKey,
    pub steering: u8,
    /// The number by which [`Local`] knows this link.
    owner: u32,
    state: State,
    /// How often the peer has stopped answering.
    outages: u64,
    epoch: u64,
    /// 0 before the first session.
    peer_epoch: u64,
    keepalive: Option<Duration>,
    /// The most compression channels ever offered. A reload cannot take an offer back.
    channels: u8,

    sessions: Sessions,
    pub path: PathState,
    /// It runs on from session to session, so that reports and flows outlive a change of keys.
    next_sequence: u64,
    sent: SentFrames,
    liveness: Liveness,
    window: ReceiveWindow,
    last_heard: Time,
    /// Until then, the answers to the peer's keepalives leave out their arrival time.
    untimed_until: Time,
    /// Control messages that wait for the pacer.
    report: Option<Report>,
    must_ping: bool,

    dialer: Dialer,
    backoff: Backoff,
    failback: Failback,
    former_hub: Option<Box<FormerHub>>,
    takeover: Takeover,
}

impl Link {
    pub fn new(local: &mut Local, owner: u32, peer: PublicKey) -> Self {
        // A start that nobody can guess makes an `Unknown` message hard to forge.
        let next_sequence = local.rng.random_range(1 << 32..1 << 33);
        Self {
            peer,
            steering: local.public_key.steering_byte(&peer),
            owner,
            state: State::Idle,
            outages: 0,
            epoch: local.rng.random_range(1..=u64::MAX),
            peer_epoch: 0,
            keepalive: None,
            channels: 0,
            sessions: Sessions::default(),
            path: PathState::new(),
            next_sequence,
            sent: SentFrames::default(),
            liveness: Liveness::NEW,
            window: ReceiveWindow::starting(next_sequence, 0),
            last_heard: Time::ZERO,
            untimed_until: Time::ZERO,
            report: None,
            must_ping: false,
            dialer: Dialer::default(),
            backoff: Backoff::IDLE,
            failback: Failback::NEW,
            former_hub: None,
            takeover: Takeover::default(),
        }
    }

    pub fn configure(&mut self, mtu: Mtu, rate: Rate, keepalive: Option<Duration>) {
        self.path.configure(mtu, rate);
        // The peer expects the keepalive of the last hello, so it needs a new one.
        if std::mem::replace(&mut self.keepalive, keepalive) != keepalive && self.dials() {
            self.require_handshake();
        }
    }

    /// The link leaves the endpoint in use at once only if that is no longer listed.
    pub fn set_endpoints(&mut self, now: Time, endpoints: Vec<SocketAddr>) {
        if endpoints == self.dialer.endpoints {
            return;
        }
        self.dialer.endpoints = endpoints;
        if self.dials() && self.role() == Some(Role::Caller) && self.endpoint_position().is_none() {
            self.require_handshake();
        }
        self.dialer.turn_to(self.endpoint_position().unwrap_or(0));
        self.retry_soon(now);
    }

    /// Gives back the link's indexes.
    pub fn close(mut self, local: &mut Local) {
        self.dialer.abandon(local);
        self.sessions.retain(local, |_| false);
        self.forget_former_hub(local);
        if let State::Switching(switch) = self.state {
            local.release(switch.session.index());
        }
    }

    /// Something new wants a link that is down, so the pause before the next try is cut short.
    pub fn retry_soon(&mut self, now: Time) {
        if let State::Connecting { .. } = self.state {
            self.backoff.retry_soon(now, self.path.handshake_gap_at_least_rate());
        }
    }

    /// The node is about to stop, so a link that is down gets a last try within a second.
    pub fn retry_now(&mut self, now: Time) {
        if let State::Connecting { .. } = self.state {
            self.backoff.retry_after(now, Duration::from_secs(1));
        }
    }

    /// The peer has shown signs of life, so a link that is down should try to come up.
    pub fn on_peer_heard(&mut self, now: Time) {
        if self.is_down() {
            self.state = State::Connecting { peer_was_heard: true };
            self.retry_soon(now);
        }
    }

    /// Since when lanes have been able to send, if they are.
    #[inline]
    pub fn up_since(&self) -> Option<Time> {
        if let State::Up { since } = self.state { Some(since) } else { None }
    }

    pub fn is_down(&self) -> bool {
        matches!(self.state, State::Idle | State::Connecting { .. })
    }

    pub fn outages(&self) -> u64 {
        self.outages
    }

    pub fn dials(&self) -> bool {
        !self.dialer.endpoints.is_empty()
    }

    /// Whether this link's messages may go to `address`.
    pub fn leads_to(&self, address: SocketAddr) -> bool {
        self.path.remote() == Some(address) || self.dialer.position(address).is_some()
    }

    /// Whether a message for this link may still arrive on `source`.
    pub fn uses(&self, source: SourcePort) -> bool {
        self.path.source == source || self.dialer.sources().any(|used| used == source)
    }

    pub fn next_sequence(&self) -> u64 {
        self.next_sequence
    }

    pub fn channels(&self) -> u8 {
        self.channels
    }

    pub fn has_former_hub(&self) -> bool {
        self.former_hub.is_some()
    }

    /// Two nodes that were found to use the peer's key since the last call.
    pub fn take_duplicate(&mut self) -> Option<Duplicate> {
        self.takeover.unreported.take()
    }

    /// This node's part in the handshake that made the session in use.
    fn role(&self) -> Option<Role> {
        self.sessions.current().map(|session| session.role)
    }

    fn endpoint_position(&self) -> Option<usize> {
        self.dialer.position(self.path.remote()?)
    }

    fn hello(&mut self, local: &mut Local) -> Hello {
        let seconds = self.keepalive.map_or(0, |every| every.as_nanos().div_ceil(1_000_000_000));
        let offer = local.offer;
        self.channels = self.channels.max(offer.dictionaries);
        Hello {
            index: local.claim(self.steering, self.owner),
            epoch: self.epoch,
            peer_epoch: self.peer_epoch,
            sequence: self.next_sequence,
            packets: self.sent.total_packets(),
            features: offer.features,
            flows: offer.flows,
            dictionaries: offer.dictionaries,
            repair_frames: offer.repair_frames,
            keepalive: seconds.try_into().unwrap_or(0),
        }
    }

    /// Takes a session into use, and brings the link up at `address`.
    fn establish(
        &mut self,
        now: Time,
        local: &mut Local,
        session: Session,
        address: Path,
        handshake: Exchange,
    ) -> Established {
        let (mine, theirs) = (session.keys.mine, session.keys.theirs);
        let peer = match theirs.epoch == self.peer_epoch {
            true => PeerChange::Same,
            false => self.begin_peer_epoch(now, &session, address.remote),
        };
        let is_forgotten = peer != PeerChange::Same || theirs.peer_epoch != self.epoch;
        let forgotten = is_forgotten.then(|| self.sent.restart(&mine, self.next_sequence));
        if self.path.remote() != Some(address.remote) {
            self.failback.on_endpoint_changed(now);
        }
        self.sessions.establish(local, session);
        self.path.on_handshake(address, handshake);
        if is_forgotten {
            // No report will come for what was sent, so the link starts as if it had been down.
            self.go_down(local);
        }
        self.come_up(now, local, handshake);
        Established { peer, forgotten, theirs }
    }

    /// Forgets the peer's last epoch for that of `session`, and says what kind of change that is.
    fn begin_peer_epoch(&mut self, now: Time, session: &Session, from: SocketAddr) -> PeerChange {
        let theirs = &session.keys.theirs;
        if let (Role::Responder, Some(other)) = (session.role, self.path.remote()) {
            if self.takeover.is_former(theirs.epoch) {
                self.takeover.on_duplicate(now, Duplicate { connected: from, other });
            }
            let next_sequence = self.window.next_sequence();
            self.takeover.on_epoch_replaced(FormerEpoch { epoch: self.peer_epoch, next_sequence });
        }
        self.peer_epoch = theirs.epoch;
        (self.window, self.report, self.takeover.held) = (ReceiveWindow::after(theirs), None, None);
        self.path.forget_delays();
        match self.takeover.suspects_duplicate(now) {
            true => PeerChange::Duplicate,
            false => PeerChange::Restarted,
        }
    }

    /// Ends [`State::Switching`].
    fn finish_switch(&mut self, now: Time, local: &mut Local) -> Option<Established> {
        let State::Switching(switch) = std::mem::replace(&mut self.state, State::Idle) else {
            return None;
        };
        self.forget_former_hub(local);
        self.former_hub = self.sessions.take_current().map(|session| {
            let (window, until) = (self.window.clone(), now + FORMER_HUB_HEARD_FOR);
            Box::new(FormerHub { session, window, until })
        });
        self.path.source = switch.source;
        let established =
            self.establish(now, local, switch.session, switch.address, switch.handshake);
        Some(Established { peer: PeerChange::PreferredHub, ..established })
    }

    fn forget_former_hub(&mut self, local: &mut Local) {
        if let Some(former) = self.former_hub.take() {
            local.release(former.session.index());
        }
    }

    fn come_up(&mut self, now: Time, local: &mut Local, exchange: Exchange) {
        // Initiations that are still open carry an outdated `peer_epoch`.
        self.dialer.abandon(local);
        self.backoff.stop();
        self.last_heard = now;
        if self.is_down() {
            self.state = State::Up { since: now };
            self.liveness.reset_timeout();
            self.path.on_link_up(now, self.next_sequence, exchange);
        }
    }

    fn go_down(&mut self, local: &mut Local) {
        if let State::Switching(switch) = std::mem::replace(&mut self.state, State::Idle) {
            local.release(switch.session.index());
        }
        self.backoff.stop();
        self.must_ping = false;
    }

    /// Takes the link down so that only a handshake brings it back, and no late report. A link
    /// that is switching has had its handshake.
    fn require_handshake(&mut self) {
        if let State::Up { .. } = self.state {
            (self.state, self.must_ping) = (State::Idle, false);
            self.backoff.stop();
        }
        self.sent.forget_asks();
        self.dialer.turn_to(self.endpoint_position().unwrap_or(0));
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
