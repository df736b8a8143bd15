//! Links on their own. `engine/tests/network.rs` tests the event loop, with engines on it.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::in_flight::InFlight;
use super::link::LinkState;
use super::*;

const INSTANT: Wire = Wire { latency: Duration::ZERO, ..Wire::GOOD };

struct Rig {
    wire: Wire,
    link: LinkState,
    rng: ChaCha8Rng,
}

impl Rig {
    fn new(wire: Wire) -> Self {
        Self { wire, link: LinkState::default(), rng: ChaCha8Rng::seed_from_u64(1) }
    }

    fn carry(&mut self, way: usize, millis: u64, cost: usize) -> Passage {
        self.link.carry(&self.wire, way, at(millis), cost, &mut self.rng)
    }

    fn send(&mut self, millis: u64, cost: usize) -> Result<Time, Loss> {
        self.carry(TO_HUB, millis, cost).arrival
    }
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn at(millis: u64) -> Time {
    Time::ZERO + ms(millis)
}

/// A link that takes a millisecond for each byte, both ways.
fn slow(queue: usize) -> Wire {
    Wire { bottleneck: [Some(Bottleneck { rate: 8000, queue }); 2], ..INSTANT }
}

#[test]
fn a_bottleneck_sends_one_message_at_a_time_and_saves_no_credit_while_idle() {
    let mut rig = Rig::new(Wire { latency: ms(7), ..slow(1000) });
    assert_eq!(rig.send(0, 100), Ok(at(107)));
    let second = rig.carry(TO_HUB, 40, 200);
    assert_eq!((second.queued, second.arrival), (Some(ms(260)), Ok(at(307))));
    assert_eq!(rig.link.queues_empty_at(), at(300));
    assert_eq!(rig.send(5000, 100), Ok(at(5107)));
}

#[test]
fn the_queue_counts_the_unsent_part_of_the_message_in_service() {
    let mut rig = Rig::new(slow(300));
    assert_eq!(rig.send(0, 301), Err(Loss::QueueFull));
    assert_eq!(rig.send(0, 200), Ok(at(200)));
    assert_eq!(rig.send(0, 101), Err(Loss::QueueFull));
    assert_eq!(rig.send(0, 100), Ok(at(300)));
    assert_eq!(rig.send(49, 50), Err(Loss::QueueFull));
    assert_eq!(rig.send(50, 50), Ok(at(350)));
    assert_eq!(rig.send(350, 300), Ok(at(650)));
}

#[test]
fn each_direction_has_its_own_queue_rate_and_outage() {
    let mut rig = Rig::new(slow(100));
    rig.wire.bottleneck[FROM_HUB] = Some(Bottleneck { rate: 4000, queue: 100 });
    assert_eq!(rig.send(0, 100), Ok(at(100)));
    assert_eq!(rig.carry(FROM_HUB, 0, 100).arrival, Ok(at(200)));
    assert_eq!(rig.link.queues_empty_at(), at(200));
    rig.wire.cut[TO_HUB] = true;
    assert_eq!(rig.send(1000, 100), Err(Loss::Outage));
    assert_eq!(rig.carry(FROM_HUB, 1000, 100).arrival, Ok(at(1200)));
}

#[test]
fn only_losses_after_the_bottleneck_use_its_capacity() {
    let (wire, always) = (slow(1000), Bursts { mean_length: ms(1), share: 1.0 });
    for (faulty, loss, next_arrival) in [
        (Wire { cut: [true; 2], ..wire }, Loss::Outage, 100),
        (Wire { mtu: 499, ..wire }, Loss::TooLarge, 100),
        (slow(499), Loss::QueueFull, 100),
        (Wire { bursts: Some(always), ..wire }, Loss::Burst, 600),
        (Wire { loss: 1.0, mtu: 500, ..wire }, Loss::Random, 600),
    ] {
        let mut rig = Rig::new(faulty);
        assert_eq!(rig.send(0, 500), Err(loss));
        rig.wire = wire;
        assert_eq!(rig.send(0, 100), Ok(at(next_arrival)), "{loss:?}");
    }
}

#[test]
fn a_changed_bottleneck_keeps_the_bytes_and_the_order_of_its_queue() {
    let mut rig = Rig::new(slow(1000));
    assert_eq!(rig.send(0, 500), Ok(at(500)));
    rig.wire.bottleneck[TO_HUB] = Some(Bottleneck { rate: 80_000, queue: 600 });
    assert_eq!(rig.send(100, 201), Err(Loss::QueueFull));
    assert_eq!(rig.send(100, 200), Ok(at(520)));
    rig.wire = INSTANT;
    assert_eq!(rig.send(100, 9000), Ok(at(520)));
    assert_eq!(rig.send(600, 9000), Ok(at(600)));
}

#[test]
fn bursts_have_their_share_and_length_whatever_the_traffic() {
    let bursts = Some(Bursts { mean_length: ms(200), share: 0.25 });
    for gap in [2, 10] {
        let mut rig = Rig::new(Wire { bursts, ..INSTANT });
        let (mut lost, mut both_ways, mut starts, mut was_lost) = (0.0, 0.0, 0.0, false);
        for millis in (0..2_000_000).step_by(gap) {
            let [up, down] = [TO_HUB, FROM_HUB].map(|way| rig.carry(way, millis, 100).arrival);
            lost += f64::from(up.is_err()) * gap as f64;
            both_ways += f64::from(up.is_err() && down.is_err()) * gap as f64;
            starts += f64::from(up.is_err() && !was_lost);
            was_lost = up.is_err();
        }
        assert!((0.23..0.27).contains(&(lost / 2e6)), "{lost} ms of bursts");
        assert!((185.0..220.0).contains(&(lost / starts)), "{starts} bursts in {lost} ms");
        assert!((0.05..0.075).contains(&(both_ways / 2e6)), "{both_ways} ms both ways");
    }
}

#[test]
fn loss_duplication_and_jitter_have_their_stated_sizes() {
    let wire = Wire { loss: 0.2, duplication: 0.1, latency: ms(50), jitter: ms(10), ..INSTANT };
    let mut rig = Rig::new(wire);
    let fates: Vec<_> = (0..10_000).map(|_| rig.carry(TO_HUB, 0, 100)).collect();
    let arrivals: Vec<_> = fates.iter().filter_map(|fate| fate.arrival.ok()).collect();
    assert!((7850..8150).contains(&arrivals.len()));
    assert!((700..900).contains(&fates.iter().filter_map(|fate| fate.duplicate).count()));
    assert!(arrivals.iter().all(|arrival| (at(50)..=at(60)).contains(arrival)));
    assert!((3800..4200).contains(&arrivals.iter().filter(|&&it| it < at(55)).count()));
}

#[test]
fn faults_that_are_switched_off_draw_no_random_numbers() {
    let mut rig = Rig::new(slow(1000));
    rig.send(0, 100).unwrap();
    assert_eq!(rig.rng.random::<u64>(), Rig::new(INSTANT).rng.random::<u64>());
}

#[test]
fn messages_arrive_in_order_of_time_and_then_of_sending() {
    let (mut in_flight, address) = (InFlight::default(), "192.0.2.1:1".parse().unwrap());
    for (millis, text) in [(5, "second"), (9, "fourth"), (5, "third"), (9, "5th"), (1, "first")] {
        in_flight.push(at(millis), address, address, text.as_bytes());
    }
    assert_eq!(in_flight.next_arrival(), at(1));
    let first = in_flight.pop().unwrap();
    in_flight.recycle(first);
    in_flight.push(at(10), address, address, b"6th");
    let rest = std::iter::from_fn(|| String::from_utf8(in_flight.pop()?.bytes).ok());
    assert_eq!(rest.collect::<Vec<_>>(), ["second", "third", "fourth", "5th", "6th"]);
}
