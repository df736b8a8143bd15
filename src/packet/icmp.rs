//! ICMP errors: the ones that path MTU discovery needs, and changing whom an error is from.

use std::net::IpAddr;

use super::{Packet, Protocol, build, checksum};

/// How "fragmentation needed" or "packet too big" is recognised.
pub struct TooBig {
    pub protocol: Protocol,
    /// The type and the code.
    pub start: &'static [u8],
    /// Where the message has the protocol of the packet that it quotes.
    pub quoted_protocol_at: usize,
}

impl TooBig {
    pub const fn of_family(is_ipv6: bool) -> Self {
        match is_ipv6 {
            false => Self { protocol: Protocol::ICMP, start: &[3, 4], quoted_protocol_at: 8 + 9 },
            true => Self { protocol: Protocol::ICMPV6, start: &[2], quoted_protocol_at: 8 + 6 },
        }
    }
}

impl Packet<'_> {
    /// Whether this says that a UDP packet was too big for its path.
    pub fn is_too_big_for_udp(&self) -> bool {
        let TooBig { protocol, start, quoted_protocol_at } = TooBig::of_family(self.is_ipv6());
        self.flow.protocol() == protocol
            && !self.is_later_fragment()
            && self.transport().starts_with(start)
            && self.transport().get(quoted_protocol_at) == Some(&Protocol::UDP.0)
    }

    /// Whether this says that a packet ran out of hops.
    pub fn is_time_exceeded(&self) -> bool {
        matches!(
            (self.flow.protocol(), self.transport().first()),
            (Protocol::ICMP, Some(11)) | (Protocol::ICMPV6, Some(3))
        )
    }
}

/// Replaces `out` with an ICMP error that comes from `source`, if that is of its family.
pub fn with_source(error: &Packet, source: IpAddr, out: &mut Vec<u8>) {
    error.bytes.clone_into(out);
    let (header, message) = out.split_at_mut(error.header_len);
    match (source, error.is_ipv6(), message.get_mut(2..4)) {
        (IpAddr::V4(source), false, _) => {
            header[12..16].copy_from_slice(&source.octets());
            build::seal_ipv4(header);
        }
        (IpAddr::V6(source), true, Some(sum)) => {
            // The checksum covers the addresses. This is RFC 1624's update, so a wrong one stays wrong.
            let mut words = [0; 2 + 16 + 16];
            let old = sum.iter().chain(&header[8..24]).map(|byte| !byte);
            words.iter_mut().zip(old.chain(source.octets())).for_each(|(to, byte)| *to = byte);
            sum.copy_from_slice(&checksum::of(&words));
            header[8..24].copy_from_slice(&source.octets());
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{Icmpv4Type, Icmpv6Type, PacketBuilder, icmpv4};
    use proptest::prelude::*;

    use super::*;
    use crate::packet::samples::udp;

    fn too_big(source: IpAddr) -> Vec<u8> {
        let (mut packet, quoted) = (Vec::new(), udp(source.is_ipv6(), 1, b"large"));
        match source {
            IpAddr::V4(source) => {
                let cause =
                    icmpv4::DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: 1400 };
                let ip = PacketBuilder::ipv4(source.octets(), [10, 0, 1, 2], 64);
                ip.icmpv4(Icmpv4Type::DestinationUnreachable(cause)).write(&mut packet, &quoted)
            }
            IpAddr::V6(source) => {
                let ip = PacketBuilder::ipv6(source.octets(), [0xfd; 16], 64);
                ip.icmpv6(Icmpv6Type::PacketTooBig { mtu: 1400 }).write(&mut packet, &quoted)
            }
        }
        .unwrap();
        packet
    }

    proptest! {
        #[test]
        fn an_error_with_a_new_source_is_the_one_that_this_source_would_have_sent(
            ipv4: [[u8; 4]; 2],
            ipv6: [[u8; 16]; 2],
        ) {
            for [old, new] in [ipv4.map(IpAddr::from), ipv6.map(IpAddr::from)] {
                let (error, mut changed) = (too_big(old), Vec::new());
                let error = Packet::parse(&error).unwrap();
                prop_assert!(error.is_too_big_for_udp() && !error.is_time_exceeded());
                with_source(&error, new, &mut changed);
                prop_assert_eq!(changed, too_big(new));
            }
        }
    }
}
