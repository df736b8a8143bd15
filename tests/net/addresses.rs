//! Addresses that are not plain ones: groups, broadcasts, link-local ones, and those that come late.

use std::net::{SocketAddr, SocketAddrV6, UdpSocket};

use sheaf_lab::{Host, Node, wait_until};

use crate::reload::reload;
use crate::site::{CAPTURE, Family, Plan, QUICK, Site, TUN, UDP, V4, V6, dropped, require_site};
use crate::traffic::{address, assert_silent, expect, round_trip};

fn udp_port(listen: &str, more: &str) -> String {
    format!("{{ type: udp, listen: '{listen}', to: '{}', {more} }}", V4.server)
}

/// A link-local address as `host` reaches it by its `eth0`.
fn on_eth0(host: &Host, to: &str) -> SocketAddr {
    let index = host.run("ip -o link show eth0").split(':').next().unwrap().parse().unwrap();
    let to: SocketAddrV6 = to.parse().unwrap();
    SocketAddrV6::new(*to.ip(), to.port(), 0, index).into()
}

/// Another device, on the gateway's `lan1`.
fn second_lan(site: &Site) -> Host {
    let device = Host::isolated();
    device.connect(
        "eth0 10.0.9.2/24 fd00:9::2/64",
        &site.chain.gateway,
        "lan1 10.0.9.1/24 fd00:9::1/64",
    );
    device.run("ip route add default via 10.0.9.1");
    device
}

#[track_caller]
fn await_log(site: &Site, words: &str, times: usize) {
    wait_until(words, || site.pair.gateway.log().matches(words).count() >= times);
}

/// Sends to a group, and expects the server's answer from any address.
#[track_caller]
fn ask_group(device: &UdpSocket, group: SocketAddr, server: &UdpSocket) {
    device.send_to(b"position", group).unwrap();
    server.send_to(b"noted", expect(server, b"position")).unwrap();
    assert_eq!(expect(device, b"noted").port(), group.port());
}

#[test]
fn a_multicast_port_hears_every_lan_even_one_that_comes_later() {
    require_site!();
    let groups = [("0.0.0.0:0", "239.192.0.4:60004"), ("[::]:0", "[ff05::4]:60004")];
    let ports = groups.map(|(_, group)| udp_port(group, "")).join(", ");
    let site = Site::start(Plan { gateway_ports: &ports, ..UDP });
    let (server, later) = (site.chain.server.udp(V4.server), second_lan(&site));
    await_log(&site, " on lan1", 2);
    for (any, group) in groups {
        for device in [&site.chain.device, &later] {
            ask_group(&device.udp(any), address(group), &server);
        }
    }
    assert_silent(&server);
}

#[test]
fn a_multicast_port_keeps_to_its_interface_and_waits_for_it() {
    require_site!();
    let groups = ["239.192.0.4:60004", "[ff05::4]:60004", "[ff02::4]:60004"];
    let ports = groups.map(|group| udp_port(group, "interface: lan1")).join(", ");
    let site = Site::start(Plan { gateway_ports: &ports, ..UDP });
    let server = site.chain.server.udp(V4.server);
    await_log(&site, "there is no interface lan1", 3);
    // Another program has joined the groups on lan0.
    let members = [site.chain.gateway.udp("0.0.0.0:0"), site.chain.gateway.udp("[::]:0")];
    members[0].join_multicast_v4(&[239, 192, 0, 4].into(), &[10, 0, 1, 1].into()).unwrap();
    let lan0 =
        site.chain.gateway.run("ip -o link show lan0").split(':').next().unwrap().parse().unwrap();
    members[1].join_multicast_v6(&"ff05::4".parse().unwrap(), lan0).unwrap();

    for round in 1..=2 {
        let device = second_lan(&site);
        await_log(&site, " on lan1", 3 * round);
        for group in groups {
            let (any, is_ipv6) =
                if group.starts_with('[') { ("[::]:0", true) } else { ("0.0.0.0:0", false) };
            let to = |host| if is_ipv6 { on_eth0(host, group) } else { address(group) };
            site.chain.device.udp(any).send_to(b"elsewhere", to(&site.chain.device)).unwrap();
            ask_group(&device.udp(any), to(&device), &server);
        }
        site.chain.gateway.run("ip link del lan1");
    }
    assert_silent(&server);
}

