//! What an engine shows to other threads: counters through atomics, samples through a ring.
//!
//! The books of a node:
//!
//! ```text
//! packets in + recovered = sent + queued + awaiting confirmation + spooled + dropped before the link
//! packets received       = delivered + held as IP fragments + dropped after the link
//! ```

mod cell;
mod io;
mod reason;

use std::sync::Arc;

pub use cell::{Counter, Histogram};
pub use io::{IoStats, PortStats};
pub use reason::{DropReason, Rejection};

use super::PeerId;
use crate::aggregate::{Class, Trigger};
use crate::time::Time;

/// Live handles to every counter of one engine. A reload makes a new `Stats`, in which the peers
/// and classes that stayed keep their counters.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    pub node: Arc<NodeStats>,
    pub classes: Vec<ClassView>,
    /// The peers that this engine's worker serves.
    pub peers: Vec<PeerView>,
}

#[derive(Clone, Debug)]
pub struct ClassView {
    pub class: Class,
    pub stats: Arc<ClassStats>,
}

#[derive(Clone, Debug)]
pub struct PeerView {
    pub id: PeerId,
    pub name: String,
    /// The configured rate in bits a second.
    pub rate: Option<u64>,
    pub stats: Arc<PeerStats>,
    /// One for each of [`Stats::classes`], in that order.
    pub lanes: Vec<Arc<LaneStats>>,
}

impl PeerView {
    /// In bits a second, if `rate: auto` has found a bottleneck.
    pub fn estimated_rate(&self) -> Option<u64> {
        Some(self.stats.estimated_rate.get()).filter(|&bits| bits > 0)
    }
}

#[derive(Debug, Default)]
pub struct NodeStats {
    dropped: [Counter; DropReason::ALL.len()],
    rejected: [Counter; Rejection::ALL.len()],
    /// Flows that gave way to a new one.
    pub flows_evicted: Counter,
    /// Samples for which the ring had no room.
    pub samples_dropped: Counter,
}

impl NodeStats {
    /// Packets.
    pub fn dropped(&self, reason: DropReason) -> &Counter {
        &self.dropped[reason as usize]
    }

    /// Messages on the uplink.
    pub fn rejected(&self, reason: Rejection) -> &Counter {
        &self.rejected[reason as usize]
    }
}

/// Byte counts are of IP packets, headers included.
#[derive(Debug, Default)]
pub struct PeerStats {
    /// Packets that left in frames. A reliable one counts once it is confirmed.
    pub packets_sent: Counter,
    /// Packets that left again, because they were lost or a restarted peer had not taken them.
    pub packets_resent: Counter,
    /// What the packets sent would have cost without Sheaf.
    pub native_bytes: Counter,
    /// Everything sent to the peer, control traffic and parity included.
    pub uplink_bytes: Counter,
    pub uplink_messages: Counter,
    /// The part of `uplink_bytes` spent on handshakes, reports, pings and probes.
    pub control_bytes: Counter,
    /// Every authentic message from the peer.
    pub received_bytes: Counter,
    /// The part of `received_bytes` that was control traffic.
    pub received_control_bytes: Counter,
    /// Packets taken from the peer's frames.
    pub packets_received: Counter,
    /// Those that left this node. Whoever sends a `Delivery` counts it here or as dropped.
    pub packets_delivered: Counter,
    /// Reliable packets that came a second time. They do not count as received.
    pub repeats_ignored: Counter,
    /// Frames that the peer reported missing.
    pub frames_lost: Counter,
    /// The peer's frames that were rebuilt from parity.
    pub frames_repaired: Counter,
    pub handshakes: Counter,
    /// Times that the link was taken for down because the peer stopped answering.
    pub outages: Counter,

    /// 1 or 0.
    pub up: Counter,
    /// 1 while packets or a keepalive wait for a link that is down. An idle link is neither up nor stalled.
    pub stalled: Counter,
    /// Smoothed, in nanoseconds; 0 until measured.
    pub round_trip: Counter,
    /// The wait at the path's bottleneck that the last report showed, in nanoseconds, or `u64::MAX`.
    pub queue_delay: Counter,
    /// When that was measured.
    pub queue_delay_at: Counter,
    /// In bits a second; 0 unless `rate: auto` has found a bottleneck.
    pub estimated_rate: Counter,
    pub path_mtu: Counter,
    /// What most frames cost beyond their records: from 40 to 52 bytes over IPv4, and 20 more over IPv6.
    pub frame_overhead: Counter,
    /// The [`Time`] of the last handshake, in nanoseconds, once `handshakes` is above 0.
    pub handshake_at: Counter,
    /// Flows open towards the peer.
    pub flows: Counter,
    /// IP fragments from the peer that wait for the rest of their datagram.
    pub fragments_held: Counter,
    /// 1 or 0: whether the peer accepts compressed frames, and parity.
    pub accepts_compression: Counter,
    pub accepts_repair: Counter,
    /// 1 or 0: whether both ends allow `compress: best`, and use 8-byte tags.
    pub accepts_model: Counter,
    pub short_tags: Counter,
    /// 1 or 0: whether the peer can tell a repeat of a reliable packet.
    pub gives_receipts: Counter,
}

