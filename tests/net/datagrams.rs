//! What a `udp` port and socket delivery owe to a datagram.

use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use sheaf_lab::nix::cmsg_space;
use sheaf_lab::nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use sheaf_lab::{Host, Need, local_address, wait_until};

use crate::site::{Local, Plan, QUICK, Site, UDP, V4, V6, filter, require_site};
use crate::traffic::{address, assert_segments_survive, expect, noise, round_trip};

/// Frames of exactly three packets.
const IN_THREES: &str = "classes: [{ name: all, policy: { type: count, packets: 3 } }]";

/// Sends `payloads` at once to the server, and then back.
#[track_caller]
fn there_and_back(local: &Local, payloads: &[&[u8]]) {
    let pass = |from: &UdpSocket, to: SocketAddr, receiver: &UdpSocket| {
        for payload in payloads {
            from.send_to(payload, to).unwrap();
        }
        payloads.iter().map(|payload| expect(receiver, payload)).collect::<Vec<_>>()[0]
    };
    let seen = pass(&local.device, local.port, &local.server);
    pass(&local.server, seen, &local.device);
}

#[test]
fn an_empty_datagram_arrives_first_last_or_alone_in_a_frame() {
    let local = Local::start(IN_THREES);
    for frame in [[&b""[..], b"a", b"b"], [b"a", b"b", b""], [b"", b"", b""]] {
        there_and_back(&local, &frame);
    }
    there_and_back(&Local::start(QUICK), &[b""]);
}

#[test]
fn datagrams_up_to_the_largest_arrive_whole() {
    let local = Local::start(QUICK);
    for size in [1, 191, 192, 1200, 1472, 1473, 2048, 2049, 9000, 65_507] {
        there_and_back(&local, &[b"before", &noise(1, size), b"after"]);
    }
}

#[test]
fn a_senders_gso_segments_stay_datagrams() {
    let local = Local::start(QUICK);
    assert_segments_survive(&local.device, local.port, &local.server);
}

#[test]
fn dscp_is_kept_for_each_datagram_both_ways() {
    let local = Local::start(QUICK);
    let pass = |from: &UdpSocket, to: SocketAddr, receiver: &UdpSocket, dscp: u8| {
        setsockopt(receiver, sockopt::IpRecvTos, &true).unwrap();
        setsockopt(from, sockopt::Ipv4Tos, &(dscp << 2).into()).unwrap();
        from.send_to(b"marked", to).unwrap();
        let (mut buffer, mut control) = ([0; 16], cmsg_space!(u32));
        let mut data = [IoSliceMut::new(&mut buffer)];
        let message =
            recvmsg::<()>(receiver.as_raw_fd(), &mut data, Some(&mut control), MsgFlags::empty());
        let mark = message.unwrap().cmsgs().unwrap().next();
        assert_eq!(mark, Some(ControlMessageOwned::Ipv4Tos(dscp << 2)));
    };
    let seen = local.round_trip();
    for dscp in [46, 0, 10] {
        pass(&local.device, local.port, &local.server, dscp);
        pass(&local.server, seen, &local.device, dscp);
    }
}

#[test]
fn an_unasked_answer_reaches_the_right_one_of_a_devices_sockets() {
    let local = Local::start(QUICK);
    let second = Host::local().udp(local_address());
    let seen_first = local.round_trip();
    let seen_second = round_trip(&second, local.port, &local.server);
    // Other flows stand for the minutes in between.
    for _ in 0..50 {
        round_trip(&Host::local().udp(local_address()), local.port, &local.server);
    }
    local.server.send_to(b"for the second", seen_second).unwrap();
    local.server.send_to(b"for the first", seen_first).unwrap();
    expect(&local.device, b"for the first");
    expect(&second, b"for the second");
}

#[test]
fn a_silent_flow_keeps_its_source_port_across_new_keys() {
    let local = Local::start(&format!("{QUICK}\nlimits: {{ rekey_after: 1s }}"));
    let seen = local.round_trip();
    let busy = Host::local().udp(local_address());
    wait_until("the link has had three sets of keys", || {
        round_trip(&busy, local.port, &local.server);
        local.pair.gateway.metric("sheaf_handshakes_total") >= 3.0
    });
    assert_eq!(local.round_trip(), seen);
}

