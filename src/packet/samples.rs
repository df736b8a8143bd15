//! Packets for tests.

use super::build::{self, IpFields, put_u16, set_length};
use super::{FlowKey, Fragment, IPV4_HEADER, IPV6_HEADER, Protocol};

pub fn udp(ipv6: bool, id: u16, payload: &[u8]) -> Vec<u8> {
    let ends = if ipv6 { ["[fd00::1]:1", "[fd00::2]:2"] } else { ["10.0.0.1:1", "10.0.0.2:2"] };
    let flow = FlowKey::udp(ends[0].parse().unwrap(), ends[1].parse().unwrap());
    let mut packet = Vec::new();
    build::udp(&mut packet, &flow, IpFields { id, ..IpFields::with_dscp(0) }, None, payload)
        .unwrap();
    packet
}

/// A fragment with `len` bytes after its headers, wherever that makes it end.
pub fn fragment(ipv6: bool, Fragment { id, offset, more }: Fragment, len: usize) -> Vec<u8> {
    let mut packet = udp(ipv6, id as u16, &[]);
    if ipv6 {
        packet[6] = 44;
        packet[IPV6_HEADER..][..2].copy_from_slice(&[Protocol::UDP.0, 0]);
        put_u16(&mut packet, IPV6_HEADER + 2, offset | usize::from(more));
        packet[IPV6_HEADER + 4..].copy_from_slice(&id.to_be_bytes());
    } else {
        packet.truncate(IPV4_HEADER);
        put_u16(&mut packet, 6, (offset / 8) | (usize::from(more) << 13));
    }
    set_length(&mut packet, len);
    packet.resize(packet.len() + len, 0);
    packet
}
