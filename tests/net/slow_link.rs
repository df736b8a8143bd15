//! The emulated link does what the tests that use it assume. No daemon runs here.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use sheaf_lab::Direction::{Down, Up};
use sheaf_lab::{Host, LinkSettings, Outcome, SlowLink, local_address, wait_until};

use crate::traffic::{assert_silent, expect, round_trip};

/// A socket on the gateway's side, the link, and a socket on the hub's side.
fn start(settings: LinkSettings) -> (UdpSocket, SlowLink, UdpSocket) {
    let [near, far] = [(); 2].map(|()| Host::local().udp(local_address()));
    (near, SlowLink::start(far.local_addr().unwrap(), settings), far)
}

#[test]
fn rate_and_queue_count_headers_and_the_delay_is_added() {
    let delay = Duration::from_millis(100);
    let settings =
        LinkSettings { bits_per_second: Some(1), queue_bytes: 500, delay, ..LinkSettings::IDEAL };
    let (near, link, far) = start(settings);
    for number in 0..12 {
        near.send_to(&[number; 22], link.address()).unwrap();
    }
    wait_until("the queue overflows", || link.count(Up, Outcome::QueueFull) == 2);

    let changed = Instant::now();
    link.change(Up, |settings| settings.bits_per_second = Some(4000));
    for number in 0..10 {
        expect(&far, &[number; 22]);
        assert!(changed.elapsed() >= delay + Duration::from_millis(100) * u32::from(number + 1));
    }
    assert!(changed.elapsed() < Duration::from_secs(2));
    assert_eq!(link.bytes(Up, Outcome::Delivered), 500);
}

#[test]
fn the_seed_decides_which_datagrams_are_lost() {
    let lost = |seed| {
        let (near, link, _far) = start(LinkSettings { loss: 0.25, seed, ..LinkSettings::IDEAL });
        for number in 0..200 {
            near.send_to(&[number], link.address()).unwrap();
        }
        wait_until("all have left the link", || link.log(Up).len() == 200);
        let lost = link.log(Up).into_iter().filter(|entry| entry.outcome == Outcome::RandomLoss);
        lost.map(|entry| entry.first_byte).collect::<Vec<_>>()
    };
    let first = lost(1);
    assert!((30..70).contains(&first.len()) && first == lost(1) && first != lost(2));
}

#[test]
fn each_source_has_its_own_mapping_and_can_be_blocked() {
    let (first, link, far) = start(LinkSettings::IDEAL);
    let second = Host::local().udp(local_address());
    let seen = [&first, &second].map(|near| round_trip(near, link.address(), &far));
    assert_ne!(seen[0], seen[1]);
    assert_eq!(round_trip(&first, link.address(), &far), seen[0]);

    link.block_port(link.sources()[0].port());
    first.send_to(b"blocked", link.address()).unwrap();
    far.send_to(b"blocked", seen[0]).unwrap();
    assert_eq!(round_trip(&second, link.address(), &far), seen[1]);
    assert_silent(&first);
}

#[test]
fn one_direction_can_be_cut_and_restored() {
    let (near, link, far) = start(LinkSettings::IDEAL);
    link.change(Down, |settings| settings.cut = true);
    near.send_to(b"request", link.address()).unwrap();
    far.send_to(b"lost reply", expect(&far, b"request")).unwrap();
    wait_until("the reply is dropped", || link.count(Down, Outcome::Cut) == 1);
    link.set_cut(false);
    round_trip(&near, link.address(), &far);
}