const BROADCAST: &str = "10.0.3.255:47808";
const RELAY: &str = "{ type: udp, listen: '0.0.0.0:47808', to: '10.0.3.255:47808' }";

fn broadcaster(host: &Host) -> UdpSocket {
    let socket = host.udp("0.0.0.0:0");
    socket.set_broadcast(true).unwrap();
    socket
}

#[test]
fn a_broadcast_is_delivered_only_while_allow_names_its_very_address() {
    require_site!();
    for hub in [UDP, CAPTURE, TUN] {
        let plan = Plan { gateway_ports: RELAY, allow: "'10.0.3.255:47808'", ..hub };
        let site = Site::start(plan);
        let (device, server) =
            (broadcaster(&site.chain.device), site.chain.server.udp("0.0.0.0:47808"));
        device.send_to(b"who is there", "10.0.1.255:47808").unwrap();
        let seen = expect(&server, b"who is there");
        if hub.deliver == "socket" {
            server.send_to(b"I am", seen).unwrap();
            assert_eq!(expect(&device, b"I am"), address("10.0.1.1:47808"));
        }

        site.configure(Plan { allow: "10.0.3.0/24", ..plan });
        reload(&site.pair.hub, "ok");
        device.send_to(b"refused", "10.0.1.255:47808").unwrap();
        site.pair.hub.wait_for("sheaf_packets_received_total", 2.0);
        // From a `tun` port the kernel takes it as for the hub itself, and forwards nothing.
        if hub.hub_ports != TUN.hub_ports {
            site.pair.hub.wait_for(&dropped("send_failed"), 1.0);
        }
        assert_silent(&server);
    }
}

#[test]
fn a_group_that_allow_names_is_delivered_to() {
    require_site!();
    for hub in [UDP, CAPTURE, TUN] {
        let groups = [(V4, "239.192.0.4:5683"), (V6, "[ff05::4]:5683")];
        let port = |(family, group): (Family, &str)| {
            format!("{{ type: udp, listen: '{}', to: '{group}' }}", family.proxy)
        };
        let ports = groups.map(port).join(", ");
        let mut site =
            Site::build(Plan { gateway_ports: &ports, allow: "239.192.0.4, 'ff05::4'", ..hub });
        site.chain
            .hub
            .run("ip route add 239.0.0.0/8 dev lan0; ip route add ff05::/16 dev lan0 table local");
        site.pair.start();
        let members = groups.map(|(_, group)| site.chain.server.udp(group));
        members[0].join_multicast_v4(&[239, 192, 0, 4].into(), &[10, 0, 3, 2].into()).unwrap();
        members[1].join_multicast_v6(&"ff05::4".parse().unwrap(), 0).unwrap();
        for ((family, _), member) in groups.iter().zip(&members) {
            site.chain.device.udp(family.device).send_to(b"to all", family.proxy).unwrap();
            expect(member, b"to all");
        }
    }
}

#[test]
fn broadcasts_that_are_relayed_both_ways_do_not_go_round() {
    require_site!();
    let site = Site::start(Plan {
        gateway_ports: RELAY,
        hub_ports: "{ type: udp, listen: '0.0.0.0:47808', to: '10.0.1.255:47808' }",
        link: "allow: '10.0.1.255:47808'",
        allow: &format!("'{BROADCAST}'"),
        ..UDP
    });
    let (near, far) = (&site.chain.device, &site.chain.server);
    for (from, to, listener) in [(near, "10.0.1.255:47808", far), (far, BROADCAST, near)] {
        let listener = listener.udp("0.0.0.0:47808");
        broadcaster(from).send_to(b"who is there", to).unwrap();
        expect(&listener, b"who is there");
        assert_silent(&listener);
    }
    for node in [&site.pair.gateway, &site.pair.hub] {
        assert_eq!(node.metric("sheaf_packets_in_total"), 1.0);
    }
}

