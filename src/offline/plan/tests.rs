use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::aggregate::{Class, Compress, Policy, Repair};
use crate::config::{self, random_key};
use crate::engine::Rate;
use crate::offline::replay::Replay;
use crate::packet::build::{self, IpFields};
use crate::time::Time;
use crate::traffic::capture::forms::{self, Frame, RAW_IP, every, tcp, udp};
use crate::traffic::capture::{Reader, samples};
use crate::traffic::generate::{Load, Pattern};

const MS: Duration = Duration::from_millis(1);
const DEVICE: &str = "10.0.1.2:40000";
const SERVER: &str = "203.0.113.9:5683";

fn question(delay_budget: Duration) -> Question {
    let (energy, carry) = (Energy { per_packet: 200e-9, per_byte: 3e-9 }, Carry::Packets);
    Question { delay_budget, carry, rate: None, mtu: 1280, loss: None, max_loss: 1e-3, energy }
}

fn source(frames: &[Frame]) -> Source {
    forms::source(&forms::pcap(RAW_IP, frames))
}

/// With random payloads, which do not compress.
fn record(load: &Load, packets: usize) -> Source {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let frames = load.arrivals().unwrap().take(packets).map(|arrival| {
        let (mut payload, mut packet) = (vec![0; arrival.size], Vec::new());
        random.fill(&mut payload[..]);
        build::udp(&mut packet, &arrival.flow_key(), IpFields::with_dscp(0), None, &payload)
            .unwrap();
        (arrival.time.since(Time::ZERO), packet)
    });
    source(&frames.collect::<Vec<_>>())
}

fn poisson(rate: f64, packets: usize) -> Source {
    record(&Load { flows: 10, ..Load::new(Pattern::Poisson, rate) }, packets)
}

/// 200 exchanges, one after each `gap`. `packets` makes a request and its reply, which takes 5 ms.
fn exchanges(gap: Duration, packets: impl Fn(u32) -> [Vec<u8>; 2]) -> Vec<Frame> {
    (0..200).flat_map(|n| [gap * n, gap * n + 5 * MS].into_iter().zip(packets(n))).collect()
}

fn polls(client: &str, server: &str, gap: Duration) -> Vec<Frame> {
    exchanges(gap, |n| [udp(client, server, &n.to_be_bytes()), udp(server, client, &[n as u8; 30])])
}

fn try_to_plan(source: &Source, site: &str, question: Question) -> Result<Plan, Unplannable> {
    let site = site.parse().unwrap();
    plan(&Capture { source, site, broadcasts: false, keep_tunnels: false }, question, &|_, _| ())
}

fn ask(source: &Source, question: Question) -> Plan {
    try_to_plan(source, "auto", question).unwrap()
}

/// Reads the plan's YAML for each end as a configuration, and replays the capture with them.
fn assert_replay_agrees(source: &Source, plan: &Plan) {
    let classes = |yaml| config::parse("plan.yaml", yaml, random_key()).unwrap().settings.classes;
    let setup = Setup {
        classes: classes(&plan.yaml),
        hub_classes: Some(classes(&plan.hub_yaml)),
        rate: plan.rate.map_or(Rate::Auto, Rate::Fixed),
        keepalive: plan.keepalive.map(Duration::from_secs_f64),
        ..Setup::new(Class::default(), plan.carry)
    };
    let selection = Selection { site: plan.site.clone(), broadcasts: false };
    let mut replay = Replay::new(&setup, Some(selection), None);
    let options = Options { as_on_wire: true, keep_tunnels: false };
    let mut reader = Reader::new(source, options).unwrap();
    while let Some(captured) = reader.read().unwrap() {
        replay.push(captured).unwrap();
    }
    let (report, promised) = (replay.finish().unwrap(), &plan.promised);
    assert_eq!((report.missing, report.native_bytes), (0, promised.native_bytes));
    assert_eq!((report.uplink_bytes, report.frames), (promised.uplink_bytes, promised.frames));
    assert_eq!((report.return_bytes, report.wait), (promised.return_bytes, promised.wait));
}

