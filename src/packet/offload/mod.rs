//! Work that the kernel leaves to a NIC: checksums, segmentation and fragmentation.

mod coalesce;

pub use coalesce::Coalescer;

use super::build::seal_ipv4;
use super::{Fragment, IPV6_HEADER, Packet, UDP_HEADER, checksum};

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
        put(udp, 4, UDP_HEADER + payload.len());
        udp[6..8].copy_from_slice(&checksum::udp(&merged.flow, payload));
        if !merged.is_ipv6() {
            put(ip, 4, usize::from(u16::from_be_bytes([ip[4], ip[5]])) + index);
        }
        set_length(ip, udp.len());
        take(scratch);
    }
}

/// The pieces in which a packet fits an MTU, which must have room for its headers.
pub struct Fragments<'a> {
    packet: &'a Packet<'a>,
    mtu: usize,
    /// Where the packet belongs if it is a fragment already.
    whole: Fragment,
    /// The bytes after the header that have been written, or `None` after the last.
    written: Option<usize>,
}

impl<'a> Fragments<'a> {
    const IPV6_FRAGMENT_HEADER: usize = 8;

    /// `id` is for a packet that has none.
    pub fn new(packet: &'a Packet<'a>, mtu: usize, id: u32) -> Self {
        let own = u32::from(u16::from_be_bytes([packet.bytes[4], packet.bytes[5]]));
        let id = if packet.is_ipv6() || own == 0 { id } else { own };
        let whole = packet.fragment.unwrap_or(Fragment { id, offset: 0, more: false });
        Self { packet, mtu, whole, written: Some(0) }
    }

    /// Writes the next piece to `out`, and returns its length.
    pub fn write_next(&mut self, out: &mut [u8]) -> Option<usize> {
        let (written, packet) = (self.written.take()?, self.packet);
        let is_last_resort = packet.header_len + 2 * Self::IPV6_FRAGMENT_HEADER > self.mtu;
        let fits = packet.bytes.len() <= self.mtu;
        if is_last_resort || fits && (packet.fragment.is_none() || packet.is_ipv6()) {
            out[..packet.bytes.len()].copy_from_slice(packet.bytes);
            return Some(packet.bytes.len());
        }
        let gains_header = packet.is_ipv6() && packet.fragment.is_none();
        let header_len = packet.header_len + usize::from(gains_header) * Self::IPV6_FRAGMENT_HEADER;
        let (rest, room) = (&packet.transport()[written..], self.mtu - header_len);
        let piece = if rest.len() <= room { rest } else { &rest[..room & !7] };
        self.written = (piece.len() < rest.len()).then_some(written + piece.len());

        let (header, body) = out.split_at_mut(header_len);
        header[..packet.header_len].copy_from_slice(&packet.bytes[..packet.header_len]);
        body[..piece.len()].copy_from_slice(piece);
        let offset = self.whole.offset + written;
        let more = usize::from(self.whole.more || self.written.is_some());
        if packet.is_ipv6() {
            let at = header_len - Self::IPV6_FRAGMENT_HEADER;
            if gains_header {
                chain_fragment_header(header, at);
            }
            put(header, at + 2, offset | more);
            header[at + 4..].copy_from_slice(&self.whole.id.to_be_bytes());
        } else {
            // A raw socket would give each piece with identification 0 a different one.
            put(
                header,
                4,
                Some(self.whole.id as u16).filter(|&id| id != 0).unwrap_or(0x8000).into(),
            );
            put(header, 6, (offset / 8) | (more << 13));
        }
        set_length(header, piece.len());
        Some(header_len + piece.len())
    }
}

/// Makes the eight bytes at `at` the last of an IPv6 packet's extension headers.
fn chain_fragment_header(header: &mut [u8], at: usize) {
    const FRAGMENT: u8 = 44;
    let (mut next_field, mut end) = (6, IPV6_HEADER);
    while end < at {
        (next_field, end) = (end, end + 8 + usize::from(header[end + 1]) * 8);
    }
    header[at] = std::mem::replace(&mut header[next_field], FRAGMENT);
    header[at + 1] = 0;
}

/// Finishes an IP header, with its options or extensions, that `body` bytes are to follow.
fn set_length(header: &mut [u8], body: usize) {
    if header[0] >> 4 == 6 {
        put(header, 4, header.len() - IPV6_HEADER + body);
    } else {
        put(header, 2, header.len() + body);
        seal_ipv4(header);
    }
}

fn put(bytes: &mut [u8], at: usize, word: usize) {
    bytes[at..at + 2].copy_from_slice(&(word as u16).to_be_bytes());
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::packet::FlowKey;
    use crate::packet::build::{self, IpFields};

    pub fn udp(ipv6: bool, id: u16, payload: &[u8]) -> Vec<u8> {
        let ends = if ipv6 { ["[fd00::1]:1", "[fd00::2]:2"] } else { ["10.0.0.1:1", "10.0.0.2:2"] };
        let flow = FlowKey::udp(ends[0].parse().unwrap(), ends[1].parse().unwrap());
        let mut packet = Vec::new();
        build::udp(&mut packet, &flow, IpFields { id, ..IpFields::with_dscp(0) }, None, payload)
            .unwrap();
        packet
    }

    fn pieces(packet: &[u8], mtu: usize) -> Vec<Vec<u8>> {
        let (packet, mut out) = (Packet::parse(packet).unwrap(), vec![0; mtu]);
        let mut fragments = Fragments::new(&packet, mtu, 7);
        std::iter::from_fn(|| fragments.write_next(&mut out).map(|len| out[..len].to_vec()))
            .collect()
    }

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

        #[test]
        fn fragments_of_fragments_join_into_the_datagram(
            ipv6: bool,
            id in 0..2u16,
            payload in prop::collection::vec(any::<u8>(), 600..3000),
            (first_mtu, second_mtu) in (100..4000usize, 100..600usize),
        ) {
            let whole = udp(ipv6, id, &payload);
            let large = pieces(&whole, first_mtu);
            let small: Vec<_> = large.iter().flat_map(|piece| pieces(piece, second_mtu)).collect();
            let (whole, mut joined) = (Packet::parse(&whole).unwrap(), Vec::<u8>::new());
            let id = if ipv6 || id == 0 { 7 } else { 1 };
            for (index, bytes) in small.iter().enumerate() {
                let piece = Packet::parse(bytes).unwrap();
                let (offset, more) = (joined.len(), index + 1 < small.len());
                prop_assert_eq!(piece.fragment, Some(Fragment { id, offset, more }));
                prop_assert_eq!(piece.flow.protocol(), whole.flow.protocol());
                prop_assert!(ipv6 || checksum::of(&bytes[..20]) == [0, 0]);
                joined.extend(piece.transport());
            }
            prop_assert_eq!(joined, whole.transport());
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
