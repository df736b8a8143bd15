//! `reliable`, `spool` and `state_dir` between real daemons.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sheaf_lab::{LinkSettings, Need, Node, Signal, holds_within, require, wait_until};

use crate::reload::reload;
use crate::site::{
    CAPTURE, Local, Plan, QUICK, Site, TUN, UDP, V4, V6, dropped, require_site, udp_port,
};
use crate::startup::assert_refuses;
use crate::stream::Shape;
use crate::traffic::round_trip;

const SPOOL: &str =
    "state_dir: state\nclasses: [{ name: log, policy: { type: mt, max_wait: 20ms }, spool: 4MiB }]";
const PRLIMIT: Need = Need::Tool("prlimit", "util-linux");
const READING: &[u8] = b"reading ";
/// A reading's payload, and what stands before that in its record.
const PAYLOAD_LEN: usize = READING.len() + 8;
const RECORD_HEAD: usize = 26;

/// Numbered readings, and how often the server has had each.
#[derive(Default)]
struct Readings {
    sent: usize,
    arrived: HashMap<usize, usize>,
}

impl Readings {
    fn send(&mut self, local: &Local, count: usize) {
        for number in self.sent..self.sent + count {
            local
                .device
                .send_to(&[READING, format!("{number:08}").as_bytes()].concat(), local.port)
                .unwrap();
        }
        self.sent += count;
    }

    /// Takes what the server has, and says how many different readings have come in all.
    fn collect(&mut self, local: &Local) -> usize {
        let mut buffer = [0; 100];
        local.server.set_nonblocking(true).unwrap();
        while let Ok(len) = local.server.recv(&mut buffer) {
            *self.arrived.entry(number_of(&buffer[..len]).expect("a reading")).or_default() += 1;
        }
        self.arrived.len()
    }

    #[track_caller]
    fn assert_each_arrives_once(&mut self, local: &Local, numbers: Range<usize>) {
        wait_until("the readings arrive", || self.collect(local) >= numbers.len());
        wait_until("all is confirmed", || is_empty(&local.pair.gateway));
        self.collect(local);
        assert_eq!(self.arrived, numbers.map(|number| (number, 1)).collect());
    }
}

fn number_of(payload: &[u8]) -> Option<usize> {
    str::from_utf8(payload.strip_prefix(READING)?).ok()?.parse().ok()
}

fn is_empty(node: &Node) -> bool {
    let metrics = node.metrics();
    let gauges = [
        "sheaf_spool_packets",
        "sheaf_lane_queued_packets",
        "sheaf_lane_awaiting_confirmation_packets",
    ];
    gauges.iter().flat_map(|name| metrics.values(name)).all(|count| count == 0.0)
}

