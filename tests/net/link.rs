//! The link heals itself when the network around it changes.

use std::thread;
use std::time::{Duration, Instant};

use sheaf_lab::{Host, Node, Signal, local_address, wait_until};

use crate::dns::{NameServer, UNSHARE};
use crate::site::{
    Local, Plan, QUICK, Site, UDP, V4, assert_losses_counted, filter, require_site, udp_port,
};
use crate::stream::Shape;
use crate::traffic::{expect, round_trip};

/// Frames on their way to the hub that match `rule` vanish. An empty one ends the fault.
pub fn lose(site: &Site, rule: &str) {
    let rules = if rule.is_empty() { String::new() } else { format!("udp dport 7420 {rule} drop") };
    filter(&site.chain.hub, "fault", "prerouting", &rules);
}

/// A site whose hub has a second address, and whose gateway calls `endpoint`.
fn site_calling(endpoint: &str) -> Site {
    let mut site = Site::build(UDP);
    site.chain.hub.run("ip addr add 10.0.2.3/24 dev wan0");
    (site.pair.listen, site.pair.endpoint) = ("0.0.0.0:7420".into(), endpoint.into());
    site.configure(UDP);
    site
}

#[test]
fn packets_wait_for_a_route_a_name_and_a_hub() {
    require_site!(UNSHARE);
    let mut site = site_calling("hub.sheaf.test:7420");
    let names = NameServer::serve(&mut site.pair.gateway);
    site.chain.gateway.run("ip addr del 10.0.2.1/24 dev wan0");
    site.pair.gateway.start();
    let stream = site.stream(Shape { rate: 100, ..Shape::STEADY });

    names.wait_for_query();
    names.answer_with(&["10.0.2.2"]);
    site.pair.gateway.wait_for("sheaf_uplink_errors_total", 1.0);
    site.chain.gateway.run("ip addr add 10.0.2.1/24 dev wan0");
    wait_until("the gateway calls", || site.chain.hub.counter("Udp", "NoPorts") > 0);
    site.pair.hub.start();

    stream.flows();
    stream.assert_whole();
}

#[test]
fn the_hub_follows_a_gateway_whose_nat_port_or_address_changes() {
    require_site!();
    let site = Site::start(UDP);
    let (device, to, server) = site.sockets(V4);
    let seen = round_trip(&device, to, &server);

    // A new conntrack zone forgets the old mapping, as a NAT does that times out.
    for (zone, public) in [(1, "10.0.2.1:40001"), (2, "10.0.2.1:40002"), (3, "10.0.2.7:40002")] {
        site.chain.gateway.run(&format!(
            "ip addr replace 10.0.2.7/24 dev wan0
             nft 'flush ruleset; table ip nat {{
                 chain i {{ type filter hook prerouting priority raw; ct zone set {zone}; }}
                 chain o {{ type filter hook output priority raw; ct zone set {zone}; }}
                 chain n {{ type nat hook postrouting priority 100; udp dport 7420 snat {public}; }}
                 chain f {{ type filter hook input priority 0; iif wan0 ct state new drop; }}
             }}'"
        ));
        assert_eq!(round_trip(&device, to, &server), seen);
    }
    assert_eq!(site.pair.hub.metric("sheaf_handshakes_total"), 1.0);
}

#[test]
fn the_gateway_carries_on_from_a_new_address_of_its_own() {
    require_site!();
    let site = Site::start(UDP);
    let (device, to, server) = site.sockets(V4);
    let seen = round_trip(&device, to, &server);
    site.chain.gateway.run("ip addr del 10.0.2.1/24 dev wan0; ip addr add 10.0.2.7/24 dev wan0");
    assert_eq!(round_trip(&device, to, &server), seen);
}

#[test]
fn the_gateway_follows_the_hubs_name_and_keeps_the_last_good_address() {
    require_site!(UNSHARE);
    let mut site = site_calling("hub.sheaf.test:7420");
    let names = NameServer::serve(&mut site.pair.gateway);
    names.answer_with(&["10.0.2.2"]);
    site.pair.start();
    let stream = site.stream(Shape::STEADY);
    stream.flows();

    names.answer_with(&["10.0.2.3"]);
    lose(&site, "ip daddr 10.0.2.2");
    stream.flows();

    names.answer_with(&[]);
    lose(&site, "counter");
    names.wait_for_query();
    lose(&site, "ip daddr 10.0.2.2");
    stream.flows();
    stream.assert_one_source();
}

fn fails_over_and_back(site: &Site) {
    lose(site, "ip daddr 10.0.2.2");
    let stream = site.stream(Shape::STEADY);
    stream.flows();
    assert_eq!(stream.arrivals()[0].number, 0, "packets were lost while looking for a hub");
    lose(site, "ip daddr 10.0.2.3");
    assert_losses_counted(&site.pair.gateway, &stream);
    stream.assert_one_source();
}

#[test]
fn the_gateway_fails_over_along_a_list_of_endpoints() {
    require_site!();
    let mut site = site_calling("[10.0.2.2:7420, 10.0.2.3:7420]");
    site.pair.start();
    fails_over_and_back(&site);
}

#[test]
fn the_gateway_fails_over_among_the_addresses_of_a_name() {
    require_site!(UNSHARE);
    let mut site = site_calling("hub.sheaf.test:7420");
    let names = NameServer::serve(&mut site.pair.gateway);
    names.answer_with(&["10.0.2.2", "10.0.2.3"]);
    site.pair.start();
    fails_over_and_back(&site);
}

