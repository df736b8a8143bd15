//! The Internet checksum (RFC 1071).

use etherparse::checksum::Sum16BitWords;

use super::{FlowKey, UDP_HEADER};

/// The checksum of `bytes`, ready to store. Bytes that hold their own correct checksum give 0.
#[inline]
pub fn of(bytes: &[u8]) -> [u8; 2] {
    Sum16BitWords::new().add_slice(bytes).ones_complement().to_ne_bytes()
}

/// The correct checksum field of a datagram of `flow`, which is never zero.
#[inline]
pub fn udp(flow: &FlowKey, payload: &[u8]) -> [u8; 2] {
    let [src_port, dst_port] = flow.ports();
    let ports = u64::from(src_port) + u64::from(dst_port);
    // The length counts twice: in the pseudo-header and in the UDP header.
    let rest = u64::from(flow.protocol().0) + 2 * (UDP_HEADER + payload.len()) as u64;
    Sum16BitWords::new()
        .add_8bytes((addresses(flow) + ports + rest).to_be_bytes())
        .add_slice(payload)
        .to_ones_complement_with_no_zero()
        .to_ne_bytes()
}

/// The correct checksum field of a TCP header and payload of `flow`, whatever that field holds now.
pub fn tcp(flow: &FlowKey, segment: &[u8]) -> [u8; 2] {
    let sum = pseudo_header_sum(flow, segment.len());
    sum.add_slice(&segment[..16]).add_slice(&segment[18..]).ones_complement().to_ne_bytes()
}

/// What checksum offload leaves in the field of a UDP or TCP header and payload of `len` bytes.
pub fn pseudo_header(flow: &FlowKey, len: usize) -> [u8; 2] {
    (!pseudo_header_sum(flow, len).ones_complement()).to_ne_bytes()
}

#[inline]
fn pseudo_header_sum(flow: &FlowKey, len: usize) -> Sum16BitWords {
    let sum = addresses(flow) + u64::from(flow.protocol().0) + len as u64;
    Sum16BitWords::new().add_8bytes(sum.to_be_bytes())
}

/// The prefix of a mapped IPv4 address sums to zero, so both families are summed alike.
#[inline]
fn addresses(flow: &FlowKey) -> u64 {
    let words = flow.addresses().map(|it| halves(it as u64) + halves((it >> 64) as u64));
    words[0] + words[1]
}

/// The same to the checksum as `word`, with room to add to it.
#[inline]
fn halves(word: u64) -> u64 {
    (word >> 32) + (word & 0xffff_ffff)
}

/// Does what a NIC would do to a UDP header and payload left to checksum offload, whose checksum
/// field holds the sum of the pseudo-header alone.
pub fn finish_udp(datagram: &mut [u8]) {
    let sum = Sum16BitWords::new().add_slice(datagram).to_ones_complement_with_no_zero();
    if let Some(field) = datagram.get_mut(6..UDP_HEADER) {
        field.copy_from_slice(&sum.to_ne_bytes());
    }
}
