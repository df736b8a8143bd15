//! Gateways that translate addresses and keep a firewall, as nearly all do.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use sheaf_lab::{PATIENCE, Signal, wait_until};

use crate::reload::reload;
use crate::site::{CAPTURE, Plan, QUICK, Site, TUN, V4, V6, filter, require_site};
use crate::traffic::{address, assert_silent, expect, round_trip};

const MASQUERADE: &str = "oifname wan0 masquerade";
const SNAT: &str = "oifname wan0 snat ip to 10.0.2.1; oifname wan0 snat ip6 to fd00:2::1";

fn nat_table(rules: &str) -> String {
    format!(
        "nft 'table inet nat {{ chain out {{ type nat hook postrouting priority srcnat; {rules}; }}; }}'"
    )
}

/// A site whose gateway translates by `rules`. Only its hub runs, and delivers by socket.
fn behind_nat(gateway: Plan, rules: &str) -> Site {
    let mut site = Site::build(Plan { hub_ports: "", deliver: "socket", open: true, ..gateway });
    site.chain.gateway.run(&nat_table(rules));
    site.pair.hub.start();
    site
}

/// The server sees the gateway's address on network 2 if the packet was translated, and the hub's
/// on network 3 if it went through Sheaf.
#[track_caller]
fn assert_way(seen: SocketAddr, network: &str) {
    let seen = seen.ip().to_string();
    assert!([format!("10.0.{network}.1"), format!("fd00:{network}::1")].contains(&seen), "{seen}");
}

const TRANSLATED: &str = "2";
const THROUGH_SHEAF: &str = "3";

#[test]
fn a_device_that_keeps_one_socket_is_answered_before_during_and_after_a_run() {
    require_site!();
    for (plan, rules) in
        [(CAPTURE, MASQUERADE), (CAPTURE, "masquerade"), (TUN, MASQUERADE), (TUN, SNAT)]
    {
        let mut site = behind_nat(plan, rules);
        let flows = [V4, V6].map(|family| site.sockets(family));
        let newer = [V4, V6].map(|family| site.chain.device.udp(family.device));
        for (device, to, server) in &flows {
            assert_way(round_trip(device, *to, server), TRANSLATED);
        }
        let all_are_answered = |way| {
            for ((older, to, server), newer) in flows.iter().zip(&newer) {
                for device in [older, newer, older, newer] {
                    assert_way(round_trip(device, *to, server), way);
                }
            }
        };
        for _ in 0..2 {
            site.pair.gateway.start();
            all_are_answered(THROUGH_SHEAF);
            site.pair.gateway.stop(Signal::SIGTERM);
            all_are_answered(TRANSLATED);
        }
    }
}

#[test]
fn a_flow_that_was_translated_enters_a_tun_port_with_its_own_source() {
    require_site!();
    let mut site = behind_nat(TUN, SNAT);
    site.pair.hub.stop(Signal::SIGTERM);
    site.configure(TUN);
    let flows = [V4, V6].map(|family| site.sockets(family));
    flows
        .iter()
        .for_each(|(device, to, server)| assert_way(round_trip(device, *to, server), TRANSLATED));
    site.pair.start();
    for (device, to, server) in &flows {
        assert_eq!(round_trip(device, *to, server), device.local_addr().unwrap());
    }
}

#[test]
fn a_flow_through_capture_is_translated_again_even_after_sigkill() {
    require_site!();
    let mut site = behind_nat(CAPTURE, MASQUERADE);
    site.pair.gateway.start();
    let flows = [V4, V6].map(|family| site.sockets(family));
    flows.iter().for_each(|(device, to, server)| {
        assert_way(round_trip(device, *to, server), THROUGH_SHEAF)
    });
    site.pair.gateway.stop(Signal::SIGKILL);
    flows
        .iter()
        .for_each(|(device, to, server)| assert_way(round_trip(device, *to, server), TRANSLATED));
}

#[test]
fn nat_follows_a_flow_whose_route_a_reload_or_the_host_takes_from_sheaf() {
    require_site!();
    let mut site = behind_nat(TUN, SNAT);
    site.pair.gateway.start();
    let (gateway, (device, to, server)) = (&site.pair.gateway, site.sockets(V4));
    let ports = format!("ports: [{}]\n{QUICK}", TUN.gateway_ports);
    let changes = [
        ("", "", TRANSLATED),
        (&*ports, "10.0.3.0/24", THROUGH_SHEAF),
        (&*ports, "10.0.4.0/24", TRANSLATED),
    ];
    assert_way(round_trip(&device, to, &server), THROUGH_SHEAF);
    for (ports, routes, way) in changes.into_iter().chain([changes[1]]) {
        site.pair.configure_gateway(&format!("routes: [{routes}]"), ports);
        reload(gateway, "ok");
        assert_way(round_trip(&device, to, &server), way);
    }
    let deletions = || gateway.log().matches("tracked connections").count();
    let before = deletions();
    gateway.host.run("ip route add 10.0.3.2 via 10.0.2.2");
    wait_until("the flow's entry is deleted", || deletions() > before);
    assert_way(round_trip(&device, to, &server), TRANSLATED);
}

