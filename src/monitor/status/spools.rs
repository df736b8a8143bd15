//! The part of a status that describes `state_dir`.

use serde::{Deserialize, Serialize};

use super::{Health, Lane, Peer};
use crate::state::{SpoolView, StateStats};
use crate::time::Time;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StateDir {
    /// Why it cannot be written, while that is so.
    pub error: Option<String>,
    /// Times that it has stopped working.
    pub errors: u64,
    pub written_bytes: u64,
    /// Spooled packets whose peer is not in the configuration.
    pub orphaned_packets: u64,
    /// In order of peer.
    pub spools: Vec<Spool>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Spool {
    pub peer: String,
    pub class: String,
    pub packets: u64,
    /// The size of its files, and the class's `spool`.
    pub bytes: u64,
    pub limit: Option<u64>,
    pub oldest_age: Option<f64>,
    /// How long it will take to send, if there is anything to go by.
    pub drain_time: Option<f64>,
}

impl StateDir {
    /// `peers` must be in order of name.
    pub(super) fn of(stats: &StateStats, peers: &[Peer], now: Time) -> Self {
        let spool = |view: SpoolView| {
            let peer = peers.binary_search_by(|peer| peer.name.cmp(&view.peer)).ok();
            Spool {
                packets: view.stats.packets.get(),
                bytes: view.stats.used_bytes.get(),
                limit: view.limit,
                oldest_age: view.stats.oldest_age(now),
                drain_time: peer.and_then(|at| drain_time(&view, &peers[at])),
                peer: view.peer,
                class: view.class,
            }
        };
        let mut spools: Vec<Spool> = stats.spools().into_iter().map(spool).collect();
        spools.sort_by(|a, b| a.peer.cmp(&b.peer));
        Self {
            error: stats.error(),
            errors: stats.errors.get(),
            written_bytes: stats.written_bytes.get(),
            orphaned_packets: stats.orphaned.get(),
            spools,
        }
    }
}

/// At the pace that it has kept since it began to drain. Until then, as if it had the link to itself.
fn drain_time(SpoolView { class, stats, .. }: &SpoolView, peer: &Peer) -> Option<f64> {
    let (packets, drained_an_hour) = (stats.packets.get(), stats.drained_an_hour.get());
    if packets == 0 {
        return Some(0.0);
    }
    if peer.health == Health::Up && drained_an_hour > 0 {
        return Some(3600.0 * packets as f64 / drained_an_hour as f64);
    }
    let lane = peer.lanes.iter().find(|lane| lane.class == *class);
    let bytes =
        stats.backlog_bytes.get() as f64 * lane.and_then(Lane::compression_ratio).unwrap_or(1.0);
    peer.rate.or(peer.estimated_rate).map(|bits| 8.0 * bytes / bits as f64)
}
