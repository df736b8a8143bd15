//! The Internet checksum (RFC 1071).

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;

use super::{FlowKey, UDP_HEADER};

/// The checksum of `bytes`, ready to store. Bytes that hold their own correct checksum give 0.
pub fn of(bytes: &[u8]) -> [u8; 2] {
    Sum16BitWords::new().add_slice(bytes).ones_complement().to_ne_bytes()
}

/// The correct checksum field of a datagram of `flow`, which is never zero.
#[inline]
pub fn udp(flow: &FlowKey, payload: &[u8]) -> [u8; 2] {
    let add = |mut sum: Sum16BitWords, ip| match ip {
        IpAddr::V4(ip) => sum.add_4bytes(ip.octets()),
        IpAddr::V6(ip) => sum.add_16bytes(ip.octets()),
    };
    let (src, dst) = (flow.src(), flow.dst());
    // The length counts twice: in the pseudo-header and in the UDP header.
    let length = ((UDP_HEADER + payload.len()) as u16).to_be_bytes();
    add(add(Sum16BitWords::new(), src.ip()), dst.ip())
        .add_2bytes([0, flow.protocol().0])
        .add_2bytes(length)
        .add_2bytes(src.port().to_be_bytes())
        .add_2bytes(dst.port().to_be_bytes())
        .add_2bytes(length)
        .add_slice(payload)
        .to_ones_complement_with_no_zero()
        .to_ne_bytes()
}

/// Does what a NIC would do to a UDP header and payload left to checksum offload, whose checksum
/// field holds the sum of the pseudo-header alone.
pub fn finish_udp(datagram: &mut [u8]) {
    let sum = Sum16BitWords::new().add_slice(datagram).to_ones_complement_with_no_zero();
    if let Some(field) = datagram.get_mut(6..UDP_HEADER) {
        field.copy_from_slice(&sum.to_ne_bytes());
    }
}