#[test]
fn a_replay_of_real_telemetry_gives_the_figures_that_the_plan_promised() {
    let Some(source) = samples::named("bacnet").map(|it| it.source()) else { return };
    let plan = ask(&source, question(2000 * MS));
    assert!(plan.worthwhile && plan.promised.compress && plan.promised.delay_p99 <= 2.0);
    assert_replay_agrees(&source, &plan);
}

#[test]
fn a_long_capture_is_swept_on_an_excerpt_and_promised_on_the_whole() {
    let source = poisson(2000.0, 70_000);
    let plan = ask(&source, Question { rate: Some(1_000_000), ..question(50 * MS) });
    assert_eq!((plan.candidates[0].trial.packets, plan.promised.packets), (30_000, 70_000));
    assert!(plan.worthwhile && plan.within_budget && !plan.promised.compress);
    assert!(plan.buffers.advised.is_some_and(|advised| advised > 1228));
    assert_replay_agrees(&source, &plan);
}

#[test]
fn a_request_and_its_reply_never_share_a_frame() {
    let source = source(&polls(DEVICE, SERVER, 250 * MS));
    let plan = ask(&source, question(200 * MS));
    assert_eq!((plan.site.to_string(), plan.promised.frames), ("10.0.1.0/24".into(), 400));
    assert_eq!((plan.verdict, plan.beats_vpn), (Verdict::NotWorthwhile, true));
    assert_replay_agrees(&source, &plan);
    let as_one_direction = try_to_plan(&source, "none", question(200 * MS)).unwrap();
    assert_eq!(as_one_direction.promised.frames, 200);
}

#[test]
fn a_round_trip_grows_by_the_wait_at_both_ends_and_may_outpace_the_client() {
    let trip =
        ask(&source(&polls(DEVICE, SERVER, 20 * MS)), question(200 * MS)).round_trip.unwrap();
    assert!((0.38..=0.4).contains(&trip.added) && trip.outpaced > 0.99, "{trip:?}");
    assert!(trip.exchanges == 200 && (trip.captured.unwrap() - 0.005).abs() < 1e-4, "{trip:?}");
    assert!(ask(&poisson(100.0, 200), question(200 * MS)).round_trip.is_none());
}

#[test]
fn streams_that_cross_are_not_taken_for_a_client_that_waits() {
    let ways = [(DEVICE, SERVER), (DEVICE, SERVER), (SERVER, DEVICE)].into_iter().cycle();
    let packets = (0..600u32).zip(ways).map(|(n, (from, to))| udp(from, to, &n.to_be_bytes()));
    let plan = ask(&source(&every(5 * MS, packets)), question(200 * MS));
    assert_eq!(plan.round_trip.unwrap().outpaced, 0.0);
}

#[test]
fn a_site_that_is_polled_gets_a_keepalive() {
    let source = source(&polls("203.0.113.9:40000", "10.0.1.2:161", 60_000 * MS));
    let plan = ask(&source, question(200 * MS));
    assert!(plan.yaml.contains("`keepalive: 25s`") && !plan.hub_yaml.contains("keepalive"));
    assert_replay_agrees(&source, &plan);
}

#[test]
fn a_month_has_the_captures_quiet_times_too_and_the_keepalives_in_them() {
    let mut frames = polls("203.0.113.9:40000", "10.0.1.2:161", 50 * MS);
    let busy = ask(&source(&frames), question(200 * MS));
    frames.push((1_000_000 * MS, udp(DEVICE, "255.255.255.255:9", b"here")));
    let source = source(&frames);
    let quiet = ask(&source, question(200 * MS));
    assert!((busy.month.plain.bytes / quiet.month.plain.bytes - 100.0).abs() < 1.0);
    assert!(quiet.promised.messages >= busy.promised.messages + 39);
    assert_replay_agrees(&source, &quiet);
}

#[test]
fn a_flood_that_the_excerpt_missed_is_not_within_budget() {
    let (mut random, mut time) = (ChaCha8Rng::seed_from_u64(1), Duration::ZERO);
    let frames = (0..70_000).map(|n| {
        time += if (3000..6000).contains(&n) { MS / 10 } else { 10 * MS };
        (time, udp(DEVICE, SERVER, &random.random::<[u8; 8]>()))
    });
    let question = Question { rate: Some(64_000), ..question(200 * MS) };
    let plan = ask(&source(&frames.collect::<Vec<_>>()), question);
    assert!(plan.verdict == Verdict::NotWithinBudget && plan.promised.delay_p99 > 1.0);
}

