//! Work that the kernel leaves to a NIC: checksums and segmentation.

mod coalesce;

pub use coalesce::Coalescer;

use super::build::{put_u16, set_length};
use super::{Packet, UDP_HEADER, checksum};

/// A `virtio_net_hdr`, in which the kernel says what it has left undone.
#[derive(Clone, Copy, Debug)]
pub struct Offload {
    checksum: Option<PartialChecksum>,
    gso_type: u8,
    gso_size: usize,
}

/// A checksum field that holds only the sum of its pseudo-header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartialChecksum {
    /// Where the bytes that it covers start, in the IP packet.
    start: usize,
    /// Where the field is, in those bytes.
    field: usize,
}

/// What a UDP packet still needs before it is as it would be on a wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undone {
    Nothing,
    Checksum,
    /// The packet is a tunnel's, and the checksum that of a packet inside it.
    InnerChecksum(PartialChecksum),
    /// It is several datagrams with payloads of this size, but for a shorter last.
    Segmentation(usize),
    /// It is a tunnel's, and only the tunnel knows how to cut it apart.
    InnerSegmentation,
}

impl Offload {
    pub const BYTES: usize = 10;
    const NEEDS_CHECKSUM: u8 = 1;
    const GSO_NONE: u8 = 0;
    const GSO_UDP_L4: u8 = 5;

    /// Reads the header of a frame whose IP packet starts at `link_len`.
    #[inline]
    pub fn read(header: [u8; Self::BYTES], link_len: usize) -> Self {
        let word = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
        let partial =
            || PartialChecksum { start: word(6).saturating_sub(link_len), field: word(8) };
        let checksum = (header[0] & Self::NEEDS_CHECKSUM != 0).then(partial);
        Self { checksum, gso_type: header[1], gso_size: word(4) }
    }

    pub fn is_merged_udp(&self) -> bool {
        self.gso_type == Self::GSO_UDP_L4
    }

    #[inline]
    pub fn undone(&self, packet: &Packet) -> Undone {
        let inner = self.checksum.filter(|partial| partial.start != packet.header_len);
        match (self.gso_type, inner) {
            (Self::GSO_NONE, Some(inner)) => Undone::InnerChecksum(inner),
            (Self::GSO_NONE, None) if self.checksum.is_some() => Undone::Checksum,
            (Self::GSO_NONE, None) => Undone::Nothing,
            (Self::GSO_UDP_L4, None)
                if self.gso_size > 0 && packet.transport().len() > UDP_HEADER =>
            {
                Undone::Segmentation(self.gso_size)
            }
            _ => Undone::InnerSegmentation,
        }
    }
}

impl PartialChecksum {
    pub fn finish(self, packet: &mut [u8]) {
        let Some(covered) = packet.get_mut(self.start..) else { return };
        // To UDP a zero means no checksum, and to every other protocol the two are the same.
        let sum = Some(checksum::of(covered)).filter(|&sum| sum != [0; 2]).unwrap_or([0xff; 2]);
        if let Some(field) = covered.get_mut(self.field..self.field + 2) {
            field.copy_from_slice(&sum);
        }
    }
}

/// Builds in `scratch`, one by one, the datagrams of an [`Undone::Segmentation`].
pub fn segment(merged: &Packet, size: usize, scratch: &mut Vec<u8>, mut take: impl FnMut(&[u8])) {
    let (headers, payloads) = merged.bytes.split_at(merged.header_len + UDP_HEADER);
    for (index, payload) in payloads.chunks(size).enumerate() {
        scratch.clear();
        scratch.extend_from_slice(headers);
        scratch.extend_from_slice(payload);
        let (ip, udp) = scratch.split_at_mut(merged.header_len);
        put_u16(udp, 4, UDP_HEADER + payload.len());
        udp[6..8].copy_from_slice(&checksum::udp(&merged.flow, payload));
        if !merged.is_ipv6() {
            put_u16(ip, 4, usize::from(u16::from_be_bytes([ip[4], ip[5]])) + index);
        }
        set_length(ip, udp.len());
        take(scratch);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::packet::samples::udp;

    proptest! {
        #[test]
        fn segments_are_the_datagrams_that_a_nic_would_send(
            ipv6: bool,
            id: u16,
            payload in prop::collection::vec(any::<u8>(), 1..400),
            size in 1..200usize,
        ) {
            let (merged, mut segments) = (udp(ipv6, id, &payload), Vec::new());
            let merged = Packet::parse(&merged).unwrap();
            segment(&merged, size, &mut Vec::new(), |bytes| segments.push(bytes.to_vec()));
            let alone = |(chunk, index)| udp(ipv6, id.wrapping_add(index), chunk);
            prop_assert_eq!(segments, payload.chunks(size).zip(0..).map(alone).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_checksum_inside_a_tunnel_is_finished_where_the_kernel_points() {
        let mut bytes = udp(false, 1, &[1, 2, 0, 0, 5, 6]);
        let ([a, b], [c, d]) = (u16::to_ne_bytes(14 + 28), u16::to_ne_bytes(2));
        let header = [Offload::NEEDS_CHECKSUM, 0, 0, 0, 0, 0, a, b, c, d];
        let undone = Offload::read(header, 14).undone(&Packet::parse(&bytes).unwrap());
        let Undone::InnerChecksum(inner) = undone else { panic!("{undone:?}") };
        inner.finish(&mut bytes);
        assert_eq!(bytes[28..], [1, 2, !6, !8, 5, 6]);
    }
}
