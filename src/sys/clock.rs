//! The daemon's clock, and the kernel's receive stamps moved onto it.

use std::mem;

use crate::time::Time;

/// Unlike `CLOCK_MONOTONIC` it runs through a suspend, as the peer's clock does.
pub(super) const CLOCK: libc::clockid_t = libc::CLOCK_BOOTTIME;
pub(super) const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// The time since boot.
pub fn now() -> Time {
    Time::from_nanos(read(CLOCK))
}

/// One reading of both the daemon's clock and the wall clock, by which the kernel stamps packets.
#[derive(Clone, Copy, Debug)]
pub struct Clocks {
    pub now: Time,
    wall_nanos: u64,
}

impl Clocks {
    pub fn read() -> Self {
        Self { now: now(), wall_nanos: read(libc::CLOCK_REALTIME) }
    }

    /// When a packet with a wall-clock stamp arrived at a port that was empty at `earliest`.
    /// The bounds hold even if the wall clock was stepped while the packet waited.
    #[inline]
    pub fn arrival(&self, stamp_nanos: u64, earliest: Time) -> Time {
        let age = self.wall_nanos.saturating_sub(stamp_nanos);
        Time::from_nanos(self.now.as_nanos().saturating_sub(age)).max(earliest)
    }
}

fn read(clock: libc::clockid_t) -> u64 {
    // SAFETY: zero is a valid `timespec`, and the call writes only to it.
    let time = unsafe {
        let mut time = mem::zeroed();
        libc::clock_gettime(clock, &mut time);
        time
    };
    nanos(time.tv_sec as u64, time.tv_nsec as u64)
}

#[inline]
pub(super) fn nanos(seconds: u64, nanos: u64) -> u64 {
    seconds.wrapping_mul(NANOS_PER_SECOND).wrapping_add(nanos)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_of_the_wall_clock_cannot_move_an_arrival_out_of_the_nap() {
        const DAY: u64 = 86_400 * NANOS_PER_SECOND;
        let clocks = Clocks { now: Time::from_nanos(9000), wall_nanos: 2 * DAY };
        let empty_at = Time::from_nanos(5000);
        assert_eq!(clocks.arrival(2 * DAY - 1000, empty_at), Time::from_nanos(8000));
        assert_eq!(clocks.arrival(DAY, empty_at), empty_at);
        assert_eq!(clocks.arrival(3 * DAY, empty_at), clocks.now);
    }
}
