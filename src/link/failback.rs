//! When a link that has failed over tries a more preferred endpoint again.
//!
//! A try is an initiation, which changes nothing unless it is answered. Traffic goes on meanwhile.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::time::Time;

/// The bytes of traffic that pay for a try: sixty times an initiation, as for a report.
const PRICE: usize = 12_000;
/// The pause doubles with each try, and so also each time that the link returns and fails again.
const PAUSES: RangeInclusive<Duration> = Duration::from_secs(15)..=Duration::from_secs(600);
/// An endpoint that has worked for this long is no longer suspected of flapping.
const STABLE_AFTER: Duration = Duration::from_secs(600);

pub struct Failback {
    /// When the link came to its endpoint, or last tried another.
    since: Time,
    pause: Duration,
    unspent_bytes: usize,
    tries: usize,
}

impl Failback {
    pub const NEW: Self =
        Self { since: Time::ZERO, pause: *PAUSES.start(), unspent_bytes: 0, tries: 0 };

    pub fn on_endpoint_changed(&mut self, now: Time) {
        let was_stable = now >= self.since + STABLE_AFTER && self.tries == 0;
        let pause = if was_stable { *PAUSES.start() } else { self.pause };
        *self = Self { since: now, pause, ..Self::NEW };
    }

    pub fn on_sent(&mut self, bytes: usize) {
        self.unspent_bytes += bytes;
    }

    /// A handshake that is needed anyway, to renew keys, pays for a try.
    pub fn is_due(&self, now: Time, is_renewing: bool) -> bool {
        (is_renewing || self.unspent_bytes >= PRICE) && now >= self.since + self.pause
    }

    /// If a try is due from the endpoint at `position`, notes it and gives the position to try.
    pub fn take_try(&mut self, now: Time, position: usize, is_renewing: bool) -> Option<usize> {
        if position == 0 || !self.is_due(now, is_renewing) {
            return None;
        }
        let (pause, tries) = ((2 * self.pause).min(*PAUSES.end()), self.tries);
        *self = Self { since: now, pause, unspent_bytes: 0, tries: tries + 1 };
        Some(tries % position)
    }
}
