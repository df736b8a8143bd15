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
//! | `reports` | The report that waits to answer one of them |
//! | `liveness` | When to ask for a report, to ping, and to give up |
//! | `dial`, `backoff`, `failback` | Where and when to call |
//! | `takeover` | Whether a caller with a new epoch gets the link |
//!
//! The link's own work is in five files. `state` brings it up and takes it down, `timers` runs its
//! timers, `control` decides on its own messages, `seal` turns a plaintext into a frame, and
//! `receive` has what it does with each kind of message.

mod address;
mod backoff;
mod control;
mod dial;
mod failback;
mod liveness;
#[cfg(any(test, fuzzing))]
mod mirror;
mod path;
mod receive;
mod reports;
mod seal;
mod sent;
mod session;
mod state;
mod takeover;
mod timers;
mod window;

use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;

pub use address::{Path, SourcePort};
pub use path::{Mtu, Rate};
pub use receive::{Opened, Origin, Refusal};
pub use seal::{FrameInfo, PLAINTEXT_AT, Sealed};
pub use sent::{Event, Fate, Item};
#[cfg(test)]
pub use session::Cipher;
pub use session::{
    Admission, BadKey, Call, Gate, LONGEST_LIFETIME, Local, Offer, Offered, PrivateKey, PublicKey,
};
pub use state::{Established, PeerChange};
pub use takeover::Duplicate;
pub use window::{ReceiveWindow, WINDOW};

use crate::time::Time;
use crate::wire::{Features, Hello};
use backoff::Backoff;
use dial::Dialer;
use failback::Failback;
use liveness::Liveness;
use path::PathState;
use reports::Reports;
use sent::SentFrames;
use session::{Role, Sessions};
use state::{FormerHub, State, Switch};
use takeover::Takeover;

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
    short_tags: bool,
    /// The most compression channels ever offered. A reload cannot take those back.
    channels: u8,

    sessions: Sessions,
    pub path: PathState,
    /// It runs on from session to session, so that reports and flows outlive a change of keys.
    next_sequence: u64,
    sent: SentFrames,
    liveness: Liveness,
    window: ReceiveWindow,
    last_heard: Time,
    reports: Reports,
    /// A ping waits for the pacer.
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
            short_tags: false,
            channels: 0,
            sessions: Sessions::default(),
            path: PathState::new(),
            next_sequence,
            sent: SentFrames::default(),
            liveness: Liveness::NEW,
            window: ReceiveWindow::starting(next_sequence, 0),
            last_heard: Time::ZERO,
            reports: Reports::default(),
            must_ping: false,
            dialer: Dialer::default(),
            backoff: Backoff::IDLE,
            failback: Failback::NEW,
            former_hub: None,
            takeover: Takeover::default(),
        }
    }

    pub fn configure(
        &mut self,
        mtu: Mtu,
        rate: Rate,
        keepalive: Option<Duration>,
        short_tags: bool,
    ) {
        self.path.configure(mtu, rate);
        // The peer goes by the last hello, so it needs a new one.
        if (self.keepalive, self.short_tags) != (keepalive, short_tags) && self.dials() {
            self.require_handshake();
        }
        (self.keepalive, self.short_tags) = (keepalive, short_tags);
    }

    /// Calls the peer again if its share of the models is no longer that of the last hello.
    pub fn announce_model_offer(&mut self, local: &Local) {
        let announced = self.sessions.current().map(|session| session.keys.mine.model);
        if self.dials() && announced.is_some_and(|announced| announced != local.offer.model) {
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

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// The latest frame that asked for a report.
    pub fn last_asked(&self) -> u64 {
        self.sent.last_asked
    }

    /// Whether a report will settle frame `sequence`, or else the link will go down.
    pub fn expects_report_on(&self, sequence: u64) -> bool {
        self.liveness.awaits_report() && self.sent.has_ask_from(sequence)
    }

    /// Has a link that is up ask for a report.
    pub fn ping(&mut self) {
        self.must_ping = true;
    }

    /// So many packets that the peer will report missing are being sent again, and so are not lost.
    pub fn discount_resent(&mut self, packets: u32) {
        self.sent.discount_resent(packets);
    }

    pub fn has_former_hub(&self) -> bool {
        self.former_hub.is_some()
    }

    /// Two nodes that were found to use the peer's key since the last call.
    pub fn take_duplicate(&mut self) -> Option<Duplicate> {
        self.takeover.to_announce.take()
    }

    /// This node's part in the handshake that made the session in use.
    fn role(&self) -> Option<Role> {
        self.sessions.current().map(|session| session.role)
    }

    fn endpoint_position(&self) -> Option<usize> {
        self.dialer.position(self.path.remote()?)
    }

    /// `theirs` is the hello that this one answers, if any.
    fn hello(&mut self, local: &mut Local, theirs: Option<&Hello>) -> Hello {
        let seconds = self.keepalive.map_or(0, |every| every.as_nanos().div_ceil(1_000_000_000));
        let offer = local.offer;
        self.channels = self.channels.max(offer.dictionaries);
        let features = Features { short_tags: self.short_tags, ..offer.features };
        let agreed = theirs.map_or(features, |theirs| features.and(theirs.features));
        Hello {
            index: local.claim(self.steering, self.owner, agreed.short_headers),
            epoch: self.epoch,
            peer_epoch: self.peer_epoch,
            sequence: self.next_sequence,
            packets: self.sent.total_packets(),
            features,
            flows: offer.flows,
            dictionaries: offer.dictionaries,
            repair_frames: offer.repair_frames,
            keepalive: seconds.try_into().unwrap_or(0),
            model: offer.model,
        }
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
