//! The smoothed round trip and the timeout of RFC 6298.

use std::ops::RangeInclusive;
use std::time::Duration;

const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const TIMEOUTS: RangeInclusive<Duration> = Duration::from_millis(250)..=Duration::from_secs(120);

/// A message and its answer, timed while the link was coming up.
#[derive(Clone, Copy)]
pub struct Exchange {
    pub elapsed: Duration,
    /// Otherwise `elapsed` may include repeats, and the round trip is at most that.
    pub is_exact: bool,
    /// That of this node's message, with the IP headers.
    pub size: usize,
}

impl Exchange {
    pub fn exact(elapsed: Duration, size: usize) -> Self {
        Self { elapsed, is_exact: true, size }
    }

    pub fn inexact(elapsed: Duration, size: usize) -> Self {
        Self { elapsed, is_exact: false, size }
    }
}

pub struct RoundTrip {
    smoothed: Option<Duration>,
    variation: Duration,
    timeout: Duration,
}

impl RoundTrip {
    pub const UNMEASURED: Self =
        Self { smoothed: None, variation: Duration::ZERO, timeout: FIRST_TIMEOUT };

    pub fn smoothed(&self) -> Option<Duration> {
        self.smoothed
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn on_sample(&mut self, sample: Duration) {
        let (mean, variation) = self.smoothed.map_or((sample, sample / 2), |mean| {
            let variation = self.variation - self.variation / 4 + mean.abs_diff(sample) / 4;
            (mean - mean / 8 + sample / 8, variation)
        });
        (self.smoothed, self.variation) = (Some(mean), variation);
        self.set_timeout(mean + (4 * variation).max(mean / 4));
    }

    /// Takes the time that a handshake needed. That may include repeats, so it is no sample, but
    /// it is a safe timeout until there is one.
    pub fn on_upper_bound(&mut self, bound: Duration) {
        if self.smoothed.is_none() {
            self.set_timeout(FIRST_TIMEOUT.max(bound + bound / 4));
        }
    }

    fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout.clamp(*TIMEOUTS.start(), *TIMEOUTS.end());
    }
}
