//! What a node's lanes did, from their samples, beside what the models expect.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::Observer;
use crate::aggregate::{Class, Trigger};
use crate::engine::stats::{LaneId, Sample, Stats};
use crate::monitor::predict::{Figures, Forecast, LaneSetup, Window, forecast};
use crate::time::Time;
use crate::traffic::{Direction, EachWay};

/// The latest packets of each lane, which predictions rest on.
const WINDOW: usize = 100_000;

/// Keeps each lane's latest samples, and the waits of all.
pub struct Lanes {
    direction: Direction,
    lanes: Vec<Lane>,
    waits: TimeHistogram,
    delays: TimeHistogram,
}

/// Any number of times in nanoseconds, kept to three digits.
pub struct TimeHistogram {
    histogram: Histogram<u64>,
    sum: u128,
    max: u64,
}

struct Lane {
    id: LaneId,
    window: Window,
    /// The arrivals of the packets whose frame comes next.
    open: Vec<Time>,
}

/// Seconds, over every packet that was sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Wait {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
}

/// A lane that sent something.
#[derive(Clone, Debug)]
pub struct LaneReport {
    pub direction: Direction,
    pub class: Class,
    pub packets: u64,
    /// By the name of their trigger.
    pub frames: BTreeMap<&'static str, u64>,
    pub observed: Figures,
    /// `None` with too few packets.
    pub forecast: Option<Forecast>,
}

impl Observer for EachWay<Lanes> {
    fn sample(&mut self, now: Time, direction: Direction, sample: Sample) {
        self[direction].take(now, sample);
    }
}

impl EachWay<Lanes> {
    pub fn new() -> Self {
        Self::from_fn(|direction| {
            let [waits, delays] = [TimeHistogram::new(), TimeHistogram::new()];
            Lanes { direction, lanes: Vec::new(), waits, delays }
        })
    }

    /// From arrival until the frame closed.
    pub fn wait(&self) -> Wait {
        self.to_hub.waits.joined(&self.to_site.waits).summary()
    }

    /// From arrival until the frame left, which is later while the link is busy or down.
    pub fn delay(&self) -> Wait {
        self.to_hub.delays.joined(&self.to_site.delays).summary()
    }
}

impl Lanes {
    fn take(&mut self, now: Time, sample: Sample) {
        let (Sample::Packet { lane: id, .. }
        | Sample::Dropped { lane: id, .. }
        | Sample::Frame { lane: id, .. }) = sample;
        let index = self.lanes.iter().position(|lane| lane.id == id).unwrap_or_else(|| {
            self.lanes.push(Lane { id, window: Window::new(WINDOW), open: Vec::new() });
            self.lanes.len() - 1
        });
        let lane = &mut self.lanes[index];
        lane.window.push(sample);
        match sample {
            Sample::Packet { arrival, .. } => lane.open.push(arrival),
            Sample::Dropped { .. } => {}
            Sample::Frame { closed, .. } => {
                for arrival in lane.open.drain(..) {
                    self.waits.record(closed.nanos_since(arrival));
                    self.delays.record(now.nanos_since(arrival));
                }
            }
        }
    }

    /// From arrival until the frame left.
    pub fn delay(&self) -> Wait {
        self.delays.summary()
    }

    /// The samples of a lane that has had any.
    pub fn window(&self, id: LaneId) -> Option<&Window> {
        self.lanes.iter().find(|lane| lane.id == id).map(|lane| &lane.window)
    }

    /// Runs the models, for each class in order.
    pub fn report(&self, node: &Stats) -> Vec<LaneReport> {
        let peer = &node.peers[0];
        let lanes = node.classes.iter().zip(&peer.lanes).filter_map(|(view, stats)| {
            let (class, window) = (view.class.clone(), self.window(stats.id)?);
            let setup = LaneSetup::of(&class, peer, stats).during(window);
            let frames = Trigger::ALL.map(|trigger| (trigger.name(), stats.frames(trigger).get()));
            Some(LaneReport {
                direction: self.direction,
                class,
                packets: stats.packets_sent.get(),
                frames: frames.into_iter().filter(|&(_, count)| count > 0).collect(),
                observed: window.observed()?,
                forecast: forecast(window, &setup),
            })
        });
        lanes.collect()
    }
}

impl TimeHistogram {
    pub fn new() -> Self {
        let histogram = Histogram::new_with_max(u64::MAX, 3).expect("three digits are supported");
        Self { histogram, sum: 0, max: 0 }
    }

    pub fn record(&mut self, nanos: u64) {
        self.histogram.saturating_record(nanos);
        self.sum += u128::from(nanos);
        self.max = self.max.max(nanos);
    }

    pub fn joined(&self, other: &Self) -> Self {
        let histogram = self.histogram.clone() + &other.histogram;
        Self { histogram, sum: self.sum + other.sum, max: self.max.max(other.max) }
    }

    pub fn count(&self) -> u64 {
        self.histogram.len()
    }

    /// How many of the times are at most `nanos`.
    pub fn count_up_to(&self, nanos: u64) -> u64 {
        self.histogram.count_between(0, nanos)
    }

    pub fn summary(&self) -> Wait {
        let seconds = |nanos: u64| nanos as f64 / 1e9;
        let quantile = |share| seconds(self.histogram.value_at_quantile(share).min(self.max));
        Wait {
            mean: self.sum as f64 / 1e9 / self.histogram.len().max(1) as f64,
            p50: quantile(0.5),
            p99: quantile(0.99),
            max: seconds(self.max),
        }
    }
}
