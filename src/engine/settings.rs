//! What an engine is told. The `config` folder validates these; the engine trusts them.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use crate::aggregate::Class;
use crate::codec;
use crate::link::{Mtu, PrivateKey, PublicKey, Rate};
use crate::packet::FlowKey;
use crate::wire::ModelOffer;

/// A node's key, peers, classes and limits. [`Settings::from_yaml`] makes them.
#[derive(Clone, Debug)]
pub struct Settings {
    pub(crate) key: PrivateKey,
    /// Names and public keys are unique.
    pub(crate) peers: Vec<PeerSettings>,
    /// The first match wins, and the last class matches everything. Names are unique.
    pub(crate) classes: Vec<Class>,
    pub(crate) limits: Limits,
    /// Whether to offer AES-GCM, which a link uses if both ends do. ChaCha20-Poly1305 is faster
    /// on a processor without AES instructions.
    pub(crate) offer_aes: bool,
    /// Whether to offer the features that the first release lacks. Only tests turn this off.
    pub(crate) offer_extensions: bool,
    /// Whether the node has a `udp` port, whose replies must be reassembled if fragmented.
    pub(crate) has_udp_port: bool,
    /// The addresses in `servers`. UDP to them leaves as datagrams, whatever a peer's `deliver` says.
    pub(crate) servers: Vec<SocketAddr>,
    pub(crate) shard: Shard,
}

impl Settings {
    /// A node with the default class and limits.
    pub(crate) fn new(key: PrivateKey, peers: Vec<PeerSettings>) -> Self {
        Self {
            key,
            peers,
            classes: vec![Class::default()],
            limits: Limits::default(),
            offer_aes: false,
            offer_extensions: true,
            has_udp_port: false,
            servers: Vec::new(),
            shard: Shard::ONLY,
        }
    }
}

/// Another Sheaf node.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerSettings {
    pub name: String,
    pub public_key: PublicKey,
    /// Where to call the peer, in order of preference. Empty for a peer that calls this node.
    pub endpoints: Vec<SocketAddr>,
    /// The destinations behind the peer, and the sources that it may show.
    pub routes: Vec<IpNet>,
    /// Where the peer's packets may go, replies aside.
    pub allow: Vec<Allow>,
    pub deliver: Deliver,
    pub mtu: Mtu,
    pub rate: Rate,
    pub keepalive: Option<Duration>,
    /// Whether to offer 8-byte tags, which a link uses if both ends do.
    pub short_tags: bool,
}

impl PeerSettings {
    /// A peer with every other setting at its default.
    pub fn new(name: &str, public_key: PublicKey) -> Self {
        Self {
            name: name.to_owned(),
            public_key,
            endpoints: Vec::new(),
            routes: Vec::new(),
            allow: Vec::new(),
            deliver: Deliver::Socket,
            mtu: Mtu::Auto,
            rate: Rate::Auto,
            keepalive: None,
            short_tags: false,
        }
    }
}

/// Destinations that a peer may reach. With `ports`, only UDP and TCP to those ports.
#[derive(Clone, Debug, PartialEq)]
pub struct Allow {
    pub net: IpNet,
    pub ports: Option<RangeInclusive<u16>>,
}

impl Allow {
    pub fn is_one_address(&self) -> bool {
        self.net.prefix_len() == self.net.max_prefix_len()
    }

    pub fn permits(&self, flow: &FlowKey) -> bool {
        let to_port = |ports: &RangeInclusive<u16>| {
            flow.protocol().has_ports() && ports.contains(&flow.dst().port())
        };
        self.net.contains(&flow.dst().ip()) && self.ports.as_ref().is_none_or(to_port)
    }
}

/// How a peer's packets leave this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deliver {
    /// Each UDP flow from a socket of its own.
    Socket,
    /// With the original source address.
    Transparent,
}

/// Bounds on what peers and strangers can make an engine hold or do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Flows of each class to each peer, and flow numbers on each link. From 1 to 1,000,000.
    pub flows: u32,
    /// Bytes of memory for waiting packets, split equally among all lanes of all peers.
    pub memory: usize,
    /// Bytes of unfinished split packets for each peer, and as many of IP fragments.
    pub reassembly: usize,
    /// Handshakes a second from callers that have not proved their address, and as many from
    /// those that have.
    pub handshakes: u32,
    /// Handshakes a second from one proved address.
    pub handshakes_per_source: u32,
    /// Classes that a peer may compress, each costing 32 KiB. With 0 it sends uncompressed.
    pub dictionaries: u8,
    /// Bytes of memory for the models of `compress: best`, split equally among the peers.
    pub model_memory: usize,
    /// Record bytes a second that models may work on in each direction, split likewise.
    pub model_rate: Option<usize>,
    /// A peer's latest frames kept for repair. With 0 it sends no parity.
    pub repair_frames: u16,
    /// The age at which a link that carries traffic gets new keys. Otherwise its traffic decides.
    pub rekey_after: Option<Duration>,
}

impl Limits {
    /// What each peer gets of the models' memory and rate, whichever worker serves it.
    pub fn model_share(&self, peers: usize, workers: u8) -> ModelOffer {
        // Unless it is configured, the rate is 1 KiB for each peer, within what a gateway and a
        // hub can spare. The upper limit takes about a third of each worker's core.
        let (peers, most) = (peers.max(1), usize::from(workers) << 19);
        let rate = self.model_rate.unwrap_or((peers << 10).clamp(128 << 10, most));
        codec::model_share(self.model_memory / peers, rate / peers)
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            flows: 16_000,
            memory: 256 << 20,
            reassembly: 256 << 10,
            handshakes: 200,
            handshakes_per_source: 20,
            dictionaries: 8,
            model_memory: 256 << 20,
            model_rate: None,
            repair_frames: 128,
            rekey_after: None,
        }
    }
}

/// Which of a node's workers an engine is. Each peer belongs to one worker.
///
/// Byte [`Shard::STEERING_OFFSET`] of every message on a link is the link's steering byte, and
/// the link belongs to worker `byte % count`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    pub index: u8,
    pub count: u8,
}

impl Shard {
    pub const ONLY: Self = Self { index: 0, count: 1 };
    pub const STEERING_OFFSET: usize = 1;

    /// Whether this worker serves the link between the nodes with these keys.
    pub fn owns(self, own: &PublicKey, peer: &PublicKey) -> bool {
        own.steering_byte(peer) % self.count == self.index
    }
}
