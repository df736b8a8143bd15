//! Dropping packets from lanes, and counting each.

use std::time::Duration;

use super::Sender;
use super::account::show_queue;
use crate::aggregate::{Entry, Lane};
use crate::engine::shared::Shared;
use crate::engine::stats::{DropReason, Sample};
use crate::time::Time;

/// Expired packets are dropped this late, so that each does not cost a wake-up.
const EXPIRY_SLACK: Duration = Duration::from_millis(100);

impl Sender {
    /// Drops the packets that have outlived `max_age`, and says when to look again.
    pub fn drop_expired(&mut self, now: Time, shared: &mut Shared) -> Time {
        let mut next = Time::NEVER;
        for class in 0..self.lanes.len() {
            if self.lanes[class].expiry() < now {
                self.drop_while(shared, class, DropReason::Expired, |lane| lane.drop_expired(now));
            }
            next = next.min(self.lanes[class].expiry() + EXPIRY_SLACK);
        }
        next
    }

    /// Drops every packet that waits.
    pub fn discard(&mut self, shared: &mut Shared, reason: DropReason) {
        for class in 0..self.lanes.len() {
            self.lanes[class].restart_split();
            self.drop_while(shared, class, reason, Lane::drop_oldest);
        }
    }

    /// Counts as dropped each packet that `take` takes from a lane, until it takes none.
    pub(super) fn drop_while(
        &mut self,
        shared: &mut Shared,
        class: usize,
        reason: DropReason,
        take: impl Fn(&mut Lane) -> Option<Entry>,
    ) {
        let mut resent = self.lanes[class].queue().resent();
        while let Some(entry) = take(&mut self.lanes[class]) {
            self.flows.release(&[entry]);
            shared.queued -= 1;
            // A packet that was to be sent again has been counted as sent, so it was lost on the link.
            match std::mem::replace(&mut resent, self.lanes[class].queue().resent()) > resent {
                true => shared.drop_packets(DropReason::Lost, 1),
                false => self.count_drop(shared, class, entry, reason),
            }
            show_queue(&self.states[class].stats, self.lanes[class].queue());
        }
    }

    pub(super) fn count_drop(
        &self,
        shared: &mut Shared,
        class: usize,
        entry: Entry,
        reason: DropReason,
    ) {
        let stats = &self.states[class].stats;
        stats.overflowed.add((reason == DropReason::BufferFull).into());
        shared.drop_packets(reason, 1);
        let (arrival, size) = (entry.arrival, entry.size() as u32);
        shared.sample(1, [Sample::Dropped { lane: stats.id, arrival, size }]);
    }
}
