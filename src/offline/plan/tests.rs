use std::time::Duration;

use super::*;
use crate::aggregate::Compress;
use crate::config::{self, random_key};
use crate::engine::Rate;
use crate::offline::Setup;
use crate::offline::replay::Replay;
use crate::packet::Packet;
use crate::packet::build::{self, IpFields};
use crate::time::Time;
use crate::traffic::capture::{Captured, Skip, samples};
use crate::traffic::generate::{Load, Pattern};

const MS: Duration = Duration::from_millis(1);

fn question(delay_budget: Duration) -> Question {
    let energy = Energy { per_packet: 200e-9, per_byte: 3e-9 };
    Question { delay_budget, rate: None, mtu: 1280, loss: None, max_loss: 1e-3, energy }
}

/// With random payloads, which do not compress.
fn record(load: &Load, packets: usize) -> Recording {
    let (mut recording, mut packet) = (Recording::new(Carry::Packets), Vec::new());
    let mut random: rand_chacha::ChaCha8Rng = rand::SeedableRng::seed_from_u64(1);
    for arrival in load.arrivals().unwrap().take(packets) {
        let mut payload = vec![0; arrival.size];
        rand::Rng::fill_bytes(&mut random, &mut payload);
        build::udp(&mut packet, &arrival.flow_key(), IpFields::with_dscp(0), None, &payload)
            .unwrap();
        recording.push(arrival.time, Ok(Packet::parse(&packet).unwrap())).unwrap();
    }
    recording
}

fn poisson(rate: f64, packets: usize) -> Recording {
    record(&Load { flows: 10, ..Load::new(Pattern::Poisson, rate) }, packets)
}

fn ask(recording: &Recording, question: Question) -> Plan {
    plan(recording, question, &|_| ()).unwrap()
}

/// Checks the plan's YAML as a configuration, and replays the recording with it.
fn assert_replay_agrees(recording: &Recording, plan: &Plan) {
    let config = config::parse("plan.yaml", &plan.yaml, random_key()).unwrap();
    let plain = Setup::new(Class::default(), plan.carry);
    let setup = Setup {
        classes: config.settings.classes,
        rate: plan.rate.map_or(Rate::Auto, Rate::Fixed),
        ..plain
    };
    let mut replay = Replay::new(&setup, None);
    for (time, packet) in recording.packets() {
        replay.push(Captured { time, origin: Duration::ZERO, packet: Ok(packet) }).unwrap();
    }
    let (report, promised) = (replay.finish().unwrap(), &plan.promised);
    assert_eq!((report.missing, report.native_bytes), (0, promised.native_bytes));
    assert_eq!((report.uplink_bytes, report.frames), (promised.uplink_bytes, promised.frames));
    assert_eq!((report.return_bytes, report.wait), (promised.return_bytes, promised.wait));
}

#[test]
fn a_replay_of_real_telemetry_gives_the_figures_that_the_plan_promised() {
    let Some(sample) = samples::named("bacnet") else { return };
    let (mut reader, mut recording) = (sample.open(), Recording::new(Carry::Packets));
    while let Some(captured) = reader.read().unwrap() {
        recording.push(captured.time, captured.packet).unwrap();
    }
    let plan = ask(&recording, question(2000 * MS));
    assert!(plan.worthwhile && plan.promised.compress && plan.promised.delay_p99 <= 2.0);
    assert_replay_agrees(&recording, &plan);
}

#[test]
fn a_long_recording_is_swept_on_an_excerpt_and_promised_on_the_whole() {
    let recording = poisson(2000.0, 2 * EXCERPT + 1);
    let plan = ask(&recording, Question { rate: Some(1_000_000), ..question(50 * MS) });
    assert_eq!(plan.candidates[0].trial.packets, EXCERPT as u64);
    assert!(plan.worthwhile && plan.within_budget && !plan.promised.compress);
    assert!(plan.buffers.advised.is_some_and(|advised| advised > 1228));
    assert_replay_agrees(&recording, &plan);
}

#[test]
fn one_packet_a_second_is_not_worthwhile_within_20_ms() {
    let plan = ask(&poisson(1.0, 600), question(20 * MS));
    assert!(!plan.worthwhile && plan.shortfall.is_none());
    assert!(plan.month.plain.bytes < plan.month.sheaf.bytes);
    assert!(plan.month.sheaf.bytes < plan.month.vpn.bytes);
    // 60 bytes a second for 30 days.
    assert!((plan.month.plain.bytes / 155.5e6 - 1.0).abs() < 0.1);
}

#[test]
fn the_renewal_model_predicts_the_trade_for_poisson_traffic() {
    let plan = ask(&poisson(200.0, 5000), question(50 * MS));
    let predicted = plan.candidates.iter().filter_map(|it| Some((it.predicted_ratio?, &it.trial)));
    let errors: Vec<f64> = predicted.map(|(ratio, trial)| ratio / trial.ratio() - 1.0).collect();
    assert!(errors.len() >= 6 && errors.iter().all(|error| error.abs() < 0.03), "{errors:?}");
    assert!(plan.traffic.poisson_will_do && plan.traffic.periodic.is_none());
}

