//! Finding a hub by name, when the peer's routes also hold the way to the name servers.

use std::process::Command;

use sheaf_lab::{Host, Need, Process, Signal, wait_until};

use crate::dns::{NameServer, UNSHARE, use_name_server};
use crate::site::{CAPTURE, Plan, QUICK, Site, TUN, V4, V6, require_site};
use crate::stream::Shape;
use crate::traffic::{address, round_trip};

pub const DNSMASQ: Need = Need::Tool("dnsmasq", "dnsmasq-base");
/// The name server of the gateway's carrier.
const UPSTREAM: &str = "192.0.2.53";

/// A gateway that routes everything to `hub.test`, and the carrier's name server.
fn site_by_name(plan: Plan) -> (Site, NameServer) {
    let mut site = Site::build(plan);
    for address in [UPSTREAM, "192.0.2.7", "192.0.2.8"] {
        site.chain.hub.run(&format!("ip addr add {address}/32 dev lo"));
    }
    (site.pair.listen, site.pair.endpoint) = ("0.0.0.0:7420".into(), "hub.test:7420".into());
    let names = NameServer::at(&site.chain.hub, UPSTREAM);
    names.answer_with(&["192.0.2.7"]);
    site.configure(Plan { hub_ports: "", deliver: "socket", ..plan });
    site.pair.configure_gateway(
        "routes: [0.0.0.0/0, '::/0']",
        &format!("ports: [{}]\n{QUICK}", plan.gateway_ports),
    );
    (site, names)
}

/// A resolver without a cache, which passes queries on to the carrier.
fn forwarder(host: &Host, listen: &str) -> Process {
    let arguments = format!("-d -C /dev/null -R -h -z -c 0 -a {listen} -S {UPSTREAM}");
    let resolver = host.spawn(Command::new("dnsmasq").args(arguments.split(' ')));
    wait_until("the resolver runs", || resolver.log().contains("using nameserver"));
    resolver
}

#[test]
fn a_name_server_on_the_lan_does_not_cost_the_gateway_that_lan() {
    require_site!(UNSHARE);
    let (mut site, _) = site_by_name(TUN);
    site.chain.device.run("ip addr add 10.0.1.53/24 dev eth0");
    let names = NameServer::at(&site.chain.device, "10.0.1.53");
    names.answer_with(&["192.0.2.7"]);
    use_name_server(&mut site.pair.gateway, "10.0.1.53");
    site.pair.start();
    for (family, own) in [(V4, "10.0.1.1:22"), (V6, "[fd00:1::1]:22")] {
        site.round_trip(family);
        round_trip(
            &site.chain.device.udp(family.device),
            address(own),
            &site.chain.gateway.udp(own),
        );
    }
}

/// The resolver starts after the gateway, and later the hub moves.
fn finds_the_hub_and_follows_it(plan: Plan, resolver_host: fn(&Site) -> &Host, resolver: &str) {
    let (mut site, names) = site_by_name(plan);
    use_name_server(&mut site.pair.gateway, resolver);
    site.chain.gateway.sysctl("ipv4/conf/all/rp_filter", "1");
    site.pair.start();
    let _resolver = forwarder(resolver_host(&site), resolver);
    let stream = site.stream(Shape { rate: 100, ..Shape::STEADY });
    stream.flows();

    names.answer_with(&["192.0.2.8"]);
    site.chain.hub.run("ip addr del 192.0.2.7/32 dev lo");
    wait_until("the new address is found", || site.pair.gateway.log().contains("192.0.2.8"));
    stream.flows();
    drop(stream);

    // Once the hub answers, the resolver's queries go through Sheaf like any other packet.
    let (asker, hub) = (resolver_host(&site).udp("0.0.0.0:0"), &site.pair.hub);
    let before = hub.metric("sheaf_packets_dropped_total");
    wait_until("a query reaches the hub, which does not allow it", || {
        asker.send_to(b"query", "192.0.2.99:53").unwrap();
        hub.metric("sheaf_packets_dropped_total") > before
    });
    assert!(site.pair.gateway.stop(Signal::SIGTERM).success());
}

#[test]
fn a_resolver_on_loopback_reaches_its_upstream_while_the_hub_is_sought() {
    require_site!(UNSHARE, DNSMASQ);
    finds_the_hub_and_follows_it(TUN, |site| &site.chain.gateway, "127.0.0.1");
}

#[test]
fn a_resolver_on_the_gateways_lan_address_reaches_its_upstream_while_the_hub_is_sought() {
    require_site!(UNSHARE, DNSMASQ);
    finds_the_hub_and_follows_it(TUN, |site| &site.chain.gateway, "10.0.1.1");
}

#[test]
fn a_resolver_on_the_lan_reaches_its_upstream_through_tun_while_the_hub_is_sought() {
    require_site!(UNSHARE, DNSMASQ);
    finds_the_hub_and_follows_it(TUN, |site| &site.chain.device, "10.0.1.2");
}

#[test]
fn a_resolver_on_the_lan_reaches_its_upstream_past_capture_while_the_hub_is_sought() {
    require_site!(UNSHARE, DNSMASQ);
    finds_the_hub_and_follows_it(CAPTURE, |site| &site.chain.device, "10.0.1.2");
}
