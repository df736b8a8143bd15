//! SIGHUP changes what it can, keeps what is under way, and survives a broken file.

use std::net::UdpSocket;

use sheaf_lab::{Host, Node, Signal, local_address, wait_until};

use crate::site::{
    CAPTURE, Local, Plan, QUICK, Site, TUN, V4, V6, dropped, require_site, udp_port,
};
use crate::stream::Shape;
use crate::traffic::{assert_silent, expect, round_trip};

/// Reloads, and waits for a `result` of `ok` or `failed`.
#[track_caller]
pub fn reload(node: &Node, result: &str) {
    let count = format!("sheaf_reloads_total{{result=\"{result}\"}}");
    let before = node.metric(&count);
    node.process().signal(Signal::SIGHUP);
    node.wait_for(&count, before + 1.0);
}

/// Classes whose thresholds, policy and number change with `round`.
fn changing_classes(round: usize) -> String {
    let policy = ["mt", "mtms, max_size: 300"][round % 2];
    let extra = ["", "{ name: other, match: { dst_port: 9 } },"][round / 2 % 2];
    let wait = 1 + round % 7;
    format!("classes: [{extra} {{ name: all, policy: {{ type: {policy}, max_wait: {wait}ms }} }}]")
}

#[test]
fn a_hundred_reloads_under_load_lose_nothing_and_keep_the_link_and_ports() {
    let local = Local::start(QUICK);
    let stream = local.stream(Shape::GENTLE);
    for round in 0..100 {
        stream.flows();
        local.configure(&changing_classes(round));
        reload(&local.pair.gateway, "ok");
        reload(&local.pair.hub, "ok");
    }
    stream.assert_whole();
    assert_eq!(local.pair.hub.metric("sheaf_handshakes_total"), 1.0);
}

#[test]
fn reloads_neither_lose_nor_leak_what_capture_and_tun_carry() {
    require_site!();
    for plan in [CAPTURE, TUN] {
        let site = Site::start(Plan { open: true, ..plan });
        let stream = site.stream(Shape::GENTLE);
        for round in 0..20 {
            stream.flows();
            site.configure(Plan { both: &changing_classes(round), ..plan });
            reload(&site.pair.gateway, "ok");
            reload(&site.pair.hub, "ok");
        }
        stream.assert_whole();
        site.pair.hub.wait_for("sheaf_packets_delivered_total", stream.sent() as f64);
    }
}

#[test]
fn a_reload_that_cannot_apply_leaves_the_old_configuration_and_says_why() {
    let local = Local::start(QUICK);
    let (gateway, stream) = (&local.pair.gateway, local.stream(Shape::GENTLE));
    let (taken, port) = (local.to, udp_port(local.port, local.to));
    let faults = [
        (format!("ports: [{port}]\nclases: []"), "clases".to_owned()),
        (format!("ports: [{port}]\nworkers: 2"), "workers".to_owned()),
        (format!("ports: [{}]", udp_port(taken, local.port)), taken.to_string()),
    ];
    for (yaml, cause) in faults {
        let logged = gateway.log().len();
        local.pair.configure_gateway("", &yaml);
        reload(gateway, "failed");
        assert!(gateway.log()[logged..].contains(&cause), "the log does not name {cause}");
        assert!(gateway.get("/status.json").body.contains(&cause));
        assert_eq!(gateway.metric("sheaf_reload_ok"), 0.0);
        stream.flows();
    }
    local.configure(QUICK);
    reload(gateway, "ok");
    assert_eq!(gateway.metric("sheaf_reload_ok"), 1.0);
    stream.assert_whole();
}

#[test]
fn a_waiting_packet_leaves_by_the_new_threshold() {
    let local = Local::start("classes: [{ name: all, policy: { type: mt, max_wait: 10m } }]");
    local.device.send_to(b"waiting", local.port).unwrap();
    assert_silent(&local.server);
    local.configure(QUICK);
    reload(&local.pair.gateway, "ok");
    expect(&local.server, b"waiting");
}

#[test]
fn ports_and_allow_come_and_go() {
    let local = Local::start(QUICK);
    let (pair, seen) = (&local.pair, local.round_trip());
    let (port, to) = (local_address(), local_address());
    let server = Host::local().udp(to);
    let (old_port, new_port) = (udp_port(local.port, local.to), udp_port(port, to));

    pair.configure_gateway("", &format!("ports: [{new_port}, {old_port}]\n{QUICK}"));
    pair.configure_hub(&format!("allow: ['{}', '{to}']", local.to), QUICK);
    reload(&pair.gateway, "ok");
    reload(&pair.hub, "ok");
    round_trip(&local.device, port, &server);
    assert_eq!(local.round_trip(), seen);

    // Even a flow that is open already is stopped.
    pair.configure_hub(&format!("allow: ['{to}']"), QUICK);
    reload(&pair.hub, "ok");
    local.device.send_to(b"no longer allowed", local.port).unwrap();
    pair.hub.wait_for(&dropped("not_allowed"), 1.0);
    assert_silent(&local.server);

    pair.configure_gateway("", &format!("ports: [{new_port}]\n{QUICK}"));
    reload(&pair.gateway, "ok");
    round_trip(&local.device, port, &server);
    wait_until("the port is free", || UdpSocket::bind(local.port).is_ok());
}

#[test]
fn a_peer_that_is_added_gets_in_and_one_that_is_removed_is_shut_out() {
    let mut local = Local::build(QUICK);
    let nobody = format!("listen: '{}'", local.pair.listen);
    local.pair.hub.configure(&nobody);
    local.pair.start();
    let hub = &local.pair.hub;
    local.device.send_to(b"early", local.port).unwrap();
    hub.wait_for("sheaf_messages_rejected_total{reason=\"unknown_peer\"}", 1.0);
    local.configure(QUICK);
    reload(hub, "ok");
    expect(&local.server, b"early");

    hub.configure(&nobody);
    reload(hub, "ok");
    local.device.send_to(b"late", local.port).unwrap();
    hub.wait_for("sheaf_messages_rejected_total{reason=\"unknown_session\"}", 1.0);
    assert_silent(&local.server);
}

#[test]
fn capture_and_tun_follow_new_routes() {
    require_site!();
    for plan in [CAPTURE, TUN] {
        let site = Site::start(Plan { open: true, ..plan });
        let gateway = &site.pair.gateway;
        for (routes, carried) in [("10.0.3.0/24", 1.0), ("'fd00:3::/64'", 2.0)] {
            let ports = format!("ports: [{}]\n{QUICK}", plan.gateway_ports);
            let peer = format!("routes: [{routes}]");
            site.pair.configure_gateway(&peer, &ports);
            reload(gateway, "ok");
            for family in [V4, V6] {
                let (device, to, server) = site.sockets(family);
                device.send_to(b"once", to).unwrap();
                expect(&server, b"once");
                assert_silent(&server);
            }
            assert_eq!(gateway.metric("sheaf_packets_sent_total"), carried);
        }
    }
}
