//! `compress: best`: its generations, budgets and fallback. The model has tests of its own.

use rand::RngExt;

use super::*;
use crate::engine::stats::LaneStats;

fn best(class: Class) -> Class {
    Class { compress: Compress::Best, ..class }
}

fn lane(net: &Net) -> std::sync::Arc<LaneStats> {
    net.nodes[GATEWAY].engine.peers[0].sender.lane_stats().pop().unwrap()
}

fn assert_all_understood(net: &Net) {
    for node in [HUB, GATEWAY] {
        assert_eq!(net.rejected(node, Rejection::Undecodable), 0);
    }
}

#[test]
fn a_lone_reading_costs_less_than_its_plain_packet() {
    let mut net = Net::pair(best(with_policy(Policy::Bypass)));
    let sent = net.stream(32, secs(1), secs(300));
    assert!(net.frames().skip(10).all(|sent| sent.cost < OVERHEAD + 10));
    assert!(net.bytes_from(GATEWAY) + net.bytes_from(HUB) < sent * (28 + 32) * 9 / 10);
}

#[test]
fn under_loss_reordering_and_a_long_round_trip_only_lost_frames_are_missing() {
    for (gap, policy) in [(ms(5), mt(50)), (ms(100), with_policy(Policy::Bypass))] {
        let mut net = Net::pair(best(policy));
        let latency = ms(600);
        *net.wire() = Wire { loss: 0.2, latency, jitter: ms(200), duplication: 0.05, ..Wire::GOOD };
        let sent = net.stream(68, gap, gap * 4000);
        net.run(secs(120));
        assert_eq!(net.got.len(), sent - net.packets_in_lost_frames());
        assert!(lane(&net).compressed_bytes.get() < 10 * sent as u64);
        assert_all_understood(&net);
    }
}

#[test]
fn a_frame_outlives_one_change_of_generation_and_is_then_dropped_not_garbled() {
    let mut outcomes = Vec::new();
    for later in [0, 3, 6, 20, 100, 300, 1500] {
        let mut net = Net::pair(best(with_policy(Policy::Bypass)));
        net.stream(68, ms(200), secs(1));
        let frame = net.withhold_frame();
        net.stream(68, ms(200), later * ms(200));
        let is_delivered = net.delivers(frame);
        assert_eq!(net.rejected(HUB, Rejection::Undecodable), u64::from(!is_delivered));
        outcomes.push(is_delivered);
    }
    assert!(outcomes[..3] == [true; 3] && outcomes.is_sorted_by(|a, b| a >= b), "{outcomes:?}");
    assert_eq!(outcomes.last(), Some(&false));
}

#[test]
fn on_a_busy_link_with_a_short_round_trip_a_frame_may_be_two_seconds_late() {
    let mut net = Net::pair(best(with_policy(Policy::Bypass)));
    for _ in 0..10 {
        net.stream(68, ms(2), ms(3300));
        let frame = net.withhold_frame();
        net.stream(68, ms(2), secs(2));
        assert!(net.delivers(frame));
    }
}

#[test]
fn a_gateway_announces_a_new_budget_at_once() {
    let limit = |rate| move |settings: &mut Settings| settings.limits.model_rate = rate;
    let mut net = Net::pair_with(&[best(mt(20))], |_, settings| limit(Some(0))(settings));
    [HUB, GATEWAY].into_iter().for_each(|node| net.reload(node, limit(None)));
    let sent = net.stream(68, ms(100), secs(5));
    assert_eq!((net.got.len(), lane(&net).fallback_frames.get()), (sent, 0));
}

#[test]
fn frames_are_filled_after_coding() {
    for compress in [Compress::Fast, Compress::Best] {
        let mut net = Net::pair(Class { compress, ..mt(5000) });
        net.reload(GATEWAY, |settings| settings.peers[0].mtu = Mtu::Fixed(1280));
        for _ in 0..4000 {
            let payload = [net.payload(30), net.rng.random::<[u8; 10]>().into()].concat();
            net.datagram(GATEWAY, HUB, flow(GATEWAY, 1), &payload);
            net.run(ms(2));
        }
        let least = net.frames().skip(10).map(|sent| sent.cost).min().unwrap();
        assert!(least > 1280 * 85 / 100, "{compress:?}: {least}");
    }
}

