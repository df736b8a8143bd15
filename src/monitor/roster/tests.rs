use std::time::Duration;

use super::*;
use crate::aggregate::{Class, Trigger};
use crate::engine::PeerId;
use crate::engine::stats::{ClassView, LaneStats};
use crate::monitor::predict::Model;
use crate::monitor::status::Report;

const WINDOW: Duration = Duration::from_secs(10);
const WAIT: Duration = Duration::from_millis(50);

/// A roster of one worker whose peers have a lane each, with the default policy.
struct Bench {
    roster: Roster,
    stats: Arc<Stats>,
    now: Time,
}

impl Bench {
    fn new(peers: u32) -> Self {
        let peer = |index| {
            let lane = LaneStats::new(LaneId(index));
            lane.max_wait.set(crate::time::nanos(WAIT));
            lane.max_size.set(1200);
            let (name, lanes) = (index.to_string(), vec![Arc::new(lane)]);
            PeerView { id: PeerId(index), name, rate: None, stats: Arc::default(), lanes }
        };
        let stats = Arc::new(Stats {
            node: Arc::default(),
            classes: vec![ClassView { class: Class::default(), stats: Arc::default() }],
            peers: (0..peers).map(peer).collect(),
        });
        let mut roster = Roster::default();
        roster.follow(0, &stats);
        Self { roster, stats, now: Time::ZERO }
    }

    /// A window's worth of evenly spaced packets, in the frames that the timer makes of them.
    fn feed(&mut self, lane: u32, packets: u32) {
        let (lane, gap) = (LaneId(lane), WINDOW / packets);
        let arrivals: Vec<_> = (0..packets).map(|index| self.now + gap * index).collect();
        for frame in arrivals.chunks(1 + WAIT.div_duration_f64(gap) as usize) {
            let packet = |&arrival| Sample::Packet { lane, arrival, size: 20 };
            let (closed, size) = (frame[0] + WAIT, 20 * frame.len() as u16);
            let end = Sample::Frame { lane, closed, size, max_size: 1228, trigger: Trigger::Timer };
            self.roster.take(0, &frame.iter().map(packet).chain([end]).collect::<Vec<_>>());
        }
    }

    fn end_window(&mut self) {
        self.now = self.now + WINDOW;
        self.roster.due(self.now).into_iter().for_each(|peer| self.roster.review(peer, self.now));
        self.roster.reseat();
    }

    /// Runs a window of the first lane, and returns its report.
    fn window(&mut self, packets: u32) -> Report {
        self.feed(0, packets);
        self.end_window();
        self.report(0).expect("the lane is watched")
    }

    fn report(&self, lane: u32) -> Option<Report> {
        Some(self.roster.reports().get(&(0, LaneId(lane)))?.at(self.now, WINDOW))
    }
}

#[test]
fn a_prediction_is_scored_on_the_window_after_the_one_it_was_made_from() {
    let mut bench = Bench::new(1);
    assert!(bench.window(1900).predicted.is_empty());

    let report = bench.window(3900);
    let replay = report.predicted.iter().find(|each| each.prediction.model == Model::Replay);
    let replay = replay.expect("replay fits a threshold policy");
    assert_eq!(report.observed.packets_per_frame, 20.0);
    assert!((replay.prediction.figures.packets_per_frame - 10.0).abs() < 0.1);
    assert!((replay.error["packets_per_frame"] + 0.5).abs() < 0.01);
}

#[test]
fn a_prediction_for_other_settings_is_not_scored() {
    let mut bench = Bench::new(1);
    bench.window(1900);
    bench.stats.peers[0].lanes[0].max_size.set(1400);
    assert!(bench.window(1900).predicted.is_empty());
    assert!(!bench.window(1900).predicted.is_empty());
}

#[test]
fn a_reload_keeps_the_prediction_of_a_lane_that_stays() {
    let mut bench = Bench::new(2);
    bench.feed(1, 1900);
    bench.window(1900);
    let peers = bench.stats.peers[..1].to_vec();
    bench.roster.follow(0, &Arc::new(Stats { peers, ..Stats::clone(&bench.stats) }));
    assert!(!bench.window(1900).predicted.is_empty());
    assert!(bench.report(1).is_none());
}

#[test]
fn a_quiet_lanes_window_stretches_until_it_is_full() {
    let mut bench = Bench::new(1);
    let packets: Vec<_> = (0..8).map(|_| bench.window(50).packets).collect();
    assert_eq!(packets, [50, 100, 150, 200, 200, 200, 200, 200]);
    let report = bench.report(0).unwrap();
    assert_eq!((report.span, report.age), (40.0, 0.0));
    assert!(!report.predicted.is_empty());
}

#[test]
fn a_silent_lane_goes_stale_and_then_starts_afresh() {
    let mut bench = Bench::new(1);
    assert!(!bench.window(1900).stale);
    (0..=SILENCE_WINDOWS).for_each(|_| bench.end_window());
    assert!(bench.report(0).unwrap().stale);
    let report = bench.window(1900);
    assert!(!report.stale && report.predicted.is_empty());
}

#[test]
fn a_window_with_a_hole_is_not_reported() {
    let mut bench = Bench::new(1);
    bench.feed(0, 1900);
    bench.roster.lost_samples(0);
    bench.end_window();
    assert!(bench.report(0).is_none());
}

#[test]
fn of_a_thousand_lanes_only_the_busiest_are_watched_and_equals_keep_their_places() {
    let mut bench = Bench::new(1000);
    for _ in 0..3 {
        (0..1000).for_each(|lane| bench.feed(lane, if lane == 999 { 400 } else { 20 }));
        bench.end_window();
    }
    assert_eq!(bench.roster.reports().len(), MAX_WATCHED);
    assert!(bench.report(999).is_some_and(|report| !report.predicted.is_empty()));
    assert!((MAX_WATCHED as u32..999).all(|lane| bench.report(lane).is_none()));
}
