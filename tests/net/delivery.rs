//! Each port with each kind of delivery, and what a hub refuses to emit.

use sheaf_lab::{Signal, wait_until};

use crate::kernel::is_before_6_2;
use crate::site::{CAPTURE, Plan, Site, TUN, UDP, V4, V6, dropped, require_site};
use crate::traffic::{address, assert_segments_survive, assert_silent, expect, noise, round_trip};

/// Socket delivery, a raw socket with replies captured, and a TUN device.
const HUBS: [Plan; 3] = [UDP, CAPTURE, TUN];

fn combines_with_every_delivery(gateway: Plan) {
    require_site!();
    for hub in HUBS {
        let site = Site::start(Plan { gateway_ports: gateway.gateway_ports, ..hub });
        if is_before_6_2(&site) {
            // A wire carries no merged packets. `kernel.rs` has what such a kernel does with them.
            site.chain.device.run("ip link set eth0 gso_max_segs 1");
        }
        for (family, hub_address) in [(V4, "10.0.3.1"), (V6, "fd00:3::1")] {
            eprintln!("to {} by {} [{}]", family.server, hub.deliver, hub.hub_ports);
            let (device, to, server) = site.sockets(family);
            let seen = round_trip(&device, to, &server);
            match hub.deliver {
                "socket" => assert_eq!(seen.ip().to_string(), hub_address),
                _ => assert_eq!(seen, device.local_addr().unwrap()),
            }
            assert_segments_survive(&device, to, &server);
            // The larger ones cross both LANs in fragments.
            for payload in [0, 1400, 4000, 65_507].map(|size| noise(1, size)) {
                device.send_to(&payload, to).unwrap();
                assert_eq!(expect(&server, &payload), seen);
                server.send_to(&payload, seen).unwrap();
                assert_eq!(expect(&device, &payload), to);
            }
        }
    }
}

#[test]
fn a_udp_port_combines_with_every_delivery() {
    combines_with_every_delivery(UDP);
}

#[test]
fn a_capture_port_combines_with_every_delivery() {
    combines_with_every_delivery(CAPTURE);
}

#[test]
fn a_tun_port_combines_with_every_delivery() {
    combines_with_every_delivery(TUN);
}

#[test]
fn a_collector_sees_each_senders_address_from_a_hub_without_ports() {
    require_site!();
    let site = Site::start(Plan { deliver: "transparent", ..UDP });
    site.chain.device.run("ip addr add 10.0.1.3/24 dev eth0");
    let collector = site.chain.server.udp(V4.server);
    for sender in ["10.0.1.2:514", "10.0.1.3:514"] {
        site.chain.device.udp(sender).send_to(b"<13>hello", V4.proxy).unwrap();
        assert_eq!(expect(&collector, b"<13>hello"), address(sender));
    }
}

#[test]
fn a_hub_emits_nothing_outside_allow() {
    require_site!();
    for hub in HUBS {
        let allow = "'10.0.3.2:5683'";
        let site = Site::start(Plan { gateway_ports: TUN.gateway_ports, allow, ..hub });
        site.chain.server.run("ip addr add 10.0.3.3/24 dev eth0");
        let forbidden = [(V4, "10.0.3.2:5684"), (V4, "10.0.3.3:5683"), (V6, V6.server)];
        let listeners = forbidden.map(|(family, to)| {
            let listener = site.chain.server.udp(to);
            site.chain.device.udp(family.device).send_to(b"forbidden", to).unwrap();
            listener
        });
        site.round_trip(V4);
        site.pair.hub.wait_for(&dropped("not_allowed"), 3.0);
        listeners.iter().for_each(assert_silent);
    }
}

#[test]
fn a_peer_cannot_send_from_outside_its_routes() {
    require_site!();
    for plan in [Plan { deliver: "transparent", ..UDP }, CAPTURE, TUN] {
        let site = Site::start(plan);
        site.chain.device.run("ip addr add 10.0.9.2/32 dev eth0; ip addr add fd00:9::2 dev eth0");
        for (family, outside) in [(V4, "10.0.9.2:0"), (V6, "[fd00:9::2]:0")] {
            let (device, to, server) = site.sockets(family);
            site.chain.device.udp(outside).send_to(b"from elsewhere", to).unwrap();
            device.send_to(b"from the site", to).unwrap();
            expect(&server, b"from the site");
        }
        site.pair.hub.wait_for(&dropped("bad_source"), 2.0);
    }
}

#[test]
fn a_peer_cannot_send_from_an_address_of_the_hub_even_if_its_routes_hold_that() {
    require_site!();
    let site = Site::start(TUN);
    let (chain, hub) = (&site.chain, &site.pair.hub);
    let accept_local = || chain.hub.run("cat /proc/sys/net/ipv4/conf/sheaf0/accept_local");
    assert_eq!(accept_local(), "1\n");
    chain.hub.run("ip addr add 10.0.1.77/32 dev lo");
    wait_until("the kernel checks sources again", || accept_local() == "0\n");

    chain.device.run("ip addr add 10.0.1.77/32 dev eth0");
    let server = chain.server.udp(V4.server);
    chain.device.udp("10.0.1.77:0").send_to(b"as the hub", V4.server).unwrap();
    hub.wait_for("sheaf_packets_delivered_total", 1.0);
    assert_silent(&server);
}

#[test]
fn a_gateway_takes_replies_and_nothing_else_unless_it_allows_more() {
    require_site!();
    let mut site = Site::start(TUN);
    let (device, to, server) = site.sockets(V4);
    round_trip(&device, to, &server);
    let unasked = site.chain.device.udp("10.0.1.2:7000");
    server.send_to(b"refused", "10.0.1.2:7000").unwrap();
    site.pair.gateway.wait_for(&dropped("not_allowed"), 1.0);

    site.pair.gateway.stop(Signal::SIGTERM);
    site.configure(Plan { link: "allow: ['10.0.1.2:7000'], deliver: transparent", ..TUN });
    site.pair.gateway.start();
    round_trip(&device, to, &server);
    server.send_to(b"allowed", "10.0.1.2:7000").unwrap();
    assert_eq!(expect(&unasked, b"allowed"), to);
}
