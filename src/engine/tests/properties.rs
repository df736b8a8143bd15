//! What holds for every policy and any traffic. [`Net`] checks the rest.

use proptest::prelude::*;

use super::*;

/// Tells a lane's frames from control traffic.
const MARK: u8 = 10;

fn policy() -> impl Strategy<Value = Policy> {
    use proptest::option::of;
    let wait = || (1..80u64).prop_map(ms);
    let thresholds = (of(wait()), of(16..1400usize), of(1..20u32));
    let slot = (1..20u64, 64..1200usize, any::<bool>(), 0.3..1.3f64, of(wait()), any::<bool>());
    prop_oneof![
        Just(Policy::Bypass),
        thresholds.prop_map(|(max_wait, max_size, max_packets)| {
            Policy::Threshold(Thresholds { max_wait, max_size, max_packets })
        }),
        (1..20u32).prop_map(|packets| Policy::Count { packets }),
        slot.prop_map(|(interval, size, full, availability, max_wait, pad)| {
            let (fill, availability) =
                (if full { Fill::Full } else { Fill::Any }, availability.min(1.0));
            Policy::Slot(Slot { interval: ms(interval), size, fill, availability, max_wait, pad })
        }),
        wait().prop_map(|delay_budget| Policy::Adaptive { delay_budget }),
    ]
}

/// Gaps in microseconds, device ports and sizes.
fn traffic(largest: usize) -> impl Strategy<Value = Vec<(u64, u16, usize)>> {
    let (gap, size) = (
        prop_oneof![Just(0), 0..3000u64, 0..60_000u64],
        prop_oneof![9 => 0..120usize, 1 => 0..largest],
    );
    prop::collection::vec((gap, 0..6u16, size), 1..120)
}

/// Returns each packet's arrival, port and payload.
fn play(net: &mut Net, traffic: &[(u64, u16, usize)]) -> Vec<(Time, u16, Vec<u8>)> {
    let mut offered = Vec::new();
    for &(gap, port, size) in traffic {
        net.run(Duration::from_micros(gap));
        let payload = net.payload(size);
        net.datagram(GATEWAY, HUB, flow(GATEWAY, port), &payload);
        offered.push((net.now, port, payload));
        net.check_books();
    }
    net.run(ms(100));
    net.network.nodes[GATEWAY].engine.flush(net.network.now);
    net.run(ms(200));
    offered
}

fn pair(policy: Policy, compress: Compress, mtu: u16) -> Net {
    let class = Class { compress, frame_dscp: MARK, ..with_policy(policy) };
    Net::pair_with(&[class], |_, settings| settings.peers[0].mtu = Mtu::Fixed(mtu))
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(7),
        cases: 200,
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn on_an_orderly_link_all_arrives_in_order_and_within_max_wait(
        policy in policy(), traffic in traffic(4000), compress in prop::sample::select(&CODECS[..]), mtu in 256..1500u16,
    ) {
        let mut net = pair(policy, compress, mtu);
        let offered = play(&mut net, &traffic);
        prop_assert_eq!(net.got.len(), offered.len());
        for (got, (arrival, port, payload)) in net.got.iter().zip(offered) {
            prop_assert_eq!((got.flow, &got.bytes), (Some(flow(GATEWAY, port)), &payload));
            let wait = got.at.since(arrival) - Wire::GOOD.latency;
            prop_assert!(policy.max_wait().is_none_or(|most| wait <= most), "waited {wait:?}");
        }
    }

    #[test]
    fn on_a_faulty_link_only_the_packets_of_lost_frames_are_lost(
        policy in policy(), traffic in traffic(3000), compress in prop::sample::select(&CODECS[..]), loss in 0.0..0.3f64,
    ) {
        let mut net = pair(policy, compress, 1280);
        *net.wire() = Wire { loss, duplication: 0.2, jitter: ms(4), ..Wire::GOOD };
        let (ring, mut samples) = rtrb::RingBuffer::new(1 << 16);
        net.nodes[GATEWAY].engine.sample_into(ring);
        let offered = play(&mut net, &traffic).len() - net.nodes[GATEWAY].engine.queued() as usize;

        // Lay the records end to end, and the frames likewise, to see which packets a frame had.
        let (mut records, mut frames) = (vec![0], vec![0]);
        while let Ok(sample) = samples.pop() {
            match sample {
                Sample::Packet { size, .. } => records.push(records[records.len() - 1] + size),
                Sample::Frame { size, .. } => frames.push(frames[frames.len() - 1] + u32::from(size)),
                Sample::Dropped { .. } => unreachable!("the buffer is ample"),
            }
        }
        let data = net.sent.iter().filter(|sent| sent.from == GATEWAY && sent.transmit.dscp == MARK);
        let lost: Vec<_> = frames.windows(2).zip(data).filter(|(_, sent)| sent.lost).collect();
        let hit = |record: &&[u32]| lost.iter().any(|(frame, _)| record[0] < frame[1] && frame[0] < record[1]);
        prop_assert_eq!(net.got.len(), offered - records.windows(2).filter(hit).count());
    }
}
