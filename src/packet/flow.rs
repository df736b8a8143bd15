//! The 5-tuple.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

/// An IP protocol number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Protocol(pub u8);

impl Protocol {
    pub const ICMP: Self = Self(1);
    pub const TCP: Self = Self(6);
    pub const UDP: Self = Self(17);
    pub const ICMPV6: Self = Self(58);

    pub fn has_ports(self) -> bool {
        self == Self::UDP || self == Self::TCP
    }
}

/// One direction of one 5-tuple.
///
/// The two ends may differ in family: a `udp` port can take IPv6 datagrams for an IPv4 server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FlowKey {
    // IPv4 addresses are stored mapped, which makes comparing and hashing branch-free.
    src: Ipv6Addr,
    dst: Ipv6Addr,
    src_port: u16,
    dst_port: u16,
    protocol: Protocol,
}

impl FlowKey {
    /// The UDP flow from `src` to `dst`.
    #[inline]
    pub fn udp(src: SocketAddr, dst: SocketAddr) -> Self {
        Self::new(Protocol::UDP, src, dst)
    }

    #[inline]
    pub(crate) fn new(protocol: Protocol, src: SocketAddr, dst: SocketAddr) -> Self {
        let mapped = |ip| match ip {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let (src_port, dst_port) = (src.port(), dst.port());
        Self { src: mapped(src.ip()), dst: mapped(dst.ip()), src_port, dst_port, protocol }
    }

    /// Where the flow comes from.
    #[inline]
    pub fn src(&self) -> SocketAddr {
        SocketAddr::new(self.src.to_canonical(), self.src_port)
    }

    /// Where the flow goes.
    #[inline]
    pub fn dst(&self) -> SocketAddr {
        SocketAddr::new(self.dst.to_canonical(), self.dst_port)
    }

    #[inline]
    pub(crate) fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Both addresses in their 16-byte form.
    #[inline]
    pub(super) fn octets(&self) -> [[u8; 16]; 2] {
        [self.src.octets(), self.dst.octets()]
    }

    #[inline]
    pub(super) fn ports(&self) -> [u16; 2] {
        [self.src_port, self.dst_port]
    }

    /// The destination, mapped if it is IPv4. That is cheaper to compare than [`FlowKey::dst`].
    #[inline]
    pub(crate) fn mapped_dst(&self) -> Ipv6Addr {
        self.dst
    }

    /// The flow that answers this one.
    #[must_use]
    pub fn reversed(&self) -> Self {
        let Self { src, dst, src_port, dst_port, protocol } = *self;
        Self { src: dst, dst: src, src_port: dst_port, dst_port: src_port, protocol }
    }
}

impl Hash for FlowKey {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(u128::from_ne_bytes(self.src.octets()));
        state.write_u128(u128::from_ne_bytes(self.dst.octets()));
        state.write_u32(u32::from(self.src_port) << 16 | u32::from(self.dst_port));
    }
}

impl fmt::Debug for FlowKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} > {} protocol {}", self.src(), self.dst(), self.protocol.0)
    }
}
