//! Dropping packets from lanes, and counting each.

use std::time::Duration;

use super::Sender;
use super::account::show_queue;
use crate::aggregate::{Entry, Lane};
use crate::engine::shared::Shared;
use crate::engine::stats::{DropReason, Sample};
use crate::time::Time;

impl Sender {
    /// Expired packets are dropped this late, so that each does not cost a wake-up.
    pub(super) const EXPIRY_SLACK: Duration = Duration::from_millis(100);

    /// Drops the packets that have outlived `max_age`, and says when to look again.
    pub fn drop_expired(&mut self, now: Time, shared: &mut Shared) -> Time {
        let mut next = Time::NEVER;
        for class in 0..self.lanes.len() {
            if self.lanes[class].expiry() < now {
                self.drop_while(shared, class, DropReason::Expired, |lane| lane.drop_expired(now));
            }
            next = next.min(self.lanes[class].expiry() + Self::EXPIRY_SLACK);
        }
        next
    }

    /// Drops every packet that waits or is kept.
    pub fn discard(&mut self, shared: &mut Shared, reason: DropReason) {
        for class in 0..self.lanes.len() {
            self.lanes[class].restart_split();
            self.drop_while(shared, class, reason, Lane::drop_oldest);
            while self.drop_kept(shared, class, reason, |_| true) {}
            self.drop_flowless(shared, class, reason);
        }
    }

    /// Drops a class's oldest packets until a record of `size` fits. While the link is up, those
    /// that await confirmation keep half of the room, or overload would end all resending.
    pub(super) fn drop_for(&mut self, shared: &mut Shared, class: usize, size: usize) {
        let may_drop_kept =
            self.states[class].reliable.as_ref().is_some_and(|it| it.may_give_way());
        let drop_kept_while = |sender: &mut Self,
                               shared: &mut Shared,
                               is_due: fn(&Self, &Lane) -> bool| {
            while may_drop_kept
                && !sender.lanes[class].has_room_for(size)
                && is_due(sender, &sender.lanes[class])
                && sender.drop_kept(shared, class, DropReason::BufferFull, |_| true)
            {}
        };
        drop_kept_while(self, shared, |it, lane| {
            it.up_since.is_none() || lane.is_mostly_reserved()
        });
        let unless_room =
            |lane: &mut Lane| (!lane.has_room_for(size)).then(|| lane.drop_oldest())?;
        self.drop_while(shared, class, DropReason::BufferFull, unless_room);
        drop_kept_while(self, shared, |_, _| true);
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
