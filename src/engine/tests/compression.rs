//! `compress: fast`. The savings on real captures are tested with `replay`.

use rand::RngExt;

use super::*;

fn pair(compress: Compress) -> Net {
    Net::pair(Class { compress, ..mt(50) })
}

#[test]
fn a_lone_packet_shrinks_once_the_dictionary_knows_its_like() {
    let mut net = pair(Compress::Fast);
    net.stream(68, secs(1), secs(20));
    assert!(net.frames().skip(10).all(|sent| sent.cost < OVERHEAD + 25));
}

#[test]
fn under_loss_and_reordering_only_lost_frames_are_missing_and_frames_stay_small() {
    for (gap, loss) in [(ms(1), 0.1), (ms(20), 0.1), (ms(1), 0.4)] {
        let mut net = pair(Compress::Fast);
        *net.wire() = Wire { loss, jitter: ms(8), ..Wire::GOOD };
        let sent = net.stream(68, gap, gap * 20_000);
        net.run(secs(60));
        assert_eq!(net.got.len(), sent - net.packets_in_lost_frames());
        assert!(net.bytes_from(GATEWAY) < sent * 35, "{}", net.bytes_from(GATEWAY) / sent);
    }
}

#[test]
fn a_frame_whose_dictionary_is_gone_is_dropped_not_garbled() {
    let mut net = pair(Compress::Fast);
    net.stream(68, ms(1), secs(1));
    net.wire().latency = secs(5);
    net.stream(68, ms(1), ms(60));
    net.wire().latency = ms(5);
    net.stream(99, ms(1), secs(6));
    assert!(net.rejected(HUB, Rejection::Undecodable) > 0);
}

#[test]
fn random_payloads_cost_under_one_percent_more() {
    for gap in [ms(1), ms(100)] {
        let [plain, compressed] = [Compress::Off, Compress::Fast].map(|compress| {
            let mut net = pair(compress);
            for _ in 0..5000 {
                let payload: [u8; 32] = net.rng.random();
                net.datagram(GATEWAY, HUB, flow(1, 1), &payload);
                net.run(gap);
            }
            net.bytes_from(GATEWAY) + net.bytes_from(HUB)
        });
        assert!(compressed < plain + plain / 100, "{compressed} against {plain}");
    }
}

#[test]
fn a_peer_that_declines_gets_plain_frames() {
    let class = Class {
        compress: Compress::Fast,
        repair: Some(Repair { data: 2, parity: 1, max_wait: None }),
        ..mt(50)
    };
    let mut net = Net::pair_with(&[class], |_, settings| {
        (settings.limits.dictionaries, settings.limits.repair_frames) = (0, 0);
    });
    net.stream(68, secs(1), secs(20));
    assert!(net.sent.iter().all(|sent| sent.from == HUB || sent.cost == OVERHEAD + 70));
    assert_eq!(net.got.len(), 20);
}
