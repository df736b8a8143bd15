//! Where a message on the uplink goes, and where it comes from.

use std::net::{IpAddr, SocketAddr};

/// The two ends of a message on the uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The other end. An IPv4 address must not be in mapped form.
    pub remote: SocketAddr,
    /// The local address that a message reached, or must leave from. `None` is any.
    pub local: Option<IpAddr>,
}

impl Path {
    /// What a message of `len` bytes costs on this path, with its IP and UDP headers.
    pub(crate) fn cost(&self, len: usize) -> usize {
        len + crate::packet::udp_overhead(self.remote.is_ipv6())
    }
}

impl From<SocketAddr> for Path {
    fn from(remote: SocketAddr) -> Self {
        Self { remote, local: None }
    }
}

/// An engine's name for a local UDP port. A driver that is free to choose its port gives each
/// name a port of its own, and any other driver ignores it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourcePort(pub u64);

impl SourcePort {
    /// The port that the driver opened at the start.
    pub const FIRST: Self = Self(0);
}
