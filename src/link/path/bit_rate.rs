//! The speed of a link.

use std::time::Duration;

/// Bits of IP packets a second, at least 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BitRate(u64);

impl BitRate {
    pub const fn new(bits_a_second: u64) -> Self {
        Self(if bits_a_second == 0 { 1 } else { bits_a_second })
    }

    /// The rate at which `bytes` take `time`.
    pub fn of(bytes: usize, time: Duration) -> Self {
        Self::new((8.0 * bytes as f64 / time.as_secs_f64().max(1e-6)) as u64)
    }

    pub fn bits_a_second(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn time_for(self, bytes: usize) -> Duration {
        Duration::from_nanos((bytes as u64).saturating_mul(8_000_000_000).div_ceil(self.0))
    }

    pub fn bytes_in(self, time: Duration) -> usize {
        (self.0 as f64 / 8.0 * time.as_secs_f64()) as usize
    }

    #[must_use]
    pub fn times(self, factor: f64) -> Self {
        Self::new((self.0 as f64 * factor) as u64)
    }
}
