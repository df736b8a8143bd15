//! A checked view of one IP packet.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::flow::number;
use super::{FlowKey, IPV4_HEADER, IPV6_HEADER, Protocol, UDP_HEADER};

/// Why some bytes are not an IP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    /// Fewer bytes than the IP header promises.
    Truncated,
    /// Not IPv4 or IPv6, or a header that contradicts itself.
    Invalid,
}

/// Where a fragment belongs in its datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub id: u32,
    pub offset: usize,
    pub more: bool,
}

impl Fragment {
    /// No datagram is longer, so no sound fragment ends later.
    pub const MAX_END: usize = 65_535;
}

/// A whole IP packet. Lengths are checked once, in [`Packet::parse`]; no accessor can panic.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// The packet without any link-layer padding.
    pub bytes: &'a [u8],
    /// The ports are 0 where the packet shows none. An ICMP echo has its identifier in both.
    pub flow: FlowKey,
    /// The DSCP and ECN bits.
    pub tos: u8,
    pub fragment: Option<Fragment>,
    /// Where the IP header ends, with its options or extension headers.
    pub header_len: usize,
}

struct IpHeader {
    /// Source and destination.
    addresses: [u128; 2],
    protocol: Protocol,
    tos: u8,
    fragment: Option<Fragment>,
    header_len: usize,
    total_len: usize,
}

impl<'a> Packet<'a> {
    /// Reads the packet at the start of `bytes`. Checksums are not verified.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let ip = ip_header(bytes)?;
        let bytes = bytes.get(..ip.total_len).ok_or(Malformed::Truncated)?;
        Self::view(bytes, &ip)
    }

    /// Reads a packet of which only the start may be there, and gives the length that it states.
    pub fn parse_start(bytes: &'a [u8]) -> Result<(Self, usize), Malformed> {
        let ip = ip_header(bytes)?;
        if (bytes.len() + 1..=ip.total_len).contains(&ip.header_len) {
            return Err(Malformed::Truncated);
        }
        Ok((Self::view(&bytes[..ip.total_len.min(bytes.len())], &ip)?, ip.total_len))
    }

    #[inline(always)]
    fn view(bytes: &'a [u8], ip: &IpHeader) -> Result<Self, Malformed> {
        let transport = bytes.get(ip.header_len..).ok_or(Malformed::Invalid)?;
        let ports = match ip.fragment {
            Some(Fragment { offset: 1.., .. }) => [0, 0],
            _ => ports(ip.protocol, transport),
        };
        let flow = FlowKey::from_numbers(ip.protocol, ip.addresses, ports);
        Ok(Self { bytes, flow, tos: ip.tos, fragment: ip.fragment, header_len: ip.header_len })
    }

    #[inline]
    pub fn is_ipv6(&self) -> bool {
        self.bytes[0] >> 4 == 6
    }

    pub fn dscp(&self) -> u8 {
        self.tos >> 2
    }

    /// Whether it is a TCP segment that only acknowledges, and so calls for no answer.
    pub fn is_bare_ack(&self) -> bool {
        const SYN_OR_FIN: u8 = 0x03;
        let segment = self.transport();
        let Some(&[words, flags]) = segment.get(12..14) else { return false };
        let has_payload = segment.len() > usize::from(words >> 4) * 4;
        self.flow.protocol() == Protocol::TCP && flags & SYN_OR_FIN == 0 && !has_payload
    }

    /// Whether it is a fragment other than the first, and so has no transport header.
    pub fn is_later_fragment(&self) -> bool {
        self.fragment.is_some_and(|fragment| fragment.offset > 0)
    }

    /// The time to live, or IPv6's hop limit.
    pub fn ttl(&self) -> u8 {
        self.bytes[if self.is_ipv6() { 7 } else { 8 }]
    }

    /// What follows the IP header.
    pub fn transport(&self) -> &'a [u8] {
        &self.bytes[self.header_len..]
    }

    /// The payload, if this is one whole UDP datagram whose length agrees with the IP header's.
    #[inline]
    pub fn udp_payload(&self) -> Option<&'a [u8]> {
        let is_udp = self.flow.protocol() == Protocol::UDP && self.fragment.is_none();
        is_udp.then(|| udp_payload(self.transport()))?
    }

    /// If this is an ICMP error, the flow of the packet that it complains of.
    pub fn icmp_error_about(&self) -> Option<FlowKey> {
        let (header, quoted) = self.transport().split_at_checked(8)?;
        let ip = match (self.flow.protocol(), header[0], self.fragment) {
            (Protocol::ICMP, 3 | 11 | 12, None) => ipv4(quoted),
            (Protocol::ICMPV6, 1..=4, None) => ipv6(quoted),
            _ => return None,
        };
        Some(Packet::view(quoted, &ip.ok()?).ok()?.flow)
    }
}

