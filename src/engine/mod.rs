//! The core's one interface: packets and messages go in, messages and packets come out.
//!
//! ```text
//! send_datagram ─┐                  ┌─► Sender ───► transmit
//! send_packet ───┴─► from_port ─► Peer    Link
//! receive ─────────► from_uplink ─► └─► Receiver ─► Delivery
//! ```
//!
//! The engine finds the peer for whatever arrives, and serves in turn the peers that have
//! something to send. `sender/` and `receiver/` each open with a list of their stages.

mod from_port;
mod from_uplink;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod io;
mod peer;
mod receiver;
mod reload;
mod restart;
mod routes;
mod sender;
mod settings;
mod shared;
pub mod spool;
pub mod stats;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use io::{Checksum, Content, Datagram, Delivery, Inlet, PeerId, Transmit};
pub use restart::WayBack;
pub use settings::{Allow, Deliver, Limits, PeerSettings, Settings, Shard};

use crate::aggregate::Class;
use crate::link::{Duplicate, Gate, PublicKey, SourcePort};
pub use crate::link::{Mtu, Path, Rate};
use crate::time::Time;
use from_uplink::Replies;
use peer::Peer;
use routes::Routes;
use sender::Poll;
use shared::Shared;
use stats::{ClassView, DropReason, NodeStats, Sample, Stats};
use timers::Timers;

/// One node, or one worker's share of it, without any I/O.
///
/// Whoever drives it repeats three steps:
///
/// 1. Hand in what has arrived: [`send_datagram`](Self::send_datagram) and
///    [`send_packet`](Self::send_packet) for the ports, [`receive`](Self::receive) for the uplink.
/// 2. Call [`transmit`](Self::transmit) until it returns `None`, and send what it writes.
/// 3. Sleep until the [`deadline`](Self::deadline), or until more arrives.
///
/// Frames follow the arrival stamps, not the time of the call, so a driver may sleep through
/// arrivals as long as it wakes for the deadlines that they would have set.
pub struct Engine {
    shared: Shared,
    gate: Gate,
    shard: Shard,
    peers: Vec<Peer>,
    /// The position in `peers` of every id that was ever given out.
    positions: Vec<Option<u32>>,
    by_key: HashMap<PublicKey, usize, foldhash::fast::FixedState>,
    /// The positions of the peers that this node calls.
    called: Vec<usize>,
    routes: Routes,
    /// Peers that may have something to send, served in turn.
    awake: VecDeque<usize>,
    timers: Timers,
    replies: Replies,
}

impl Engine {
    /// The least size of the buffer for [`Engine::transmit`]. No message is longer.
    pub const MAX_MESSAGE: usize = crate::wire::MAX_MESSAGE;

    /// Makes an engine. All its keys come from `seed`, which must be secret, random and never used
    /// again, unless the engine only runs a simulation.
    pub fn new(settings: Settings, seed: [u8; 32]) -> Self {
        let mut shared = Shared::new(&settings, seed);
        let mut engine = Self {
            gate: Gate::new(&mut shared.local),
            shared,
            shard: settings.shard,
            peers: Vec::new(),
            positions: Vec::new(),
            by_key: HashMap::default(),
            called: Vec::new(),
            routes: Routes::default(),
            awake: VecDeque::new(),
            timers: Timers::new(0),
            replies: Replies::default(),
        };
        engine.reconfigure(Time::ZERO, settings);
        engine
    }

    /// The peer with this name.
    pub fn peer(&self, name: &str) -> Option<PeerId> {
        self.peers.iter().find(|peer| peer.settings.name == name).map(|peer| peer.id)
    }

    /// The peer with the longest route to an address. A lone peer without routes takes all.
    pub fn route(&self, to: IpAddr) -> Option<PeerId> {
        self.routes.find(to)?.map(|at| self.peers[at].id)
    }

    /// Runs the timers, and writes the next message for the uplink at the start of `buffer`.
    ///
    /// # Panics
    ///
    /// If `buffer` is shorter than [`Engine::MAX_MESSAGE`].
    pub fn transmit(&mut self, now: Time, buffer: &mut [u8]) -> Option<Transmit> {
        let buffer = &mut buffer[..Self::MAX_MESSAGE];
        self.shared.crowded = false;
        if let Some(reply) = self.replies.next(buffer) {
            return Some(reply);
        }
        while let Some(at) = self.timers.take_due(now) {
            self.wake(at);
        }
        while let Some(at) = self.awake.pop_front() {
            match self.peers[at].transmit(now, &mut self.shared, buffer) {
                Poll::Send(transmit) => {
                    self.awake.push_back(at);
                    return Some(transmit);
                }
                Poll::WaitUntil(deadline) => {
                    self.peers[at].awake = false;
                    self.timers.set(at, deadline);
                }
            }
        }
        None
    }

