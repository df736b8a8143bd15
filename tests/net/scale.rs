//! More workers, and more hubs.

use std::fmt::Write;
use std::net::SocketAddr;

use sheaf_lab::{Host, NGINX, Node, Signal, local_address, require};

use crate::site::{CAPTURE, Plan, QUICK, Site, TUN, UDP, V4, V6, require_site, udp_port};
use crate::stream::{Shape, Stream};
use crate::traffic::round_trip;

/// Gateways on loopback, each with a server of its own.
struct Fleet {
    /// With the address of its port, and its server's.
    gateways: Vec<(Node, SocketAddr, SocketAddr)>,
    /// The `peers` of a hub that serves them.
    peers: String,
}

impl Fleet {
    fn start(size: usize, hub: &Node, endpoint: SocketAddr) -> Self {
        let mut fleet = Self { gateways: Vec::new(), peers: "peers:\n".to_owned() };
        for number in 0..size {
            let mut gateway = Node::new(&Host::local());
            let (port, to, key) = (local_address(), local_address(), &hub.keys.public);
            gateway.configure(&format!(
                "peers: [{{ name: hub, public_key: '{key}', endpoint: '{endpoint}' }}]\n\
                 ports: [{}]\nworkers: {}\n{QUICK}",
                udp_port(port, to),
                1 + number % 3
            ));
            gateway.start();
            let key = &gateway.keys.public;
            writeln!(fleet.peers, "  - {{ name: s{number}, public_key: '{key}', allow: '{to}' }}")
                .unwrap();
            fleet.gateways.push((gateway, port, to));
        }
        fleet
    }

    fn streams(&self, shape: Shape) -> Vec<Stream> {
        let udp = |at| Host::local().udp(at);
        let start = |&(_, port, to): &_| Stream::start(udp(local_address()), port, udp(to), shape);
        self.gateways.iter().map(start).collect()
    }

    fn round_trips(&self) {
        for &(_, port, to) in &self.gateways {
            round_trip(&Host::local().udp(local_address()), port, &Host::local().udp(to));
        }
    }
}

#[test]
fn a_hubs_workers_share_its_gateways_and_keep_each_flow_in_order() {
    let (mut hub, listen) = (Node::new(&Host::local()), local_address());
    let fleet = Fleet::start(12, &hub, listen);
    hub.configure(&format!("listen: '{listen}'\nworkers: 4\n{QUICK}\n{}", fleet.peers));
    hub.start();
    fleet.round_trips();

    let before = hub.process().thread_wakeups("worker");
    let streams = fleet.streams(Shape { rate: 500, window: 20, ..Shape::GENTLE });
    streams.iter().for_each(|stream| stream.carry(50));
    streams.iter().for_each(Stream::assert_whole);
    let after = hub.process().thread_wakeups("worker");
    let busy = before.iter().zip(&after).filter(|&(before, after)| after - before >= 10).count();
    assert!(after.len() == 4 && busy >= 2, "the workers woke {before:?}, then {after:?} times");
    assert_eq!(hub.metric("sheaf_messages_rejected_total"), 0.0);
}

#[test]
fn every_port_works_with_several_workers() {
    require_site!();
    let both = format!("{QUICK}\nworkers: 3");
    for plan in [UDP, CAPTURE, TUN] {
        let site = Site::start(Plan { both: &both, ..plan });
        // Enough flows that a port which spread them by hash would reach every worker.
        for _ in 0..10 {
            site.round_trip(V4);
            site.round_trip(V6);
        }
        let stream = site.stream(Shape::GENTLE);
        stream.carry(1000);
        stream.assert_whole();
    }
}

#[test]
fn gateways_carry_on_through_the_other_hub_behind_a_balancer() {
    require!(NGINX);
    let (front, backs) = (local_address(), [local_address(), local_address()]);
    let mut hubs = [(); 2].map(|()| Node::new(&Host::local()));
    hubs[1].keys = hubs[0].keys.clone();
    let fleet = Fleet::start(4, &hubs[0], front);
    for (hub, listen) in hubs.iter_mut().zip(backs) {
        hub.configure(&format!("listen: '{listen}'\n{QUICK}\n{}", fleet.peers));
        hub.start();
    }
    let _balancer = Host::local().nginx(front, &backs);
    fleet.round_trips();
    assert_eq!(hubs.each_ref().map(|hub| hub.metric("sheaf_peer_up")), [2.0, 2.0]);

    let streams = fleet.streams(Shape { rate: 200, ..Shape::STEADY });
    streams.iter().for_each(|stream| stream.carry(10));
    hubs[0].stop(Signal::SIGKILL);
    streams.iter().for_each(|stream| stream.carry(50));
    streams.iter().for_each(Stream::finish);
    assert_eq!(hubs[1].metric("sheaf_peer_up"), 4.0);

    // A flow that moves leaves from a socket of the other hub. The rest notice nothing.
    let moved = |stream: &&Stream| {
        let arrivals = stream.arrivals();
        arrivals[0].from != arrivals[arrivals.len() - 1].from
    };
    assert_eq!(streams.iter().filter(moved).count(), 2);
    streams.iter().filter(|stream| !moved(stream)).for_each(Stream::assert_whole);
    drop(streams);
    fleet.round_trips();
}
