//! The grid of a `slot` lane: the multiples of its interval, which cannot drift.

use rand::{Rng, RngExt};

use super::Slot;
use crate::time::{Time, nanos};

#[derive(Default)]
pub struct Slots {
    /// Slots before this are used up.
    usable_from: Time,
    /// Until then the link is taken to be busy with the last frame.
    busy_until: Time,
    /// The next free slot, remembered so that asking again does not draw again.
    drawn: Option<Time>,
}

impl Slots {
    /// The first free slot at or after `ready`.
    pub fn next(&mut self, slot: &Slot, ready: Time, rng: &mut impl Rng) -> Time {
        let from = ready.max(self.usable_from).max(self.busy_until);
        if let Some(drawn) = self.drawn.filter(|&drawn| drawn >= from) {
            return drawn;
        }
        // The number of taken slots before a free one is geometric.
        let taken = match slot.availability {
            1.0.. => 0,
            chance => ((1.0 - rng.random::<f64>()).ln() / (-chance).ln_1p()) as u64,
        };
        let interval = nanos(slot.interval).max(1);
        let number = from.as_nanos().div_ceil(interval).saturating_add(taken);
        *self.drawn.insert(Time::from_nanos(number.saturating_mul(interval)))
    }

    pub fn set_busy_until(&mut self, time: Time) {
        self.busy_until = time;
    }

    /// The link has turned out to be free by `time`.
    pub fn on_link_free(&mut self, time: Time) {
        if time < self.busy_until {
            (self.busy_until, self.drawn) = (time, None);
        }
    }

    pub fn use_up_before(&mut self, time: Time) {
        self.usable_from = self.usable_from.max(time);
    }
}
