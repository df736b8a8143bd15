//! A lane's latest window: what it did, beside what the models had expected of it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::monitor::predict::{Figures, Prediction, Traffic};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The window's length. A quiet lane's is stretched until it holds enough packets.
    pub span: f64,
    /// The time since it ended.
    pub age: f64,
    /// The lane has since fallen silent, so its figures are left out of the metrics.
    pub stale: bool,
    pub packets: u64,
    /// The share of them that the lane dropped, for a full buffer or for age.
    pub overflow_ratio: f64,
    pub traffic: Option<Traffic>,
    pub observed: Figures,
    /// Each made from the arrivals of the window before.
    pub predicted: Vec<Scored>,
    /// The buffer that this traffic needs for the configured overflow probability.
    pub advised_buffer: Option<u64>,
    /// The condition that the traffic breaks, if the lane cannot keep up with it.
    pub unstable: Option<String>,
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
        let errors = prediction.figures.errors(observed);
        Self { error: errors.map(|(name, error)| (name.to_owned(), error)).collect(), prediction }
    }
}