    /// When to call [`Engine::transmit`] again if nothing arrives. `None` is never.
    pub fn deadline(&self) -> Option<Time> {
        let idle = self.awake.is_empty() && self.replies.is_empty();
        Some(if idle { self.timers.earliest() } else { Time::ZERO }).filter(|&at| at < Time::NEVER)
    }

    /// Closes every open frame, so that [`Engine::transmit`] gives all that waits.
    pub fn flush(&mut self, now: Time) {
        for at in 0..self.peers.len() {
            self.peers[at].flush(now);
            self.wake(at);
        }
    }

    /// How many packets wait in lanes.
    pub fn queued(&self) -> u64 {
        self.shared.queued
    }

    /// How many packets this engine has dropped, or learnt were lost, for each reason.
    pub fn dropped(&self) -> impl Iterator<Item = (&'static str, u64)> {
        DropReason::ALL
            .iter()
            .map(|&reason| (reason.name(), self.shared.node.dropped(reason).get()))
    }

    /// Stands in for [`Engine::transmit`] while the socket pushes back: it updates the gauges.
    pub(crate) fn uplink_blocked(&self) {
        self.awake.iter().for_each(|&at| self.peers[at].sender.show_lanes());
    }

    /// The socket takes messages again. Frames that it held up take what has arrived meanwhile.
    pub(crate) fn uplink_resumed(&mut self, now: Time) {
        self.shared.resumed = now;
    }

    /// Whether a lane is half full, so that [`Engine::transmit`] should run before more arrives.
    pub(crate) fn crowded(&self) -> bool {
        self.shared.crowded
    }

    /// Replaces the addresses at which a peer is called, for example with a new answer from DNS.
    pub fn set_endpoints(&mut self, now: Time, peer: PeerId, endpoints: Vec<SocketAddr>) {
        if let Some(at) = self.position(peer) {
            self.peers[at].link.set_endpoints(now, endpoints);
            if !self.called.contains(&at) {
                self.called.push(at);
            }
            self.wake(at);
        }
    }

    /// Whether a message may still arrive on a port that [`Engine::transmit`] has named.
    pub(crate) fn uses(&self, source: SourcePort) -> bool {
        self.peers.iter().any(|peer| peer.link.uses(source))
    }

    /// The latest peer whose key two nodes were found to use, once.
    pub(crate) fn take_duplicate(&mut self) -> Option<(PeerId, Duplicate)> {
        self.shared.duplicate.take()
    }

    /// The shortest wait of any class that can take a packet for `to`, or for anywhere.
    pub(crate) fn patience(&self, to: Option<SocketAddr>) -> Duration {
        let classes = self.shared.classes.iter();
        let reachable = classes.filter(|class| to.is_none_or(|to| class.rule.can_match_udp(to)));
        let mut least = Duration::MAX;
        for Class { rule, policy, .. } in reachable {
            least = least.min(policy.patience());
            if to.is_some_and(|_| rule.depends_only_on_destination()) {
                break;
            }
        }
        least
    }

    pub(crate) fn sample_into(&mut self, ring: rtrb::Producer<Sample>) {
        self.shared.samples = Some(ring);
    }

    /// How many samples wait in the ring.
    pub(crate) fn sample_backlog(&self) -> usize {
        self.shared.samples.as_ref().map_or(0, |ring| ring.buffer().capacity() - ring.slots())
    }

    pub(crate) fn stats(&self) -> Stats {
        let Shared { node, classes, class_stats, .. } = &self.shared;
        let classes = classes.iter().cloned().zip(class_stats.iter().cloned());
        Stats {
            node: node.clone(),
            classes: classes.map(|(class, stats)| ClassView { class, stats }).collect(),
            peers: self.peers.iter().map(Peer::view).collect(),
        }
    }

    pub(crate) fn node_stats(&self) -> &NodeStats {
        &self.shared.node
    }

    #[inline]
    fn position(&self, peer: PeerId) -> Option<usize> {
        self.positions.get(peer.0 as usize)?.map(|at| at as usize)
    }

    #[inline]
    fn wake(&mut self, at: usize) {
        if !std::mem::replace(&mut self.peers[at].awake, true) {
            self.awake.push_back(at);
        }
    }
}
