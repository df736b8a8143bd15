//! Replies to devices that are switched off.

use std::net::SocketAddr;

use crate::site::{CAPTURE, Plan, QUICK, Site, UDP, V4, V6, require_site};
use crate::traffic::{address, expect, noise, round_trip};

const ABSENT: usize = 20;

#[test]
fn replies_to_absent_devices_cost_a_live_device_nothing() {
    require_site!();
    let both = format!("{QUICK}\nlimits: {{ receive_buffer: 256KiB }}");
    for plan in [UDP, CAPTURE] {
        let site = Site::start(Plan { gateway_ports: plan.gateway_ports, both: &both, ..UDP });
        for (family, network, length) in [(V4, "10.0.1.", 32), (V6, "fd00:1::", 128)] {
            let (live, to, server) = site.sockets(family);
            let addresses: Vec<String> =
                (100..).take(ABSENT).map(|n| format!("{network}{n}")).collect();
            let each = |verb: &str| {
                let lines =
                    addresses.iter().map(|it| format!("addr {verb} {it}/{length} dev eth0\n"));
                site.chain
                    .device
                    .run(&format!("echo '{}' | ip -batch -", lines.collect::<String>()));
            };
            each("add");
            let speak = |ip: &String| round_trip(&site.chain.device.udp((&**ip, 0)), to, &server);
            let absent: Vec<SocketAddr> = addresses.iter().map(speak).collect();
            each("del");
            site.chain.gateway.run("ip neigh flush dev lan0");

            // In all, these are several times what the port's socket can hold.
            let seen = round_trip(&live, to, &server);
            for _ in 0..40 {
                absent
                    .iter()
                    .for_each(|device| _ = server.send_to(&noise(1, 400), device).unwrap());
                server.send_to(b"for the live one", seen).unwrap();
                assert_eq!(expect(&live, b"for the live one"), to);
            }
            // The sockets that took over must take no request away from the port.
            for _ in 0..10 {
                round_trip(&site.chain.device.udp(address(family.device)), to, &server);
            }
        }
        assert_eq!(site.pair.gateway.metric("sheaf_packets_dropped_total"), 0.0);
    }
}
