//! IP packets: restored byte for byte, and turned into datagrams and back.

use etherparse::PacketBuilder;

use super::*;
use crate::packet::build::{self, IpFields};
use crate::packet::{Packet, fragment};

pub fn transparent(_: usize, settings: &mut Settings) {
    settings.peers.iter_mut().for_each(|peer| peer.deliver = Deliver::Transparent);
}

pub fn udp_with(flow: FlowKey, fields: IpFields, sum: Option<[u8; 2]>, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    build::udp(&mut packet, &flow, fields, sum, payload).unwrap();
    packet
}

pub fn udp(flow: FlowKey, payload: &[u8]) -> Vec<u8> {
    udp_with(flow, IpFields { id: 77, ..IpFields::with_dscp(0) }, None, payload)
}

pub fn icmp_error(router: [u8; 4], about: &[u8]) -> Vec<u8> {
    let builder = PacketBuilder::ipv4(router, about[12..16].try_into().unwrap(), 64);
    let mut packet = Vec::new();
    builder.icmpv4_raw(11, 0, [0; 4]).write(&mut packet, &about[..28]).unwrap();
    packet
}

fn flow6() -> FlowKey {
    FlowKey::udp(address("[fd00:1:1::2]:1"), address("[fd00:3::2]:5683"))
}

fn fragments(packet: &[u8]) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    fragment::split(packet, 9, &mut Vec::new(), |part, _| all.push(part.to_vec()));
    all
}

fn cold(adjust: impl FnMut(usize, &mut Settings)) -> Net {
    let mut net = Net::new(1, 1, adjust);
    net.checks_deliveries = false;
    net
}

#[test]
fn whatever_bit_of_the_headers_is_changed_a_packet_is_restored_as_sent_or_counted() {
    let mut net = Net::new(1, 1, transparent);
    let marked = IpFields { tos: 0xb9, ttl: 3, id: 0, dont_fragment: true, label: 0xabcde };
    for flow in [flow(1, 1), flow6()] {
        for original in [udp(flow, b"odd"), udp_with(flow, marked, Some([0, 0]), b"")] {
            for bit in 0..8 * original.len() {
                for reseal in [false, flow.src().is_ipv4()] {
                    let mut packet = original.clone();
                    packet[bit / 8] ^= 1 << (bit % 8);
                    if reseal {
                        build::seal_ipv4(&mut packet[..20]);
                    }
                    let len = Packet::parse(&packet).map_or(packet.len(), |p| p.bytes.len());
                    net.packet(GATEWAY, HUB, &packet[..len]);
                }
                net.run(ms(10));
            }
        }
    }
    net.run(secs(1));
    assert!(net.got.len() > 1000, "{}", net.got.len());
    assert!(net.dropped(GATEWAY, DropReason::Malformed) > 0);
    assert_eq!(net.dropped(HUB, DropReason::BadRecord), 0);
}

#[test]
fn an_established_flow_adds_four_bytes_to_an_ipv4_payload_and_two_to_an_ipv6_one() {
    for (flow, added) in [(flow(1, 1), 4), (flow6(), 2)] {
        let mut net = Net::new(1, 1, transparent);
        for _ in 0..8 {
            net.packet(GATEWAY, HUB, &udp(flow, &[7; 32]));
            net.run(secs(1));
        }
        assert_eq!(net.frames().last().unwrap().cost, OVERHEAD + 32 + added);
        assert_eq!(net.stats(GATEWAY).native_bytes.get(), 8 * udp(flow, &[7; 32]).len() as u64);
    }
}

#[test]
fn a_flow_whose_headers_keep_changing_travels_whole_past_eight_shapes() {
    let mut net = Net::new(1, 1, transparent);
    for ttl in 1..=20 {
        let fields = IpFields { ttl, ..IpFields::with_dscp(0) };
        net.packet(GATEWAY, HUB, &udp_with(flow(1, 1), fields, None, b"probe"));
    }
    net.run(secs(1));
    assert_eq!((net.got.len(), net.stats(GATEWAY).flows.get()), (20, 9));
}

