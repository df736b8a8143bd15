//! When a link that has failed over tries a more preferred endpoint again.
//!
//! A try is an initiation, which changes nothing unless it is answered. Traffic goes on meanwhile.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::time::Time;

/// The traffic between two tries, which is sixty times the size of an initiation.
const BYTES_PER_TRY: usize = 12_000;
/// The pause doubles with each try, and so also each time that the link returns and fails again.
const PAUSES: RangeInclusive<Duration> = Duration::from_secs(15)..=Duration::from_secs(600);
/// An endpoint that has worked for this long is no longer suspected of flapping.
const STABLE_AFTER: Duration = Duration::from_secs(600);

pub struct Failback {
    /// When the link came to its endpoint, or last tried another.
    since: Time,
    pause: Duration,
    bytes_sent: usize,
    tries: usize,
}

impl Failback {
    pub const NEW: Self =
        Self { since: Time::ZERO, pause: *PAUSES.start(), bytes_sent: 0, tries: 0 };

    pub fn on_endpoint_changed(&mut self, now: Time) {
        let was_stable = now >= self.since + STABLE_AFTER && self.tries == 0;
        let pause = if was_stable { *PAUSES.start() } else { self.pause };
        *self = Self { since: now, pause, ..Self::NEW };
    }

    pub fn on_sent(&mut self, bytes: usize) {
        self.bytes_sent += bytes;
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.bytes_sent >= BYTES_PER_TRY && self.has_paused(now)
    }

    fn has_paused(&self, now: Time) -> bool {
        now >= self.since + self.pause
    }

    /// If a try is due from the endpoint at `position`, notes it and gives the position to try.
    /// While keys are due for renewal a handshake is needed anyway, so a try waits for no traffic.
    pub fn take_try(&mut self, now: Time, position: usize, is_rekey_due: bool) -> Option<usize> {
        if position == 0 || !(self.is_due(now) || is_rekey_due && self.has_paused(now)) {
            return None;
        }
        let (pause, tries) = ((2 * self.pause).min(*PAUSES.end()), self.tries);
        *self = Self { since: now, pause, bytes_sent: 0, tries: tries + 1 };
        Some(tries % position)
    }
}