#[test]
fn random_payloads_cost_at_most_a_byte_a_frame_and_are_soon_seldom_tried() {
    for size in [20, 1000] {
        let [plain, tried] = [Compress::Off, Compress::Best].map(|compress| {
            let mut net = Net::pair(Class { compress, ..with_policy(Policy::Bypass) });
            for _ in 0..3000 {
                let payload: Vec<u8> = (0..size).map(|_| net.rng.random()).collect();
                net.datagram(GATEWAY, HUB, flow(GATEWAY, 1), &payload);
                net.run(ms(100));
            }
            let plaintexts = net.frames().map(|sent| sent.cost - sent.overhead());
            (net.bytes_from(GATEWAY) + net.bytes_from(HUB), plaintexts.collect::<Vec<_>>())
        });
        assert!(tried.0 <= plain.0 + 3000, "{} against {}", tried.0, plain.0);
        // A frame that the model has tried is a sample, and so differs in length.
        let samples = plain.1.iter().zip(&tried.1).skip(1000).filter(|(a, b)| a != b).count();
        assert!(samples <= 20, "{samples}");
    }
}

#[test]
fn past_the_budget_of_either_end_frames_fall_back_and_nothing_is_lost() {
    const RATE: usize = 10_000;
    for limited in [HUB, GATEWAY] {
        let mut net = Net::pair_with(&[best(mt(5))], |node, settings| {
            settings.limits.model_rate = (node == limited).then_some(RATE);
        });
        let sent = net.stream(32, Duration::from_micros(20), secs(2));
        net.run(secs(1));
        assert_eq!(net.got.len(), sent);
        assert_all_understood(&net);
        let (fallen_back, frames) = (lane(&net).fallback_frames.get(), net.frames().count() as u64);
        assert!((frames * 9 / 10..frames).contains(&fallen_back), "{fallen_back} of {frames}");
        assert!(net.bytes_from(GATEWAY) < sent * 16, "deflate takes over");

        net.run(secs(10));
        net.stream(32, ms(100), secs(10));
        assert_eq!(lane(&net).fallback_frames.get(), fallen_back);
    }
}

#[test]
fn a_peer_without_a_model_gets_deflate() {
    let declines: [fn(&mut Settings); 3] = [
        |settings| settings.offer_extensions = false,
        |settings| settings.limits.model_memory = 0,
        |settings| settings.limits.model_rate = Some(0),
    ];
    for decline in declines {
        let mut net = Net::pair_with(&[best(mt(50))], |node, settings| {
            (node == HUB).then(|| decline(settings));
        });
        let sent = net.stream(68, ms(10), secs(10));
        net.run(secs(1));
        assert_eq!((net.got.len(), net.stats(GATEWAY).accepts_model.get()), (sent, 0));
        assert_eq!(lane(&net).fallback_frames.get(), net.frames().count() as u64);
        assert!(net.bytes_from(GATEWAY) < sent * 25);
    }
}

#[test]
fn a_share_of_memory_that_changes_in_either_direction_loses_nothing() {
    let mut net = Net::pair_with(&[best(mt(20))], |_, settings| {
        settings.limits.rekey_after = Some(secs(2));
    });
    let mut sent = 0;
    for memory in [160 << 10, 1 << 20, 300 << 10, 0, 1 << 20] {
        for node in [HUB, GATEWAY] {
            net.reload(node, |settings| settings.limits.model_memory = memory);
            sent += net.stream(68, ms(10), secs(5));
        }
        assert_eq!(net.stats(GATEWAY).accepts_model.get(), u64::from(memory > 0));
    }
    net.run(secs(1));
    assert_eq!(net.got.len(), sent);
    assert_all_understood(&net);
}
