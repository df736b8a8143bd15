//! What a peer may send, and where replies go.

use super::packets::{icmp_error, transparent, udp};
use super::*;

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

#[test]
fn withdrawing_allow_stops_a_flow_even_if_the_server_has_answered_it() {
    let mut net = Net::new(1, 1, transparent);
    net.packet(GATEWAY, HUB, &udp(flow(1, 1), b"question"));
    net.run(secs(1));
    net.packet(HUB, GATEWAY, &udp(flow(1, 1).reversed(), b"answer"));
    net.reload(HUB, |settings| settings.peers[0].allow.clear());
    net.packet(GATEWAY, HUB, &udp(flow(1, 1), b"again"));
    net.run(secs(1));
    assert_eq!((net.got.len(), net.dropped(HUB, DropReason::NotAllowed)), (2, 1));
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
