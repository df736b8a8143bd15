//! Whether a peer may send a packet. This is what keeps a hub from being an open relay.

use super::Origin;
use crate::codec::OutgoingFlows;
use crate::engine::stats::DropReason;
use crate::engine::{Deliver, Inlet, PeerSettings};
use crate::packet::{FlowKey, Packet};

/// How an admitted packet leaves.
#[derive(Clone, Copy)]
pub struct Egress {
    pub reply_to: Option<Inlet>,
    pub as_datagram: bool,
}

pub type Verdict = Result<Egress, DropReason>;

/// The verdict on a flow, which holds for one generation of its peer.
#[derive(Clone, Copy)]
pub struct CachedDecision {
    generation: u64,
    verdict: Verdict,
    /// The flow came in under `allow`. It must not outlive that rule by passing for a reply to
    /// its own replies.
    by_allow: bool,
}

impl Default for CachedDecision {
    fn default() -> Self {
        Self { generation: 0, verdict: Err(DropReason::NotAllowed), by_allow: false }
    }
}

pub struct AccessCheck<'a> {
    pub settings: &'a PeerSettings,
    pub sent: &'a mut OutgoingFlows<Origin>,
    pub generation: u64,
}

impl AccessCheck<'_> {
    #[inline]
    pub fn review(&mut self, key: &FlowKey, cached: &mut CachedDecision) -> Verdict {
        if cached.generation != self.generation {
            let verdict = if cached.by_allow { self.allowed(key) } else { self.flow(key) };
            let by_allow = cached.by_allow || verdict.is_ok_and(|egress| egress.reply_to.is_none());
            *cached = CachedDecision { generation: self.generation, verdict, by_allow };
        }
        cached.verdict
    }

    pub fn flow(&mut self, key: &FlowKey) -> Verdict {
        self.reply(&key.reversed()).map_or_else(|| self.allowed(key), Ok)
    }

    /// As [`AccessCheck::flow`], but an ICMP error from the peer's side about a flow that this node sent
    /// is a reply too. Path MTU discovery and traceroute depend on those.
    pub fn packet(&mut self, packet: &Packet) -> Verdict {
        let to_its_sender = |about: &FlowKey| about.src().ip() == packet.flow.dst().ip();
        let from_the_peer = |about: &FlowKey| {
            about.dst().ip() == packet.flow.src().ip() || self.is_behind_peer(&packet.flow)
        };
        let about = packet.icmp_error_about().filter(to_its_sender).filter(from_the_peer);
        about.and_then(|about| self.reply(&about)).map_or_else(|| self.flow(&packet.flow), Ok)
    }

    /// Whether the peer may reach every port of the flow's destination, as it is.
    pub fn passes_without_ports(&self, key: &FlowKey) -> bool {
        let mut rules = self.settings.allow.iter();
        self.settings.deliver == Deliver::Transparent
            && self.is_behind_peer(key)
            && rules.any(|rule| rule.ports.is_none() && rule.permits(key))
    }

    fn reply(&mut self, sent: &FlowKey) -> Option<Egress> {
        let number = self.sent.variants(sent).next()?;
        let inlet =
            Some(self.sent.get(number).state.inlet).filter(|&inlet| inlet != Inlet::Socket)?;
        self.sent.touch(number);
        Some(Egress { reply_to: Some(inlet), as_datagram: matches!(inlet, Inlet::Udp { .. }) })
    }

    fn allowed(&self, key: &FlowKey) -> Verdict {
        let as_datagram = self.settings.deliver == Deliver::Socket;
        if !self.settings.allow.iter().any(|rule| rule.permits(key)) {
            Err(DropReason::NotAllowed)
        } else if !as_datagram && !self.is_behind_peer(key) {
            Err(DropReason::BadSource)
        } else {
            Ok(Egress { reply_to: None, as_datagram })
        }
    }

    fn is_behind_peer(&self, key: &FlowKey) -> bool {
        self.settings.routes.iter().any(|net| net.contains(&key.src().ip()))
    }
}
