//! One run of a recording through the engines.

use hdrhistogram::Histogram;
use serde::Serialize;

use super::Recording;
use crate::aggregate::{Compress, Policy};
use crate::engine::stats::{Sample, Stats};
use crate::model::repair;
use crate::offline::{LaneReport, Lanes, Observer, Pair, Setup, Wait};
use crate::time::Time;
use crate::wire::{SHORT_TAG_LEN, TAG_LEN};

/// The latest packets, which predictions rest on. `replay` keeps as many.
const WINDOW: usize = 100_000;
const PROGRESS_STEP: usize = 4096;

/// Bytes are of IP packets, and times seconds.
#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    pub policy: Policy,
    /// Whether `codec` is any but `off`.
    pub compress: bool,
    pub codec: Compress,
    pub packets: u64,
    pub delivered: u64,
    pub frames: u64,
    /// Both ways, control traffic and parity included.
    pub messages: u64,
    pub native_bytes: u64,
    pub uplink_bytes: u64,
    pub return_bytes: u64,
    /// What `short_tags` would take off those two together.
    pub short_tags_saving: u64,
    pub wait: Wait,
    /// Until a packet's frame goes onto the link.
    pub delay_mean: f64,
    pub delay_p99: f64,
}

impl Trial {
    /// The bytes both ways, which a carrier bills, for each native byte.
    pub fn ratio(&self) -> f64 {
        (self.uplink_bytes + self.return_bytes) as f64 / self.native_bytes as f64
    }

    /// The share of those bytes that `short_tags` would save.
    pub fn short_tags_share(&self) -> f64 {
        self.short_tags_saving as f64 / (self.uplink_bytes + self.return_bytes) as f64
    }
}

/// A trial with all that the gateway saw.
pub struct Run {
    pub trial: Trial,
    /// The most record bytes that waited at once.
    pub peak_backlog: u64,
    pub lanes: Lanes,
    pub gateway: Stats,
}

impl Run {
    /// Runs the models. `None` if nothing was sent.
    pub fn lane(&self) -> Option<LaneReport> {
        self.lanes.report(&self.gateway).pop()
    }

    /// The share of packets that such a run loses on average, if the link loses `loss` of its
    /// messages. A capture seldom has the frames to measure a rare loss by.
    pub fn expected_loss(&self, loss: f64) -> f64 {
        let lane = &self.gateway.peers[0].lanes[0];
        let groups = lane.parity_groups.get().max(1) as f64;
        let mean = |total: u64| (total as f64 / groups).round() as u64;
        repair::residual_loss(mean(self.trial.frames), mean(lane.parity_frames.get()), loss)
    }
}

struct Stopwatch {
    lanes: Lanes,
    /// The arrivals of the packets in the frame that is being sent.
    leaving: Vec<Time>,
    /// Nanoseconds.
    delays: Histogram<u64>,
    longest: u64,
}

impl Observer for Stopwatch {
    fn sample(&mut self, sample: Sample) {
        if let Sample::Packet { arrival, .. } = sample {
            self.leaving.push(arrival);
        }
        self.lanes.sample(sample);
    }

    fn transmitted(&mut self, now: Time) {
        for delay in self.leaving.drain(..).map(|arrival| now.nanos_since(arrival)) {
            self.delays.saturating_record(delay);
            self.longest = self.longest.max(delay);
        }
    }
}

/// `setup` has one class. `progress` is told of the packets played since it was last called.
pub fn run(recording: &Recording, setup: &Setup, progress: &dyn Fn(usize)) -> Run {
    let delays = Histogram::new_with_max(u64::MAX, 3).expect("three digits are supported");
    let stopwatch =
        Stopwatch { lanes: Lanes::new(WINDOW), leaving: Vec::new(), delays, longest: 0 };
    let mut pair = Pair::new(setup, stopwatch);
    let (lane, mut peak_backlog) = (pair.gateway_stats().peers[0].lanes[0].clone(), 0);
    for (index, (time, packet)) in recording.packets().enumerate() {
        if let Ok(content) = recording.carry.take(&packet) {
            pair.send(time, content);
            peak_backlog = peak_backlog.max(lane.queued_bytes.get());
        }
        if index % PROGRESS_STEP == 0 {
            progress(PROGRESS_STEP.min(recording.len() - index));
        }
    }

    let finished = pair.finish();
    let (Stopwatch { lanes, delays, longest, .. }, totals) = (finished.observer, finished.totals);
    let frames = crate::aggregate::Trigger::ALL.map(|trigger| lane.frames(trigger).get());
    let messages = totals.uplink_messages + totals.return_messages;
    let handshakes = finished.gateway.peers[0].stats.handshakes.get();
    let trial = Trial {
        policy: setup.classes[0].policy,
        compress: setup.classes[0].compress.is_on(),
        codec: setup.classes[0].compress,
        packets: recording.len() as u64,
        delivered: totals.delivered,
        frames: frames.iter().sum(),
        messages,
        native_bytes: recording.native_bytes(),
        uplink_bytes: totals.uplink_bytes,
        return_bytes: totals.return_bytes,
        short_tags_saving: (TAG_LEN - SHORT_TAG_LEN) as u64
            * messages.saturating_sub(2 * handshakes),
        wait: lanes.wait(),
        delay_mean: delays.mean().min(longest as f64) / 1e9,
        delay_p99: delays.value_at_quantile(0.99).min(longest) as f64 / 1e9,
    };
    Run { trial, peak_backlog, lanes, gateway: finished.gateway }
}
