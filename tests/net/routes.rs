//! `capture` and `tun` with routes that are wide or many.

use sheaf_lab::wait_until;

use crate::site::{CAPTURE, Plan, QUICK, Site, TUN, V4, V6, require_site};
use crate::traffic::{address, assert_segments_survive, assert_silent, expect, round_trip};

const IN: &str = "sheaf_packets_in_total";

/// A site whose gateway has these `routes` to the hub.
fn site_routing(plan: Plan, routes: &str) -> Site {
    let mut site = Site::build(plan);
    let rest = format!("ports: [{}]\n{QUICK}", plan.gateway_ports);
    site.pair.configure_gateway(&format!("routes: [{routes}]"), &rest);
    site.pair.start();
    site
}

#[test]
fn a_route_to_everywhere_leaves_the_gateways_own_addresses_alone() {
    require_site!();
    for plan in [CAPTURE, TUN] {
        let site = site_routing(plan, "0.0.0.0/0, '::/0'");
        let (chain, gateway) = (&site.chain, &site.pair.gateway);
        for (family, own) in [(V4, "10.0.1.1:53"), (V6, "[fd00:1::1]:53")] {
            site.round_trip(family);
            round_trip(&chain.device.udp(family.device), address(own), &chain.gateway.udp(own));
        }
        assert_eq!(gateway.metric(IN), 2.0);

        chain.gateway.run("ip addr add 10.0.7.1/32 dev lo");
        let (device, late) = (chain.device.udp(V4.device), chain.gateway.udp("10.0.7.1:53"));
        late.set_nonblocking(true).unwrap();
        wait_until("an address that came later is left alone too", || {
            device.send_to(b"local", "10.0.7.1:53").unwrap();
            late.recv(&mut [0; 8]).is_ok()
        });
    }
}

#[test]
fn among_thousands_of_routes_exactly_the_routed_packets_are_taken() {
    require_site!();
    // The server's two addresses are routed, and their neighbours ending in 1 are not.
    let ipv4 = (0..2000).map(|n| format!("10.{}.{}.2/32", n / 200, n % 200 + 3));
    let ipv6 = (3..1000).map(|n| format!("'fd00:{n}::2/128'"));
    let routes = ipv4.chain(ipv6).collect::<Vec<_>>().join(", ");
    for plan in [CAPTURE, TUN] {
        let site = site_routing(Plan { open: true, ..plan }, &routes);
        for (family, unrouted) in [(V4, "10.0.3.1:53"), (V6, "[fd00:3::1]:53")] {
            let (device, to, server) = site.sockets(family);
            let neighbour = site.chain.hub.udp(unrouted);
            device.send_to(b"plain", unrouted).unwrap();
            expect(&neighbour, b"plain");
            round_trip(&device, to, &server);
            assert_silent(&server);
            assert_silent(&neighbour);
        }
        assert_eq!(site.pair.gateway.metric(IN), 2.0);
    }
}

#[test]
fn a_flows_neighbouring_datagrams_enter_a_tun_device_as_one() {
    require_site!();
    let site = Site::start(TUN);
    for family in [V4, V6] {
        let (device, to, server) = site.sockets(family);
        assert_segments_survive(&device, to, &server);
    }
    let devices = site.chain.hub.proc_net("dev");
    let row = devices.lines().find_map(|row| row.trim().strip_prefix("sheaf0:")).unwrap();
    let writes: f64 = row.split_whitespace().nth(1).unwrap().parse().unwrap();
    let hub = &site.pair.hub;
    let is_lacking = hub.log().contains("lacks UDP segmentation offload for TUN");
    assert_eq!(writes < hub.metric("sheaf_packets_delivered_total"), !is_lacking);
}
