//! Spacing messages so that they leave no faster than a rate.

use std::time::Duration;

use super::BitRate;
use crate::time::Time;

/// A worker that wakes late may make up this much time, so that lateness wastes no capacity.
const SLACK: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Pacer {
    /// When the link has sent all that it was given.
    free_at: Time,
    /// Control messages go ahead of data, so they have a limit of their own: half of the rate.
    control_free_at: Time,
    last_data_at: Time,
    /// Of the last message of any kind.
    last_sent_at: Time,
    last_size: usize,
}

impl Pacer {
    pub fn free_at(&self) -> Time {
        self.free_at
    }

    pub fn control_free_at(&self) -> Time {
        self.control_free_at
    }

    pub fn last_data_at(&self) -> Time {
        self.last_data_at
    }

    /// Charges a frame that could have left at `ready`, had the link been free.
    pub fn on_data(&mut self, now: Time, ready: Time, bytes: usize, rate: BitRate) {
        self.last_data_at = now;
        self.charge(now, ready, bytes, rate);
    }

    fn charge(&mut self, now: Time, ready: Time, bytes: usize, rate: BitRate) {
        self.free_at = self.free_at.max(ready).max(now - SLACK) + rate.time_for(bytes);
        (self.last_sent_at, self.last_size) = (now, bytes);
    }

    pub fn on_control(&mut self, now: Time, bytes: usize, rate: BitRate) {
        self.charge(now, now, bytes, rate);
        self.control_free_at = now + 2 * rate.time_for(bytes);
    }

    /// The next frame need not wait for those before it.
    pub fn release_data(&mut self) {
        self.free_at = Time::ZERO;
    }

    /// Replaces the reckoning by a measurement: the bottleneck will be busy until `free_at`.
    pub fn correct(&mut self, free_at: Time, rate: BitRate) {
        self.free_at = free_at.max(self.last_sent_at + rate.time_for(self.last_size));
    }
}
