//! The time by which spooled packets age. It goes on from run to run without the wall clock, which
//! on a gateway may be decades wrong. Time for which the host was off is not counted, so a packet
//! may be kept for longer than `max_age`, but is never dropped early.

use std::time::Duration;

use crate::time::Time;

/// Whole seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clock {
    /// What it showed when the host booted.
    pub offset: u32,
}

impl Clock {
    /// The clock that goes on from an `earlier` one, which last showed `latest`.
    pub fn after(earlier: Self, latest: u32, now: Time) -> Self {
        // If the host's own clock has gone back, the host has booted since. If it has not, at
        // least the difference has passed, with or without a boot.
        if earlier.stamp(now) >= latest { earlier } else { Self { offset: latest } }
    }

    /// A clock that shows `latest` or later.
    pub fn at_least(self, latest: u32, now: Time) -> Self {
        Self { offset: self.offset.max(latest.saturating_sub(Self::default().stamp(now))) }
    }

    /// Rounded up.
    pub fn stamp(self, time: Time) -> u32 {
        let seconds = u32::try_from(time.as_nanos().div_ceil(1_000_000_000)).unwrap_or(u32::MAX);
        seconds.saturating_add(self.offset)
    }

    /// The time from a stamp until `now`.
    pub fn age(self, stamp: u32, now: Time) -> Duration {
        let seconds = |count: u32| Duration::from_secs(count.into());
        (now.since(Time::ZERO) + seconds(self.offset)).saturating_sub(seconds(stamp))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_counts_in_full_and_a_reboot_only_from_the_boot() {
        let at = |seconds: f64| Time::ZERO + Duration::from_secs_f64(seconds);
        let clock = Clock { offset: 70 };
        let stamp = clock.stamp(at(999.5));
        let age_at = |now| Clock::after(clock, stamp, at(now)).age(stamp, at(now)).as_secs();
        assert_eq!([999.6, 1030.0, 12.0].map(age_at), [0, 30, 12]);
    }
}
