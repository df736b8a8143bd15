//! The models and the policies that rest on them, held against the real engine.

use std::fmt::Write;
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Carry, Observer, Pair, Setup};
use crate::aggregate::{Class, Compress, Fill, Policy, Slot, Thresholds};
use crate::engine::Rate;
use crate::engine::stats::Sample;
use crate::engine::{Content, Datagram, Mtu};
use crate::monitor::predict::{LaneSetup, Model, Window, forecast};
use crate::time::Time;
use crate::traffic::Direction;
use crate::traffic::generate::{Arrival, Load, Pattern};

mod adaptive;
mod buffers;

const MS: Duration = Duration::from_millis(1);
const RATE: f64 = 1000.0;
/// Payloads whose records have a mean of 37 bytes.
const SIZES: &str = "8:4,18:3,58:2,148:1";
const RECORD: f64 = 37.0;

fn send(pair: &mut Pair<impl Observer>, arrival: Arrival, dscp: u8) {
    // Compression leaves about the quarter that is random.
    let payload = &mut [0; 1024][..arrival.size];
    ChaCha8Rng::seed_from_u64(arrival.time.as_nanos()).fill_bytes(&mut payload[..arrival.size / 4]);
    let datagram = Datagram { flow: arrival.flow_key(), dscp, payload };
    pair.send(arrival.time, Direction::ToHub, Content::Datagram(datagram));
}

fn setup(policy: Policy) -> Setup {
    Setup::new(Class { policy, ..Class::default() }, Carry::Datagrams)
}

/// The same with frames so large that the policy alone closes them.
fn roomy(policy: Policy) -> Setup {
    Setup { mtu: Mtu::Fixed(9000), ..setup(policy) }
}

/// One stretch of some traffic for the models to see, and the next to score them on.
struct Stretches {
    name: &'static str,
    seen: Window,
    next: Vec<Arrival>,
}

/// The one lane's samples and settings after `arrivals`.
fn play(setup: &Setup, arrivals: &[Arrival]) -> (Window, LaneSetup) {
    let mut pair = Pair::new(setup, Window::new(arrivals.len()));
    arrivals.iter().for_each(|&arrival| send(&mut pair, arrival, 0));
    let finished = pair.finish();
    let hub = &finished.senders.to_hub.peers[0];
    let lane = LaneSetup::of(&setup.classes[0], hub, &hub.lanes[0]).during(&finished.observer);
    (finished.observer, lane)
}

impl Observer for Window {
    fn sample(&mut self, _: Time, _: Direction, sample: Sample) {
        self.push(sample);
    }
}

impl Stretches {
    fn new(name: &'static str, pattern: Pattern, packets: usize) -> Self {
        let load = Load { sizes: SIZES.parse().unwrap(), flows: 20, ..Load::new(pattern, RATE) };
        let mut first: Vec<_> = load.arrivals().unwrap().take(2 * packets).collect();
        let next = first.split_off(packets);
        // A forecast rests on the arrivals alone, so any policy will do to sample them.
        Self { name, seen: play(&roomy(Class::default().policy), &first).0, next }
    }

    fn score(&self, setup: &Setup) -> Case {
        let (window, lane) = play(setup, &self.next);
        let observed = window.observed().unwrap();
        let errors = forecast(&self.seen, &lane).unwrap().predictions.into_iter().map(|it| {
            let mut errors = it.figures.errors(&observed).map(|(_, error)| error);
            (it.model, [(); 2].map(|()| errors.next().unwrap()))
        });
        let (errors, packets_per_frame) = (errors.collect(), observed.packets_per_frame);
        Case { traffic: self.name, policy: lane.policy, errors, packets_per_frame }
    }
}

/// One row of a table.
struct Case {
    traffic: &'static str,
    policy: Policy,
    /// For each model, its errors in packets a frame and in the mean wait.
    errors: Vec<(Model, [f64; 2])>,
    packets_per_frame: f64,
}

impl Case {
    fn error(&self, model: Model) -> f64 {
        let (_, errors) = self.errors.iter().find(|(name, _)| *name == model).unwrap();
        errors[0].abs().max(errors[1].abs())
    }
}

