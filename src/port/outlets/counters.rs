//! Counting each delivery as delivered or dropped.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;

use crate::engine::PeerId;
use crate::engine::stats::{DropReason, NodeStats, PeerStats, Stats};
use crate::port::throttle::Throttle;

pub struct Counters {
    node: Arc<NodeStats>,
    peers: HashMap<PeerId, Arc<PeerStats>>,
    failures: Throttle,
}

impl Counters {
    pub fn new(node: Arc<NodeStats>) -> Self {
        Self { node, peers: HashMap::default(), failures: Throttle::default() }
    }

    pub fn set_peers(&mut self, stats: &Stats) {
        self.peers = stats.peers.iter().map(|peer| (peer.id, Arc::clone(&peer.stats))).collect();
    }

    pub fn has_peer(&self, peer: PeerId) -> bool {
        self.peers.contains_key(&peer)
    }

    #[inline]
    pub fn delivered(&self, peer: PeerId, packets: u64) {
        if let Some(stats) = self.peers.get(&peer) {
            stats.packets_delivered.add(packets);
        }
    }

    /// Counts a delivery that no socket or device could carry.
    #[cold]
    pub fn bad_record(&self, packets: u32) {
        self.node.dropped(DropReason::BadRecord).add(packets.into());
    }

    pub fn send_failed(&mut self, to: SocketAddr, error: &io::Error, packets: u64) {
        self.node.dropped(DropReason::SendFailed).add(packets);
        let remedy = match error.raw_os_error() {
            Some(libc::EACCES) => "; a broadcast address must have an entry of its own in `allow`",
            Some(libc::EPERM) => {
                "; the firewall's output chain must accept it, and from a `capture` port it has \
                 `ct state untracked`"
            }
            _ => "",
        };
        self.failures.warn(format_args!("cannot deliver to {to}: {error}{remedy}"));
    }
}
