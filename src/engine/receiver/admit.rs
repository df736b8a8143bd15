//! Whether a peer may send a packet. This is what keeps a hub from being an open relay.
//!
//! A peer may reply in a conversation that this side opened. Anything else needs `allow` as it
//! stands now, however long the conversation has gone on and whatever a server has answered.

use std::net::{IpAddr, SocketAddr};

use foldhash::fast::FixedState;
use lru::LruCache;
use rand::RngExt;

use crate::engine::sender::{FlowTable, Opener};
use crate::engine::shared::Shared;
use crate::engine::stats::DropReason;
use crate::engine::{Allow, Deliver, Inlet, PeerSettings};
use crate::packet::{FlowKey, Packet, Protocol};

/// How an admitted packet leaves.
#[derive(Clone, Copy)]
pub struct Egress {
    pub reply_to: Option<Inlet>,
    pub as_datagram: bool,
    pub may_broadcast: bool,
}

pub type Decision = Result<Egress, DropReason>;

/// The decision on a flow, which holds for one generation of the flows towards the peer.
#[derive(Clone, Copy)]
pub struct CachedDecision {
    generation: u64,
    decision: Decision,
}

impl Default for CachedDecision {
    fn default() -> Self {
        Self { generation: 0, decision: Err(DropReason::NotAllowed) }
    }
}

impl CachedDecision {
    /// The decision for this `generation`, which `decide` makes if it is not known.
    #[inline(always)]
    pub fn get(
        &mut self,
        generation: u64,
        decide: impl FnOnce() -> Decision,
    ) -> Result<&Egress, DropReason> {
        if self.generation != generation {
            *self = Self { generation, decision: decide() };
        }
        self.decision.as_ref().map_err(|&reason| reason)
    }
}

/// The latest conversations that the peer opened and that left this node as packets. Answers to
/// them come in by a port like any other packet, and this tells them apart. It outlives the
/// peer's restarts.
pub struct Conversations {
    latest: LruCache<FlowKey, (), FixedState>,
    limit: usize,
}

impl Conversations {
    pub fn new(shared: &mut Shared) -> Self {
        let latest =
            LruCache::unbounded_with_hasher(FixedState::with_seed(shared.local.rng.random()));
        Self { latest, limit: shared.limits.flows as usize }
    }

    pub fn contains(&self, key: &FlowKey) -> bool {
        self.latest.contains(key)
    }

    fn insert(&mut self, key: &FlowKey) {
        self.latest.put(*key, ());
        if self.latest.len() > self.limit {
            self.latest.pop_lru();
        }
    }
}

pub struct AccessCheck<'a> {
    pub settings: &'a PeerSettings,
    /// Whether the peer is the only one and has no `routes`, so that every address is behind it.
    pub takes_all: bool,
    pub servers: &'a [SocketAddr],
    pub sent_flows: &'a mut FlowTable,
    pub conversations: &'a mut Conversations,
}

impl AccessCheck<'_> {
    pub fn flow(&mut self, key: &FlowKey) -> Decision {
        if let Some(egress) = self.reply_to(&key.reversed()) {
            return Ok(egress);
        }
        let egress = self.allowed(key)?;
        if !egress.as_datagram {
            self.conversations.insert(key);
        }
        Ok(egress)
    }

    /// As [`AccessCheck::flow`], but an ICMP error also passes if it is about a conversation with
    /// the peer's side that may go on. Path MTU discovery and traceroute depend on those, and any
    /// router on the way may send one.
    pub fn packet(&mut self, packet: &Packet) -> Decision {
        let to_its_sender = |about: &FlowKey| about.src().ip() == packet.flow.dst().ip();
        let about = packet.icmp_error_about().filter(to_its_sender);
        let egress = about.and_then(|about| self.reply_to(&about).or_else(|| self.answer(&about)));
        egress.map_or_else(|| self.flow(&packet.flow), Ok)
    }

    /// The source that an ICMP error must get if its own is outside the peer's `routes`: the
    /// destination that it is about. Reverse-path filtering would drop it otherwise. Traceroute
    /// needs the real source, so "time exceeded" keeps that.
    pub fn new_source(&self, packet: &Packet) -> Option<IpAddr> {
        let about = packet.icmp_error_about().filter(|_| !packet.is_time_exceeded())?;
        (!self.takes_all && !self.is_behind_peer(&packet.flow)).then(|| about.dst().ip())
    }

    /// Whether the peer may reach every port of the flow's destination, as it is.
    pub fn passes_without_ports(&self, key: &FlowKey) -> bool {
        let mut rules = self.settings.allow.iter();
        self.settings.deliver == Deliver::Transparent
            && self.is_behind_peer(key)
            && self.servers.iter().all(|server| server.ip() != key.dst().ip())
            && rules.any(|rule| rule.ports.is_none() && rule.permits(key))
    }

    /// The way back to the sender of `sent`, if that opened a conversation with the peer's side.
    fn reply_to(&mut self, sent: &FlowKey) -> Option<Egress> {
        let id = self.sent_flows.shapes_of(sent).next()?;
        let (inlet, opener) = (self.sent_flows.get(id).inlet, self.sent_flows.get(id).opener);
        // A `udp` port names its peer. Other ports go by routes, which a reload may have moved.
        let as_datagram = matches!(inlet, Inlet::Udp { .. });
        let is_routed = as_datagram || self.takes_all || self.is_behind_peer(&sent.reversed());
        (opener == Opener::Here && is_routed).then(|| {
            self.sent_flows.touch(id);
            Egress { reply_to: Some(inlet), as_datagram, may_broadcast: false }
        })
    }

    /// The way back to the sender of `sent`, if that answered a packet that is still allowed.
    fn answer(&self, sent: &FlowKey) -> Option<Egress> {
        let inlet = self.sent_flows.get(self.sent_flows.shapes_of(sent).next()?).inlet;
        let egress = self.allowed(&sent.reversed()).ok()?;
        matches!(inlet, Inlet::Ip { .. }).then_some(Egress { reply_to: Some(inlet), ..egress })
    }

    fn allowed(&self, key: &FlowKey) -> Decision {
        let is_named_server = key.protocol() == Protocol::UDP && self.servers.contains(&key.dst());
        let as_datagram = self.settings.deliver == Deliver::Socket || is_named_server;
        let mut permitting = self.settings.allow.iter().filter(|rule| rule.permits(key)).peekable();
        if permitting.peek().is_none() {
            Err(DropReason::NotAllowed)
        } else if !as_datagram && !self.is_behind_peer(key) {
            Err(DropReason::BadSource)
        } else {
            let may_broadcast = permitting.any(Allow::is_one_address);
            Ok(Egress { reply_to: None, as_datagram, may_broadcast })
        }
    }

    fn is_behind_peer(&self, key: &FlowKey) -> bool {
        self.settings.routes.iter().any(|net| net.contains(&key.src().ip()))
    }
}
