//! A daemon that cannot start says where and why, and one that needs no privileges takes none.

use std::net::TcpListener;

use sheaf_lab::{Host, Need, Node, Signal};

use crate::reload::reload;
use crate::site::{CAPTURE, Local, Plan, QUICK, Site, TUN, UDP, V4, V6, require_site};

const SETPRIV: Need = Need::Tool("setpriv", "util-linux");

/// From its next start, the node has only the capabilities in `kept`, such as `,+net_raw`.
fn confine(node: &mut Node, kept: &str) {
    node.wrapper = vec!["setpriv".into(), format!("--bounding-set=-all{kept}")];
}

/// Asserts that the daemon ends by itself, with a message that has each of `words`.
#[track_caller]
pub fn assert_refuses(node: &mut Node, words: &[&str]) {
    let code = node.spawn().wait().code();
    let log = node.log();
    assert!(matches!(code, Some(1 | 2)) && !log.contains("panicked"), "exit {code:?}: {log}");
    assert!(words.iter().all(|word| log.contains(word)), "expected {words:?} in: {log}");
}

#[test]
fn an_address_in_use_is_named_with_its_line() {
    let mut local = Local::build(QUICK);
    let (pair, port) = (&mut local.pair, local.port.to_string());
    let taken = Host::local().udp(&*port);
    assert_refuses(&mut pair.gateway, &["sheaf.yaml:5", &port, "in use"]);
    drop(taken);

    let _taken = Host::local().udp(&*pair.listen);
    assert_refuses(&mut pair.hub, &["sheaf.yaml:3", &pair.listen, "in use"]);

    let admin = pair.gateway.admin.to_string();
    let _taken = TcpListener::bind(&admin).unwrap();
    assert_refuses(&mut pair.gateway, &["sheaf.yaml:2", &admin, "in use"]);
}

#[test]
fn a_second_daemon_cannot_share_the_ports_of_one_with_workers() {
    let mut local = Local::start(&format!("{QUICK}\nworkers: 2"));
    let mut twin = Node::new(&Host::local());
    twin.configure(&format!("listen: '{}'\nworkers: 2", local.pair.listen));
    assert_refuses(&mut twin, &[&local.pair.listen, "in use"]);
    local.round_trip();
    assert!(local.pair.hub.stop(Signal::SIGINT).success());
}

#[test]
fn a_bad_configuration_starts_nothing_and_exits_with_2() {
    let mut local = Local::build("classes: [{ name: all, policy: { type: mt, max_wait: 5 } }]");
    assert_refuses(&mut local.pair.gateway, &["sheaf.yaml:6", "max_wait"]);
    assert_eq!(local.pair.gateway.spawn().wait().code(), Some(2));
}

#[test]
fn a_route_that_is_the_gateways_own_lan_is_refused_by_check_and_by_a_reload() {
    require_site!();
    let mut site = Site::build(TUN);
    let rest = format!("ports: [{}]\n{QUICK}", TUN.gateway_ports);
    let check = |site: &mut Site, routes: &str| {
        site.pair.configure_gateway(&format!("routes: [{routes}]"), &rest);
        let mut check = sheaf_lab::sheaf();
        check.args(["check", "--config"]).arg(site.pair.gateway.file("sheaf.yaml"));
        let output = site.chain.gateway.output(&mut check);
        (output.status.code(), String::from_utf8(output.stderr).unwrap())
    };
    for lan in ["10.0.1.0/24", "fd00:1::/64"] {
        let (code, said) = check(&mut site, &format!("10.0.3.0/24, '{lan}'"));
        assert!(
            code == Some(2) && said.contains(&format!("{lan}, which is this host's")),
            "{said}"
        );
    }
    assert_eq!(check(&mut site, "10.0.2.0/24, 10.0.3.0/24").0, Some(0));

    site.pair.configure_gateway("routes: [10.0.3.0/24]", &rest);
    site.pair.gateway.start();
    site.pair.configure_gateway("routes: [10.0.1.0/24]", &rest);
    reload(&site.pair.gateway, "failed");
    assert_eq!(site.pair.gateway.log().matches("turned `accept_local` on for sheaf0").count(), 1);

    site.pair.gateway.stop(Signal::SIGTERM);
    site.pair.gateway.start();
    reload(&site.pair.gateway, "ok");
    assert!(site.pair.gateway.log().contains("includes the directly connected 10.0.1.0/24"));
}

#[test]
fn a_missing_capability_is_named_with_how_to_grant_it() {
    require_site!(SETPRIV);
    for (plan, kept, missing) in [
        (CAPTURE, ",+net_admin", "CAP_NET_RAW"),
        (CAPTURE, ",+net_raw", "CAP_NET_ADMIN"),
        (TUN, "", "CAP_NET_ADMIN"),
    ] {
        let mut site = Site::build(plan);
        confine(&mut site.pair.gateway, kept);
        assert_refuses(&mut site.pair.gateway, &[missing, "setcap"]);
    }
    let mut site = Site::build(Plan { deliver: "transparent", ..UDP });
    confine(&mut site.pair.hub, "");
    assert_refuses(&mut site.pair.hub, &["CAP_NET_RAW", "setcap"]);
}

#[test]
fn each_port_works_with_only_the_capabilities_that_it_needs() {
    require_site!(SETPRIV);
    for (plan, kept) in [(UDP, ""), (CAPTURE, ",+net_admin,+net_raw"), (TUN, ",+net_admin")] {
        let mut site = Site::build(plan);
        confine(&mut site.pair.gateway, kept);
        confine(&mut site.pair.hub, kept);
        site.pair.start();
        site.round_trip(V4);
        site.round_trip(V6);
    }
}
