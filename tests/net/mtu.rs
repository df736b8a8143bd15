//! `mtu: auto` finds the path's limit without ICMP, and never leaves it to fragmentation.

use sheaf_lab::wait_until;

use crate::link::lose;
use crate::site::{Plan, Site, UDP, assert_losses_counted, require_site};
use crate::stream::{Shape, Stream};

const PATH_MTU: &str = "sheaf_peer_path_mtu_bytes";

/// A site whose every frame is full.
fn loaded(fault: &str) -> (Site, Stream) {
    let site = Site::start(Plan { both: "classes: [{ name: all, buffer: 4MiB }]", ..UDP });
    lose(&site, fault);
    let stream = site.stream(Shape { size: 100, ..Shape::STEADY });
    stream.flows();
    (site, stream)
}

#[test]
fn a_path_of_1280_bytes_that_sends_no_icmp_loses_nothing() {
    require_site!();
    let (site, stream) = loaded("meta length > 1280");
    stream.carry(3000);
    stream.assert_whole();
    assert_eq!(site.pair.gateway.metric(PATH_MTU), 1280.0);
}

fn frames_shrink(narrow: fn(&Site)) {
    require_site!();
    let (site, stream) = loaded("");
    let gateway = &site.pair.gateway;
    gateway.wait_for(PATH_MTU, 1500.0);
    narrow(&site);
    wait_until("frames shrink", || gateway.metric(PATH_MTU) <= 1100.0);

    let first_after = stream.flows().number;
    stream.carry(2000);
    assert_losses_counted(gateway, &stream);
    assert!(stream.missing().iter().all(|&number| number < first_after), "losses went on");
    assert_eq!(site.chain.gateway.counter("Ip", "FragCreates"), 0);
}

#[test]
fn frames_shrink_when_a_black_hole_opens_under_load() {
    frames_shrink(|site| lose(site, "meta length > 1100"));
}

#[test]
fn frames_shrink_when_the_uplinks_own_mtu_does() {
    frames_shrink(|site| drop(site.chain.gateway.run("ip link set wan0 mtu 1100")));
}

#[test]
fn random_loss_is_not_taken_for_an_mtu_problem() {
    require_site!();
    let (site, stream) = loaded("");
    let gateway = &site.pair.gateway;
    gateway.wait_for(PATH_MTU, 1500.0);
    lose(&site, "numgen random mod 100 < 15");
    for _ in 0..40 {
        stream.carry(100);
        assert_eq!(gateway.metric(PATH_MTU), 1500.0);
    }
    lose(&site, "");
    assert_losses_counted(gateway, &stream);
    assert!(!stream.missing().is_empty());
}
