//! What is measured and predicted about a lane. Times are seconds and sizes record bytes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Window;
use crate::aggregate::{Class, Policy};
use crate::engine::stats::{LaneStats, PeerView};

/// The settings that a prediction depends on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LaneSetup {
    pub policy: Policy,
    /// The wait in force, which an `adaptive` lane chooses.
    pub max_wait: Option<Duration>,
    /// The record bytes that a frame can hold, by the policy, the path MTU and what coding saves.
    pub max_size: usize,
    /// What coding has left of the lane's record bytes so far.
    pub coded_share: f64,
    /// Bits a second, as configured or else as estimated.
    pub link_rate: Option<u64>,
    /// What a frame costs on the link beyond its records.
    pub frame_overhead: usize,
    /// The record bytes that may wait.
    pub buffer: usize,
}

impl LaneSetup {
    /// As the lane of `class` to `peer` now stands.
    pub fn of(class: &Class, peer: &PeerView, lane: &LaneStats) -> Self {
        let max_wait = Some(lane.max_wait.get()).filter(|&nanos| nanos != u64::MAX);
        Self {
            policy: class.policy,
            max_wait: max_wait.map(Duration::from_nanos),
            max_size: lane.max_size.get() as usize,
            coded_share: match lane.record_bytes.get() {
                0 => 1.0,
                bytes => lane.compressed_bytes.get() as f64 / bytes as f64,
            },
            link_rate: peer.rate.or(peer.estimated_rate()),
            frame_overhead: peer.stats.frame_overhead.get() as usize,
            buffer: class.buffer,
        }
    }

    /// Whether compression or shorter TCP headers have changed the size of any records. Payloads
    /// that do not compress grow a little.
    pub fn is_coded(&self) -> bool {
        self.coded_share != 1.0
    }

    /// What coding lets a frame hold moves from frame to frame, so this takes the mean over a window.
    pub fn during(self, window: &Window) -> Self {
        Self {
            max_size: window.max_size().filter(|_| self.is_coded()).unwrap_or(self.max_size),
            ..self
        }
    }

    /// The bytes on the link for each record byte, in frames of `size` record bytes.
    pub fn inflation(&self, size: f64) -> f64 {
        self.coded_share + self.frame_overhead as f64 / size.max(1.0)
    }
}

/// The quantities that a measurement and a prediction have in common. All are finite.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Figures {
    pub packets_per_frame: f64,
    pub wait_mean: f64,
    /// `None` from a model that gives only the mean.
    pub wait_p99: Option<f64>,
    /// The share of frames that the timer closed.
    pub timer_ratio: f64,
    pub wait: Curve,
    pub frame_size: Curve,
    pub frame_gap: Curve,
}

impl Figures {
    /// How far this prediction lies above `observed`, for each `quantity` label: as a share of the
    /// observed value, except for `timer_ratio`, which is already a share and gives a difference.
    pub fn errors(&self, observed: &Self) -> impl Iterator<Item = (&'static str, f64)> + use<> {
        let relative = |predicted: f64, observed: f64| predicted / observed - 1.0;
        let p99 = self.wait_p99.zip(observed.wait_p99);
        [
            ("packets_per_frame", relative(self.packets_per_frame, observed.packets_per_frame)),
            ("wait_mean", relative(self.wait_mean, observed.wait_mean)),
            ("wait_p99", p99.map_or(f64::NAN, |(ours, theirs)| relative(ours, theirs))),
            ("timer_ratio", self.timer_ratio - observed.timer_ratio),
        ]
        .into_iter()
        .filter(|(_, error)| error.is_finite())
    }
}

/// What the models expect of a lane if its traffic stays as it was.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Forecast {
    pub traffic: Traffic,
    /// From each model that fits the policy, the most trustworthy first.
    pub predictions: Vec<Prediction>,
    /// The condition that the traffic breaks, if the lane cannot keep up with it.
    pub unstable: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Model {
    Renewal,
    Diffusion,
    Replay,
    Slot,
    Bulk,
}

impl Model {
    pub fn name(self) -> &'static str {
        match self {
            Self::Renewal => "renewal",
            Self::Diffusion => "diffusion",
            Self::Replay => "replay",
            Self::Slot => "slot",
            Self::Bulk => "bulk",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prediction {
    pub model: Model,
    #[serde(flatten)]
    pub figures: Figures,
}

/// What a lane's arrivals look like. All figures are finite.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Traffic {
    /// Packets a second.
    pub rate: f64,
    /// The variance of the gaps over their squared mean: 0 is regular, 1 Poisson, more is bursty.
    pub gap_scv: f64,
    pub size_mean: f64,
    pub size_deviation: f64,
    pub size_p50: f64,
    pub size_p99: f64,
    /// `None` unless there are enough packets and short and long time scales agree on it.
    pub hurst: Option<f64>,
}

/// A cumulative distribution, small enough to keep and plot for every lane: each value with the
/// share at or below it, both rising. It is empty where a model does not give the distribution.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Curve(pub Box<[(f32, f32)]>);

impl Curve {
    const STEPS: u8 = 40;

    /// Reads the curve off a quantile function. The ends stop short of 0 and 1, where a model's
    /// tail would stretch the plot.
    pub fn of(quantile: impl Fn(f64) -> f64) -> Self {
        let share = |step| (f32::from(step) / f32::from(Self::STEPS)).clamp(0.005, 0.995);
        let point = |share: f32| (quantile(share.into()) as f32, share);
        Self((0..=Self::STEPS).map(share).map(point).collect())
    }
}
