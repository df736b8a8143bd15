//! The end of a kept packet's wait: it is confirmed, taken for lost, or dropped.
//!
//! A kept packet enters the books as sent only once it is confirmed.

use std::ops::RangeInclusive;

use super::{History, Kept, Reliable};
use crate::engine::sender::Sender;
use crate::engine::shared::Shared;
use crate::engine::stats::DropReason;
use crate::link::Link;
use crate::time::Time;
use crate::wire::{Receipt, Report};

/// A report describes 32 frames before a gap, so this leaves room for one report to be lost.
const FRAMES_PER_REPORT: u64 = 12;

/// What is known of the frames to a peer that gives no receipts. Its packets are judged by their
/// frames. It cannot tell a repeat, so one that arrives late or unreported is delivered twice.
#[derive(Default)]
pub struct FrameAcks {
    pub last_kept_frame: u64,
    /// The frame that was last reported on, and the last one until then that was not confirmed.
    reported: u64,
    last_gap: u64,
    /// Packets that the peer will count as missing, although they are not to be counted as lost.
    discounted: u32,
}

impl FrameAcks {
    /// Whether the link's next frame should ask, so that reports describe every kept packet's frame.
    pub fn needs_report(&self, link: &Link) -> bool {
        self.last_kept_frame > self.reported
            && link.next_sequence() >= link.last_asked() + FRAMES_PER_REPORT
    }

    fn has_arrived(&self, history: History, asked: u64, report: &Report) -> bool {
        let first = history.first_frame.unwrap_or(history.frame);
        let mut frames = first.max(self.reported + 1)..=history.frame;
        first > self.last_gap && frames.all(|frame| report.confirms(asked - frame))
    }

    fn on_report(&mut self, asked: u64, report: &Report) {
        let gap = asked - u64::from(report.run);
        if gap > self.reported {
            self.last_gap = gap;
        }
        self.reported = asked;
    }

    pub fn take_discounted(&mut self) -> u32 {
        std::mem::take(&mut self.discounted)
    }
}

impl Sender {
    /// So many packets no longer await a report. A peer without receipts counts them with all
    /// others, and if it misses them they must not be counted as lost.
    pub(in crate::engine::sender) fn discount_awaiting(&mut self, packets: usize) {
        if !self.accepts.receipts {
            self.frame_acks.discounted = self.frame_acks.discounted.saturating_add(packets as u32);
        }
    }

    /// Settles the packets of the frames up to `asked`, which a report has just answered.
    pub(in crate::engine::sender) fn settle_reported(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &Link,
        (asked, report): (u64, &Report),
        receipt: Receipt,
    ) {
        if self.accepts.receipts {
            self.settle_by_receipt(now, shared, link, asked, receipt);
        } else {
            let frames = std::mem::take(&mut self.frame_acks);
            let lost = self.settle(now, shared, asked, |it| frames.has_arrived(it, asked, report));
            self.frame_acks = frames;
            self.discount_awaiting(lost);
        }
        self.frame_acks.on_report(asked, report);
    }

    /// A receipt without a report is the last word of a peer that is stopping.
    pub fn on_last_receipt(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &Link,
        receipt: Receipt,
    ) {
        self.settle_by_receipt(now, shared, link, u64::MAX, receipt);
    }

    fn settle_by_receipt(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &Link,
        up_to: u64,
        receipt: Receipt,
    ) {
        let mut ranges = std::mem::take(&mut shared.receipt_ranges);
        ranges.clear();
        ranges.extend(receipt.ranges());
        let is_listed = |number: u64| contains(&ranges, number.wrapping_sub(link.epoch()));
        self.settle(now, shared, up_to, |history| history.number.is_some_and(is_listed));
        shared.receipt_ranges = ranges;
    }