#[test]
fn both_daemons_start_before_their_addresses_come() {
    require_site!();
    let mut site = Site::build(Plan { both: &format!("{QUICK}\nworkers: 2"), ..UDP });
    let change = |verb: &str, site: &Site| {
        site.chain.gateway.run(&format!(
            "ip addr {verb} 10.0.1.1/24 dev lan0; ip addr {verb} fd00:1::1/64 dev lan0"
        ));
        site.chain.hub.run(&format!("ip addr {verb} 10.0.2.2/24 dev wan0"));
    };
    change("del", &site);
    site.pair.start();
    await_log(&site, "is not an address of this host yet", 2);
    assert_eq!(site.pair.hub.log().matches("10.0.2.2 is not an address").count(), 1);
    change("add", &site);
    site.round_trip(V4);
    site.round_trip(V6);
}

#[test]
fn the_admin_server_starts_before_its_address_comes() {
    require_site!();
    let mut node = Node::new(&Host::isolated());
    node.admin = address("192.0.2.1:9742");
    node.configure("");
    node.spawn();
    wait_until("it waits", || node.log().contains("192.0.2.1 is not an address"));
    node.host.run("ip addr add 192.0.2.1/32 dev lo");
    assert_eq!(node.get("/healthz").status, 200);
}

#[test]
fn devices_with_one_link_local_address_on_two_lans_each_get_their_own_replies() {
    require_site!();
    let wildcard = udp_port("[::]:5683", "");
    let zoned =
        [udp_port("[fe80::1%lan0]:5683", ""), udp_port("[fe80::1]:5683", "interface: lan1")]
            .join(", ");
    for ports in [&wildcard, &zoned] {
        let mut site = Site::build(Plan { gateway_ports: ports, ..UDP });
        let hosts = [site.chain.device.clone(), second_lan(&site)];
        for (host, lan) in hosts.iter().zip(["lan0", "lan1"]) {
            host.run("ip addr add fe80::2/64 dev eth0; ip addr add 169.254.0.2/16 dev eth0");
            site.chain.gateway.run(&format!(
                "ip addr add fe80::1/64 dev {lan}; ip addr add 169.254.0.1/16 dev {lan}"
            ));
        }
        site.pair.start();
        let server = site.chain.server.udp(V4.server);
        let ipv6 = |host: &Host| {
            (host.udp(on_eth0(host, "[fe80::2]:40000")), on_eth0(host, "[fe80::1]:5683"))
        };
        let ipv4 = |host: &Host| (host.udp("169.254.0.2:40000"), address("169.254.0.1:5683"));
        let mut pairs = vec![hosts.each_ref().map(ipv6)];
        if ports == &wildcard {
            pairs.push(hosts.each_ref().map(ipv4));
        }
        for devices in pairs {
            let seen = devices.each_ref().map(|(device, to)| round_trip(device, *to, &server));
            for ((device, _), (seen, reply)) in
                devices.iter().zip(seen.iter().zip([b"first", b"other"]))
            {
                server.send_to(reply, seen).unwrap();
                expect(device, reply);
            }
        }
    }
}

#[test]
fn a_peer_and_a_server_are_reached_at_link_local_addresses() {
    require_site!();
    let mut site = Site::build(UDP);
    site.chain.hub.run("ip addr add fe80::2/64 dev wan0");
    site.chain.server.run("ip addr add fe80::3/64 dev eth0");
    (site.pair.listen, site.pair.endpoint) = ("[::]:7420".into(), "'[fe80::2%wan0]:7420'".into());
    site.configure(UDP);
    let servers = format!("servers: {{ '{}': '[fe80::3%lan0]:1700' }}\n{QUICK}", V4.server);
    site.pair.configure_hub("allow: 10.0.3.2", &servers);
    site.pair.start();
    let server = site.chain.server.udp(on_eth0(&site.chain.server, "[fe80::3]:1700"));
    round_trip(&site.chain.device.udp(V4.device), address(V4.proxy), &server);
}