#[test]
fn tcp_is_planned_for_a_tun_port_and_other_ports_would_leave_it_as_it_is() {
    let (client, server) = (DEVICE, "203.0.113.9:502");
    let source = source(&exchanges(20 * MS, |n| {
        [
            tcp(client, server, [12 * n, 9 * n], &[1; 12]),
            tcp(server, client, [9 * n, 12 * n + 12], &[2; 9]),
        ]
    }));
    let plan = ask(&source, question(200 * MS));
    assert!(plan.worthwhile && plan.port == Port::Tun);
    let ports = Vec::from_iter(plan.ports.iter().map(|it| (it.carried, it.ratio)));
    assert_eq!(ports, [(1.0, plan.promised.ratio()), (0.0, 1.0), (0.0, 1.0)]);
    assert_replay_agrees(&source, &plan);

    let datagrams = Question { carry: Carry::Datagrams, ..question(MS) };
    let refusal = try_to_plan(&source, "auto", datagrams).unwrap_err();
    assert!(matches!(refusal, Unplannable::NothingToCarry(it) if it[&Skip::NotUdp] == 400));
}

#[test]
fn the_acknowledgement_of_a_reply_cannot_share_a_frame_with_the_request() {
    let (client, server) = (DEVICE, "203.0.113.9:502");
    let packets = (0..100).flat_map(|n| {
        let request = tcp(client, server, [n, n], &[1]);
        let (reply, ack) =
            (tcp(server, client, [n, n + 1], &[2]), tcp(client, server, [n + 1; 2], &[]));
        (0..).map(move |step| 1000 * MS * n + step * MS).zip([request, reply, ack])
    });
    let source = source(&packets.collect::<Vec<_>>());
    let plan = ask(&source, question(100 * MS));
    let is_quick = |it: &&Trial| it.policy.max_wait().is_some_and(|wait| wait <= 200 * MS);
    for trial in plan.candidates.iter().map(|it| &it.trial).filter(is_quick) {
        assert_eq!((trial.frames, trial.delivered), (300, 300), "{:?}", trial.policy);
    }
    assert_replay_agrees(&source, &plan);
}

#[test]
fn devices_with_fixed_ports_are_one_kind_if_they_have_one_server() {
    let from = |n: u32| format!("10.0.1.2:{}", 5000 + n % 20);
    let packets = (0..200).map(|n| udp(&from(n), "203.0.113.9:47000", &n.to_be_bytes()));
    assert!(ask(&source(&every(10 * MS, packets)), question(100 * MS)).kinds.is_empty());
}

#[test]
fn the_month_includes_the_resends_of_a_reliable_class() {
    let source = poisson(200.0, 3000);
    let [good, bad] = [0.02, 0.2].map(|loss| {
        let plan =
            ask(&source, Question { loss: Some(loss), max_loss: 1e-6, ..question(100 * MS) });
        assert!(plan.protection.reliable);
        plan.month.sheaf.bytes
    });
    assert!((1.15..1.5).contains(&(bad / good)), "{bad} against {good}");
}

#[test]
fn nflog_batches_get_no_verdict() {
    let packet = |n: u32| udp(DEVICE, SERVER, &n.to_be_bytes());
    let logged =
        |n| (1000 * MS * (n / 10), [&[2, 0, 0, 0, 4 + 32, 0, 9, 0][..], &packet(n)].concat());
    let source = forms::source(&forms::pcap(239, &Vec::from_iter((0..100).map(logged))));
    assert_eq!(ask(&source, question(100 * MS)).doubt, Some(Doubt::NoTimes));
}

#[test]
fn the_figure_for_another_port_is_what_a_plan_for_that_port_gives() {
    let source = poisson(200.0, 1000);
    let [tun, udp] = [Carry::Packets, Carry::Datagrams]
        .map(|carry| ask(&source, Question { carry, ..question(200 * MS) }));
    assert_eq!(tun.ports[Port::Udp as usize].ratio, udp.promised.ratio());
    assert_eq!(udp.ports[Port::Tun as usize].ratio, tun.promised.ratio());
}

