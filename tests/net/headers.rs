//! Packets are restored as they were sent, however odd.

use std::net::SocketAddr;

use crate::frames::{IPV4_HEADER, IPV6_HEADER, Wire, is_ipv4, seal, udp_packet, without_hops};
use crate::site::{CAPTURE, Family, Plan, Site, TUN, UDP, V4, V6, dropped, require_site};
use crate::traffic::{address, assert_silent, expect, noise};

const UDP_HEADER: usize = 8;

fn device(family: Family) -> SocketAddr {
    SocketAddr::new(address(family.device).ip(), 40_000)
}

/// From the device to the server. A raw socket would replace an identification of 0.
fn packet(family: Family, payload: &[u8]) -> Vec<u8> {
    let mut packet = udp_packet(device(family), address(family.server), payload);
    if is_ipv4(&packet) {
        packet[4..6].copy_from_slice(&[0x12, 0x34]);
    }
    seal(packet)
}

/// Packets of one flow in each family, whose payload is their name.
fn oddities() -> Vec<(&'static str, Vec<u8>)> {
    let odd = |name: &'static str, family, edit: fn(&mut Vec<u8>)| {
        let mut packet = packet(family, name.as_bytes());
        edit(&mut packet);
        (name, seal(packet))
    };
    vec![
        odd("padded", V4, |_| {}),
        odd("don't fragment, no identification", V4, |p| p[4..7].copy_from_slice(&[0, 0, 0x40])),
        odd("may fragment", V4, |p| p[6] = 0),
        odd("marked and congested", V4, |p| p[1] = 0xbb),
        odd("zero checksum", V4, |p| p[IPV4_HEADER + 6..][..2].fill(0)),
        odd("wrong checksum", V4, |p| p[IPV4_HEADER + 6] ^= 0x55),
        odd("options", V4, |p| {
            p[0] += 1;
            p.splice(IPV4_HEADER..IPV4_HEADER, [1, 1, 1, 0]);
        }),
        odd("bytes after the datagram", V4, |p| p.extend(b"surplus")),
        odd("plain IPv6", V6, |_| {}),
        odd("class and flow label", V6, |p| p[..4].copy_from_slice(&[0x6b, 0x91, 0x23, 0x45])),
        odd("wrong IPv6 checksum", V6, |p| p[IPV6_HEADER + 6] ^= 0x55),
        odd("hop-by-hop and destination options", V6, |p| {
            p[6] = 0;
            let headers = [[60, 0, 1, 4, 0, 0, 0, 0], [17, 0, 1, 4, 0, 0, 0, 0]];
            p.splice(IPV6_HEADER..IPV6_HEADER, headers.concat());
        }),
    ]
}

fn restores_byte_for_byte(plan: Plan) {
    require_site!();
    let site = Site::start(plan);
    let mut near = Wire::open(&site.chain.device, &site.chain.gateway);
    let mut far = Wire::open(&site.chain.server, &site.chain.hub);
    // The first pass defines the flows, and the second finds them established.
    for (name, sent) in [oddities(), oddities()].concat() {
        near.send(None, &sent);
        let arrived = far.next_with(name.as_bytes());
        assert_eq!(without_hops(&arrived), without_hops(&sent), "{name}");
    }
}

#[test]
fn capture_restores_odd_packets_byte_for_byte() {
    restores_byte_for_byte(CAPTURE);
}

#[test]
fn tun_restores_odd_packets_byte_for_byte() {
    restores_byte_for_byte(TUN);
}

#[test]
fn capture_takes_a_priority_tag_as_its_own_lan_and_leaves_other_vlans() {
    const PRIORITY_ONLY: u16 = 5 << 13;
    require_site!();
    let site = Site::start(CAPTURE);
    let mut wire = Wire::open(&site.chain.device, &site.chain.gateway);
    let server = site.chain.server.udp(V4.server);
    // The addresses and ports are the same on every VLAN.
    wire.send(Some(10), &packet(V4, b"on VLAN 10"));
    wire.send(Some(20), &packet(V4, b"on VLAN 20"));
    wire.send(Some(PRIORITY_ONLY), &packet(V4, b"urgent"));
    wire.send(None, &packet(V4, b"untagged"));
    expect(&server, b"urgent");
    expect(&server, b"untagged");
    assert_eq!(site.pair.gateway.metric("sheaf_packets_in_total"), 2.0);
}

#[test]
fn a_datagram_in_reversed_fragments_is_delivered_once_and_whole() {
    const PIECE: usize = 1400;
    require_site!();
    let by_port = "classes: [{ name: coap, match: { dst_port: 5683 }, policy: { type: bypass } }]";
    for (gateway, hub) in [(CAPTURE, UDP), (CAPTURE, CAPTURE), (TUN, UDP), (TUN, TUN)] {
        let site = Site::start(Plan { gateway_ports: gateway.gateway_ports, both: by_port, ..hub });
        let mut wire = Wire::open(&site.chain.device, &site.chain.gateway);
        let (server, payload) = (site.chain.server.udp(V4.server), noise(1, 4096));
        let whole = packet(V4, &payload);
        let (header, body) = whole.split_at(IPV4_HEADER);
        for (index, piece) in body.chunks(PIECE).enumerate().rev() {
            let more = if (index + 1) * PIECE < UDP_HEADER + payload.len() { 0x2000 } else { 0 };
            let mut fragment = [header, piece].concat();
            fragment[6..8].copy_from_slice(&(more | (index * PIECE / 8) as u16).to_be_bytes());
            wire.send(None, &seal(fragment));
        }
        expect(&server, &payload);
        assert_silent(&server);
    }
}

#[test]
fn a_malformed_packet_is_counted_and_does_not_stop_the_port() {
    require_site!();
    let site = Site::start(CAPTURE);
    let mut wire = Wire::open(&site.chain.device, &site.chain.gateway);
    let [v4, v6] = [V4, V6].map(|family| packet(family, &[0; 100]));
    let short_header = [&[0x43], &v4[1..]].concat();
    for malformed in [&v4[..80], &v6[..80], &short_header] {
        wire.send(None, malformed);
    }
    site.pair.gateway.wait_for(&dropped("malformed"), 3.0);
    site.round_trip(V4);
    site.round_trip(V6);
}
