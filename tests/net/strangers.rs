//! A hub that faces the internet: garbage, bogus handshakes, and copies of real frames.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use sheaf_lab::{Chain, Host, Node, local_address, wait_until};

use crate::site::{Local, QUICK, Site, UDP, V4, require_site, udp_port};
use crate::stream::Shape;
use crate::traffic::{address, assert_silent, expect, noise, receive, round_trip};

const REJECTED: &str = "sheaf_messages_rejected_total";

fn gateway_of(site: &Site, host: &Host, endpoint: &str, rest: &str) -> Node {
    let (node, key) = (Node::new(host), &site.pair.hub.keys.public);
    node.configure(&format!(
        "peers: [{{ name: hub, public_key: '{key}', endpoint: '{endpoint}', keepalive: 25s }}]\n{rest}"
    ));
    node
}

/// The first message of a real daemon that knows the hub's key, and whose own the hub does not.
fn strangers_handshake(site: &Site, host: &Host) -> Vec<u8> {
    let trap = host.udp("127.0.0.1:7420");
    let mut stranger = gateway_of(site, host, "127.0.0.1:7420", "");
    stranger.start();
    receive(&trap).0
}

/// Sends about 5,000 messages a second until told to stop, 200,000 at most. Returns their bytes.
fn flood(sockets: &[UdpSocket], handshake: &[u8], stop: &AtomicBool) -> usize {
    let mut bytes = 0;
    for number in (0..200_000).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let like_handshake = noise(number as u64, handshake.len());
        let message = match number % 4 {
            0 => handshake.to_vec(),
            1 => [&handshake[..8], &like_handshake[8..]].concat(),
            2 => handshake[..number / 4 % handshake.len()].to_vec(),
            _ => noise(number as u64, number % 1400),
        };
        bytes += sockets[number % sockets.len()].send_to(&message, Chain::HUB).unwrap();
        if number % 10 == 0 {
            thread::sleep(Duration::from_millis(2));
        }
    }
    bytes
}

#[test]
fn under_a_flood_a_gateway_loses_nothing_and_a_new_one_connects() {
    require_site!();
    let mut site = Site::build(UDP);
    let outside = Host::isolated();
    outside.connect("eth0 10.0.4.2/24", &site.chain.hub, "wan1 10.0.4.1/24");
    outside.run("ip route add 10.0.2.2 via 10.0.4.1");
    let handshake = strangers_handshake(&site, &outside);
    let sockets: Vec<_> = (0..101).map(|_| outside.udp("10.0.4.2:0")).collect();

    let (port, to) = (address("10.0.1.1:5700"), address("10.0.3.2:5700"));
    let ports = format!("ports: [{}]", udp_port(port, to));
    let mut newcomer = gateway_of(&site, &site.chain.gateway, Chain::HUB, &ports);
    let entry =
        format!("  - {{ name: new, public_key: '{}', allow: '{to}' }}", newcomer.keys.public);
    site.pair.configure_hub("allow: 10.0.3.0/24", &entry);
    // The hub needs a tenth of a core for this, which a loaded machine might not grant it.
    site.pair.hub.wrapper = vec!["nice".into(), "-n-15".into()];
    site.pair.start();
    let (hub, stream) = (&site.pair.hub, site.stream(Shape::STEADY));
    stream.flows();

    let stop = AtomicBool::new(false);
    let sent = thread::scope(|scope| {
        let flood = scope.spawn(|| flood(&sockets, &handshake, &stop));
        hub.wait_for(REJECTED, 5000.0);
        newcomer.start();
        round_trip(&site.chain.device.udp(V4.device), port, &site.chain.server.udp(to));
        hub.wait_for(REJECTED, 15_000.0);
        stop.store(true, Ordering::Relaxed);
        flood.join().unwrap()
    });
    stream.assert_whole();

    let answered = |socket: &UdpSocket| -> usize {
        socket.set_nonblocking(true).unwrap();
        std::iter::from_fn(|| socket.recv(&mut [0; 2000]).ok()).sum()
    };
    assert!(sockets.iter().map(answered).sum::<usize>() < sent);
    assert_eq!(hub.metric("sheaf_handshakes_total"), 2.0);
    assert!(hub.log().lines().count() < 50, "the log is not rate-limited");
}

#[test]
fn a_frame_that_is_replayed_cut_or_altered_is_counted_and_changes_nothing() {
    let mut local = Local::build(QUICK);
    let (relay, forger) = (Host::local().udp(local_address()), Host::local().udp(local_address()));
    let hub_address = address(&local.pair.listen);
    local.pair.endpoint = format!("'{}'", relay.local_addr().unwrap());
    local.configure(QUICK);
    local.pair.start();
    let hub = &local.pair.hub;

    // Passes messages on until it has passed the frame, which its size gives away.
    let secret = noise(1, 700);
    local.device.send_to(&secret, local.port).unwrap();
    let mut gateway_address = None;
    let frame = loop {
        let (message, from) = receive(&relay);
        if from == hub_address {
            relay.send_to(&message, gateway_address.unwrap()).unwrap();
            continue;
        }
        gateway_address = Some(from);
        relay.send_to(&message, hub_address).unwrap();
        if (700..800).contains(&message.len()) {
            break message;
        }
    };
    let seen = expect(&local.server, &secret);
    assert!(!frame.windows(16).any(|bytes| bytes == &secret[..16]), "the payload is readable");

    let mut copies = vec![frame.clone(), frame[..frame.len() - 1].to_vec(), frame[..20].to_vec()];
    for index in (0..frame.len()).filter(|index| *index < 16 || index % 50 == 0) {
        copies.push(frame.clone());
        copies.last_mut().unwrap()[index] ^= 1;
    }
    for copy in &copies {
        forger.send_to(copy, hub_address).unwrap();
    }
    wait_until("each is counted", || hub.metric(REJECTED) == copies.len() as f64);
    assert_silent(&local.server);

    // The hub still answers where the authentic frame came from.
    local.server.send_to(&secret, seen).unwrap();
    while !(700..800).contains(&receive(&relay).0.len()) {}
}
