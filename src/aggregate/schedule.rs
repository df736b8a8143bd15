//! Sharing one uplink: pacing to its rate, strict priority, and deficit round robin within one.

use super::Lane;
use crate::time::Time;

/// A worker that wakes late may make up this many nanoseconds, so lateness wastes no capacity.
const SLACK: u64 = 2_000_000;
/// The bytes that a round adds for each unit of weight. Being less than a frame, it interleaves
/// the lanes finely whatever their weights; a lane may overdraw by one frame.
const QUANTUM: i64 = 16;

#[derive(Default)]
pub struct Scheduler {
    /// In bits a second.
    pub rate: Option<u64>,
    free_at: Time,
    transmission: u64,
    /// Where the round robin goes on.
    turn: usize,
    contested: bool,
}

impl Scheduler {
    /// When the link has sent all that it was given.
    pub fn free_at(&self) -> Time {
        self.free_at
    }

    /// How many nanoseconds the last lane's frame took.
    pub fn transmission(&self) -> u64 {
        self.transmission
    }

    /// How many nanoseconds the link needs for `bytes`.
    pub fn time_for(&self, bytes: usize) -> u64 {
        self.rate.map_or(0, |rate| (bytes as u64 * 8_000_000_000).div_ceil(rate.max(1)))
    }

    /// Chooses among the lanes whose bits are set in `due`.
    pub fn pick(&mut self, lanes: &mut [Lane], due: u64) -> Option<usize> {
        let count = lanes.len();
        let order = (self.turn..self.turn + count).map(|at| at % count);
        let due = order.filter(|at| due >> at & 1 != 0);
        let top = due.clone().map(|at| lanes[at].priority).max()?;
        let rivals = due.clone().filter(|&at| lanes[at].priority == top);
        let rivals = rivals.fold(0u64, |bits, at| bits | 1 << at);
        let rivals = due.filter(|at| rivals >> at & 1 != 0);
        self.contested = rivals.clone().nth(1).is_some();
        // Skip at once all the rounds in which nobody would be in credit.
        let rounds_to_credit = |lane: &Lane| match lane.deficit {
            1.. => 0,
            debt => -debt / (lane.weight * QUANTUM) + 1,
        };
        let rounds = rivals.clone().map(|at| rounds_to_credit(&lanes[at])).min()?;
        rivals.clone().for_each(|at| lanes[at].deficit += rounds * lanes[at].weight * QUANTUM);
        let chosen = rivals.clone().find(|&at| lanes[at].deficit > 0)?;
        self.turn = chosen + 1;
        Some(chosen)
    }

    /// Books a frame of the lane that was picked, which could have left at `ready`.
    pub fn charge_lane(&mut self, lane: &mut Lane, now: Time, ready: Time, bytes: usize) {
        lane.deficit = if self.contested { lane.deficit - bytes as i64 } else { 0 };
        self.transmission = self.charge(now, ready, bytes);
    }

    /// Books any message, and returns the nanoseconds that it takes.
    pub fn charge(&mut self, now: Time, ready: Time, bytes: usize) -> u64 {
        if self.rate.is_none() {
            return 0;
        }
        let transmission = self.time_for(bytes);
        let earliest = Time::from_nanos(now.as_nanos().saturating_sub(SLACK));
        self.free_at = self.free_at.max(ready).max(earliest).plus_nanos(transmission);
        transmission
    }
}
