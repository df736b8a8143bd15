//! Every fault at once. `SHEAF_SEEDS=0..100000` chooses the seeds.

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::packets::udp;
use super::tcp::tcp;
use super::*;

pub const GATEWAYS: usize = 3;
/// This gateway captures packets, of which those from even ports are TCP, and is delivered transparently. The others carry datagrams.
const CAPTURING: usize = 2;
pub const LONGEST_LATENCY: Duration = secs(16);
/// The longest pause between two handshakes, and a little more.
pub const RECOVERY: Duration = secs(65);

fn random_class(rng: &mut ChaCha8Rng, port: Option<u16>) -> Class {
    let (wait, size) = (ms(rng.random_range(1..200)), rng.random_range(100..1300));
    let fill = if rng.random() { Fill::Full } else { Fill::Any };
    let policies = [
        Policy::Bypass,
        Policy::max_wait_of(wait),
        Policy::Threshold(Thresholds {
            max_wait: Some(wait),
            max_size: Some(size),
            max_packets: Some(5),
        }),
        Policy::Slot(Slot {
            interval: ms(20),
            size,
            fill,
            availability: 0.8,
            max_wait: Some(wait),
            pad: false,
        }),
        Policy::Adaptive { delay_budget: wait },
    ];
    let policy = *policies.choose(rng).unwrap();
    let repair =
        Repair { data: rng.random_range(1..6), parity: rng.random_range(1..3), max_wait: None };
    Class {
        priority: rng.random_range(0..2),
        buffer: rng.random_range(8_000..40_000),
        max_age: rng.random_bool(0.2).then_some(secs(5)),
        compress: *CODECS.choose(rng).unwrap(),
        repair: rng.random_bool(0.25).then_some(repair),
        ..port.map_or_else(|| with_policy(policy), |port| for_port(port, policy))
    }
}

pub fn randomise(rng: &mut ChaCha8Rng, settings: &mut Settings) {
    let ports = [Some(rng.random_range(0..3)), None];
    settings.classes =
        ports[rng.random_range(0..2)..].iter().map(|&p| random_class(rng, p)).collect();
    settings.limits.rekey_after = rng.random_bool(0.8).then(|| secs(rng.random_range(5..60)));
    settings.limits.model_memory = *[0, 500 << 10, 256 << 20, 256 << 20].choose(rng).unwrap();
    settings.limits.model_rate = rng.random_bool(0.3).then_some(3000);
    settings.offer_aes = rng.random();
    settings.offer_extensions = rng.random_bool(0.8);
    for peer in &mut settings.peers {
        peer.rate =
            *[Rate::Auto, Rate::Auto, Rate::Off, Rate::Fixed(2_000_000)].choose(rng).unwrap();
        peer.short_tags = settings.offer_extensions && rng.random_bool(0.7);
        peer.keepalive = rng.random_bool(0.1).then_some(secs(10));
    }
}

pub fn send(net: &mut Net, gateway: usize, port: u16, size: usize, reply: bool) {
    let (payload, flow) = (net.payload(size), flow(gateway, port));
    let (from, to, flow) =
        if reply { (HUB, gateway, flow.reversed()) } else { (gateway, HUB, flow) };
    match gateway {
        CAPTURING if port.is_multiple_of(2) => {
            let position = (net.now.as_nanos() / 10_000_000) as u32;
            net.packet(from, to, &tcp(flow, position, &payload));
        }
        CAPTURING => net.packet(from, to, &udp(flow, &payload)),
        _ => net.datagram(from, to, flow, &payload),
    }
}

/// `upset` restarts or reloads a node.
fn fault(net: &mut Net, upset: &impl Fn(&mut Net, usize)) {
    let (gateway, node) = (net.rng.random_range(1..=GATEWAYS), net.rng.random_range(0..=GATEWAYS));
    let port = net.source_port(gateway);
    let (rng, wire) = (&mut net.network.rng, &mut net.network.nodes[gateway].wire);
    match rng.random_range(0..15) {
        0 => wire.loss = rng.random_range(0.0..0.4),
        1 => wire.jitter = ms(*[10, 100, 3000].choose(rng).unwrap()),
        2 => wire.duplication = rng.random_range(0.0..0.5),
        3 => wire.cut = rng.random(),
        4 => wire.mtu = rng.random_range(576..1500),
        5 => *wire = Wire::GOOD,
        6 => net.network.nodes[gateway].address.set_port(rng.random()),
        7 | 8 => upset(net, node),
        9 | 10 => {
            let rate = *[1200, 20_000, 256_000, 10_000_000].choose(rng).unwrap();
            let queue = rng.random_range(1500..50_000);
            wire.bottleneck[rng.random_range(0..2)] = Some(Bottleneck { rate, queue });
        }
        11 => {
            let mean_length = ms(rng.random_range(1..1000));
            wire.bursts = Some(Bursts { mean_length, share: rng.random_range(0.0..0.4) });
        }
        12 => wire.swallowed_port = Some(port),
        13 => wire.latency = *[ms(25), ms(300), secs(1), LONGEST_LATENCY].choose(rng).unwrap(),
        _ => {
            let pause = ms(rng.random_range(0..8000));
            net.run(pause);
        }
    }
}

