//! A link of 1 Mbit/s with more traffic than it can carry.

use super::*;

const RATE: u64 = 1_000_000;
/// How long a full frame keeps that link busy.
const FRAME: Duration = Duration::from_micros(1280 * 8);

fn slow_link(classes: &[Class]) -> Net {
    Net::pair_with(classes, |_, settings| {
        (settings.peers[0].rate, settings.peers[0].mtu) = (Rate::Fixed(RATE), Mtu::Fixed(1280));
    })
}

fn got_from(net: &Net, port: u16) -> impl Iterator<Item = &Got> {
    net.got.iter().filter(move |got| got.flow == Some(flow(GATEWAY, port)))
}

#[test]
fn a_higher_priority_loses_nothing_and_waits_for_one_frame_at_most() {
    let urgent = Class { priority: 1, frame_dscp: 46, ..for_port(2, Policy::max_wait_of(ms(3))) };
    let mut net = slow_link(&[urgent, mt(20)]);
    let mut arrivals = Vec::new();
    for step in 0..20_000 {
        net.send(1, 250);
        if step % 37 == 0 {
            net.send(2, 40);
            arrivals.push(net.now);
        }
        net.run(ms(1));
    }
    let bits = 8 * net.bytes_from(GATEWAY) as u64;
    assert!(bits.abs_diff(20 * RATE) < RATE / 50, "the link is full, and no more: {bits}");
    net.run(ms(50));
    assert_eq!(got_from(&net, 2).count(), arrivals.len());
    for (got, arrival) in got_from(&net, 2).zip(&arrivals) {
        assert!(got.at.since(*arrival) <= ms(3) + FRAME + Wire::GOOD.latency);
    }
    assert_eq!(net.frames().filter(|sent| sent.transmit.dscp == 46).count(), arrivals.len());
    assert!(net.dropped(GATEWAY, DropReason::BufferFull) > 8000);
    assert_eq!((net.stats(GATEWAY).up.get(), net.stats(GATEWAY).handshakes.get()), (1, 1));
}

#[test]
fn equal_priorities_share_by_weight_whatever_their_frames_hold() {
    let policy = |max_size| {
        Policy::Threshold(Thresholds { max_wait: Some(ms(20)), max_size, max_packets: None })
    };
    let class = |port: u16, size| Class {
        weight: port.into(),
        frame_dscp: port as u8,
        ..for_port(port, policy(size))
    };
    let mut net = slow_link(&[class(3, Some(500)), class(2, None), class(1, Some(900)), mt(20)]);
    for _ in 0..20_000 {
        (1..=3).for_each(|port| net.send(port, 85));
        net.run(ms(1));
    }
    for weight in 1..=3 {
        let bytes: usize = net.frames().filter(|s| s.transmit.dscp == weight).map(|s| s.cost).sum();
        let share = bytes as f64 / net.bytes_from(GATEWAY) as f64 * 6.0 / f64::from(weight);
        assert!((share - 1.0).abs() < 0.005, "weight {weight} got {share} of its share");
    }
}

#[test]
fn frames_grow_while_the_link_is_busy() {
    let mut net = slow_link(&[mt(1)]);
    let sent = net.stream(30, Duration::from_micros(300), secs(3));
    net.run(ms(50));
    assert_eq!(net.got.len(), sent);
    // A frame must be at least this full for the link to keep up.
    let least = OVERHEAD as f64 / (RATE as f64 / 8.0 * 300e-6 - 32.0);
    let packets_a_frame = sent as f64 / net.frames().count() as f64;
    assert!(packets_a_frame >= 0.95 * least && least > 8.0, "the timer alone would give 4");
}

#[test]
fn a_socket_that_pushes_back_has_the_same_effect() {
    let urgent = Class { priority: 1, ..for_port(2, Policy::max_wait_of(ms(1))) };
    let mut net = Net::pair_with(&[urgent, mt(1)], |_, _| {});
    for port in [1, 1, 1, 2, 1, 2] {
        net.send(port, 30);
        net.now = net.now + ms(10);
    }
    net.network.nodes[GATEWAY].engine.uplink_resumed(net.network.now);
    net.run(ms(10));
    assert_eq!(net.frames().map(|sent| sent.transmit.packets).collect::<Vec<_>>(), [2, 4]);
}

#[test]
fn a_slot_is_not_free_while_the_last_frame_is_still_leaving() {
    let slot = slots(ms(5), 800);
    let mut net = slow_link(&[with_policy(Policy::Slot(slot))]);
    net.stream(200, ms(1), secs(1));
    let times: Vec<_> = net.frames().skip(1).map(|sent| sent.at).collect();
    assert!(times.windows(2).all(|pair| pair[1].since(pair[0]) == ms(10)));
}

#[test]
fn blocked_peers_stay_within_the_memory_limit_and_cannot_take_each_others_share() {
    let mut net = Net::new(4, 1, |_, settings| settings.limits.memory = 400_000);
    let payload = [0; 100];
    for _ in 0..5000 {
        net.datagram(HUB, 1, flow(1, 1).reversed(), &payload);
    }
    let hog = net.nodes[HUB].engine.queued();
    assert!((400..=100_000 / 2 / 102).contains(&hog), "{hog}");
    (0..hog).for_each(|_| net.datagram(HUB, 2, flow(2, 1).reversed(), &payload));
    assert_eq!(net.nodes[HUB].engine.queued(), 2 * hog);
}
