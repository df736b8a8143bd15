//! Burst loss: a two-state Gilbert model in continuous time.

use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use crate::time::Time;

/// Every message is lost during a burst. Bursts and the gaps between them have exponentially
/// distributed lengths, whatever the traffic.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bursts {
    pub mean_length: Duration,
    /// The share of the time that is spent in bursts, from 0 to 1.
    pub share: f64,
}

#[derive(Default)]
pub struct BurstState {
    /// When the last message passed, if one has.
    sampled_at: Option<Time>,
    in_burst: bool,
}

impl BurstState {
    /// Draws the state at `now` given the last one, so a long silence costs only one draw.
    pub fn in_burst(&mut self, bursts: Bursts, now: Time, rng: &mut ChaCha8Rng) -> bool {
        // The correlation between two states decays exponentially, with this time constant.
        let constant = bursts.mean_length.as_secs_f64() * (1.0 - bursts.share);
        let correlation = match self.sampled_at {
            Some(last) if constant > 0.0 => (-now.since(last).as_secs_f64() / constant).exp(),
            _ => 0.0,
        };
        let chance = correlation * f64::from(self.in_burst) + (1.0 - correlation) * bursts.share;
        *self = Self { sampled_at: Some(now), in_burst: rng.random::<f64>() < chance };
        self.in_burst
    }
}
