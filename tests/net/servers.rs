//! Servers that have only a name.

use std::time::Duration;

use sheaf_lab::wait_until;

use crate::dns::{NameServer, UNSHARE};
use crate::reload::reload;
use crate::site::{CAPTURE, Plan, QUICK, Site, TUN, UDP, V4, V6, dropped, require_site};
use crate::traffic::{assert_silent, expect, hears, noise, round_trip};

const SERVERS: &str =
    "servers: { '10.0.3.2:5683': 'ns.test:1700', '[fd00:3::2]:5683': 'ns.test:1700' }";

fn configure_hub(site: &Site, plan: Plan, servers: &str) {
    let Plan { deliver, allow, hub_ports, .. } = plan;
    site.pair.configure_hub(
        &format!("routes: [10.0.1.0/24, 'fd00:1::/64'], allow: [{allow}], deliver: {deliver}"),
        &format!("ports: [{hub_ports}]\n{servers}\n{QUICK}"),
    );
}

#[test]
fn every_port_and_delivery_reaches_a_named_server_and_gets_its_replies() {
    require_site!(UNSHARE);
    for plan in [UDP, CAPTURE, TUN] {
        let mut site = Site::build(plan);
        let names = NameServer::serve(&mut site.pair.hub);
        names.answer_with(&["10.0.3.2"]);
        configure_hub(&site, plan, SERVERS);
        site.pair.start();
        wait_until("the name is found", || site.pair.hub.log().contains("ns.test is at"));
        let named = site.chain.server.udp("10.0.3.2:1700");
        for family in [V4, V6] {
            let (device, to, at_the_address) = site.sockets(family);
            assert_eq!(round_trip(&device, to, &named).ip().to_string(), "10.0.3.1");
            device.send_to(&noise(1, 4000), to).unwrap();
            expect(&named, &noise(1, 4000));
            assert_silent(&at_the_address);
        }
    }
}

#[test]
fn a_running_flow_follows_its_server_when_the_name_comes_moves_and_goes() {
    require_site!(UNSHARE);
    let mut site = Site::build(UDP);
    site.chain.server.run("ip addr add 10.0.3.3/24 dev eth0; ip addr add 10.0.3.4/24 dev eth0");
    let names = NameServer::serve(&mut site.pair.hub);
    configure_hub(&site, UDP, SERVERS);
    site.pair.start();
    let (hub, (device, to, at_the_address)) = (&site.pair.hub, site.sockets(V4));
    device.send_to(b"too early", to).unwrap();
    hub.wait_for(&dropped("send_failed"), 1.0);
    assert!(hub.log().contains("has no address yet"));

    for ip in ["10.0.3.3", "10.0.3.4"] {
        let server = site.chain.server.udp((ip, 1700));
        names.answer_with(&[ip]);
        wait_until("the flow follows", || {
            device.send_to(b"anyone?", to).unwrap();
            hears(&server, Duration::from_millis(200))
        });
        while hears(&server, Duration::from_millis(200)) {}
        round_trip(&device, to, &server);
    }
    configure_hub(&site, UDP, "");
    reload(hub, "ok");
    round_trip(&device, to, &at_the_address);
}

#[test]
fn an_entry_in_servers_allows_nothing_by_itself() {
    require_site!();
    let mut site = Site::build(UDP);
    let servers = "servers: { '10.0.3.2:5683': '10.0.3.2:1700' }";
    configure_hub(&site, Plan { allow: "'10.0.3.2:1700'", ..UDP }, servers);
    site.pair.start();
    let ((device, to, _), server) = (site.sockets(V4), site.chain.server.udp("10.0.3.2:1700"));
    device.send_to(b"refused", to).unwrap();
    site.pair.hub.wait_for(&dropped("not_allowed"), 1.0);
    assert_silent(&server);
}