/// A site whose gateway sends a backlog slowly enough for a server that only looks now and then.
fn site(yaml: &str) -> Local {
    let local = Local::build(yaml);
    let ports = format!("ports: [{}]\n{yaml}", udp_port(local.port, local.to));
    local.pair.configure_gateway("rate: 300kbit", &ports);
    local
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn every_datagram_arrives_through_loss_an_outage_and_a_killed_hub() {
    let yaml = "classes: [{ name: log, policy: { type: mt, max_wait: 200ms }, reliable: true }]";
    let mut local = Local::build(QUICK);
    let (bits_per_second, delay) = (Some(48_000), Duration::from_millis(150));
    let settings = LinkSettings {
        bits_per_second,
        queue_bytes: 12_000,
        delay,
        loss: 0.15,
        ..LinkSettings::IDEAL
    };
    let link = local.pair.insert_link(settings);
    local
        .pair
        .configure_gateway("", &format!("ports: [{}]\n{yaml}", udp_port(local.port, local.to)));
    local.pair.start();
    let mut readings = Readings::default();
    for tenth in 0..250 {
        match tenth {
            50 | 150 => link.set_cut(tenth == 50),
            200 => _ = local.pair.hub.stop(Signal::SIGKILL),
            215 => local.pair.hub.start(),
            _ => {}
        }
        readings.send(&local, 6);
        readings.collect(&local);
        thread::sleep(Duration::from_millis(100));
    }
    holds_within(Duration::from_secs(120), || readings.collect(&local) == readings.sent);
    assert_eq!(readings.arrived.len(), readings.sent);
    assert_eq!(local.pair.gateway.metric("sheaf_packets_dropped_total"), 0.0);
    assert!(local.pair.gateway.metric("sheaf_packets_resent_total") > 0.0);
}

/// The readings in a file, each with the place of its record.
fn readings_in(bytes: &[u8]) -> impl Iterator<Item = (usize, Range<usize>)> {
    let found = bytes.windows(PAYLOAD_LEN).enumerate();
    found.filter_map(|(at, it)| {
        Some((number_of(it)?, at.checked_sub(RECORD_HEAD)?..at + PAYLOAD_LEN))
    })
}

/// Leaves a file as a power cut might, and gives the readings whose records that has touched.
fn damage(path: &Path, rng: &mut ChaCha8Rng) -> Vec<usize> {
    let whole = fs::read(path).unwrap();
    let (mut bytes, start) = (whole.clone(), rng.random_range(0..=whole.len()));
    let end = whole.len().min(start + rng.random_range(1..200));
    match rng.random_range(0..3) {
        0 => bytes.truncate(start),
        1 => bytes[start..end].fill(0),
        _ => rng.fill(&mut bytes[start..end]),
    }
    fs::write(path, &bytes).unwrap();
    let touched =
        readings_in(&whole).filter(|(_, it)| bytes.get(it.clone()) != whole.get(it.clone()));
    touched.map(|(number, _)| number).collect()
}

#[test]
fn a_hundred_power_cuts_in_an_outage_cost_only_the_damaged_records() {
    let (mut local, mut rng) = (site(SPOOL), ChaCha8Rng::seed_from_u64(1));
    let (mut readings, state) = (Readings::default(), local.pair.gateway.file("state"));
    let (mut stored, mut damaged) = (BTreeSet::new(), BTreeSet::new());
    for round in 0..100 {
        local.pair.gateway.start();
        for _ in 0..if round % 20 == 0 { 60 } else { rng.random_range(0..15) } {
            readings.send(&local, 5);
            thread::sleep(Duration::from_millis(rng.random_range(15..35)));
        }
        local.pair.gateway.stop(Signal::SIGKILL);
        for path in files(&state) {
            stored.extend(readings_in(&fs::read(path).unwrap()).map(|(number, _)| number));
        }
        damaged.extend(damage(files(&state).choose(&mut rng).unwrap(), &mut rng));
    }
    assert!(stored.len() > readings.sent / 2 && !damaged.is_empty());

    local.pair.start();
    let gateway = &local.pair.gateway;
    let is_drained = || readings.collect(&local) > 0 && is_empty(gateway);
    assert!(holds_within(Duration::from_secs(60), is_drained));
    readings.collect(&local);
    assert_eq!(readings.arrived, (&stored - &damaged).into_iter().map(|it| (it, 1)).collect());
    let [recovered, counted] = ["sheaf_spool_recovered_packets_total", &dropped("spool_damaged")]
        .map(|it| gateway.metric(it));
    assert!(counted > 0.0 && recovered == readings.arrived.len() as f64 + counted);
}

#[test]
fn a_healthy_link_spools_nothing_and_clean_restarts_of_either_end_lose_and_repeat_nothing() {
    let mut local = site(SPOOL);
    local.pair.start();
    let mut readings = Readings::default();
    readings.send(&local, 100);
    readings.assert_each_arrives_once(&local, 0..100);
    let state = files(&local.pair.gateway.file("state"));
    assert!(
        state.iter().all(|it| it.ends_with("version") || it.ends_with("ways-back")),
        "{state:?}"
    );

    for round in 0..6 {
        if round % 2 == 0 {
            readings.send(&local, 20);
            wait_until("the readings arrive", || readings.collect(&local) == readings.sent);
            assert!(local.pair.hub.stop(Signal::SIGTERM).success());
        }
        readings.send(&local, 50);
        assert!(local.pair.gateway.stop(Signal::SIGTERM).success());
        if round % 2 == 1 {
            local.pair.hub.start();
        }
        local.pair.gateway.start();
    }
    readings.assert_each_arrives_once(&local, 0..readings.sent);
}

#[test]
fn status_shows_the_backlog_and_a_reload_that_renames_its_class_keeps_it() {
    let (mut local, mut readings) = (site(SPOOL), Readings::default());
    local.pair.gateway.start();
    readings.send(&local, 100);
    let gateway = &local.pair.gateway;
    gateway.wait_for("sheaf_spool_packets{class=\"log\"}", 100.0);
    wait_until("the packets age", || gateway.metric("sheaf_spool_oldest_age_seconds") > 0.0);
    assert!((0.1..0.2).contains(&gateway.metric("sheaf_spool_drain_seconds")));
    let status: serde_json::Value =
        serde_json::from_str(&gateway.get("/status.json").body).unwrap();
    assert_eq!([&status["packets"]["in"], &status["packets"]["spooled"]], [100, 100]);

    let yaml = SPOOL.replace("name: log", "name: syslog");
    local
        .pair
        .configure_gateway("", &format!("ports: [{}]\n{yaml}", udp_port(local.port, local.to)));
    reload(gateway, "ok");
    gateway.wait_for("sheaf_spool_packets{class=\"syslog\"}", 100.0);
    local.pair.hub.start();
    readings.assert_each_arrives_once(&local, 0..100);
}

#[test]
fn a_second_daemon_is_refused_the_same_state_dir() {
    let local = Local::start(SPOOL);
    let mut twin = Node::new(&sheaf_lab::Host::local());
    twin.configure(&format!("state_dir: '{}'", local.pair.gateway.file("state").display()));
    assert_refuses(&mut twin, &["sheaf.yaml:3", "another daemon", "of its own"]);
}

#[test]
fn a_disk_that_takes_no_more_leaves_the_packets_in_memory() {
    require!(PRLIMIT);
    let (mut local, mut readings) = (site(SPOOL), Readings::default());
    local.pair.gateway.wrapper = vec!["prlimit".into(), "--fsize=6000".into()];
    local.pair.gateway.start();
    for batch in 1..=3 {
        readings.send(&local, 100);
        local.pair.gateway.wait_for("sheaf_spool_packets", f64::from(100 * batch));
    }
    assert_eq!(local.pair.gateway.metric("sheaf_state_dir_errors_total"), 1.0);
    assert!(local.pair.gateway.log().contains("only a `buffer` in memory"));
    local.pair.hub.start();
    readings.assert_each_arrives_once(&local, 0..300);
}

#[test]
fn a_file_that_the_daemon_may_not_read_is_named_and_holds_up_no_other() {
    require!(Need::Root, Need::Tool("setpriv", "util-linux"));
    let (mut local, mut readings) = (site(SPOOL), Readings::default());
    for run in 0..2 {
        local.pair.gateway.start();
        readings.send(&local, 10);
        local.pair.gateway.stop(Signal::SIGTERM);
        let is_segment = |path: &PathBuf| path.extension().is_some_and(|it| it == "spool");
        for path in files(&local.pair.gateway.file("state"))
            .into_iter()
            .filter(|it| run == 0 && is_segment(it))
        {
            std::os::unix::fs::chown(path, Some(65_534), None).unwrap();
        }
        local.pair.gateway.wrapper = vec!["setpriv".into(), "--bounding-set=-all".into()];
    }
    local.pair.start();
    readings.assert_each_arrives_once(&local, 10..20);
    assert!(local.pair.gateway.log().contains(".spool, so its packets stay there"));
}

#[test]
fn a_backlog_drains_beside_live_traffic_with_two_workers() {
    let mut local = site(&format!("{SPOOL}\nworkers: 2"));
    local.pair.gateway.start();
    let stream = local.stream(Shape { rate: 300, ..Shape::STEADY });
    local.pair.gateway.wait_for("sheaf_spool_packets", 600.0);
    local.pair.hub.start();
    wait_until("the backlog is gone", || local.pair.gateway.metric("sheaf_spool_packets") == 0.0);
    stream.stop();
    wait_until("every packet arrives", || stream.missing().is_empty());
}

#[test]
fn a_server_reaches_a_sleeping_device_after_its_gateway_restarts() {
    require_site!();
    let both = &format!("{QUICK}\nstate_dir: state");
    for (plan, signal) in
        [(UDP, Signal::SIGKILL), (TUN, Signal::SIGTERM), (CAPTURE, Signal::SIGKILL)]
    {
        let mut site = Site::start(Plan { both, ..plan });
        let flows = [V4, V6].map(|family| {
            let (device, to, server) = site.sockets(family);
            let seen_as = round_trip(&device, to, &server);
            (device, to, server, seen_as)
        });
        let gateway = &mut site.pair.gateway;
        let is_saved = |path: PathBuf| {
            let bytes = fs::read(path).unwrap_or_default();
            let has = |port: u16| bytes.windows(2).any(|it| it == port.to_be_bytes());
            flows.iter().all(|(device, ..)| has(device.local_addr().unwrap().port()))
        };
        if signal == Signal::SIGKILL {
            let is_final = |path: &PathBuf| path.ends_with("ways-back");
            let saved = || files(&gateway.file("state")).into_iter().filter(is_final).any(is_saved);
            wait_until("the ways back are saved", saved);
        }
        gateway.stop(signal);
        gateway.start();
        site.pair.hub.wait_for("sheaf_handshakes_total", 2.0);
        for (device, to, server, seen_as) in &flows {
            server.send_to(b"wake up", seen_as).unwrap();
            assert_eq!(device.recv_from(&mut [0; 16]).unwrap(), (7, *to));
        }
    }
}
