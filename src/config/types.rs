//! What a valid configuration holds.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::{Placed, Problem};
use crate::engine::Settings;

/// One node's configuration.
#[derive(Clone, Debug)]
pub struct Config {
    /// A peer's `endpoints` here are only those written as addresses.
    pub settings: Settings,
    /// Every endpoint as written, in order of preference, for each of `settings.peers`.
    pub endpoints: Vec<Vec<Placed<Endpoint>>>,
    /// Where frames arrive. `None` is any free port.
    pub listen: Option<Placed<SocketAddr>>,
    /// Where HTTP is served. `None` is `admin: off`.
    pub admin: Option<Placed<SocketAddr>>,
    /// Labels are unique, and at most one port is a `tun`.
    pub ports: Vec<Port>,
    pub servers: Vec<Server>,
    /// A class with a `spool` has one.
    pub state_dir: Option<Placed<PathBuf>>,
    pub model: ModelSettings,
    /// From 1 to [`Config::MAX_WORKERS`].
    pub workers: u8,
    pub limits: SocketLimits,
    /// What is valid but probably not meant.
    pub warnings: Vec<Problem>,
}

impl Config {
    pub const DEFAULT_ADMIN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9742);
    pub const MAX_WORKERS: u8 = 64;
}

/// Where to call a peer or a server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Endpoint {
    Address(SocketAddr),
    /// A host name, or a link-local address with the name of its interface.
    Name {
        host: String,
        port: u16,
    },
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Name { host, port } => write!(f, "{host}:{port}"),
        }
    }
}

/// An entry of `servers`.
#[derive(Clone, Debug)]
pub struct Server {
    /// Where peers send.
    pub address: Placed<SocketAddr>,
    /// Where this node delivers that.
    pub target: Endpoint,
}

/// Where packets enter and leave a node.
#[derive(Clone, Debug)]
pub struct Port {
    /// The `port` label of metrics: `udp:0.0.0.0:5683`, `capture:lan0` or `tun:sheaf0`. It names
    /// what the port holds open, so across a reload the same label is the same port.
    pub label: String,
    pub kind: PortKind,
    /// The line to show when the port cannot be opened.
    pub place: super::Place,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PortKind {
    Udp {
        listen: SocketAddr,
        /// For a multicast or link-local `listen`.
        interface: Option<String>,
        to: SocketAddr,
        /// The name of one of the peers.
        peer: String,
    },
    Capture {
        interface: String,
        mode: CaptureMode,
    },
    Tun {
        name: String,
        mtu: u16,
        /// With their host bits, as `ip address add` takes them.
        addresses: Vec<IpNet>,
    },
}

/// What becomes of a captured packet's original.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CaptureMode {
    /// The kernel does not forward it.
    Divert,
    /// It goes on its way.
    Mirror,
}

/// The settings of the live models.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ModelSettings {
    /// How much traffic each prediction is made from, and scored against.
    pub window: Duration,
    /// Joules for each packet on the uplink.
    pub energy_per_packet: f64,
    /// Joules for each byte on the uplink.
    pub energy_per_byte: f64,
    /// The chance of overflow for which buffers are advised.
    pub overflow_probability: f64,
}

impl Default for ModelSettings {
    fn default() -> Self {
        Self {
            window: Duration::from_secs(10),
            energy_per_packet: 197.2e-9,
            energy_per_byte: 3.4e-9,
            overflow_probability: 1e-3,
        }
    }
}

/// The part of `limits` that concerns the kernel rather than the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SocketLimits {
    /// Delivery sockets for each peer. The idlest gives way, as it does when descriptors run out.
    pub sockets: u32,
    /// Bytes that the kernel may hold for the uplink before it pushes back.
    pub send_buffer: usize,
    /// Bytes that the kernel may hold for the uplink and for each port while a worker sleeps.
    pub receive_buffer: usize,
}

impl Default for SocketLimits {
    fn default() -> Self {
        Self { sockets: 16_000, send_buffer: 256 << 10, receive_buffer: 4 << 20 }
    }
}
