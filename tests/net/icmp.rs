//! Path MTU discovery across a link: the errors come from routers that are in nobody's `routes`.

use std::net::UdpSocket;
use std::time::Duration;

use sheaf_lab::{Host, wait_until};

use crate::site::{CAPTURE, Family, Plan, Site, TUN, V4, V6, require_site};
use crate::traffic::{address, hears, noise};
use crate::tun::{PING, transfer};

const FAR: [Family; 2] =
    [Family { server: "10.0.3.130:5683", ..V4 }, Family { server: "[fd00:3::130]:5683", ..V6 }];

/// A site whose gateway filters by reverse path, and whose server is a router too. Behind that lies
/// a narrow network with the host that is returned. The router's errors come from a third network.
fn with_narrow_network(plan: Plan) -> (Site, Host) {
    let (mut site, far) = (Site::build(plan), Host::isolated());
    let (chain, router) = (&site.chain, &site.chain.server);
    chain.gateway.sysctl("ipv4/conf/all/rp_filter", "1");
    chain.device.run("ip link set eth0 gso_max_segs 1");
    router.connect(
        "far0 10.0.3.129/25 fd00:3::129/112",
        &far,
        "eth0 10.0.3.130/25 fd00:3::130/112",
    );
    router.sysctl("ipv4/ip_forward", "1");
    router.sysctl("ipv6/conf/all/forwarding", "1");
    router.run(
        "ip addr add 192.0.2.1/32 dev lo; ip addr add 2001:db8::1 dev lo nodad
         ip route replace default via 10.0.3.1 src 192.0.2.1
         ip route add fd00:3::1 dev eth0
         ip route replace default via fd00:3::1 src 2001:db8::1
         ip link set far0 mtu 1300",
    );
    far.run("ip route add default via 10.0.3.129; ip route add default via fd00:3::129");
    chain.hub.run("ip route add 10.0.3.130 via 10.0.3.2; ip route add fd00:3::130 via fd00:3::2");
    site.pair.start();
    (site, far)
}

fn learns_the_path_mtu(device: &UdpSocket, family: Family, site: &Site, far: &Host) {
    let (to, server) = (address(family.server), far.udp(family.server));
    wait_until("a large datagram arrives, in fragments", || {
        device.send_to(&noise(1, 1400), to).unwrap();
        hears(&server, Duration::from_millis(200))
    });
    let route = site.chain.device.run(&format!("ip route get {}", to.ip()));
    assert!(route.contains("mtu 1300"), "{route}");
}

#[test]
fn a_device_learns_of_a_narrow_network_behind_the_hub_through_every_port() {
    require_site!();
    for (gateway, hub) in [(TUN, TUN), (CAPTURE, CAPTURE), (TUN, CAPTURE), (CAPTURE, TUN)] {
        let (site, far) = with_narrow_network(Plan { gateway_ports: gateway.gateway_ports, ..hub });
        for family in FAR {
            learns_the_path_mtu(&site.chain.device.udp(family.device), family, &site, &far);
        }
        assert_eq!(site.pair.gateway.metric("sheaf_packets_dropped_total"), 0.0);
    }
}

#[test]
fn tcp_passes_a_narrow_route_of_the_hub_itself() {
    require_site!();
    let mut site = Site::build(TUN);
    site.chain.gateway.sysctl("ipv4/conf/all/rp_filter", "1");
    site.chain.device.run("ip link set eth0 gso_max_segs 1");
    site.chain.hub.run(
        "ip route replace 10.0.3.0/24 dev lan0 mtu lock 1300
         ip route add fd00:3::2 dev lan0 mtu lock 1300",
    );
    site.pair.start();
    transfer(&site, V4, 100_000);
    transfer(&site, V6, 100_000);
}

#[test]
fn traceroute_sees_the_routers_behind_the_hub() {
    require_site!(PING);
    let (site, _far) = with_narrow_network(TUN);
    site.chain.gateway.sysctl("ipv4/conf/all/rp_filter", "0");
    for (to, router) in [("10.0.3.130", "192.0.2.1"), ("fd00:3::130", "2001:db8::1")] {
        let said = site.chain.device.run(&format!("ping -n -c 1 -W 20 -t 3 {to} || true"));
        assert!(said.contains(&format!("From {router} ")), "{said}");
    }
}
