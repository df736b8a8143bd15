//! Stopping an engine, and what the next one can take over from it.

use std::ops::RangeInclusive;

use super::stats::DropReason;
use super::{Engine, Inlet, Peer, PeerId};
use crate::link::PublicKey;
use crate::packet::FlowKey;
use crate::time::Time;

/// A flow that a device has opened, and where the peer's packets for it must leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WayBack {
    pub flow: FlowKey,
    pub inlet: Inlet,
}

impl Engine {
    /// As [`Engine::flush`], and takes no more packets out of the spools.
    pub(crate) fn begin_stop(&mut self, now: Time) {
        self.shared.spools.is_stopping = true;
        self.flush(now);
    }

    /// How many packets wait in lanes or for their confirmation.
    pub(crate) fn unfinished(&self) -> u64 {
        self.queued() + self.peers.iter().map(|peer| peer.sender.kept() as u64).sum::<u64>()
    }

    /// Spools or drops all that still waits, and says how many packets were dropped. The next
    /// calls of [`Engine::transmit`] give the last receipts, and nothing may be received after this.
    pub(crate) fn finish_stop(&mut self) -> u64 {
        let before = self.shared.node.dropped(DropReason::Shutdown).get();
        for at in 0..self.peers.len() {
            self.peers[at].close(&mut self.shared, DropReason::Shutdown);
            self.peers[at].queue_last_receipts();
            self.wake(at);
        }
        self.shared.node.dropped(DropReason::Shutdown).get() - before
    }

    /// Each peer, with the name and the key by which a later run may know it.
    pub(crate) fn identities(&self) -> Vec<(PeerId, String, PublicKey)> {
        let identity =
            |peer: &Peer| (peer.id, peer.settings.name.clone(), peer.settings.public_key);
        self.peers.iter().map(identity).collect()
    }

    /// Rises whenever a way back to any peer's flow is new or has changed.
    pub(crate) fn ways_back_changes(&self) -> u64 {
        self.shared.ways_back_changes
    }

    /// The ways back for a peer's packets, if they have changed since the last call.
    pub(crate) fn take_ways_back(&mut self, peer: PeerId) -> Option<Vec<WayBack>> {
        let at = self.position(peer)?;
        self.peers[at].sender.take_ways_back()
    }

    pub(crate) fn restore_ways_back(&mut self, peer: PeerId, ways: Vec<WayBack>) {
        let Some(at) = self.position(peer).filter(|_| !ways.is_empty()) else { return };
        self.peers[at].sender.restore_ways_back(&self.shared, ways);
        self.expect_packets(peer);
    }

    /// A node that calls the peer then does so at once, since the peer cannot know where it is.
    pub(crate) fn expect_packets(&mut self, peer: PeerId) {
        if let Some(at) = self.position(peer) {
            self.peers[at].expects_packets = true;
            self.wake(at);
        }
    }

    /// The numbers of the reliable packets that have come from a peer.
    pub(crate) fn received_numbers(&self, peer: PeerId) -> Vec<RangeInclusive<u64>> {
        let numbers = self.position(peer).map(|at| self.peers[at].receiver.numbers.ranges());
        numbers.into_iter().flatten().collect()
    }

    pub(crate) fn restore_received_numbers(&mut self, peer: PeerId, all: Vec<RangeInclusive<u64>>) {
        if let Some(at) = self.position(peer) {
            all.into_iter().for_each(|numbers| self.peers[at].receiver.numbers.insert(numbers));
        }
    }
}