    /// Settles the packets of the frames `up_to` this one, and says how many are to be sent again.
    fn settle(
        &mut self,
        now: Time,
        shared: &mut Shared,
        up_to: u64,
        has_arrived: impl Fn(History) -> bool,
    ) -> usize {
        let mut lost = 0;
        for class in 0..self.lanes.len() {
            let Some(reliable) = &mut self.states[class].reliable else { continue };
            if !reliable.is_window_open() {
                reliable.window_opened_at = now;
            }
            let Reliable { awaiting, resend, spool, .. } = &mut **reliable;
            let mut confirm_first = |kept: &mut Kept| {
                let Some((entry, history)) = kept.pop() else { return };
                self.flows.release(&[entry]);
                spool.on_finished(history);
                self.stats.packets_sent.add(1);
                self.stats.native_bytes.add(entry.native_len() as u64);
            };
            // These were taken for lost, and have come late.
            while resend.first().is_some_and(|it| self.accepts.receipts && has_arrived(it)) {
                confirm_first(resend);
            }
            while let Some(history) = awaiting.first().filter(|history| history.frame <= up_to) {
                if has_arrived(history) {
                    confirm_first(awaiting);
                } else {
                    awaiting.move_first(resend);
                    lost += 1;
                }
            }
            self.on_kept_changed(shared, class);
        }
        lost
    }

    /// The peer has restarted, so no report will come. All that awaits one is sent again.
    pub(in crate::engine::sender) fn resend_kept(&mut self) {
        self.discount_awaiting(self.reliable_lanes().map(Reliable::awaiting).sum());
        for reliable in self.states.iter_mut().filter_map(|state| state.reliable.as_mut()) {
            while !reliable.awaiting.is_empty() {
                reliable.awaiting.move_first(&mut reliable.resend);
            }
            reliable.resend.forget_pieces();
            reliable.backlog.forget_pieces();
        }
    }

    /// Has the classes that now match them send again what a removed class had kept.
    pub(in crate::engine::sender) fn reclassify_kept(
        &mut self,
        shared: &mut Shared,
        old: &Reliable,
    ) {
        for (entry, body, history) in old.queues().into_iter().flat_map(Kept::iter) {
            let class = self.flows.get(entry.flow()).class_of(&shared.classes, body);
            self.states[class].make_reliable(shared, class).resend.push(entry, body, history);
            self.on_kept_changed(shared, class);
        }
    }

    /// Drops the kept packets that have outlived `max_age`, and says when to look again.
    pub(super) fn drop_expired_kept(
        &mut self,
        now: Time,
        shared: &mut Shared,
        class: usize,
    ) -> Time {
        let Some(max_age) = shared.classes[class].max_age else { return Time::NEVER };
        let expiry = |kept: &Kept| kept.queue().entries().first().map(|it| it.arrival + max_age);
        let has_expired = |kept: &Kept| expiry(kept).is_some_and(|at| at < now);
        while self.drop_kept(shared, class, DropReason::Expired, has_expired) {}
        let queues = self.states[class].reliable.iter().flat_map(|it| it.queues());
        queues.filter_map(expiry).min().unwrap_or(Time::NEVER) + Self::EXPIRY_SLACK
    }

    /// Drops the first packet of the first queue that is `chosen`. Says whether there was one.
    pub(in crate::engine::sender) fn drop_kept(
        &mut self,
        shared: &mut Shared,
        class: usize,
        reason: DropReason,
        chosen: impl Fn(&Kept) -> bool,
    ) -> bool {
        let state = &mut self.states[class];
        let Some(reliable) = &mut state.reliable else { return false };
        let awaiting = reliable.awaiting.len();
        // A packet that awaits a report has most likely arrived, so it is the first to give way.
        let queues = [&mut reliable.awaiting, &mut reliable.resend, &mut reliable.backlog];
        let dropped = queues.into_iter().filter(|kept| chosen(kept)).find_map(Kept::pop);
        let Some((entry, history)) = dropped else { return false };
        reliable.spool.on_finished(history);
        self.flows.release(&[entry]);
        state.stats.overflowed.add((reason == DropReason::BufferFull).into());
        shared.drop_packets(reason, 1);
        let gave_up = awaiting - reliable.awaiting.len();
        self.discount_awaiting(gave_up);
        self.on_kept_changed(shared, class);
        true
    }
}

/// `ranges` must be rising.
fn contains(ranges: &[RangeInclusive<u64>], offset: u64) -> bool {
    let at = ranges.partition_point(|range| *range.end() < offset);
    ranges.get(at).is_some_and(|range| range.contains(&offset))
}
