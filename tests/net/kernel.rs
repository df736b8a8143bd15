//! Offloads, on kernels that have them and kernels that lack them. `scripts/old-kernel` runs these on Linux 6.1.

use std::process::Command;

use sheaf_lab::{Need, Signal, require, wait_until};

use crate::site::{CAPTURE, Local, Plan, QUICK, Site, V4, V6, dropped, require_site};
use crate::traffic::{expect, noise, round_trip, send_segments};

pub const ETHTOOL: Need = Need::Tool("ethtool", "ethtool");

/// Whether the daemon has found that its kernel cannot capture merged UDP packets.
pub fn is_before_6_2(site: &Site) -> bool {
    site.pair.gateway.log().contains("lacks the means to capture merged")
}

#[test]
fn a_kernel_that_ignores_segmentation_offload_keeps_datagrams_apart() {
    require!(Need::Tool("gcc", "gcc"));
    let mut local = Local::build(QUICK);
    let (source, shim) = (
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/net/old_kernel.c"),
        local.pair.hub.file("shim.so"),
    );
    let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", source, "-o"];
    assert!(Command::new("gcc").args(flags).arg(&shim).status().unwrap().success());
    for node in [&mut local.pair.gateway, &mut local.pair.hub] {
        node.wrapper = vec!["env".to_owned(), format!("LD_PRELOAD={}", shim.display())];
    }
    local.pair.start();

    let seen = local.round_trip();
    for (from, to, at) in
        [(&local.device, local.port, &local.server), (&local.server, seen, &local.device)]
    {
        for segment in send_segments(from, to) {
            expect(at, &segment);
        }
    }
    assert_eq!(local.pair.gateway.log().matches("lacks UDP segmentation offload").count(), 1);
}

#[test]
fn capture_loses_nothing_under_udp_gro_on_an_interface_or_a_bridge_member() {
    require_site!(ETHTOOL);
    let is_on = |site: &Site, setting: &str| {
        site.chain.gateway.run("ethtool -k lan0").contains(&format!("{setting}: on"))
    };
    for (interface, setting) in [("lan0", "rx-gro-list"), ("br0", "rx-udp-gro-forwarding")] {
        let port = format!("{{ type: capture, interface: {interface} }}");
        let mut site = Site::build(Plan { gateway_ports: &port, ..CAPTURE });
        if interface == "br0" {
            site.chain.gateway.run(
                "ip addr flush dev lan0 scope global; ip link add br0 type bridge
                 ip link set lan0 master br0; ip link set br0 up
                 ip addr add 10.0.1.1/24 dev br0; ip addr add fd00:1::1/64 dev br0",
            );
        }
        site.pair.start();
        // A veth polls each packet alone, so a flush timeout stands in for a NIC's interrupt coalescing.
        site.chain.device.run("ethtool -K eth0 tso off tx-udp-segmentation off");
        site.chain.gateway.run(&format!(
            "ethtool -K lan0 gro on {setting} on
             unshare --mount sh -ec 'mount -t sysfs none /sys; echo 5000000 >/sys/class/net/lan0/gro_flush_timeout'"
        ));
        let is_old = is_before_6_2(&site);
        wait_until("the setting is off if it has to be", || is_on(&site, setting) != is_old);

        for family in [V4, V6] {
            let (device, to, server) = site.sockets(family);
            round_trip(&device, to, &server);
            for burst in 0..20 {
                let payloads = [0, 1, 2].map(|n| noise(3 * burst + n, 32));
                payloads.iter().for_each(|payload| _ = device.send_to(payload, to).unwrap());
                payloads.iter().for_each(|payload| _ = expect(&server, payload));
            }
        }
        assert_eq!(site.pair.gateway.metric("sheaf_packets_dropped_total"), 0.0);
        site.pair.gateway.stop(Signal::SIGTERM);
        assert_eq!(
            site.pair.gateway.log().matches(&format!("turned {setting} off")).count(),
            usize::from(is_old)
        );
        assert!(is_on(&site, setting));
    }
}

#[test]
fn a_merged_packet_from_a_container_is_carried_or_else_counted() {
    require_site!();
    let site = Site::start(CAPTURE);
    let (device, to, server) = site.sockets(V4);
    let segments = send_segments(&device, to);
    if is_before_6_2(&site) {
        site.pair.gateway.wait_for(&dropped("kernel"), 1.0);
        wait_until("the log gives the remedy", || {
            site.pair.gateway.log().contains("tx-udp-segmentation off")
        });
    } else {
        segments.iter().for_each(|segment| _ = expect(&server, segment));
    }
}
