//! When a link that is down tries again.

use std::time::Duration;

use crate::time::Time;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// While packets keep arriving, the pause is this fraction of the outage so far, up to a limit.
const OUTAGE_PER_PAUSE: u32 = 32;
const LONGEST_URGENT_PAUSE: Duration = Duration::from_secs(15);

/// The pause doubles with each round of the peer's addresses.
pub struct Backoff {
    due: Time,
    first_try: Time,
    last_try: Option<Time>,
    tries: u32,
    pause: Duration,
}

impl Backoff {
    pub const IDLE: Self = Self {
        due: Time::NEVER,
        first_try: Time::ZERO,
        last_try: None,
        tries: 0,
        pause: FIRST_PAUSE,
    };

    pub fn due(&self) -> Time {
        self.due
    }

    pub fn since_last_try(&self, now: Time) -> Duration {
        self.last_try.map_or(Duration::ZERO, |last| now.since(last))
    }

    /// Asks for a try as soon as the last one is `pause` old.
    pub fn retry_after(&mut self, now: Time, pause: Duration) {
        self.due = self.due.min(self.last_try.map_or(now, |last| last + pause));
    }

    /// Something new wants the link, so the pause shrinks, but not below `least`.
    pub fn retry_soon(&mut self, now: Time, least: Duration) {
        let by_outage = (now.since(self.first_try) / OUTAGE_PER_PAUSE).min(LONGEST_URGENT_PAUSE);
        self.retry_after(now, self.pause.min(by_outage.max(least).max(FIRST_PAUSE)));
    }

    /// Notes a try at one of `addresses`. The next follows after `least` or later.
    pub fn on_try(&mut self, now: Time, addresses: usize, least: Duration) {
        if self.tries == 0 {
            self.first_try = now;
        }
        let rounds = self.tries / addresses.max(1) as u32;
        self.pause = (FIRST_PAUSE * (1 << rounds.min(6))).max(least).min(LONGEST_PAUSE);
        (self.due, self.last_try, self.tries) = (now + self.pause, Some(now), self.tries + 1);
    }

    pub fn stop(&mut self) {
        *self = Self { last_try: self.last_try, ..Self::IDLE };
    }
}
