//! Keeping a sender's counters, histograms and samples. All of it is done once a frame.

use std::sync::Arc;
use std::time::Duration;

use super::code::Plaintext;
use super::{Sender, Source};
use crate::aggregate::{Close, Entry, Lane, Policy, Queue, Trigger};
use crate::engine::Transmit;
use crate::engine::shared::Shared;
use crate::engine::stats::{ClassStats, LaneStats, Sample};
use crate::link::Sealed;
use crate::time::{Time, nanos};

/// A packet is late when it exceeds `max_wait` by a tenth, by the time of a full frame that was
/// ahead of it, and by this.
const GRACE: Duration = Duration::from_millis(2);

/// A frame that has been sealed, and whose packets are still in their queue.
pub struct Frame<'a> {
    pub class: usize,
    pub source: Source,
    pub close: Close,
    /// When the link became free for it.
    pub free_at: Time,
    pub plaintext: &'a Plaintext,
}

impl Frame<'_> {
    /// The close as the models know it, which can differ from the one that the lane foresaw.
    fn actual_close(&self, policy: &Policy) -> Close {
        let Close { mut at, mut trigger } = self.close;
        if self.plaintext.packed.filled
            && matches!(trigger, Trigger::Timer | Trigger::Count)
            && at >= self.free_at
        {
            // Definitions took the room that the rule had counted on.
            trigger = Trigger::Size;
        }
        if let Policy::Count { .. } = policy {
            // A batch closes only once the link is free.
            at = at.max(self.free_at);
        }
        Close { at, trigger }
    }
}

#[inline]
pub fn show_queue(stats: &LaneStats, queue: &Queue) {
    // Those that are to be sent again count as sent.
    stats.queued_packets.set((queue.entries().len() - queue.resent()) as u64);
    stats.queued_bytes.set(queue.record_bytes() as u64);
}

/// Records how long packets waited until their frame `closed`, and until it left `now`. Returns how
/// many took longer than `on_time` nanoseconds to leave.
fn record_times(
    stats: &ClassStats,
    entries: &[Entry],
    closed: Time,
    now: Time,
    on_time: u64,
) -> u64 {
    let wait = |entry: &Entry| closed.nanos_since(entry.arrival);
    let delay = |entry: &Entry| now.nanos_since(entry.arrival);
    let (mut is_in_order, mut latest, mut arrivals) = (true, Time::ZERO, 0u64);
    for entry in entries {
        is_in_order &= entry.arrival >= latest;
        (latest, arrivals) = (entry.arrival, arrivals.wrapping_add(entry.arrival.as_nanos()));
    }
    if is_in_order && latest <= closed.min(now) {
        let sum_until =
            |end: Time| end.as_nanos().wrapping_mul(entries.len() as u64).wrapping_sub(arrivals);
        stats.wait.record_falling(entries, wait, sum_until(closed));
        stats.delay.record_falling(entries, delay, sum_until(now));
        return entries.iter().take_while(|entry| delay(entry) > on_time).count() as u64;
    }
    for entry in entries {
        stats.wait.record(wait(entry));
        stats.delay.record(delay(entry));
    }
    entries.iter().filter(|entry| delay(entry) > on_time).count() as u64
}

fn show_limits(stats: &LaneStats, lane: &Lane) {
    stats.max_wait.set(lane.max_wait().map_or(u64::MAX, nanos));
    stats.max_size.set(lane.max_size() as u64);
}

impl Sender {
    pub fn count_control(&self, message: Sealed) -> Transmit {
        self.stats.count_control(message.size());
        message.into()
    }

    /// Counts a frame and its packets. A full frame takes `frame_time`.
    pub(super) fn count_frame(
        &mut self,
        now: Time,
        shared: &mut Shared,
        frame: Frame,
        frame_time: Duration,
    ) {
        let (class, Plaintext { packed, coded, fell_back }) = (frame.class, frame.plaintext);
        let (lane, state) = (&self.lanes[class], &mut self.states[class]);
        let reliable = state.reliable.as_deref();
        let queue = frame.source.queue(lane, reliable);
        let resent = match reliable.and_then(|it| it.first_number(frame.source)) {
            Some(_) => packed.ended.count,
            None => queue.resent().min(packed.ended.count),
        };
        let entries = &queue.entries()[resent..packed.ended.count];
        let (policy, count) = (&shared.classes[class].policy, entries.len());
        let close = frame.actual_close(policy);
        let on_time = policy.max_wait().map_or(u64::MAX, |wait| {
            nanos(wait).saturating_add(nanos(wait) / 10 + nanos(GRACE + frame_time))
        });
        self.stats.packets_resent.add(resent as u64);

        let (stats, bytes) = (&state.stats, packed.record_bytes);
        show_limits(stats, lane);
        stats.frames(close.trigger).add(1);
        stats.packets_sent.add(count as u64);
        stats.record_bytes.add(bytes as u64);
        // Definitions and padding are no record bytes, and TCP headers have shrunk before coding.
        let coded_bytes = (bytes.min(packed.len) * coded.len).checked_div(packed.len);
        stats.compressed_bytes.add(coded_bytes.unwrap_or(0) as u64);
        stats.fallback_frames.add((*fell_back).into());

        let histograms = &shared.class_stats[class];
        stats.late.add(record_times(histograms, entries, close.at, now, on_time));
        histograms.frame_packets.record(packed.ended.count as u64);
        histograms.frame_bytes.record(bytes as u64);
        // The models are of the lane's own policy, which closed no other frames.
        if frame.source != Source::Lane {
            return;
        }
        if let Some(last) = state.last_close.replace(close.at) {
            histograms.frame_gap.record(close.at.nanos_since(last));
        }

        let (id, size, trigger) = (stats.id, bytes as u16, close.trigger);
        let packets = entries.iter().map(|entry| Sample::Packet {
            lane: id,
            arrival: entry.arrival,
            size: entry.size() as u32,
        });
        let frame = Sample::Frame {
            lane: id,
            closed: close.at,
            size,
            max_size: lane.max_size() as u16,
            trigger,
        };
        shared.sample(count + 1, packets.chain([frame]));
    }

    pub fn show_lanes(&self) {
        for (lane, state) in self.lanes.iter().zip(&self.states) {
            show_queue(&state.stats, lane.queue());
            show_limits(&state.stats, lane);
        }
    }

    /// One for each class.
    pub fn lane_stats(&self) -> Vec<Arc<LaneStats>> {
        self.states.iter().map(|state| state.stats.clone()).collect()
    }
}
