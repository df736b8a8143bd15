//! Segmentation in reverse: datagrams joined, so that they cross the kernel as one.

use super::Offload;
use crate::packet::build::{put_u16, set_length};
use crate::packet::{IPV4_HEADER, IPV6_HEADER, Packet, Protocol, UDP_HEADER, checksum};

/// Holds any one IP packet, or datagrams of one flow that the kernel will segment into exactly the
/// packets that were joined. A `virtio_net_hdr` goes in front.
#[derive(Default)]
pub struct Coalescer {
    bytes: Vec<u8>,
    /// The length of the first packet, and of its IP header if others have joined it.
    first_len: usize,
    header_len: usize,
    packets: usize,
    /// A shorter datagram has joined, which must be the last.
    closed: bool,
}

impl Coalescer {
    /// The kernel accepts no more segments in one write.
    const MAX_PACKETS: usize = 64;
    const MAX_BYTES: usize = u16::MAX as usize;
    /// A router cannot fragment the pieces, so they must fit any path.
    const MAX_PIECE: usize = 1280;

    /// Begins anew with one packet.
    #[inline]
    pub fn start(&mut self, packet: &[u8]) {
        self.bytes.clear();
        self.bytes.extend_from_slice(&[0; Offload::BYTES]);
        self.bytes.extend_from_slice(packet);
        (self.first_len, self.packets, self.closed) = (packet.len(), 1, false);
    }

    /// Adds the packet if it can join, and says whether it did.
    #[inline]
    pub fn join(&mut self, packet: &[u8]) -> bool {
        let has_room = !self.closed
            && (1..Self::MAX_PACKETS).contains(&self.packets)
            && self.bytes.len() + packet.len() <= Self::MAX_BYTES
            && packet.len() <= self.first_len;
        if !has_room {
            return false;
        }
        let first = &self.bytes[Offload::BYTES..][..self.first_len];
        let Some(header_len) = continues(first, packet, self.packets) else { return false };
        if !is_plain(packet) || self.packets == 1 && !is_plain(first) {
            return false;
        }
        self.bytes.extend_from_slice(&packet[header_len + UDP_HEADER..]);
        (self.header_len, self.closed) = (header_len, packet.len() < self.first_len);
        self.packets += 1;
        true
    }

    /// Returns what to write to the device, if anything, and leaves the coalescer empty.
    #[inline]
    pub fn finish(&mut self) -> Option<&[u8]> {
        let packets = std::mem::take(&mut self.packets);
        if packets > 1 {
            let (offload, packet) = self.bytes.split_at_mut(Offload::BYTES);
            let (ip, udp) = packet.split_at_mut(self.header_len);
            let (headers, len) = (self.header_len + UDP_HEADER, udp.len());
            offload[..2].copy_from_slice(&[Offload::NEEDS_CHECKSUM, Offload::GSO_UDP_L4]);
            let words = [headers, self.first_len - headers, self.header_len, 6];
            offload[2..].copy_from_slice(words.map(|it| (it as u16).to_ne_bytes()).as_flattened());
            set_length(ip, len);
            put_u16(udp, 4, len);
            put_u16(udp, 6, pseudo_header_sum(ip, len));
        }
        (packets > 0).then_some(&self.bytes)
    }
}

/// The length of the IP header, if `next` has the headers that segmentation would give the
/// packet `index` places after `first`, which is no shorter.
#[inline]
fn continues(first: &[u8], next: &[u8], index: usize) -> Option<usize> {
    let same = |from: usize, to: usize| next.get(from..to).is_some_and(|it| *it == first[from..to]);
    let id = |packet: &[u8]| u16::from_be_bytes([packet[4], packet[5]]);
    if next.first() == Some(&0x45) {
        let numbered = || id(next) == id(first).wrapping_add(index as u16);
        (same(12, 24) && same(0, 2) && same(6, 10) && numbered()).then_some(IPV4_HEADER)
    } else {
        let is_ipv6_udp = || next[0] >> 4 == 6 && next[6] == Protocol::UDP.0;
        (same(6, 44) && same(0, 4) && is_ipv6_udp()).then_some(IPV6_HEADER)
    }
}

