//! Logging a fault that may repeat with every packet.

use std::fmt;
use std::time::Duration;

use crate::sys;
use crate::time::Time;

const QUIET: Duration = Duration::from_secs(10);

/// One kind of warning, which is logged at most once in ten seconds.
#[derive(Default)]
pub struct Throttle {
    quiet_until: Time,
    unlogged: u64,
}

impl Throttle {
    #[cold]
    pub fn warn(&mut self, message: fmt::Arguments) {
        match self.admit(sys::now()) {
            None => {}
            Some(0) => tracing::warn!("{message}"),
            Some(unlogged) => {
                tracing::warn!("{message} (and {unlogged} times since the last line)")
            }
        }
    }

    /// If a line is due, how many were left out before it.
    fn admit(&mut self, now: Time) -> Option<u64> {
        if now < self.quiet_until {
            self.unlogged += 1;
            return None;
        }
        self.quiet_until = now + QUIET;
        Some(std::mem::take(&mut self.unlogged))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_that_repeats_is_logged_once_a_period_with_its_count() {
        let mut throttle = Throttle::default();
        let moments = (0..=2_000_000).map(|i| Time::from_nanos(i * 10_000));
        let lines: Vec<u64> = moments.filter_map(|now| throttle.admit(now)).collect();
        assert_eq!(lines, [0, 999_999, 999_999]);
    }
}