#[test]
fn traffic_above_the_rate_is_told_the_least_rate_that_works() {
    let recording = poisson(500.0, 2000);
    let at = |rate| ask(&recording, Question { rate: Some(rate), ..question(200 * MS) });
    let Plan { shortfall, worthwhile, .. } = at(64_000);
    let Shortfall { least_rate, least_budget, .. } = shortfall.unwrap();
    assert!(!worthwhile && least_budget.is_none());
    assert!(at(least_rate).shortfall.is_none() && at(least_rate * 9 / 10).shortfall.is_some());
}

#[test]
fn a_budget_that_cannot_be_met_is_told_the_least_that_can() {
    let fleet = Pattern::Periodic { synchronised: true, jitter: Duration::ZERO };
    let recording = record(&Load { flows: 100, ..Load::new(fleet, 20.0) }, 1000);
    let within = |budget| ask(&recording, Question { rate: Some(64_000), ..question(budget) });
    let least = within(20 * MS).shortfall.unwrap().least_budget.unwrap();
    assert!(within(Duration::from_secs_f64(least)).shortfall.is_none());
    assert!(within(Duration::from_secs_f64(0.8 * least)).shortfall.is_some());
}

#[test]
fn a_lossy_link_gets_the_cheapest_protection_that_is_enough() {
    let recording = poisson(200.0, 6000);
    let plan = ask(&recording, Question { loss: Some(0.03), max_loss: 0.005, ..question(20 * MS) });
    let chosen = plan.repairs.iter().find(|it| it.repair == plan.repair).unwrap();
    assert!(plan.reliable && plan.reliable_trial.ratio < chosen.ratio);
    assert!(plan.yaml.contains("reliable: true") && !plan.yaml.contains("repair"));
    assert!(plan.repairs[0].loss > 0.02 && chosen.loss <= 0.005, "{:?}", plan.repairs);
    assert!(plan.repairs.iter().all(|other| other.loss > 0.005 || other.ratio >= chosen.ratio));
    assert_replay_agrees(&recording, &plan);
}

#[test]
fn repair_is_chosen_where_it_is_enough_and_cheaper_than_reliable() {
    let repair = Some(Repair { data: 10, parity: 2, max_wait: None });
    let repair = RepairTrial { repair, loss: 0.005, ratio: 0.6 };
    let is_reliable = |max_loss| beats(ReliableTrial { loss: 0.0, ratio: 0.7 }, repair, max_loss);
    assert_eq!([0.01, 0.001].map(is_reliable), [false, true]);
}

#[test]
fn a_short_recording_does_not_hide_a_rare_loss() {
    let plan = ask(&poisson(200.0, 200), Question { loss: Some(0.003), ..question(200 * MS) });
    assert_eq!(plan.repairs[0].loss, 0.003);
    assert!(plan.repair.is_some());
}

#[test]
fn the_expected_loss_is_what_a_long_run_loses_with_whole_groups_and_partial_ones() {
    for rate in [200.0, 10.0] {
        let (recording, question) = (poisson(rate, 40_000), question(10 * MS));
        let repair = Some(Repair { data: 10, parity: 2, max_wait: None });
        let sweep =
            Sweep { recording: &recording, question, repair, reliable: false, progress: &|_| () };
        let run = sweep.run(sweep.class(Policy::max_wait_of(10 * MS), Compress::Off), 0.1);
        let lost = 1.0 - run.trial.delivered as f64 / run.trial.packets as f64;
        let expected = run.expected_loss(0.1);
        assert!((lost / expected - 1.0).abs() < 0.15, "{lost} against {expected} at {rate}");
    }
}

#[test]
fn a_small_fleet_is_found_to_be_periodic_and_not_poisson() {
    let fleet = Pattern::Periodic { synchronised: false, jitter: 50 * MS };
    let recording = record(&Load { flows: 12, ..Load::new(fleet, 6.0) }, 600);
    let traffic = describe::describe(&recording, None).unwrap();
    let periodic = traffic.periodic.unwrap();
    assert_eq!((periodic.sources, periodic.share, traffic.poisson_will_do), (12, 1.0, false));
    assert!((periodic.period - 2.0).abs() < 0.02);
}

#[test]
fn a_recording_without_udp_cannot_be_planned() {
    let mut recording = Recording::new(Carry::Packets);
    let refusal = |recording: &Recording| plan(recording, question(MS), &|_| ()).unwrap_err();
    assert_eq!(refusal(&recording), Unplannable::Empty);
    recording.push(Time::ZERO, Err(Skip::NotIp)).unwrap();
    assert_eq!(refusal(&recording), Unplannable::NoUdp(1));
}