pub fn network(seed: u64, flows: u32, randomise: impl Fn(&mut ChaCha8Rng, &mut Settings)) -> Net {
    let mut net = Net::new(GATEWAYS, seed, |node, settings| {
        settings.limits.flows = flows;
        if node == HUB {
            settings.peers[CAPTURING - 1].deliver = Deliver::Transparent;
        }
    });
    for node in 0..=GATEWAYS {
        let mut settings = net.nodes[node].settings.clone();
        randomise(&mut net.rng, &mut settings);
        net.reload(node, |old| *old = settings);
        net.nodes[node].may_change_port = node != HUB && net.rng.random();
    }
    net
}

pub fn run_with_faults(net: &mut Net, upset: impl Fn(&mut Net, usize)) {
    for _ in 0..150 {
        if net.rng.random_bool(0.15) {
            fault(net, &upset);
        }
        let (gateway, reply) = (net.rng.random_range(1..=GATEWAYS), net.rng.random_bool(0.3));
        for _ in 0..net.rng.random_range(1..6) {
            let largest = *[100, 100, 100, 600, 3000].choose(&mut net.rng).unwrap();
            let (port, size) = (net.rng.random_range(0..8), net.rng.random_range(0..largest));
            send(net, gateway, port, size, reply);
        }
        let pause = ms(net.rng.random_range(1..150));
        net.run(pause);
        net.check_books();
    }
}

fn simulate(seed: u64) {
    let mut net = network(seed, if seed.is_multiple_of(3) { 5 } else { 100 }, randomise);
    run_with_faults(&mut net, |net, node| {
        if net.rng.random() {
            return net.restart(node);
        }
        let mut settings = net.nodes[node].settings.clone();
        randomise(&mut net.rng, &mut settings);
        // Some classes keep their packets, to be dropped and reloaded among the others.
        settings.classes[0].reliable = net.rng.random_bool(0.3);
        if settings.classes[0].reliable {
            net.allow_repeats();
        }
        net.reload(node, |old| *old = settings);
    });
    check_recovery(&mut net);
}

/// Once faults stop, every link comes back unaided, and from then on nothing is lost.
fn check_recovery(net: &mut Net) {
    net.nodes.iter_mut().for_each(|node| node.wire = Wire::GOOD);
    net.run(net.queues_empty_at().since(net.now) + LONGEST_LATENCY);
    // A frame that met a restarted hub is lost, so it takes a second one to be sure of the link.
    for (round, reply) in [false, false, true, false, true].into_iter().enumerate() {
        net.clear_logs();
        // Only a burst of more than a frame or two can show that a slow link has become fast.
        for _ in 0..if matches!(round, 1 | 2) { 3 } else { 1 } {
            (1..=GATEWAYS).for_each(|gateway| send(net, gateway, 1, 2000, reply));
        }
        net.run(if round < 3 { RECOVERY } else { secs(1) });
        let recovered = round < 3 || net.got.len() == GATEWAYS;
        let nodes: Vec<_> = net.got.iter().map(|got| got.node).collect();
        assert!(recovered, "round {round} gave {nodes:?} after {}", net.account());
    }
    assert!(net.nodes.iter().all(|node| node.engine.queued() == 0));
}

#[test]
fn under_every_fault_nothing_is_misdelivered_the_books_balance_and_all_recovers() {
    for_each_seed(simulate);
}

pub fn for_each_seed(simulate: fn(u64)) {
    let seeds = std::env::var("SHEAF_SEEDS").unwrap_or_else(|_| "0..300".to_owned());
    let (first, end) = seeds.split_once("..").expect("SHEAF_SEEDS is like 0..1000");
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    let failed: Vec<u64> =
        seeds.filter(|&seed| std::panic::catch_unwind(|| simulate(seed)).is_err()).collect();
    assert!(failed.is_empty(), "seeds {failed:?}");
}