#[test]
fn a_flow_that_the_far_side_opened_is_translated_after_a_stop() {
    require_site!();
    let mut site = behind_nat(TUN, MASQUERADE);
    site.pair.hub.stop(Signal::SIGTERM);
    site.configure(Plan { link: "allow: 10.0.1.0/24, deliver: transparent", ..TUN });
    site.pair.start();
    site.round_trip(V4);
    let (device, to, server) = site.sockets(V4);
    round_trip(&server, device.local_addr().unwrap(), &device);
    site.pair.gateway.stop(Signal::SIGTERM);
    assert_way(round_trip(&device, to, &server), TRANSLATED);
}

#[test]
fn a_server_still_gets_through_stateful_firewalls_after_both_daemons_restart() {
    require_site!();
    let mut site = Site::build(Plan {
        link: "allow: 10.0.1.0/24, deliver: transparent, keepalive: 1s",
        ..TUN
    });
    filter(&site.chain.gateway, "wall", "forward", "iifname sheaf0 ct state new drop");
    filter(&site.chain.hub, "wall", "forward", "oifname sheaf0 ct state new drop");
    // The hub runs containers.
    site.chain.hub.run(&nat_table("oifname docker0 masquerade"));
    site.pair.start();
    let (device, to, server) = site.sockets(V4);
    let seen = round_trip(&device, to, &server);
    for node in [&mut site.pair.hub, &mut site.pair.gateway] {
        node.stop(Signal::SIGTERM);
        node.start();
    }
    server.send_to(b"notification", seen).unwrap();
    expect(&device, b"notification");
}

#[test]
fn a_tcp_connection_that_is_translated_into_the_port_survives_a_restart() {
    require_site!();
    let plan = Plan { gateway_ports: "{ type: tun, address: 10.0.1.99 }", ..TUN };
    let mut site = Site::build(plan);
    site.chain
        .gateway
        .run(&nat_table("oifname sheaf0 snat ip to 10.0.1.99; oifname wan0 masquerade"));
    filter(&site.chain.gateway, "wall", "forward", "ct state new tcp flags != syn drop");
    site.pair.start();
    let listener = site.chain.server.enter(|| TcpListener::bind(V4.server)).unwrap();
    let mut near = site
        .chain
        .device
        .enter(|| TcpStream::connect_timeout(&address(V4.server), PATIENCE))
        .unwrap();
    let (mut far, _) = listener.accept().unwrap();
    site.pair.gateway.stop(Signal::SIGTERM);
    site.pair.gateway.start();
    near.write_all(b"again").unwrap();
    far.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut read = [0; 5];
    far.read_exact(&mut read).unwrap();
    assert_eq!(&read, b"again");
}

#[test]
fn a_table_of_its_name_that_belongs_to_nobody_does_not_keep_divert_from_starting() {
    require_site!();
    let mut site = Site::build(CAPTURE);
    let table = r#"{"nftables": [{"table": {"family": "netdev", "name": "sheaf-lan0 "}}]}"#;
    site.chain.gateway.run(&format!("echo '{table}' | nft -j -f -"));
    site.pair.start();
    site.round_trip(V4);
    site.pair.gateway.stop(Signal::SIGKILL);
    assert_eq!(site.chain.gateway.run("nft list tables"), "");
}

#[test]
fn a_ruleset_that_was_saved_while_diverting_loads_at_any_time_and_leaves_nothing_behind() {
    require_site!();
    let mut site = behind_nat(CAPTURE, MASQUERADE);
    site.pair.gateway.start();
    let (host, file) = (site.chain.gateway.clone(), site.pair.gateway.file("nftables.conf"));
    let saved = host.run("nft list ruleset");
    assert!(saved.contains("sheaf-lan0") && saved.contains("notrack"), "{saved}");
    fs::write(&file, format!("flush ruleset\n{saved}")).unwrap();
    let load = format!("nft -f '{}'", file.display());

    host.run(&load);
    let (device, to, server) = site.sockets(V4);
    assert_way(round_trip(&device, to, &server), THROUGH_SHEAF);
    assert_silent(&server);

    site.pair.gateway.stop(Signal::SIGKILL);
    host.run(&load);
    assert_eq!(host.run("nft list tables"), "table inet nat\n");
    device.send_to(b"plain", address(V4.server)).unwrap();
    assert_way(expect(&server, b"plain"), TRANSLATED);
}