#[test]
fn link_padding_is_left_behind_and_an_offloaded_checksum_is_finished() {
    let (mut net, packet) = (cold(transparent), udp(flow(1, 1), b"hi"));
    let unfinished = [&packet[..26], &[1, 2], &packet[28..], &[0; 16]].concat();
    net.packet_with(GATEWAY, HUB, &unfinished, Checksum::Unfinished);
    net.run(secs(1));
    assert_eq!(net.got[0].bytes, packet);
}

#[test]
fn a_socket_gets_sound_udp_datagrams_and_nothing_else() {
    let mut net = cold(|_, _| {});
    let (sound, fields) = (udp(flow(1, 1), b"sound"), IpFields::with_dscp(0));
    net.packet(GATEWAY, HUB, &sound);
    net.packet(GATEWAY, HUB, &udp_with(flow(1, 1), fields, Some([1, 2]), b"damaged"));
    net.packet(GATEWAY, HUB, &icmp_error([10, 1, 1, 1], &udp(flow(1, 1).reversed(), b"")));
    net.run(secs(1));
    assert_eq!(net.got.iter().map(|got| &got.bytes[..]).collect::<Vec<_>>(), [b"sound"]);
    assert_eq!(net.dropped(HUB, DropReason::Undeliverable), 2);
}

#[test]
fn reversed_fragments_in_different_classes_are_delivered_once_and_whole() {
    for flow in [flow(1, 1), flow6()] {
        let mut net = cold(|_, settings| settings.classes.insert(0, for_port(1, Policy::Bypass)));
        let payload = net.payload(4000);
        fragments(&udp(flow, &payload))
            .iter()
            .rev()
            .for_each(|part| net.packet(GATEWAY, HUB, part));
        net.run(secs(1));
        assert_eq!(
            net.got.iter().map(|got| (got.flow, &got.bytes)).collect::<Vec<_>>(),
            [(Some(flow), &payload)]
        );
    }
}

#[test]
fn fragments_cannot_slip_past_a_rule_on_ports() {
    let mut net = Net::new(1, 1, |node, settings| {
        transparent(node, settings);
        settings.peers[0].allow.iter_mut().for_each(|rule| rule.ports = Some(5683..=5683));
    });
    let forbidden = FlowKey::udp(flow(1, 1).src(), address("10.0.3.2:22"));
    for flow in [flow(1, 1), forbidden] {
        fragments(&udp(flow, &[5; 4000])).iter().for_each(|part| net.packet(GATEWAY, HUB, part));
    }
    let overlapping = fragments(&udp(flow(1, 2), &[6; 4000]));
    [0, 0, 1].iter().for_each(|&at| net.packet(GATEWAY, HUB, &overlapping[at]));
    net.run(secs(40));
    assert_eq!(net.got.len(), 3);
    assert_eq!(net.dropped(HUB, DropReason::NotAllowed), 3);
    assert_eq!(net.dropped(HUB, DropReason::Incomplete), 3);
}

#[test]
fn a_datagram_becomes_a_packet_from_the_device_and_the_answer_a_datagram_again() {
    for (flow, size, parts) in
        [(flow(1, 1), 20, 1), (flow(1, 1), 65_507, 45), (flow6(), 65_507, 54)]
    {
        let mut net = cold(|node, settings| {
            transparent(node, settings);
            settings.has_udp_port = node == GATEWAY;
        });
        let payload = net.payload(size);
        net.datagram(GATEWAY, HUB, flow, &payload);
        net.run(secs(1));
        assert_eq!((net.got.len(), Packet::parse(&net.got[0].bytes).unwrap().flow), (parts, flow));
        fragments(&udp(flow.reversed(), &payload))
            .iter()
            .for_each(|part| net.packet(HUB, GATEWAY, part));
        net.run(secs(1));
        let answer = net.got.last().unwrap();
        assert_eq!((answer.reply_to, &answer.bytes), (Some(INLET), &payload));
    }
}

#[test]
fn a_frame_that_is_routed_back_into_a_port_does_not_loop() {
    let mut net =
        cold(|_, settings| settings.peers[0].routes.push("192.0.2.0/24".parse().unwrap()));
    net.send(1, 30);
    net.run(secs(1));
    let own = FlowKey::udp(net.nodes[GATEWAY].address, hub_address());
    let frame = udp(own, &net.frames().next().unwrap().message);
    net.packet(GATEWAY, HUB, &frame);
    assert_eq!(net.dropped(GATEWAY, DropReason::Loop), 1);
}
