//! A `tun` port carries any IP packet, and looks after its own device.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use sheaf_lab::{Need, PATIENCE, Signal};

use crate::site::{Family, Plan, Site, TUN, V4, V6, require_site};
use crate::traffic::{address, noise};

pub const PING: Need = Need::Tool("ping", "iputils-ping");

/// The device pings the server.
#[track_caller]
pub fn ping(site: &Site, family: Family, size: usize) {
    site.chain.device.run(&format!("ping -n -c 1 -W 20 -s {size} {}", address(family.server).ip()));
}

/// The device sends the server `size` bytes over TCP.
pub fn transfer(site: &Site, family: Family, size: usize) {
    let (to, data) = (address(family.server), noise(1, size));
    let listener = site.chain.server.enter(|| TcpListener::bind(to)).unwrap();
    let mut near = site.chain.device.enter(|| TcpStream::connect_timeout(&to, PATIENCE)).unwrap();
    let (mut far, seen) = listener.accept().unwrap();
    assert_eq!(seen, near.local_addr().unwrap());
    near.set_write_timeout(Some(PATIENCE)).unwrap();
    far.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut received = Vec::new();
    thread::scope(|scope| {
        scope
            .spawn(|| near.write_all(&data).and_then(|()| near.shutdown(Shutdown::Write)).unwrap());
        far.read_to_end(&mut received).unwrap();
    });
    assert!(received == data, "the data changed on its way");
}

#[test]
fn ping_passes_through_tun() {
    require_site!(PING);
    let site = Site::start(TUN);
    for family in [V4, V6] {
        ping(&site, family, 56);
        ping(&site, family, 3000);
    }
}

#[test]
fn ten_megabytes_of_tcp_pass_through_tun() {
    require_site!();
    let site = Site::start(TUN);
    transfer(&site, V4, 10_000_000);
    transfer(&site, V6, 10_000_000);
}

#[test]
fn the_device_has_its_mtu_address_and_routes_until_the_daemon_is_killed() {
    require_site!();
    let port = "{ type: tun, name: iot0, mtu: 1400, address: 10.0.8.1/30 }";
    let mut site = Site::start(Plan { gateway_ports: port, ..TUN });
    let show = "ip addr; ip route get 10.0.3.2; ip route get fd00:3::2";
    let shown = site.chain.gateway.run(show);
    assert!(shown.contains("mtu 1400") && shown.contains("10.0.8.1/30"), "{shown}");
    assert_eq!(shown.matches("dev iot0").count(), 2, "{shown}");

    site.pair.gateway.stop(Signal::SIGKILL);
    assert!(!site.chain.gateway.run(show).contains("iot0"));
    site.pair.gateway.start();
    site.round_trip(V4);
}

#[test]
fn a_peer_whose_address_lies_inside_its_routes_makes_no_loop() {
    require_site!();
    let mut site = Site::build(TUN);
    (site.pair.listen, site.pair.endpoint) = ("10.0.3.1:7420".into(), "10.0.3.1:7420".into());
    site.configure(TUN);
    site.pair.start();
    site.round_trip(V4);
    assert_eq!(site.pair.gateway.metric("sheaf_packets_in_total"), 1.0);
}