/// Asserts that `model` is within `limit` in every case, and returns the errors of all models.
fn table(cases: &[Case], model: Model, limit: f64) -> String {
    let mut table = "errors in % of packets a frame / of the mean wait\n\n".to_owned();
    for Case { traffic, policy, errors, packets_per_frame } in cases {
        let policy = match policy {
            Policy::Slot(slot) => format!("{:?} {}", slot.fill, slot.availability).to_lowercase(),
            other => other.name().to_owned(),
        };
        write!(table, "{traffic:10}{policy:9}{packets_per_frame:6.1} a frame").unwrap();
        for (model, errors) in errors {
            let [packets, wait] = errors.map(|error| (1000.0 * error).round() / 10.0 + 0.0);
            write!(table, "   {} {packets:+5.1} /{wait:+6.1}", model.name()).unwrap();
        }
        table.push('\n');
    }
    assert!(cases.iter().all(|case| case.error(model) < limit), "{table}");
    table
}

/// `mt`, `ms` and `mtms`, each at about 2, 5, 20 and 200 packets a frame.
fn thresholds(traffic: &Stretches) -> Vec<Case> {
    let policies = [2.0, 5.0, 20.0, 200.0].into_iter().flat_map(|size: f64| {
        let max_wait = Some(Duration::from_secs_f64((size - 1.0) / RATE));
        // The largest record must fit.
        let max_size = Some((size * RECORD).max(160.0) as usize);
        [(max_wait, None), (None, max_size), (max_wait, max_size)]
    });
    let run = |(max_wait, max_size)| {
        let policy = Policy::Threshold(Thresholds { max_wait, max_size, max_packets: None });
        traffic.score(&roomy(policy))
    };
    policies.map(run).collect()
}

#[test]
fn renewal_is_within_3_percent_on_independent_gaps() {
    let traffics = [
        ("poisson", Pattern::Poisson),
        ("smooth", Pattern::Gamma { scv: 0.1 }),
        ("bursty", Pattern::Gamma { scv: 4.0 }),
    ];
    let cases: Vec<_> = traffics
        .into_iter()
        .flat_map(|(name, it)| thresholds(&Stretches::new(name, it, 60_000)))
        .collect();
    insta::assert_snapshot!("independent", table(&cases, Model::Renewal, 0.03));
}

#[test]
fn renewal_stays_within_3_percent_when_compression_lets_a_frame_hold_more() {
    let mut cases = Vec::new();
    for (name, compress) in [("fast", Compress::Fast), ("best", Compress::Best)] {
        let traffic = Stretches::new(name, Pattern::Poisson, 60_000);
        for millis in [20, 70, 500] {
            let mut setup = setup(Policy::max_wait_of(millis * MS));
            setup.classes[0].compress = compress;
            cases.push(traffic.score(&setup));
        }
    }
    insta::assert_snapshot!("compressed", table(&cases, Model::Renewal, 0.03));
}

#[test]
fn replay_is_within_5_percent_on_correlated_gaps() {
    let mmpp = Pattern::Mmpp { ratio: 16.0, busy: 25 * MS, calm: 100 * MS };
    let fleet = Pattern::Periodic { synchronised: false, jitter: Duration::ZERO };
    // Over fewer packets, the mean rates of the two stretches alone can differ by 5 %.
    let mut cases = thresholds(&Stretches::new("mmpp", mmpp, 500_000));
    cases.extend(thresholds(&Stretches::new("periodic", fleet, 30_000)));
    insta::assert_snapshot!("correlated", table(&cases, Model::Replay, 0.05));
}

#[test]
fn the_slot_chain_is_within_3_percent_for_both_fills() {
    let traffic = Stretches::new("poisson", Pattern::Poisson, 450_000);
    let settings = [(2, 300, 1.0), (2, 300, 0.5), (20, 1200, 1.0), (10, 1200, 0.6)];
    let cases = [Fill::Any, Fill::Full].into_iter().flat_map(|fill| {
        settings.map(|(millis, size, availability)| {
            let interval = millis * MS;
            let slot = Slot { interval, size, fill, availability, max_wait: None, pad: false };
            traffic.score(&roomy(Policy::Slot(slot)))
        })
    });
    insta::assert_snapshot!("slot", table(&cases.collect::<Vec<_>>(), Model::Slot, 0.03));
}

#[test]
fn the_bulk_queue_is_within_3_percent_on_an_idle_link_and_a_busy_one() {
    let cases =
        [("no rate", 10, None), ("50 % busy", 4, Some(800_000)), ("80 % busy", 10, Some(422_000))]
            .map(|(name, packets, rate)| {
                let setup = Setup {
                    rate: rate.map_or(Rate::Auto, Rate::Fixed),
                    ..roomy(Policy::Count { packets })
                };
                Stretches::new(name, Pattern::Poisson, 200_000).score(&setup)
            });
    insta::assert_snapshot!("bulk", table(&cases, Model::Bulk, 0.03));
}