#[test]
fn the_first_batch_after_a_server_restarts_arrives() {
    require_site!();
    let site = Site::start(Plan { both: IN_THREES, ..UDP });
    let device = site.chain.device.udp(V4.device);
    let send = |payloads: [&[u8]; 3]| payloads.map(|p| device.send_to(p, V4.proxy).unwrap());
    // Unequal sizes are sent one by one, so the last leaves its ICMP error pending.
    send([b"to", b"no one", b"at all, yet"]);
    wait_until("all three are refused", || site.chain.server.counter("Udp", "NoPorts") == 3);

    let server = site.chain.server.udp(V4.server);
    send([b"one", b"two", b"three"]);
    for payload in ["one", "two", "three"] {
        expect(&server, payload.as_bytes());
    }
}

#[test]
fn wildcard_listeners_reply_from_the_address_that_was_called() {
    require_site!();
    let wildcards = "{ type: udp, listen: '0.0.0.0:5683', to: '10.0.3.2:5683' }, \
                     { type: udp, listen: '[::]:5684', to: '[fd00:3::2]:5683' }";
    let plan = Plan { gateway_ports: wildcards, ..UDP };
    for (family, port, listen, endpoint) in [
        (V4, "10.0.1.9:5683", "0.0.0.0:7420", "10.0.2.9:7420"),
        (V6, "[fd00:1::9]:5684", "[::]:7420", "[fd00:2::9]:7420"),
    ] {
        let mut site = Site::build(plan);
        // The kernel never chooses a secondary or a deprecated address as a source.
        for (host, name, net) in [(&site.chain.gateway, "lan0", 1), (&site.chain.hub, "wan0", 2)] {
            host.run(&format!(
                "ip addr add 10.0.{net}.9/24 dev {name}
                 ip addr add fd00:{net}::9/64 dev {name} preferred_lft 0"
            ));
        }
        // As a NAT would, take only answers from the address that was called.
        let rule = "udp sport 7420 ct state new drop";
        filter(&site.chain.gateway, "nat", "input", rule);
        (site.pair.listen, site.pair.endpoint) = (listen.into(), format!("'{endpoint}'"));
        site.configure(plan);
        site.pair.start();

        let (device, _, server) = site.sockets(family);
        device.connect(port).unwrap();
        round_trip(&device, address(port), &server);
    }
}

#[test]
fn a_batch_that_the_kernel_will_not_segment_is_sent_plainly() {
    require_site!();
    let site = Site::start(Plan { both: IN_THREES, ..UDP });
    // A segment larger than the route's MTU is refused, where a plain datagram is fragmented.
    site.chain.hub.run("ip route add 10.0.3.2 dev lan0 mtu lock 300");
    let (device, to, server) = site.sockets(V4);
    for batch in 0..20 {
        let payloads = [0, 1, 2].map(|n| noise(3 * batch + n, 350));
        for payload in &payloads {
            device.send_to(payload, to).unwrap();
        }
        for payload in &payloads {
            expect(&server, payload);
        }
    }
    site.pair.hub.wait_for("sheaf_packets_delivered_total", 60.0);
    assert!(site.pair.hub.log().matches("segment").count() <= 1);
}

#[test]
fn the_idlest_flows_give_way_when_descriptors_run_out() {
    require_site!(Need::Tool("prlimit", "util-linux"));
    let mut site = Site::build(UDP);
    site.pair.hub.wrapper = vec!["prlimit".into(), "--nofile=256".into()];
    site.pair.start();
    let (busy, to, server) = site.sockets(V4);
    let seen = round_trip(&busy, to, &server);

    for first in (10_000..20_000).step_by(100) {
        site.chain.device.enter(|| {
            for port in first..first + 100 {
                UdpSocket::bind(("10.0.1.2", port)).unwrap().send_to(b"once", to).unwrap();
            }
        });
        for _ in 0..100 {
            expect(&server, b"once");
        }
        assert_eq!(round_trip(&busy, to, &server), seen);
    }
    site.pair.hub.wait_for("sheaf_delivery_sockets_evicted_total", 10_000.0 - 256.0);
}
