//! What a `capture` port takes from the kernel, and what it leaves.

use std::thread;
use std::time::Duration;

use sheaf_lab::{Signal, wait_until};

use crate::site::{CAPTURE, Plan, Site, UDP, V4, V6, require_site};
use crate::stream::Shape;
use crate::traffic::{assert_silent, expect, hears, round_trip};
use crate::tun::{PING, ping, transfer};

/// The kernel would forward whatever Sheaf left to it.
const OPEN: Plan = Plan { open: true, ..CAPTURE };

#[test]
fn divert_gives_one_packet_out_for_one_in_though_forwarding_is_on() {
    require_site!();
    let site = Site::start(OPEN);
    for family in [V4, V6] {
        let (device, to, server) = site.sockets(family);
        for _ in 0..10 {
            round_trip(&device, to, &server);
        }
        assert_silent(&server);
        assert_silent(&device);
    }
    for node in [&site.pair.gateway, &site.pair.hub] {
        assert_eq!(node.metric("sheaf_packets_in_total"), 20.0);
        assert_eq!(node.metric("sheaf_packets_delivered_total"), 20.0);
    }
}

#[test]
fn divert_leaves_all_other_traffic_to_the_kernel() {
    require_site!(PING);
    let site = Site::start(OPEN);
    for family in [V4, V6] {
        ping(&site, family, 56);
        transfer(&site, family, 100_000);
    }
    let device = site.chain.device.udp(V4.device);
    for (host, at) in [(&site.chain.gateway, "10.0.1.1:53"), (&site.chain.hub, "10.0.2.2:53")] {
        round_trip(&device, at.parse().unwrap(), &host.udp(at));
    }
    site.round_trip(V4);
    assert_eq!(site.pair.gateway.metric("sheaf_packets_in_total"), 1.0);
}

#[test]
fn the_kernel_forwards_again_when_the_daemon_ends_even_by_sigkill() {
    require_site!();
    let mut site = Site::build(Plan { hub_ports: "", ..OPEN });
    site.pair.hub.start();
    for (run, signal) in [(1.0, Signal::SIGKILL), (2.0, Signal::SIGTERM)] {
        site.pair.gateway.start();
        site.round_trip(V4);
        site.pair.gateway.stop(signal);
        assert_eq!(site.chain.gateway.run("nft list ruleset"), "");
        site.round_trip(V4);
        site.round_trip(V6);
        assert_eq!(site.pair.hub.metric("sheaf_packets_delivered_total"), run);
    }
}

#[test]
fn mirror_sends_a_copy_and_takes_nothing() {
    require_site!();
    let mirror = "{ type: capture, interface: lan0, mode: mirror }";
    let site = Site::start(Plan { gateway_ports: mirror, open: true, ..UDP });
    for family in [V4, V6] {
        let (device, to, server) = site.sockets(family);
        device.send_to(b"twice", to).unwrap();
        let sources = [expect(&server, b"twice"), expect(&server, b"twice")];
        let own = device.local_addr().unwrap();
        assert_eq!(sources.iter().filter(|&&source| source == own).count(), 1);
        assert_silent(&server);
    }
}

#[test]
fn frames_that_leave_by_the_captured_interface_are_not_captured() {
    require_site!();
    // The hub is called at an address inside `routes`, through a router on the device's LAN.
    let mut site = Site::build(CAPTURE);
    let chain = &site.chain;
    chain.device.connect("up0 10.0.5.1/24", &chain.hub, "up0 10.0.5.2/24");
    chain.device.sysctl("ipv4/ip_forward", "1");
    chain.device.run("ip route add 10.0.3.1 via 10.0.5.2");
    chain.gateway.run("ip route add 10.0.3.1 via 10.0.1.2");
    chain.hub.run("ip route add 10.0.1.1 via 10.0.5.1");
    (site.pair.listen, site.pair.endpoint) = ("10.0.3.1:7420".into(), "10.0.3.1:7420".into());
    site.configure(CAPTURE);
    site.pair.start();

    let stream = site.stream(Shape::STEADY);
    stream.carry(200);
    stream.assert_whole();
    assert_eq!(site.pair.gateway.metric("sheaf_packets_in_total"), stream.sent() as f64);
}

#[test]
fn capture_waits_for_an_interface_and_resumes_when_it_is_made_again() {
    require_site!();
    let mut site = Site::build(OPEN);
    site.chain.gateway.run("ip link del lan0");
    site.pair.start();
    let (chain, gateway) = (&site.chain, &site.pair.gateway);
    wait_until("the log names the interface, and those there are", || {
        gateway.log().lines().any(|line| line.contains("lan0") && line.contains("wan0"))
    });

    for _ in 0..2 {
        let before = gateway.process().cpu_time();
        thread::sleep(Duration::from_millis(500));
        let used = gateway.process().cpu_time() - before;
        assert!(used < Duration::from_millis(50), "it spins without its interface: {used:?}");

        chain.device.connect("eth0 10.0.1.2/24", &chain.gateway, "lan0 10.0.1.1/24");
        chain.device.run("ip route add default via 10.0.1.1");
        let (device, to, server) = site.sockets(V4);
        let captured = gateway.metric("sheaf_packets_in_total");
        wait_until("capture resumes", || {
            device.send_to(b"anyone?", to).unwrap();
            gateway.metric("sheaf_packets_in_total") > captured
        });
        while hears(&server, Duration::from_millis(300)) {}
        round_trip(&device, to, &server);
        assert_silent(&server);
        chain.gateway.run("ip link del lan0");
    }
}