#[test]
fn logs_that_compress_earn_the_saving_and_random_bulk_earns_none() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let packets = (0..1000).map(|n| match n % 10 {
        0 => udp(DEVICE, "203.0.113.9:9000", &random.random::<[u8; 1000]>()),
        _ => udp(DEVICE, "203.0.113.9:514", format!("pump 4 runs at {n:60} rpm").as_bytes()),
    });
    let plan = ask(&source(&every(10 * MS, packets)), question(500 * MS));
    let [bulk, logs] = &plan.kinds[..] else { panic!("{:?}", plan.kinds) };
    assert_eq!((&*bulk.name, &*logs.name), ("UDP 9000", "UDP 514 (syslog)"));
    assert_eq!(bulk.share_of_bytes, 102_800.0 / (102_800.0 + 900.0 * 107.0));
    assert!(logs.share_of_saving > Some(0.95), "{logs:?}");
    assert!((bulk.link_bytes + logs.link_bytes).abs_diff(plan.promised.link_bytes()) <= 1);
    assert!(ask(&source(&polls(DEVICE, SERVER, 20 * MS)), question(MS)).kinds.is_empty());
}

#[test]
fn packets_that_were_cut_short_count_in_full_and_get_no_credit_for_compression() {
    let frames = |size| every(10 * MS, vec![udp(DEVICE, SERVER, &vec![0; size]); 300]);
    let cut = |size, budget| {
        ask(&forms::source(&forms::pcap_cut_to(40, RAW_IP, &frames(size))), question(budget))
    };
    let (small, whole) = (cut(30, 200 * MS), ask(&source(&frames(30)), question(200 * MS)));
    assert_eq!((small.traffic.cut, small.promised.native_bytes), (300, 300 * 58));
    assert!(small.worthwhile && !small.promised.compress && whole.promised.compress);
    assert_eq!(cut(1000, 5 * MS).doubt, Some(Doubt::CutShort));
}

#[test]
fn a_verdict_is_withheld_if_the_capture_is_too_little_to_bear_it() {
    let packet = || udp(DEVICE, SERVER, &[0; 20]);
    let doubt = |gap, packets: Vec<Vec<u8>>| {
        let plan = ask(&source(&every(gap, packets)), question(1000 * MS));
        assert_eq!(plan.doubt.is_some(), plan.verdict == Verdict::Withheld && !plan.worthwhile);
        plan.doubt
    };
    assert_eq!(doubt(100 * MS, vec![packet(); 49]), Some(Doubt::FewPackets));
    assert_eq!(doubt(100 * MS, vec![packet(); 50]), None);
    assert_eq!(doubt(10 * MS, vec![packet(); 250]), Some(Doubt::Brief));
    let with_damage = vec![[packet(), packet()[..12].to_vec()]; 100].concat();
    assert_eq!(doubt(100 * MS, with_damage), Some(Doubt::Unreadable));
    let broadcasts = vec![udp(DEVICE, "255.255.255.255:9", b"here"); 100];
    assert_eq!(doubt(100 * MS, broadcasts), Some(Doubt::NothingCrosses));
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
    let source = poisson(500.0, 2000);
    let at = |rate| ask(&source, Question { rate: Some(rate), ..question(200 * MS) });
    let Plan { shortfall, worthwhile, .. } = at(64_000);
    let Shortfall { least_rate, least_budget, .. } = shortfall.unwrap();
    assert!(!worthwhile && least_budget.is_none());
    assert!(at(least_rate).shortfall.is_none() && at(least_rate * 9 / 10).shortfall.is_some());
}

#[test]
fn a_budget_that_cannot_be_met_is_told_the_least_that_can() {
    let fleet = Pattern::Periodic { synchronised: true, jitter: Duration::ZERO };
    let source = record(&Load { flows: 100, ..Load::new(fleet, 20.0) }, 1000);
    let within = |budget| ask(&source, Question { rate: Some(64_000), ..question(budget) });
    let least = within(20 * MS).shortfall.unwrap().least_budget.unwrap();
    assert!(within(Duration::from_secs_f64(least)).shortfall.is_none());
    assert!(within(Duration::from_secs_f64(0.8 * least)).shortfall.is_some());
}