impl PeerStats {
    /// Counts a message of `size` IP bytes that was sent to the peer.
    pub fn count_message(&self, size: usize) {
        self.uplink_bytes.add(size as u64);
        self.uplink_messages.add(1);
    }

    pub fn count_control(&self, size: usize) {
        self.count_message(size);
        self.control_bytes.add(size as u64);
    }
}

/// A lane of one engine. It survives a reload, and is never given to another lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct LaneId(pub u32);

#[derive(Debug, Default)]
pub struct LaneStats {
    pub id: LaneId,
    frames: [Counter; Trigger::ALL.len()],
    pub packets_sent: Counter,
    /// Packets dropped because the lane's buffer was full.
    pub overflowed: Counter,
    /// Packets whose delay exceeded the policy's `max_wait` by a tenth, 2 ms and a frame's time.
    pub late: Counter,
    /// The record bytes sent, and what was left of them after any compression.
    pub record_bytes: Counter,
    pub compressed_bytes: Counter,
    /// Frames of a class with `compress: best` that the model was not asked to code, for want of
    /// budget or because the peer does not accept it.
    pub fallback_frames: Counter,
    pub parity_frames: Counter,
    /// Groups of frames whose parity has all left.
    pub parity_groups: Counter,
    /// IP bytes.
    pub parity_bytes: Counter,

    pub queued_packets: Counter,
    pub queued_bytes: Counter,
    /// Packets that have been read from the spool, and wait outside the lane.
    pub loaded_packets: Counter,
    /// Packets that have been sent, and are kept until the peer confirms them.
    pub awaiting_packets: Counter,
    /// The `max_wait` in force, in nanoseconds, or `u64::MAX`. An `adaptive` lane chooses it.
    pub max_wait: Counter,
    /// The record bytes that a frame can hold, by the policy, the path MTU and what coding saves.
    pub max_size: Counter,
}

impl LaneStats {
    pub fn new(id: LaneId) -> Self {
        Self { id, ..Self::default() }
    }

    pub fn frames(&self, trigger: Trigger) -> &Counter {
        &self.frames[trigger as usize]
    }
}

/// Distributions over all lanes of a class. Times are in nanoseconds.
#[derive(Debug)]
pub struct ClassStats {
    pub wait: Histogram,
    pub delay: Histogram,
    pub frame_packets: Histogram,
    /// Record bytes.
    pub frame_bytes: Histogram,
    /// Between the closes of one lane's frames.
    pub frame_gap: Histogram,
}

impl Default for ClassStats {
    fn default() -> Self {
        /// 100 µs to 50 s in steps of 1, 2, 5.
        static TIMES: [u64; 18] = {
            let (mut bounds, mut i) = ([0; 18], 0);
            while i < bounds.len() {
                bounds[i] = [1, 2, 5][i % 3] * 100_000 * 10u64.pow(i as u32 / 3);
                i += 1;
            }
            bounds
        };
        Self {
            wait: Histogram::new(&TIMES),
            delay: Histogram::new(&TIMES),
            frame_packets: Histogram::new(&[1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500]),
            frame_bytes: Histogram::new(&[32, 64, 128, 256, 512, 768, 1024, 1280, 1500, 4096]),
            frame_gap: Histogram::new(&TIMES),
        }
    }
}

/// An event in a lane. A packet is sampled when it leaves its lane, which it does in order of
/// arrival: first come a frame's packets, then the frame. Arrival stamps from different ports
/// may be slightly out of order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sample {
    /// A packet of `size` record bytes. Its wait ends at the `closed` of the lane's next `Frame`,
    /// and is 0 if it arrived later than that and joined a frame that the link held up.
    Packet { lane: LaneId, arrival: Time, size: u32 },
    /// A packet that was dropped from its lane.
    Dropped { lane: LaneId, arrival: Time, size: u32 },
    /// A frame of `size` record bytes, which was allowed `max_size`.
    Frame { lane: LaneId, closed: Time, size: u16, max_size: u16, trigger: Trigger },
}
