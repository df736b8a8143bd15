//! The 5-tuple.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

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
    // Numbers, with IPv4 mapped, stay in registers on their way from a header to a table.
    src: u128,
    dst: u128,
    src_port: u16,
    dst_port: u16,
    protocol: Protocol,
}

/// What stands above the 32 bits of a mapped IPv4 address.
const MAPPED: u128 = 0xffff;

/// An address as a [`FlowKey`] holds it.
#[inline]
pub(super) fn number(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => MAPPED << 32 | u128::from(ip.to_bits()),
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

#[inline]
fn address(number: u128) -> IpAddr {
    match number >> 32 {
        MAPPED => Ipv4Addr::from_bits(number as u32).into(),
        _ => Ipv6Addr::from_bits(number).into(),
    }
}

impl FlowKey {
    /// The UDP flow from `src` to `dst`.
    #[inline]
    pub fn udp(src: SocketAddr, dst: SocketAddr) -> Self {
        Self::new(Protocol::UDP, src, dst)
    }

    #[inline]
    pub(crate) fn new(protocol: Protocol, src: SocketAddr, dst: SocketAddr) -> Self {
        Self::from_numbers(protocol, [number(src.ip()), number(dst.ip())], [src.port(), dst.port()])
    }

    #[inline]
    pub(super) fn from_numbers(
        protocol: Protocol,
        [src, dst]: [u128; 2],
        [src_port, dst_port]: [u16; 2],
    ) -> Self {
        Self { src, dst, src_port, dst_port, protocol }
    }

    /// Where the flow comes from.
    #[inline]
    pub fn src(&self) -> SocketAddr {
        SocketAddr::new(address(self.src), self.src_port)
    }

    /// Where the flow goes.
    #[inline]
    pub fn dst(&self) -> SocketAddr {
        SocketAddr::new(address(self.dst), self.dst_port)
    }

    #[inline]
    pub(crate) fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Source and destination, which are cheaper to compare and to sum as numbers.
    #[inline]
    pub(crate) fn addresses(&self) -> [u128; 2] {
        [self.src, self.dst]
    }

    #[inline]
    pub(super) fn ports(&self) -> [u16; 2] {
        [self.src_port, self.dst_port]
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
        let ports = u32::from(self.src_port) << 16 | u32::from(self.dst_port);
        // A mapped address has 48 bits, so an IPv4 flow fits one round of the hash.
        if (self.src | self.dst) >> 48 != 0 {
            state.write_u128(self.src);
            state.write_u128(self.dst);
        }
        state.write_u128(self.src << 80 ^ self.dst << 32 ^ u128::from(ports));
    }
}

impl fmt::Debug for FlowKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} > {} protocol {}", self.src(), self.dst(), self.protocol.0)
    }
}
