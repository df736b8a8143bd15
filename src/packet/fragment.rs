//! IP fragmentation of a packet, or of a fragment, that exceeds an MTU.

use super::build::{put_u16, set_length};
use super::{Fragment, IPV6_HEADER, Packet};

const IPV6_FRAGMENT_HEADER: usize = 8;
/// Fragment offsets are in units of this many bytes.
const OFFSET_UNIT: usize = 8;

/// Emits a packet as its sender's IP stack would: whole if it fits 1500 bytes, or 1280 for IPv6,
/// and otherwise in fragments. The flag marks the last.
pub fn split(packet: &[u8], id: u32, scratch: &mut Vec<u8>, mut emit: impl FnMut(&[u8], bool)) {
    let mtu = if packet.first().is_some_and(|first| first >> 4 == 6) { 1280 } else { 1500 };
    if packet.len() <= mtu {
        return emit(packet, true);
    }
    let Ok(parsed) = Packet::parse(packet) else { return emit(packet, true) };
    let mut fragmenter = Fragmenter::new(parsed, mtu, id);
    while let Some(fragment) = fragmenter.next(scratch) {
        emit(fragment, fragmenter.is_done());
    }
}

/// Yields the fragments in which a packet fits an MTU.
pub struct Fragmenter<'a> {
    packet: Packet<'a>,
    mtu: usize,
    /// The packet's own place in its datagram. Unless it is a fragment, it is the whole of it.
    place: Fragment,
    /// How many bytes after the header have been yielded, or `None` after the last fragment.
    written: Option<usize>,
}

impl<'a> Fragmenter<'a> {
    /// `id` is the identification for a packet that has none.
    pub fn new(packet: Packet<'a>, mtu: usize, id: u32) -> Self {
        let own = u32::from(u16::from_be_bytes([packet.bytes[4], packet.bytes[5]]));
        let id = if packet.is_ipv6() || own == 0 { id } else { own };
        let place = packet.fragment.unwrap_or(Fragment { id, offset: 0, more: false });
        Self { packet, mtu, place, written: Some(0) }
    }

    pub fn is_done(&self) -> bool {
        self.written.is_none()
    }

    /// Builds the next fragment in `scratch`. A packet that need not or cannot be fragmented is
    /// returned as it is, even if it exceeds the MTU.
    pub fn next<'s>(&mut self, scratch: &'s mut Vec<u8>) -> Option<&'s [u8]>
    where
        'a: 's,
    {
        let (written, packet) = (self.written.take()?, self.packet);
        if self.leaves_unchanged() {
            return Some(packet.bytes);
        }
        let gains_header = packet.is_ipv6() && packet.fragment.is_none();
        let header_len = packet.header_len + usize::from(gains_header) * IPV6_FRAGMENT_HEADER;
        let (rest, room) = (&packet.transport()[written..], self.mtu - header_len);
        let body = if rest.len() <= room { rest } else { &rest[..room - room % OFFSET_UNIT] };
        self.written = (body.len() < rest.len()).then_some(written + body.len());

        packet.bytes[..packet.header_len].clone_into(scratch);
        if gains_header {
            append_fragment_header(scratch);
        }
        let more = self.place.more || !self.is_done();
        set_place(scratch, Fragment { offset: self.place.offset + written, more, ..self.place });
        set_length(scratch, body.len());
        scratch.extend_from_slice(body);
        Some(scratch)
    }

    fn leaves_unchanged(&self) -> bool {
        let packet = &self.packet;
        if packet.bytes.len() <= self.mtu {
            // An IPv4 fragment is rebuilt even if it fits, in case its identification is 0.
            return packet.fragment.is_none() || packet.is_ipv6();
        }
        // Every fragment repeats the headers, so long ones would turn a packet into thousands.
        let has_long_headers = 2 * packet.header_len > self.mtu;
        // An offset that wrapped around would put a fragment on top of the datagram's ports.
        let ends_too_late = self.place.offset + packet.transport().len() > Fragment::MAX_END;
        has_long_headers || ends_too_late
    }
}

