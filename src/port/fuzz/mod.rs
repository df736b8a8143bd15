//! Fuzzing from a peer's plaintexts as far as the ports' buffers.
//!
//! The first byte of the input chooses the engine's settings. Each step after it is four bytes,
//! `[kind, a, b, len]`, followed by `len` bytes of data. Nothing is sent to an address that the
//! input chooses: see [`super::sandbox`].

mod peer;

use std::net::SocketAddr;

use bytes::Buf;

use crate::engine::{Checksum, Datagram, Inlet, PeerId};
use crate::packet::build::{self, IpFields};
use crate::packet::fragment::Fragmenter;
use crate::packet::{FlowKey, MAX_PACKET, MAX_PAYLOAD, Packet, udp_overhead};
use crate::time::Time;
use crate::wire::{Definition, Form, Piece, Shape, number, tag};
use peer::HostilePeer;

/// The body of the longest record, after a tag of one byte and the longest length.
const MAX_BODY: usize = Piece::MAX_TOTAL - 1 - number::MAX_LEN;
/// The sizes near which a length check is likely to be wrong.
const BOUNDARIES: [usize; 8] = [MAX_BODY, 65_535, 65_527, MAX_PAYLOAD, 32_768, 1500, 1252, 31];
const FORMS: [Form; 4] =
    [Form::Datagram, Form::GoodChecksum, Form::ZeroChecksum, Form::BadChecksum];
/// One flow is defined at the start for each form and address family.
const FLOWS: u8 = 2 * FORMS.len() as u8;

/// A peer with the keys sends any plaintexts, and the ports send or count all that results.
pub fn deliver(mut input: &[u8]) {
    let mut peer = start(input.try_get_u8().unwrap_or(0));
    let mut flow = definition(0);
    while let Some(&[kind, a, b, len]) = input.split_off(..4) {
        let data = input.split_off(..usize::from(len).min(input.len())).unwrap_or_default();
        let flow_tag = tag::FIRST_FLOW + flow.number as usize;
        match kind & 7 {
            0 => peer.send(data),
            1 => peer.finish_frame(),
            2 => {
                flow = definition(a % FLOWS);
                open_from_victim(&mut peer, flow.key.reversed(), b);
            }
            3 | 4 => peer.add_record(flow_tag, &padded(data, size(a, b))),
            5 => (0..=a % 80).for_each(|_| peer.add_record(flow_tag, &padded(data, b.into()))),
            6 => peer.add_record(tag::WHOLE, &packet(&flow.key, size(a, b), data)),
            _ => {
                let mtu = [1280, 1500, 9000, 60_000][usize::from(kind >> 3 & 3)];
                add_fragments(&mut peer, &packet(&flow.key, size(a, b), data), mtu);
            }
        }
    }
    peer.finish_frame();
}

fn start(options: u8) -> HostilePeer {
    let (mut peer, mut plaintext) = (HostilePeer::new(options), Vec::new());
    (0..FLOWS).for_each(|number| definition(number).put(&mut plaintext));
    peer.send(&plaintext);
    peer
}

fn definition(number: u8) -> Definition {
    let ends = [["192.0.2.2", "192.0.2.3"], ["2001:db8::2", "2001:db8::3"]];
    let end = |ip: &str| SocketAddr::new(ip.parse().expect("an address"), 1000 + u16::from(number));
    let [src, dst] = ends[usize::from(number % 2)].map(end);
    let shape = Shape { form: FORMS[usize::from(number / 2)], ..Shape::datagram(0) };
    Definition { number: number.into(), age: 0, key: FlowKey::udp(src, dst), shape }
}

/// Half of all pairs of bytes give a size at or just below a boundary, and the rest any size.
fn size(a: u8, b: u8) -> usize {
    let (a, b) = (usize::from(a), usize::from(b));
    match a {
        ..128 => BOUNDARIES[a % BOUNDARIES.len()] - b / 8,
        _ => usize::min((a - 128) * 515 + b, MAX_BODY),
    }
}

fn padded(data: &[u8], len: usize) -> Vec<u8> {
    let mut bytes = data.to_vec();
    bytes.resize(len, 0);
    bytes
}

/// Makes a UDP packet, and flips the bits of `flips` in what follows its IP length field. That
/// reaches the fragment fields, the protocol and IPv6 extension headers.
fn packet(flow: &FlowKey, payload_len: usize, flips: &[u8]) -> Vec<u8> {
    let ipv6 = flow.src().is_ipv6();
    let most = if ipv6 { MAX_PACKET } else { 65_535 } - udp_overhead(ipv6);
    let (mut packet, payload) = (Vec::new(), vec![0; payload_len.min(most)]);
    build::udp(&mut packet, flow, IpFields::with_dscp(0), None, &payload).expect("it fits");
    let after_length = &mut packet[if ipv6 { 6 } else { 4 }..];
    after_length.iter_mut().zip(flips).for_each(|(byte, flip)| *byte ^= flip);
    packet
}

fn add_fragments(peer: &mut HostilePeer, packet: &[u8], mtu: usize) {
    let Ok(packet) = Packet::parse(packet) else { return };
    let (mut fragmenter, mut scratch) = (Fragmenter::new(packet, mtu, 1), Vec::new());
    while let Some(fragment) = fragmenter.next(&mut scratch) {
        peer.add_record(tag::WHOLE, fragment);
    }
}

/// May make the victim send on `flow`, so that what the peer sends back counts as a reply. The
/// port and the local address that `choice` names need not exist.
fn open_from_victim(peer: &mut HostilePeer, flow: FlowKey, choice: u8) {
    let (port, local) = (u16::from(choice >> 2 & 1), u16::from(choice >> 3 & 1));
    let engine = &mut peer.victim.engine;
    match choice & 3 {
        0 => {
            let datagram = Datagram { flow, dscp: 0, payload: &[] };
            engine.send_datagram(Time::ZERO, PeerId(0), Inlet::Udp { port, local }, datagram);
        }
        1 => {
            let packet = packet(&flow, 0, &[]);
            engine.send_packet(Time::ZERO, Inlet::Ip { port }, &packet, Checksum::Finished);
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::stats::DropReason;

    #[test]
    fn two_oversized_records_that_end_in_one_frame_are_counted() {
        let mut peer = start(0);
        for len in [65_535, 65_578, MAX_PAYLOAD] {
            peer.add_record(tag::FIRST_FLOW, &vec![0; len]);
        }
        peer.finish_frame();
        let by_engine = peer.victim.engine.node_stats().dropped(DropReason::BadRecord).get();
        assert_eq!(by_engine + peer.sandbox.dropped(DropReason::BadRecord), 2);
        assert_eq!(peer.sandbox.delivered(), 1);
    }

    #[test]
    fn transparent_deliveries_reach_the_sockets_whole_and_in_fragments() {
        const TRANSPARENT: u8 = 1;
        let mut peer = start(TRANSPARENT);
        for number in 0..FLOWS {
            peer.add_record(tag::FIRST_FLOW + usize::from(number), &[0; 3000]);
        }
        add_fragments(&mut peer, &packet(&definition(0).key, 3000, &[]), 1280);
        peer.finish_frame();
        assert_eq!(peer.sandbox.delivered(), u64::from(FLOWS) + 3);
    }
}
