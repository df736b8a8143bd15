//! The daemon as a process: stopping, idling, and its bounds.

use std::fmt::Write as _;
use std::io::Write;
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use sheaf_lab::{Chain, Node, Signal, wait_until};

use crate::site::{CAPTURE, Local, Plan, QUICK, Site, TUN, UDP, V4, dropped, require_site};
use crate::stream::Shape;
use crate::traffic::{expect, noise, round_trip};

const PATIENT: &str = "classes: [{ name: all, policy: { type: mt, max_wait: 10m } }]";

#[test]
fn sigterm_sends_what_is_waiting() {
    let mut local = Local::start(PATIENT);
    for number in 0..10 {
        local.device.send_to(&[number], local.port).unwrap();
    }
    assert!(local.pair.gateway.stop(Signal::SIGTERM).success());
    for number in 0..10 {
        expect(&local.server, &[number]);
    }
}

#[test]
fn sigterm_ends_a_daemon_whose_peer_is_unreachable() {
    let mut local = Local::build(QUICK);
    local.pair.gateway.start();
    local.device.send_to(b"stranded", local.port).unwrap();
    local.pair.gateway.wait_for("sheaf_lane_queued_packets", 1.0);
    assert!(local.pair.gateway.stop(Signal::SIGTERM).success());
}

#[test]
fn what_the_kernel_drops_while_the_daemon_is_stopped_is_counted() {
    const SENT: usize = 30_000;
    require_site!();
    for plan in [UDP, CAPTURE, TUN] {
        let site = Site::start(plan);
        let (gateway, hub) = (&site.pair.gateway, &site.pair.hub);
        // The kernel's own IPv6 announcements on a TUN device would be dropped and counted too.
        site.chain.gateway.sysctl("ipv6/conf/all/disable_ipv6", "1");
        let (device, to, server) = site.sockets(V4);
        round_trip(&device, to, &server);
        gateway.process().pause();
        for _ in 1..SENT {
            device.send_to(b"unread", to).unwrap();
        }
        gateway.process().signal(Signal::SIGCONT);

        gateway.wait_for(&dropped("kernel"), 1.0);
        wait_until("the books balance", || {
            let delivered = hub.metric("sheaf_packets_delivered_total");
            delivered + gateway.metric("sheaf_packets_dropped_total") == SENT as f64
        });
        assert_eq!(gateway.metric("sheaf_packets_in_total"), SENT as f64);
    }
}

#[test]
fn keys_roll_over_under_load_without_loss_and_never_reach_a_log() {
    let local = Local::start(&format!("{QUICK}\nlimits: {{ rekey_after: 1s }}"));
    let stream = local.stream(Shape::GENTLE);
    local.pair.hub.wait_for("sheaf_handshakes_total", 4.0);
    stream.assert_whole();
    for node in [&local.pair.gateway, &local.pair.hub] {
        let shown = node.log() + &node.get("/status.json").body + &node.metrics().0;
        assert!(!shown.contains(&node.keys.private));
    }
}

#[test]
fn an_idle_pair_sends_nothing_and_never_wakes() {
    require_site!();
    let sites = [UDP, CAPTURE, TUN].map(Site::start);
    for site in &sites {
        let stream = site.stream(Shape::STEADY);
        stream.carry(100);
        stream.assert_whole();
    }
    let nodes = || sites.iter().flat_map(|site| [&site.pair.gateway, &site.pair.hub]);
    let activity =
        |node: &Node| (node.process().wakeups(), node.host.counter("Udp", "OutDatagrams"));
    wait_until("three seconds pass in which nothing happens", || {
        let before: Vec<_> = nodes().map(activity).collect();
        thread::sleep(Duration::from_secs(3));
        nodes().map(activity).eq(before)
    });
}

#[test]
fn keepalive_brings_the_link_up_without_traffic_and_keeps_sending() {
    require_site!();
    let site = Site::start(Plan { link: "keepalive: 200ms", ..UDP });
    site.pair.hub.wait_for("sheaf_peer_up", 1.0);
    wait_until("keepalives arrive", || site.chain.hub.counter("Udp", "InDatagrams") >= 15);
}

#[test]
fn scrapers_that_hang_or_flood_leave_packets_unaffected() {
    let local = Local::start(QUICK);
    let (gateway, stream) = (&local.pair.gateway, local.stream(Shape::GENTLE));
    let hang = |_| {
        let mut scraper = TcpStream::connect(gateway.admin).unwrap();
        // The server may have closed the connection already.
        let _ = scraper.write_all(b"GET /metrics HTTP/1.1\r\nHost: half a req");
        scraper
    };
    let hanging: Vec<_> = (0..100).map(hang).collect();
    stream.carry(1000);
    drop(hanging);
    wait_until("it answers again", || gateway.host.get(gateway.admin, "/healthz").is_ok());
    for _ in 0..300 {
        assert_eq!(gateway.get("/metrics").status, 200);
    }
    stream.assert_whole();
}

#[test]
fn a_fault_that_repeats_is_counted_each_time_and_logged_seldom() {
    const FAULTS: usize = 20_000;
    require_site!();
    let site = Site::start(UDP);
    let hub = &site.pair.hub;
    let (device, to, _) = site.sockets(V4);
    site.chain.hub.run("ip route add prohibit 10.0.3.2");
    let lines = hub.log().lines().count();
    for sent in 1..=FAULTS {
        device.send_to(b"undeliverable", to).unwrap();
        if sent % 2000 == 0 {
            hub.wait_for(&dropped("send_failed"), sent as f64);
        }
    }
    assert!((1..=10).contains(&(hub.log().lines().count() - lines)));
}

#[test]
fn a_thousand_unreachable_peers_stay_within_the_memory_limit() {
    const LIMIT: u64 = 16 << 20;
    const SIZE: usize = 1000;
    require_site!();
    let chain = Chain::build();
    let mut node = Node::new(&chain.gateway);
    let host = |peer: u64| format!("10.64.{}.{}", peer / 250, 1 + peer % 250);
    let mut yaml = format!("limits: {{ memory: {LIMIT} }}\nports: [{{ type: tun }}]\npeers:\n");
    for peer in 0..1000 {
        let (key, route) = (BASE64_STANDARD.encode(noise(peer, 32)), host(peer));
        writeln!(yaml, "  - {{ name: p{peer}, public_key: '{key}', routes: {route}/32 }}").unwrap();
    }
    node.configure(&yaml);
    node.start();
    let device = chain.device.udp(V4.device);
    let offer = |rounds: usize| {
        for _ in 0..rounds {
            for peer in 0..1000 {
                device.send_to(&[0; SIZE], (host(peer), 5683)).unwrap();
            }
            thread::sleep(Duration::from_millis(10));
        }
    };

    // A scrape of so many peers takes memory of its own.
    node.metrics();
    let before = node.process().resident_bytes();
    offer(4 * LIMIT as usize / (1000 * SIZE));
    let growth = node.process().resident_bytes().saturating_sub(before);
    assert!(growth < LIMIT * 3 / 2, "it grew by {growth} bytes");
    assert!(node.metric(&dropped("buffer_full")) > 0.0);
    assert!(node.metric("sheaf_lane_queued_bytes") <= LIMIT as f64);
}