/// Appends a fragment header to the chain of an IPv6 packet's headers.
fn append_fragment_header(header: &mut Vec<u8>) {
    const FRAGMENT: u8 = 44;
    let (mut next_field, mut end) = (6, IPV6_HEADER);
    while end < header.len() {
        (next_field, end) = (end, end + 8 + usize::from(header[end + 1]) * 8);
    }
    let protocol = std::mem::replace(&mut header[next_field], FRAGMENT);
    header.extend_from_slice(&[protocol, 0, 0, 0, 0, 0, 0, 0]);
}

/// Writes the fragment fields of an IPv4 header, or of IPv6 headers that end in a fragment header.
fn set_place(header: &mut [u8], Fragment { id, offset, more }: Fragment) {
    if header[0] >> 4 == 6 {
        let at = header.len() - IPV6_FRAGMENT_HEADER;
        put_u16(header, at + 2, offset | usize::from(more));
        header[at + 4..].copy_from_slice(&id.to_be_bytes());
    } else {
        // A raw socket would give each fragment with identification 0 a different one.
        let id = if id as u16 == 0 { 0x8000 } else { id as u16 };
        put_u16(header, 4, id.into());
        put_u16(header, 6, (offset / OFFSET_UNIT) | (usize::from(more) << 13));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::packet::samples::{fragment, udp};
    use crate::packet::{Protocol, checksum};

    fn pieces(packet: &[u8], mtu: usize) -> Vec<Vec<u8>> {
        let mut fragmenter = Fragmenter::new(Packet::parse(packet).unwrap(), mtu, 7);
        std::iter::from_fn(|| fragmenter.next(&mut Vec::new()).map(<[u8]>::to_vec)).collect()
    }

    #[test]
    fn a_fragment_whose_offsets_would_wrap_around_is_left_whole() {
        for ipv6 in [false, true] {
            let packet = fragment(ipv6, Fragment { id: 1, offset: 65_528, more: false }, 3000);
            assert!(pieces(&packet, 1280) == [packet]);
        }
    }

    #[test]
    fn a_packet_with_very_long_headers_is_not_multiplied() {
        const DESTINATION_OPTIONS: u8 = 60;
        let mut packet = udp(true, 0, &[0; 60_000]);
        packet[IPV6_HEADER..][..2].copy_from_slice(&[Protocol::UDP.0, 152]);
        packet[6] = DESTINATION_OPTIONS;
        assert_eq!(Packet::parse(&packet).unwrap().header_len, 1264);
        assert_eq!(pieces(&packet, 1280).len(), 1);
    }

    #[test]
    fn a_short_last_fragment_gets_the_same_identification_as_the_others() {
        let ids = [1480, 8].map(|len| {
            let mut packet = fragment(false, Fragment { id: 1, offset: 8, more: false }, len);
            packet[4..6].fill(0);
            Packet::parse(&pieces(&packet, packet.len())[0]).unwrap().fragment.unwrap().id
        });
        assert_eq!(ids, [0x8000; 2]);
    }

    proptest! {
        #[test]
        fn any_headers_and_any_mtu_give_sound_fragments_or_the_packet(
            ipv6: bool,
            len in 0..3000usize,
            changes in prop::collection::vec((0..56usize, prop_oneof![Just(0), Just(44), any::<u8>()]), 0..6),
            mtu in prop_oneof![0..130usize, 0..3000usize],
        ) {
            let mut bytes = udp(ipv6, 1, &vec![0; 28 + len]);
            changes.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            let Ok(packet) = Packet::parse(&bytes) else { return Ok(()) };
            let pieces = pieces(&bytes, mtu);
            if pieces != [packet.bytes] {
                let mut offset = packet.fragment.map_or(0, |place| place.offset);
                for piece in &pieces {
                    let piece = Packet::parse(piece).unwrap();
                    prop_assert!(piece.bytes.len() <= mtu);
                    prop_assert_eq!(piece.fragment.map(|place| place.offset), Some(offset));
                    offset += piece.transport().len();
                }
            }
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
}
