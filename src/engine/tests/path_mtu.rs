//! `mtu: auto` on paths that never send ICMP.

use super::*;

/// Fills about a hundred frames a second.
fn load(net: &mut Net, seconds: u64) -> usize {
    net.stream(130, ms(1), secs(seconds))
}

fn mtu(net: &Net) -> u64 {
    net.stats(GATEWAY).path_mtu.get()
}

#[test]
fn the_search_finds_the_path_without_losing_a_packet() {
    for path in [1280, 1400, 1492, 1500] {
        let mut net = Net::pair(mt(50));
        net.wire().mtu = path;
        let sent = load(&mut net, 25);
        net.run(secs(1));
        assert!((path as u64 - 16..=path as u64).contains(&mtu(&net)), "{path}: {}", mtu(&net));
        assert_eq!((net.got.len(), net.stats(GATEWAY).frames_lost.get()), (sent, 0));
    }
}

#[test]
fn frames_that_are_not_full_never_pay_for_a_probe() {
    let mut net = Net::pair(mt(50));
    net.stream(30, ms(10), secs(60));
    assert!(net.sent.iter().all(|sent| sent.cost < 300));
}

#[test]
fn frames_shrink_within_seconds_of_a_black_hole_and_grow_back_later() {
    for path in [1280, 1000, 576] {
        let mut net = Net::pair(mt(50));
        load(&mut net, 2);
        assert_eq!(mtu(&net), 1500);
        net.wire().mtu = path;
        load(&mut net, 3);
        net.clear_logs();
        load(&mut net, 20);
        assert_eq!(net.packets_in_lost_frames(), 0, "{path}");
        assert!((path as u64 - 16..=path as u64).contains(&mtu(&net)), "{path}: {}", mtu(&net));
        net.wire().mtu = 1500;
        load(&mut net, 40);
        assert_eq!(mtu(&net), 1500);
    }
}

#[test]
fn a_black_hole_is_found_even_if_large_frames_are_rare() {
    let mut net = Net::pair(with_policy(Policy::Bypass));
    net.wire().mtu = 900;
    for _ in 0..8 {
        net.send(2, 1100);
        net.stream(30, ms(5), secs(2));
    }
    assert!(net.got.iter().filter(|got| got.bytes.len() == 1100).count() >= 3);
}

#[test]
fn random_loss_is_not_mistaken_for_a_black_hole() {
    let mut net = Net::pair(mt(50));
    load(&mut net, 2);
    net.wire().loss = 0.15;
    for _ in 0..300 {
        load(&mut net, 1);
        assert_eq!(mtu(&net), 1500);
        net.clear_logs();
    }
}
