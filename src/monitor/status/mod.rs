//! A snapshot of a node: the body of `/status.json`, and the source of every metric.
//!
//! Times are in seconds and sizes in bytes. Every number is finite.

mod collect;
mod report;
mod spools;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub(super) use collect::collect;
pub use report::{Report, Scored};
pub use spools::{Spool, StateDir};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime: f64,
    /// The length of a model window.
    pub window: f64,
    pub reload: Reload,
    pub packets: Books,
    pub savings: Savings,
    /// Packets in, by port.
    pub ports: BTreeMap<String, u64>,
    /// Packets, for every reason.
    pub dropped: Vec<Reason>,
    /// Messages on the uplink, for every reason.
    pub rejected: Vec<Reason>,
    pub classes: Vec<Class>,
    /// In order of name.
    pub peers: Vec<Peer>,
    /// If the node has one.
    #[serde(default)]
    pub state_dir: Option<StateDir>,
    pub work: Work,
    pub process: Process,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reload {
    pub succeeded: u64,
    pub failed: u64,
    /// Why the latest reload failed, if it did.
    pub error: Option<String>,
}

/// The node's packets, over all ports and peers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Books {
    #[serde(rename = "in")]
    pub entered: u64,
    /// Found in the spools, where an earlier run had left them.
    #[serde(default)]
    pub recovered: u64,
    pub queued: u64,
    #[serde(default)]
    pub spooled: u64,
    /// Reliable packets that have left. They count as `sent` once the peer confirms them.
    #[serde(default)]
    pub awaiting_confirmation: u64,
    pub sent: u64,
    pub received: u64,
    pub delivered: u64,
    pub dropped: u64,
}

/// What was sent, against what plain IP would have sent. A loss is a negative saving.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Savings {
    pub native_bytes: u64,
    pub uplink_bytes: u64,
    pub native_packets: u64,
    /// Frames, parity and control messages.
    pub uplink_packets: u64,
    pub bytes: i64,
    pub packets: i64,
    /// An estimate, for one hop.
    pub joules: f64,
}

impl Savings {
    /// The share of native bytes saved, once something has been sent.
    pub fn ratio(&self) -> Option<f64> {
        (self.native_bytes > 0).then(|| self.bytes as f64 / self.native_bytes as f64)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reason {
    pub reason: String,
    pub count: u64,
    pub explanation: String,
}

/// A class, with distributions over all of its lanes since the start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Class {
    pub name: String,
    pub policy: String,
    pub priority: i32,
    pub max_wait: Option<f64>,
    pub buffer: u64,
    pub compress: bool,
    /// `fast` or `best`, if it compresses.
    pub codec: Option<String>,
    pub repair: bool,
    #[serde(default)]
    pub reliable: bool,
    pub wait: Histogram,
    pub delay: Histogram,
    pub frame_packets: Histogram,
    pub frame_bytes: Histogram,
    pub frame_gap: Histogram,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Histogram {
    /// The upper bound of each bucket.
    pub bounds: Vec<f64>,
    /// Not cumulative. One more than `bounds`: the last is above them all.
    pub counts: Vec<u64>,
    pub sum: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Up,
    /// Packets wait for a link that is not up.
    Down,
    /// The link is not up, and nothing needs it.
    #[default]
    Idle,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub health: Health,
    /// As configured, in bits a second.
    pub rate: Option<u64>,
    /// In bits a second, once `rate: auto` has found a bottleneck.
    pub estimated_rate: Option<u64>,
    /// The wait at the path's bottleneck that the last report showed.
    pub queue_delay: Option<f64>,
    /// The bits a second that its watched lanes would need in full frames: the least `rate`
    /// that can carry them.
    pub offered_rate: Option<f64>,
    pub round_trip: Option<f64>,
    pub path_mtu: u64,
    pub handshakes: u64,
    /// Times that the link was taken for down because the peer stopped answering.
    pub outages: u64,
    pub handshake_age: Option<f64>,
    pub flows: u64,
    pub savings: Savings,
    pub control_bytes: u64,
    pub received_bytes: u64,
    pub received_control_bytes: u64,
    pub packets_received: u64,
    pub packets_delivered: u64,
    pub fragments_held: u64,
    pub frames_lost: u64,
    pub frames_repaired: u64,
    pub accepts_compression: bool,
    pub accepts_repair: bool,
    /// Whether both ends allow `compress: best`.
    #[serde(default)]
    pub accepts_model: bool,
    /// Whether the last handshake agreed on 8-byte tags.
    #[serde(default)]
    pub short_tags: bool,
    /// Packets that were sent again, because they were lost or a restarted hub had not taken them.
    #[serde(default)]
    pub packets_resent: u64,
    /// Reliable packets that came from the peer a second time, and were not delivered again.
    #[serde(default)]
    pub repeats_ignored: u64,
    /// Whether the peer can tell such a repeat.
    #[serde(default)]
    pub gives_receipts: bool,
    /// Those that have ever held a packet or sent a frame.
    pub lanes: Vec<Lane>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Lane {
    pub class: String,
    /// By trigger, for those that have closed a frame.
    pub frames: BTreeMap<String, u64>,
    pub packets_sent: u64,
    pub overflowed: u64,
    pub late: u64,
    pub queued_packets: u64,
    pub queued_bytes: u64,
    #[serde(default)]
    pub awaiting_confirmation: u64,
    pub record_bytes: u64,
    pub compressed_bytes: u64,
    /// Frames of a class with `compress: best` that the model was not asked to code.
    #[serde(default)]
    pub fallback_frames: u64,
    pub parity_frames: u64,
    pub parity_bytes: u64,
    /// The limits in force, which an `adaptive` lane chooses.
    pub max_wait: Option<f64>,
    pub max_size: u64,
    /// For a lane that the monitor watches, once a window has passed.
    pub window: Option<Report>,
}

impl Lane {
    /// What compression has left of the record bytes sent.
    pub fn compression_ratio(&self) -> Option<f64> {
        (self.record_bytes > 0).then(|| self.compressed_bytes as f64 / self.record_bytes as f64)
    }
}

/// What the workers and the monitor thread have had to do.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Work {
    pub workers: u64,
    pub wakeups: u64,
    pub flows_evicted: u64,
    pub sockets_open: u64,
    pub sockets_evicted: u64,
    pub gso_fallbacks: u64,
    pub uplink_blocked: u64,
    pub uplink_errors: u64,
    pub samples_dropped: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Process {
    pub cpu_seconds: Option<f64>,
    pub resident_bytes: Option<u64>,
    pub open_descriptors: Option<u64>,
}
