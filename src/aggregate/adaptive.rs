//! The `adaptive` policy.
//!
//! Within a delay budget, the fewest bytes come from waiting as long as the budget allows and
//! filling the MTU. What is left to decide is whether to wait at all. So the lane keeps score of
//! what waiting earns, or would have earned: each packet that would open a frame starts a window
//! of the full wait, which either gains company or does not.

use crate::time::Time;

/// A window with company scores this, and a lone one loses 1. So the lane holds while more than
/// about one window in nine has company: below that, holding saves little.
const GAIN: u32 = 8;
/// Caps the lone packets that are held in vain after traffic has thinned.
const MOST_SCORE: u32 = 14;
/// A pause this many times the usual one means that the traffic has changed, so its score is void.
const SURPRISE: u64 = 8;
/// The share of the budget that is left for the timer's lateness, and its bounds in nanoseconds.
const MARGIN_DIVISOR: u64 = 100;
const MARGINS: (u64, u64) = (500_000, 5_000_000);

pub struct Adaptive {
    window_end: Option<Time>,
    has_company: bool,
    score: u32,
    /// The smoothed nanoseconds from the start of one window to the next.
    spacing: u64,
}

impl Adaptive {
    /// Holds the first packet, and goes on holding only if that pays.
    pub const NEW: Self =
        Self { window_end: None, has_company: false, score: GAIN + 1, spacing: 0 };

    #[inline]
    pub fn observe(&mut self, arrival: Time, budget: u64) {
        match self.window_end {
            Some(end) if arrival <= end => {
                if !std::mem::replace(&mut self.has_company, true) {
                    self.score = (self.score + GAIN).min(MOST_SCORE);
                }
            }
            ended => {
                if ended.is_some() && !self.has_company {
                    self.score = self.score.saturating_sub(1);
                }
                let end = arrival.plus_nanos(budget);
                let spacing = ended.map_or(0, |ended| end.nanos_since(ended));
                if spacing / SURPRISE > self.spacing {
                    self.score = self.score.min(Self::NEW.score);
                }
                self.spacing = self.spacing - self.spacing / 8 + spacing / 8;
                (self.window_end, self.has_company) = (Some(end), false);
            }
        }
    }

    /// The wait in nanoseconds, where a closed frame may find the link busy for `transmission`.
    pub fn wait(&self, budget: u64, transmission: u64) -> u64 {
        let margin = (budget / MARGIN_DIVISOR).clamp(MARGINS.0, MARGINS.1);
        let reserve = margin.saturating_add(transmission).min(budget / 2);
        if self.score > GAIN { budget - reserve } else { 0 }
    }
}
