//! What is measured and predicted about a lane. Times are seconds and sizes record bytes.

use std::time::Duration;

use serde::{Serialize, Serializer};

use crate::aggregate::Policy;

/// The settings that a prediction depends on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LaneSetup {
    pub policy: Policy,
    /// The wait in force, which an `adaptive` lane chooses.
    pub max_wait: Option<Duration>,
    /// The record bytes that a frame can hold, by the policy and the path MTU.
    pub max_size: usize,
    /// Bits a second.
    pub link_rate: Option<u64>,
    /// What a frame costs on the link beyond its records.
    pub frame_overhead: usize,
    /// The record bytes that may wait.
    pub buffer: usize,
}

/// The quantities that a measurement and a prediction have in common. All are finite.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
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

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Prediction {
    pub model: Model,
    #[serde(flatten)]
    pub figures: Figures,
}

/// What a lane's arrivals look like. All figures are finite.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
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

/// A cumulative distribution, small enough to keep and plot for every lane. It is empty where a
/// model does not give the distribution, and serialises as `[[value, share], ...]`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Curve(Box<[f32]>);

impl Curve {
    const STEPS: usize = 40;

    /// Reads the curve off a quantile function.
    pub fn of(quantile: impl Fn(f64) -> f64) -> Self {
        Self((0..=Self::STEPS).map(|step| quantile(Self::share(step)) as f32).collect())
    }

    /// Each value with the share at or below it, both rising.
    pub fn points(&self) -> impl Iterator<Item = (f32, f32)> {
        self.0.iter().enumerate().map(|(step, &value)| (value, Self::share(step) as f32))
    }

    /// The ends stop short of 0 and 1, where a model's tail would stretch the plot.
    fn share(step: usize) -> f64 {
        (step as f64 / Self::STEPS as f64).clamp(0.005, 0.995)
    }
}

impl Serialize for Curve {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.points())
    }
}
