//! The `adaptive` policy against the best fixed thresholds.

use std::time::Duration;

use super::{MS, send, setup};
use crate::aggregate::Policy;
use crate::engine::stats::Sample;
use crate::model::Distribution;
use crate::offline::{Observer, Pair};
use crate::time::Time;
use crate::traffic::Direction;
use crate::traffic::capture::{Options, Reader, samples};
use crate::traffic::generate::{Load, Pattern};

const BUDGET: Duration = Duration::from_millis(200);
const ADAPTIVE: Policy = Policy::Adaptive { delay_budget: BUDGET };

/// Every wait within the budget that could be the best. Frames fill the MTU.
fn fixed(budget: Duration) -> [Policy; 4] {
    [budget, budget * 3 / 4, budget / 2, Duration::ZERO].map(Policy::max_wait_of)
}

/// Each packet's arrival and its delay in seconds.
#[derive(Default)]
struct Delays {
    packets: Vec<(Time, f64)>,
    sent: usize,
}

impl Observer for Delays {
    fn sample(&mut self, _: Time, _: Direction, sample: Sample) {
        if let Sample::Packet { arrival, .. } = sample {
            self.packets.push((arrival, 0.0));
        }
    }

    fn transmitted(&mut self, now: Time, direction: Direction) {
        if direction == Direction::ToSite {
            return;
        }
        for (arrival, delay) in &mut self.packets[self.sent..] {
            *delay = now.since(*arrival).as_secs_f64();
        }
        self.sent = self.packets.len();
    }
}

/// The uplink bytes and the delays of each step of one unbroken run.
fn climb(policy: Policy, steps: &[(f64, u64)]) -> Vec<(u64, Distribution)> {
    let mut pair = Pair::new(&setup(policy), Delays::default());
    let link = pair.stats(Direction::ToHub).peers[0].stats.clone();
    let (mut start, mut marks) = (Time::ZERO, vec![(Time::ZERO, 0)]);
    for (seed, &(rate, seconds)) in (1..).zip(steps) {
        let span = Duration::from_secs(seconds);
        let load = Load { seed, flows: 20, ..Load::new(Pattern::Poisson, rate) };
        for mut arrival in load.arrivals().unwrap().during(span) {
            arrival.time = start + arrival.time.since(Time::ZERO);
            send(&mut pair, arrival, 0);
        }
        start = start + span;
        marks.push((start, link.uplink_bytes.get()));
    }
    let delays = pair.finish().observer.packets;
    let step = |marks: &[(Time, u64)]| {
        let within = delays.iter().filter(|(time, _)| (marks[0].0..marks[1].0).contains(time));
        (marks[1].1 - marks[0].1, Distribution::of_samples(within.map(|&(_, delay)| delay)))
    };
    marks.windows(2).map(step).collect()
}

#[test]
fn through_steps_of_rate_it_keeps_its_budget_and_nearly_the_fewest_bytes() {
    let steps =
        [(0.1, 3000), (10.0, 100), (1e3, 10), (1e4, 3), (1e3, 10), (10.0, 100), (0.1, 3000)];
    let (adaptive, fixed) = (climb(ADAPTIVE, &steps), fixed(BUDGET).map(|it| climb(it, &steps)));
    let mut table = String::new();
    for (step, ((bytes, delays), (rate, _))) in adaptive.iter().zip(steps).enumerate() {
        let best = fixed.iter().map(|steps| steps[step].0).min().unwrap();
        let (excess, mean, p99) =
            (*bytes as f64 / best as f64 - 1.0, delays.mean(), delays.quantile(0.99));
        let [percent, mean_ms, p99_ms] = [100.0 * excess, 1e3 * mean, 1e3 * p99];
        table += &format!(
            "{rate:>6}/s  bytes {percent:+.1} %  mean {mean_ms:5.1} ms  p99 {p99_ms:5.1} ms\n"
        );
        assert!(excess <= 0.05 && p99 <= 0.2 && (rate > 0.1 || mean < 0.02), "{table}");
    }
    insta::assert_snapshot!("steps", table);
}

/// Between the sparse and the dense lies the rate at which holding only just pays.
#[test]
fn at_no_steady_rate_does_it_cost_5_percent_more_than_waiting_out_the_budget() {
    for rate in [0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 1.5, 2.5] {
        let steps = [(rate, (3000.0 / rate) as u64)];
        let [ours, best] = [ADAPTIVE, fixed(BUDGET)[0]].map(|policy| climb(policy, &steps)[0].0);
        assert!(ours as f64 <= 1.05 * best as f64, "{rate} a second: {ours} against {best}");
    }
}

#[test]
fn on_rare_packets_in_bursts_it_is_within_5_percent_of_the_best_fixed_wait() {
    let Some(thermostat) = samples::named("coap") else { return };
    let bytes = |policy| {
        let (source, setup) = (thermostat.source(), setup(policy));
        let mut reader = Reader::new(&source, Options::default()).unwrap();
        let mut pair = Pair::new(&setup, ());
        while let Some(captured) = reader.read().unwrap() {
            pair.send(
                captured.time,
                Direction::ToHub,
                setup.carry.take(&captured.packet.unwrap()).unwrap(),
            );
        }
        pair.finish().totals.to_hub.bytes
    };
    // The thermostat reports every 2 s to within a millisecond. With exactly that budget a fixed
    // wait, which leaves no margin for a late timer, catches reports that `adaptive` cannot.
    for delay_budget in [20 * MS, BUDGET, 1000 * MS, 5000 * MS] {
        let ours = bytes(Policy::Adaptive { delay_budget });
        let best = fixed(delay_budget).map(bytes).into_iter().min().unwrap();
        assert!(ours as f64 <= 1.05 * best as f64, "{delay_budget:?}: {ours} against {best}");
    }
}