fn recovers_within_two_seconds(victim: fn(&mut Local) -> &mut Node) {
    let mut local = Local::start(QUICK);
    let stream = local.stream(Shape { rate: 200, ..Shape::STEADY });
    for _ in 0..2 {
        stream.carry(20);
        victim(&mut local).stop(Signal::SIGKILL);
        victim(&mut local).start();
        let restarted = Instant::now();
        let gap = stream.flows().at - restarted;
        assert!(gap < Duration::from_secs(2), "traffic flowed again after {gap:?}");
    }
    stream.finish();
    assert!(stream.arrivals().is_sorted_by_key(|arrival| arrival.number));
    drop(stream);
    local.round_trip();
}

#[test]
fn traffic_flows_within_two_seconds_of_a_hubs_restart() {
    recovers_within_two_seconds(|local| &mut local.pair.hub);
}

#[test]
fn traffic_flows_within_two_seconds_of_a_gateways_restart() {
    recovers_within_two_seconds(|local| &mut local.pair.gateway);
}

#[test]
fn a_reply_to_a_flow_from_before_a_restart_reaches_no_other_device() {
    require_site!();
    let mut site = Site::start(UDP);
    let (old, to, server) = site.sockets(V4);
    let seen_old = round_trip(&old, to, &server);
    site.pair.gateway.stop(Signal::SIGKILL);
    site.pair.gateway.start();

    // The new device's flow takes the number that the old one had.
    let new = site.chain.device.udp(V4.device);
    let seen_new = round_trip(&new, to, &server);
    server.send_to(b"for the old", seen_old).unwrap();
    server.send_to(b"for the new", seen_new).unwrap();
    expect(&new, b"for the new");
}

#[test]
fn a_30_second_outage_loses_only_what_was_sent_before_it_was_noticed() {
    require_site!();
    let site = Site::start(Plan { both: "classes: [{ name: all, buffer: 4MiB }]", ..UDP });
    let (gateway, stream) = (&site.pair.gateway, site.stream(Shape::STEADY));
    stream.carry(1000);

    let cut = |rules| filter(&site.chain.hub, "cut", "postrouting", rules);
    lose(&site, "counter");
    cut("oifname wan0 udp sport 7420 drop");
    thread::sleep(Duration::from_secs(30));
    assert_eq!(gateway.metric("sheaf_peer_up"), 0.0);
    cut("");
    lose(&site, "");

    assert_losses_counted(gateway, &stream);
    let missing = stream.missing();
    let span = missing.last().expect("a loss") - missing[0];
    assert!(span < 3 * Shape::STEADY.rate as usize, "losses span {span} packets");
    stream.assert_one_source();
}

#[test]
fn repair_leaves_under_a_thousandth_lost_at_2_percent_for_under_a_quarter_more_bytes() {
    require_site!();
    // A frame for each packet, and enough of them that chance cannot decide the test.
    let run = |repair: &str, packets| {
        let class = format!("classes: [{{ name: all, {repair} }}]");
        let site = Site::start(Plan { link: "mtu: 1280", both: &class, ..UDP });
        site.round_trip(V4);
        lose(&site, "numgen random mod 100 < 2");
        let stream = site.stream(Shape { rate: 20_000, size: 1000, window: 200 });
        stream.carry(packets);
        lose(&site, "");
        stream.flows();
        stream.finish();
        let each = |total: f64| total / stream.sent() as f64;
        (each(stream.missing().len() as f64), each(site.chain.uplink_bytes() as f64))
    };
    let (plain_loss, plain_bytes) = run("", 5000);
    let (loss, bytes) = run("repair: { data: 10, parity: 2 }", 70_000);
    eprintln!("loss {plain_loss:.4} fell to {loss:.5} for {:.3} of the bytes", bytes / plain_bytes);
    assert!(plain_loss > 0.01 && loss < 0.001 && bytes < 1.25 * plain_bytes);
}

#[test]
fn compression_under_loss_damages_nothing_and_loses_only_lost_frames() {
    require_site!();
    let class = "classes: [{ name: all, policy: { type: mt, max_wait: 5ms }, compress: true }]";
    let site = Site::start(Plan { both: class, ..UDP });
    let stream = site.stream(Shape { rate: 2000, size: 100, ..Shape::STEADY });
    stream.flows();
    lose(&site, "numgen random mod 100 < 10");
    stream.carry(4000);
    lose(&site, "");
    assert_losses_counted(&site.pair.gateway, &stream);
    assert_eq!(site.pair.hub.metric("sheaf_messages_rejected_total"), 0.0);
    assert!(site.chain.uplink_bytes() < 50 * stream.sent() as u64, "nothing was compressed");
}

#[test]
fn a_hub_warns_of_two_gateways_with_one_key_and_serves_the_first() {
    let mut local = Local::build(QUICK);
    let [first, second] = [(); 2].map(|()| local_address());
    let port = udp_port(local.port, local.to);
    local.pair.configure_gateway("", &format!("listen: '{first}'\nports: [{port}]\n{QUICK}"));
    local.pair.start();
    local.round_trip();

    let mut twin = Node::new(&Host::local());
    twin.keys = local.pair.gateway.keys.clone();
    let original = std::mem::replace(&mut local.pair.gateway, twin);
    local.pair.configure_gateway("keepalive: 1s", &format!("listen: '{second}'"));
    local.pair.gateway.start();

    let warning = format!("the one at {first} has the link, and the one at {second} is refused");
    wait_until("the hub warns", || local.pair.hub.log().contains(&warning));
    local.round_trip();
    assert_eq!(original.metric("sheaf_handshakes_total"), 1.0);
    assert_eq!(local.pair.gateway.metric("sheaf_peer_up"), 0.0);
}