/// Whether it is a datagram with a payload, whose lengths and checksums the kernel would repeat.
fn is_plain(bytes: &[u8]) -> bool {
    let Ok(packet) = Packet::parse(bytes) else { return false };
    let Some(payload @ [_, ..]) = packet.udp_payload() else { return false };
    let sealed = || checksum::of(&bytes[..IPV4_HEADER]) == [0; 2] && bytes[10..12] != [0xff; 2];
    packet.bytes.len() == bytes.len()
        && bytes.len() <= Coalescer::MAX_PIECE
        && packet.transport()[6..8] == checksum::udp(&packet.flow, payload)
        && (packet.is_ipv6() || sealed())
}

fn pseudo_header_sum(ip: &[u8], udp_len: usize) -> usize {
    let addresses = if ip.len() == IPV4_HEADER { &ip[12..] } else { &ip[8..] };
    let sum = usize::from(!u16::from_be_bytes(checksum::of(addresses)));
    (sum + usize::from(Protocol::UDP.0) + udp_len - 1) % 0xffff + 1
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::{Undone, segment};
    use super::*;
    use crate::packet::samples::udp;

    /// Segments the coalesced packet as the kernel would.
    fn cut(coalescer: &mut Coalescer, out: &mut Vec<Vec<u8>>) {
        let (&offload, bytes) = coalescer.finish().unwrap().split_first_chunk().unwrap();
        if offload == [0; Offload::BYTES] {
            return out.push(bytes.to_vec());
        }
        let merged = Packet::parse(bytes).unwrap();
        let undone = Offload::read(offload, 0).undone(&merged);
        let Undone::Segmentation(size) = undone else { panic!("{undone:?}") };
        let mut datagram = merged.transport().to_vec();
        checksum::finish_udp(&mut datagram);
        assert_eq!(datagram[6..8], checksum::udp(&merged.flow, &datagram[UDP_HEADER..]));
        segment(&merged, size, &mut Vec::new(), |piece| out.push(piece.to_vec()));
    }

    /// Returns the packets after coalescing and segmenting, and the number of writes.
    fn round_trip(packets: &[Vec<u8>]) -> (Vec<Vec<u8>>, usize) {
        let (mut coalescer, mut out, mut writes) = (Coalescer::default(), Vec::new(), 1);
        coalescer.start(&packets[0]);
        for packet in &packets[1..] {
            if !coalescer.join(packet) {
                cut(&mut coalescer, &mut out);
                coalescer.start(packet);
                writes += 1;
            }
        }
        cut(&mut coalescer, &mut out);
        (out, writes)
    }

    #[test]
    fn a_steady_flow_is_coalesced_into_few_writes() {
        for ipv6 in [false, true] {
            let packets: Vec<_> = (0..100).map(|id| udp(ipv6, id, &[id as u8; 32])).collect();
            assert_eq!(round_trip(&packets), (packets, 2));
        }
    }

    /// A byte of a packet, and the bit in it to flip.
    type Flip = (usize, i32);

    proptest! {
        #[test]
        fn whatever_joins_comes_apart_byte_for_byte(
            ipv6: bool,
            first_id: u16,
            changes in prop::collection::vec((0..4usize, prop::option::of((0..100usize, 0..8))), 1..40),
        ) {
            let packet = |(&(len, flip), index): (&(usize, Option<Flip>), u16)| {
                let mut packet = udp(ipv6, first_id.wrapping_add(index), &[7, 8, 9][..len]);
                if let Some((at, bit)) = flip.filter(|&(at, _)| at < packet.len()) {
                    packet[at] ^= 1 << bit;
                }
                packet
            };
            let packets: Vec<_> = changes.iter().zip(0..).map(packet).collect();
            prop_assert_eq!(round_trip(&packets).0, packets);
        }
    }
}