/// The payload of a UDP header and payload, if the length field agrees with what is there.
pub fn udp_payload(datagram: &[u8]) -> Option<&[u8]> {
    let (header, payload) = datagram.split_at_checked(UDP_HEADER)?;
    (usize::from(word(header, 4)) == datagram.len()).then_some(payload)
}

#[inline]
fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline]
fn ports(protocol: Protocol, transport: &[u8]) -> [u16; 2] {
    match (protocol, transport) {
        (Protocol::UDP | Protocol::TCP, [_, _, _, _, ..]) => {
            [word(transport, 0), word(transport, 2)]
        }
        (Protocol::ICMP, [0 | 8, _, _, _, _, _, ..])
        | (Protocol::ICMPV6, [128 | 129, _, _, _, _, _, ..]) => [word(transport, 4); 2],
        _ => [0, 0],
    }
}

#[inline(always)]
fn ip_header(bytes: &[u8]) -> Result<IpHeader, Malformed> {
    match bytes.first().ok_or(Malformed::Truncated)? >> 4 {
        4 => ipv4(bytes),
        6 => ipv6(bytes),
        _ => Err(Malformed::Invalid),
    }
}

#[inline(always)]
fn ipv4(bytes: &[u8]) -> Result<IpHeader, Malformed> {
    let header: &[u8; IPV4_HEADER] = bytes.first_chunk().ok_or(Malformed::Truncated)?;
    let header_len = usize::from(header[0] & 0x0f) * 4;
    if header_len < IPV4_HEADER {
        return Err(Malformed::Invalid);
    }
    let address =
        |at: usize| Ipv4Addr::new(header[at], header[at + 1], header[at + 2], header[at + 3]);
    let (offset, more) = (usize::from(word(header, 6) & 0x1fff) * 8, header[6] & 0x20 != 0);
    let id = word(header, 4).into();
    Ok(IpHeader {
        addresses: [number(address(12).into()), number(address(16).into())],
        protocol: Protocol(header[9]),
        tos: header[1],
        fragment: (more || offset > 0).then_some(Fragment { id, offset, more }),
        header_len,
        total_len: word(header, 2).into(),
    })
}

fn ipv6(bytes: &[u8]) -> Result<IpHeader, Malformed> {
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const FRAGMENT: u8 = 44;
    const DESTINATION_OPTIONS: u8 = 60;

    let header: &[u8; IPV6_HEADER] = bytes.first_chunk().ok_or(Malformed::Truncated)?;
    let address = |at: usize| Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(|i| header[at + i]));
    let (src, dst) = (address(8), address(24));
    // A mapped address has no place on the wire, and would pass for IPv4 in `allow` and `routes`.
    if src.to_ipv4_mapped().is_some() || dst.to_ipv4_mapped().is_some() {
        return Err(Malformed::Invalid);
    }
    let (mut next, mut header_len, mut fragment) = (header[6], IPV6_HEADER, None);
    while fragment.is_none()
        && matches!(next, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
    {
        let extension = bytes.get(header_len..header_len + 8).ok_or(Malformed::Truncated)?;
        if next == FRAGMENT {
            fragment = Some(Fragment {
                id: u32::from(word(extension, 4)) << 16 | u32::from(word(extension, 6)),
                offset: usize::from(word(extension, 2) & !7),
                more: extension[3] & 1 != 0,
            });
            header_len += 8;
        } else {
            header_len += 8 + usize::from(extension[1]) * 8;
        }
        next = extension[0];
    }
    Ok(IpHeader {
        addresses: [src.to_bits(), dst.to_bits()],
        protocol: Protocol(next),
        tos: (word(header, 0) >> 4) as u8,
        fragment,
        header_len,
        total_len: IPV6_HEADER + usize::from(word(header, 4)),
    })
}
