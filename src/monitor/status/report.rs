//! A lane's latest window: what it did, beside what the models had expected of it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::monitor::predict::{Figures, Prediction, Traffic};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// The window's length. A quiet lane's is stretched until it holds enough packets.
    pub span: f64,
    /// The time since it ended.
    pub age: f64,
    /// The lane has since fallen silent, so its figures are left out of the metrics.
    pub stale: bool,
    pub packets: u64,
    pub traffic: Option<Traffic>,
    pub observed: Figures,
    /// Each made from the arrivals of the window before.
    pub predicted: Vec<Scored>,
    /// The share of its packets that the lane's full buffer dropped.
    pub overflow_ratio: f64,
    /// The buffer that this traffic needs. Only a peer with a `rate` gets advice.
    pub advised_buffer: Option<f64>,
    /// The peer's traffic is above its `rate`, so no buffer is enough.
    pub overloaded: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scored {
    #[serde(flatten)]
    pub prediction: Prediction,
    /// By quantity; positive where the model was too high.
    pub error: BTreeMap<String, f64>,
}

impl Scored {
    pub fn new(prediction: Prediction, observed: &Figures) -> Self {
        let error = |quantity: Quantity| {
            Some((quantity.name().to_owned(), quantity.error(&prediction.figures, observed)?))
        };
        Self { error: Quantity::ALL.into_iter().filter_map(error).collect(), prediction }
    }
}

/// What a prediction is scored on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantity {
    PacketsPerFrame,
    WaitMean,
    WaitP99,
    TimerRatio,
}

impl Quantity {
    pub const ALL: [Self; 4] =
        [Self::PacketsPerFrame, Self::WaitMean, Self::WaitP99, Self::TimerRatio];

    pub fn name(self) -> &'static str {
        match self {
            Self::PacketsPerFrame => "packets_per_frame",
            Self::WaitMean => "wait_mean",
            Self::WaitP99 => "wait_p99",
            Self::TimerRatio => "timer_ratio",
        }
    }

    pub fn of(self, figures: &Figures) -> Option<f64> {
        match self {
            Self::PacketsPerFrame => Some(figures.packets_per_frame),
            Self::WaitMean => Some(figures.wait_mean),
            Self::WaitP99 => figures.wait_p99,
            Self::TimerRatio => Some(figures.timer_ratio),
        }
    }

    /// Relative to the observation. The timer ratio is a share already, and often 0, so its error
    /// is the plain difference.
    pub fn error(self, predicted: &Figures, observed: &Figures) -> Option<f64> {
        let (predicted, observed) = (self.of(predicted)?, self.of(observed)?);
        let scale = if self == Self::TimerRatio { 1.0 } else { observed };
        Some((predicted - observed) / scale).filter(|error| error.is_finite())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::monitor::predict::Model;

    #[test]
    fn an_observation_of_zero_gives_no_relative_error() {
        let observed = Figures { packets_per_frame: 4.0, ..Figures::default() };
        let figures = Figures {
            packets_per_frame: 5.0,
            wait_mean: 0.1,
            timer_ratio: 0.5,
            ..Figures::default()
        };
        let scored = Scored::new(Prediction { model: Model::Renewal, figures }, &observed);
        let expected = [("packets_per_frame".into(), 0.25), ("timer_ratio".into(), 0.5)];
        assert_eq!(scored.error, expected.into());
    }
}
