//! Every fault at once, with classes that must lose nothing.

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::chaos::{self, GATEWAYS, LONGEST_LATENCY, RECOVERY};
use super::*;

/// Limits that the traffic stays within. Only with a spool can the `buffer` be small.
fn randomise(rng: &mut ChaCha8Rng, settings: &mut Settings, has_disk: bool) {
    chaos::randomise(rng, settings);
    settings.offer_extensions = true;
    for class in &mut settings.classes {
        (class.reliable, class.max_age, class.spool) = (true, None, has_disk.then_some(4 << 20));
        class.buffer = if has_disk { class.buffer } else { 1 << 20 };
    }
}

/// By its seed, a run has spools or none, and crashes or none. One with spools and no crashes has
/// clean restarts.
fn simulate(seed: u64) {
    let (has_disk, has_crashes) = (!seed.is_multiple_of(3), seed % 4 == 3);
    let mut net = chaos::network(seed, 100, |rng, settings| randomise(rng, settings, has_disk));
    for node in (0..=GATEWAYS).filter(|_| has_disk) {
        let lag = *[ms(1), ms(30), secs(2)].choose(&mut net.rng).unwrap();
        net.add_disk(node).lag = lag;
    }
    if has_crashes {
        net.allow_repeats();
    }
    chaos::run_with_faults(&mut net, |net, node| match net.rng.random() {
        true if has_crashes => net.restart(node),
        true if has_disk => net.stop_and_start(node),
        _ => {
            let mut settings = net.nodes[node].settings.clone();
            randomise(&mut net.rng, &mut settings, has_disk);
            net.reload(node, |old| *old = settings);
        }
    });

    net.nodes.iter_mut().for_each(|node| node.wire = Wire::GOOD);
    net.run(net.queues_empty_at().since(net.now) + LONGEST_LATENCY);
    // A hub that has restarted cannot call, so each gateway speaks once more.
    (1..=GATEWAYS).for_each(|gateway| chaos::send(&mut net, gateway, 1, 20, false));
    for _ in 0..12 {
        net.run(RECOVERY);
        net.check_books();
    }
    assert!(net.nodes.iter().all(|node| node.engine.unfinished() == 0), "{}", net.account());
    // A reply can outlive the gateway's memory of its flow, and is then refused.
    assert!(net.undelivered() <= net.excused(), "{}", net.account());
}

#[test]
fn under_every_fault_each_packet_arrives_and_only_a_crash_repeats_one() {
    chaos::for_each_seed(simulate);
}
