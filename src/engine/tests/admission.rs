//! What a peer may send, and where replies go.

use etherparse::PacketBuilder;

use super::packets::{icmp_error, transparent, udp, udp_with};
use super::*;
use crate::packet::build::IpFields;

fn to(destination: &str) -> FlowKey {
    FlowKey::udp(flow(GATEWAY, 1).src(), address(destination))
}

#[test]
fn a_hub_delivers_only_where_allow_says() {
    let mut net = Net::pair_with(&[mt(5)], |_, settings| {
        let net = "10.0.3.2/32".parse().unwrap();
        settings.peers[0].allow = vec![Allow { net, ports: Some(5683..=5684) }];
    });
    for destination in ["10.0.3.2:5684", "10.0.3.2:22", "10.0.3.3:5683", "[::ffff:10.0.3.3]:5683"] {
        net.datagram(GATEWAY, HUB, to(destination), b"hello");
    }
    net.run(ms(20));
    assert_eq!((net.got.len(), net.dropped(HUB, DropReason::NotAllowed)), (1, 3));
}

#[test]
fn a_reply_leaves_where_its_flow_last_came_in_and_nothing_else_reaches_the_device() {
    let mut net = Net::pair(mt(5));
    for local in [3, 4] {
        let inlet = Inlet::Udp { port: 2, local };
        net.offer(
            GATEWAY,
            HUB,
            inlet,
            Datagram { flow: flow(1, 1), dscp: local as u8, payload: b"?" },
        );
        net.run(secs(1800));
        net.reply(1, 30);
        net.run(ms(20));
        assert_eq!(net.got.last().unwrap().reply_to, Some(inlet));
    }
    net.reply(2, 30);
    net.run(ms(20));
    assert_eq!((net.got.len(), net.dropped(GATEWAY, DropReason::NotAllowed)), (4, 1));
}

#[test]
fn a_peer_cannot_send_from_outside_its_routes() {
    let mut net = Net::new(2, 1, transparent);
    net.packet(1, HUB, &udp(flow(1, 1), b"own"));
    net.packet(1, HUB, &udp(flow(2, 1), b"another site's"));
    net.run(secs(1));
    assert_eq!((net.got.len(), net.dropped(HUB, DropReason::BadSource)), (1, 1));
}

/// A SYN between the addresses and ports of `flow`.
fn tcp(flow: FlowKey) -> Vec<u8> {
    let (SocketAddr::V4(from), SocketAddr::V4(to)) = (flow.src(), flow.dst()) else { panic!() };
    let builder = PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), 64);
    let mut packet = Vec::new();
    builder.tcp(from.port(), to.port(), 1, 1024).syn().write(&mut packet, &[]).unwrap();
    packet
}

/// A device and a server that have talked over UDP and TCP. The node `opener` began.
fn in_conversation(opener: usize) -> Net {
    let mut net = Net::new(1, 1, |node, settings| {
        transparent(node, settings);
        settings.peers[0].allow = vec![Allow { net: "10.0.0.0/8".parse().unwrap(), ports: None }];
    });
    for from in [opener, 1 - opener] {
        let flow = if from == GATEWAY { flow(1, 1) } else { flow(1, 1).reversed() };
        net.packet(from, 1 - from, &udp(flow, b"hello"));
        net.packet(from, 1 - from, &tcp(flow));
        net.run(secs(1));
    }
    assert_eq!(net.got.len(), 4);
    net.clear_logs();
    net
}

/// How many of three packets from the device reach the server, each with other headers.
fn reaching_the_server(net: &mut Net) -> usize {
    let other_ttl = IpFields { ttl: 63, ..IpFields::with_dscp(0) };
    let flow = flow(1, 1);
    for packet in [udp(flow, b"again"), udp_with(flow, other_ttl, None, b"again"), tcp(flow)] {
        net.packet(GATEWAY, HUB, &packet);
    }
    net.run(secs(1));
    std::mem::take(&mut net.got).len()
}

#[test]
fn withdrawing_allow_ends_a_conversation_even_if_the_server_has_answered() {
    let mut net = in_conversation(GATEWAY);
    assert_eq!(reaching_the_server(&mut net), 3);
    net.reload(HUB, |settings| settings.peers[0].allow.clear());
    assert_eq!(reaching_the_server(&mut net), 0);
    net.restart(GATEWAY);
    assert_eq!(reaching_the_server(&mut net), 0);

    // Nor does it help that the server goes on answering.
    net.packet(HUB, GATEWAY, &udp(flow(1, 1).reversed(), b"late answer"));
    net.run(secs(1));
    net.clear_logs();
    assert_eq!(reaching_the_server(&mut net), 0);
    assert_eq!(net.dropped(HUB, DropReason::NotAllowed), 9);
}

#[test]
fn a_conversation_that_the_server_opened_needs_no_allow_but_does_need_its_route() {
    let mut net = in_conversation(HUB);
    net.reload(HUB, |settings| settings.peers[0].allow.clear());
    assert_eq!(reaching_the_server(&mut net), 3);
    net.reload(HUB, |settings| settings.peers[0].routes = vec!["10.9.0.0/16".parse().unwrap()]);
    assert_eq!(reaching_the_server(&mut net), 0);
}

#[test]
fn an_icmp_error_passes_only_if_it_is_about_a_flow_that_was_sent() {
    let mut net = Net::new(1, 1, transparent);
    net.packet(GATEWAY, HUB, &udp(flow(1, 1), b"question"));
    net.run(secs(1));
    for port in [1, 2] {
        net.packet(HUB, GATEWAY, &icmp_error([10, 0, 3, 1], &udp(flow(1, port), b"question")));
    }
    net.run(secs(1));
    assert_eq!((net.got.len(), net.dropped(GATEWAY, DropReason::NotAllowed)), (2, 1));
}

#[test]
fn the_longest_route_wins() {
    let net = Net::new(2, 1, |node, settings| {
        if node == HUB {
            settings.peers[0].routes.push("10.0.0.0/8".parse().unwrap());
        }
    });
    let hub = &net.nodes[HUB].engine;
    let route = |to: &str| hub.route(to.parse().unwrap());
    assert_eq!((route("10.1.2.9"), route("10.1.3.9")), (hub.peer("site 2"), hub.peer("site 1")));
    assert_eq!((route("fd00:1:2::9"), route("11.0.0.1")), (hub.peer("site 2"), None));
}

#[test]
fn each_peer_belongs_to_exactly_one_worker() {
    let worker = |index| {
        Engine::new(Settings { shard: Shard { index, count: 3 }, ..settings(HUB, 7) }, [0; 32])
    };
    let mut workers = [0, 1, 2].map(worker);
    for site in 1..=8 {
        let packet = udp(flow(site, 1).reversed(), b"x");
        let takes = |engine: &mut Engine| {
            engine.send_packet(Time::ZERO, INLET, &packet, Checksum::Finished)
        };
        assert_eq!(workers.each_mut().map(takes).iter().filter(|&&took| took).count(), 1);
    }
    assert_eq!(workers.iter().map(Engine::queued).sum::<u64>(), 7);
}