#[test]
fn a_lossy_link_gets_the_cheapest_protection_that_is_enough() {
    let source = poisson(200.0, 6000);
    let plan = ask(&source, Question { loss: Some(0.03), max_loss: 0.005, ..question(20 * MS) });
    let Protection { repair, reliable, repairs, reliable_trial, .. } = &plan.protection;
    let chosen = repairs.iter().find(|it| it.repair == *repair).unwrap();
    assert!(*reliable && reliable_trial.ratio < chosen.ratio);
    assert!(plan.yaml.contains("reliable: true") && !plan.yaml.contains("repair"));
    assert!(repairs[0].loss > 0.02 && chosen.loss <= 0.005, "{repairs:?}");
    assert!(repairs.iter().all(|other| other.loss > 0.005 || other.ratio >= chosen.ratio));
    assert_replay_agrees(&source, &plan);
}

#[test]
fn a_short_capture_does_not_hide_a_rare_loss() {
    let plan = ask(&poisson(200.0, 200), Question { loss: Some(0.003), ..question(200 * MS) });
    assert_eq!(plan.protection.repairs[0].loss, 0.003);
    assert!(plan.protection.repair.is_some());
}

#[test]
fn the_expected_loss_is_what_a_long_run_loses_with_whole_groups_and_partial_ones() {
    for rate in [200.0, 10.0] {
        let (source, question) = (poisson(rate, 40_000), question(10 * MS));
        let (options, selection) = Default::default();
        let input = Input { source: &source, options, selection, carry: question.carry };
        let sweep = Sweep {
            repair: Some(Repair { data: 10, parity: 2, max_wait: None }),
            recording: &input.summarise(&|_| ()).unwrap().recording,
            question,
            has_site: false,
            may_compress: false,
            keepalive: None,
            reliable: false,
            progress: &|| (),
        };
        let run = sweep.run(sweep.class(Policy::max_wait_of(10 * MS), Compress::Off), 0.1);
        let lost = 1.0 - run.trial.delivered as f64 / run.trial.packets as f64;
        let expected = run.expected_loss(0.1);
        assert!((lost / expected - 1.0).abs() < 0.15, "{lost} against {expected} at {rate}");
    }
}

#[test]
fn a_small_fleet_is_found_to_be_periodic_and_not_poisson() {
    let fleet = Pattern::Periodic { synchronised: false, jitter: 50 * MS };
    let source = record(&Load { flows: 12, ..Load::new(fleet, 6.0) }, 600);
    let traffic = ask(&source, question(MS)).traffic;
    let periodic = traffic.periodic.unwrap();
    assert_eq!((periodic.sources, periodic.share, traffic.poisson_will_do), (12, 1.0, false));
    assert!((periodic.period - 2.0).abs() < 0.02);
}

#[test]
fn a_capture_without_ip_packets_cannot_be_planned() {
    let arp = [&[0; 12][..], &[8, 6]].concat();
    for (frames, expected) in [(vec![], vec![]), (vec![arp], vec![(Skip::NotIp, 1)])] {
        let source = forms::source(&forms::pcap(forms::ETHERNET, &every(MS, frames)));
        let refusal = try_to_plan(&source, "auto", question(MS)).unwrap_err();
        let expected = BTreeMap::from_iter(expected);
        assert!(matches!(refusal, Unplannable::NothingToCarry(skipped) if skipped == expected));
    }
}

#[test]
fn a_site_that_holds_both_ends_or_neither_is_refused_with_the_hosts_that_talk() {
    let source = source(&polls(DEVICE, SERVER, 20 * MS));
    for site in ["0.0.0.0/0", "192.168.0.0/16"] {
        let refusal = try_to_plan(&source, site, question(MS)).unwrap_err();
        let device = IpAddr::from([10, 0, 1, 2]);
        assert!(matches!(refusal, Unplannable::WrongSite([first, _]) if first == device));
    }
}
