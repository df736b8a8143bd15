//! Advised buffers under the traffic that they were advised for.

use std::time::Duration;

use super::{MS, send, setup};
use crate::aggregate::{Class, Match, Policy};
use crate::engine::stats::Stats;
use crate::monitor::predict::{Demand, LaneSetup, advise_buffers};
use crate::offline::{Lanes, Pair, Setup};
use crate::traffic::EachWay;
use crate::traffic::generate::{Load, Pattern, Sizes};

const TARGET: f64 = 1e-3;
/// The traffic's records and frames take about 87 % of it.
const LINK_RATE: u64 = 2_000_000;

/// The pattern, rate and weight of each class. The first has priority.
const CLASSES: [(Pattern, f64, u32); 4] = [
    (
        Pattern::Mmpp {
            ratio: 16.0,
            busy: Duration::from_millis(50),
            calm: Duration::from_millis(450),
        },
        400.0,
        1,
    ),
    (Pattern::Fbm { hurst: 0.7, variation: 0.1 }, 750.0, 3),
    (Pattern::Fbm { hurst: 0.8, variation: 0.1 }, 500.0, 2),
    (Pattern::Fbm { hurst: 0.6, variation: 0.1 }, 300.0, 1),
];

fn play(buffers: [usize; 4], seed: u64, seconds: u64) -> (Lanes, Stats) {
    let mut arrivals = Vec::new();
    let mut classes = Vec::new();
    for ((dscp, (pattern, rate, weight)), buffer) in (0..).zip(CLASSES).zip(buffers) {
        let seed = 10 * seed + u64::from(dscp);
        let load = Load { seed, sizes: Sizes::fixed(100), ..Load::new(pattern, rate) };
        let own = load.arrivals().unwrap().during(Duration::from_secs(seconds));
        arrivals.extend(own.map(|arrival| (arrival, dscp)));
        let rule = Match { dscp: if dscp < 3 { vec![dscp] } else { vec![] }, ..Match::default() };
        let class = Class::new(&dscp.to_string(), Policy::max_wait_of(20 * MS));
        classes.push(Class { rule, priority: (dscp == 0).into(), weight, buffer, ..class });
    }
    arrivals.sort_by_key(|(arrival, _)| arrival.time);
    let setup =
        Setup { classes, rate: crate::engine::Rate::Fixed(LINK_RATE), ..setup(Policy::Bypass) };
    let mut pair = Pair::new(&setup, EachWay::<Lanes>::new());
    arrivals.into_iter().for_each(|(arrival, dscp)| send(&mut pair, arrival, dscp));
    let finished = pair.finish();
    (finished.observer.to_hub, finished.senders.to_hub)
}

fn advice(seed: u64) -> [usize; 4] {
    let (lanes, stats) = play([16 << 20; 4], seed, 60);
    let hub = &stats.peers[0];
    let setups =
        [0, 1, 2, 3].map(|at| LaneSetup::of(&stats.classes[at].class, hub, &hub.lanes[at]));
    let demands = [0, 1, 2, 3].map(|at| Demand {
        window: lanes.window(hub.lanes[at].id).unwrap(),
        setup: &setups[at],
        class: &stats.classes[at].class,
    });
    let advice = advise_buffers(&demands, TARGET);
    [0, 1, 2, 3].map(|at| advice[at].unwrap())
}

fn overflows(buffers: [usize; 4], seed: u64) -> [f64; 4] {
    let (_, stats) = play(buffers, seed, 300);
    [0, 1, 2, 3].map(|at| {
        let lane = &stats.peers[0].lanes[at];
        lane.overflowed.get() as f64 / (lane.overflowed.get() + lane.packets_sent.get()) as f64
    })
}

#[test]
fn with_the_advised_buffers_later_traffic_overflows_within_twice_the_target() {
    let mut table =
        "class, advised bytes, overflow with them and with a fifth of them\n\n".to_owned();
    for seed in [1, 3] {
        let advised = advice(seed);
        let [with, with_less] =
            [advised, advised.map(|buffer| buffer / 5)].map(|buffers| overflows(buffers, seed + 1));
        for at in 0..4 {
            table += &format!("{at} {:7} {:.5} {:.5}\n", advised[at], with[at], with_less[at]);
        }
        assert!(with.iter().all(|&overflow| overflow <= 2.0 * TARGET), "{table}");
        // Advice could not fail if it were simply huge.
        assert!(with_less.iter().any(|&overflow| overflow > 2.0 * TARGET), "{table}");
    }
    insta::assert_snapshot!("advised", table);
}
