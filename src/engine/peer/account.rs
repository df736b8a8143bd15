//! Keeping a peer's counters, histograms and samples. All of it is done once a frame.

use super::Peer;
use super::pack::Packed;
use crate::aggregate::{Close, Lane, Queue};
use crate::engine::shared::Shared;
use crate::engine::stats::{LaneStats, Sample};
use crate::time::{Time, nanos};

/// A packet is late when it exceeds `max_wait` by a tenth, by the time of a full frame that was
/// ahead of it, and by this many nanoseconds.
const GRACE: u64 = 2_000_000;

#[inline]
pub fn show_queue(stats: &LaneStats, queue: &Queue) {
    stats.queued_packets.set(queue.entries().len() as u64);
    stats.queued_bytes.set(queue.bytes().len() as u64);
}

fn show_limits(stats: &LaneStats, lane: &Lane) {
    let (wait, bytes) = lane.limits();
    stats.max_wait.set(wait);
    stats.max_size.set(bytes as u64);
}

impl Peer {
    pub(super) fn count_message(&self, bytes: usize) {
        self.stats.uplink_bytes.add(bytes as u64);
        self.stats.uplink_messages.add(1);
    }

    pub fn count_control(&self, bytes: usize) {
        self.count_message(bytes);
        self.stats.control_bytes.add(bytes as u64);
    }

    /// Books a frame whose plaintext came to `len` bytes, and takes its packets from their lane.
    pub(super) fn count_frame(
        &mut self,
        now: Time,
        shared: &mut Shared,
        class: usize,
        close: Close,
        packed: &Packed,
        len: usize,
    ) {
        let (lane, outlet) = (&mut self.lanes[class], &mut self.outlets[class]);
        let entries = &lane.queue().entries()[..packed.count];
        let ahead = self.scheduler.time_for(self.link.path_mtu().into());
        let on_time = shared.classes[class]
            .policy
            .max_wait()
            .map_or(u64::MAX, |wait| nanos(wait).saturating_add(nanos(wait) / 10 + GRACE + ahead));
        let (mut native, mut late) = (0, 0);
        for entry in entries {
            let origin = self.flows.release(entry.flow);
            native += origin.body_len(entry) + usize::from(origin.headers);
            late += u64::from(now.nanos_since(entry.arrival) > on_time);
        }
        self.stats.frame_overhead.set(self.link.overhead() as u64);
        self.stats.packets_sent.add(packed.count as u64);
        self.stats.native_bytes.add(native as u64);

        let stats = &outlet.stats;
        show_limits(stats, lane);
        stats.frames(close.trigger).add(1);
        stats.packets_sent.add(packed.count as u64);
        stats.late.add(late);
        stats.record_bytes.add(packed.bytes as u64);
        stats
            .compressed_bytes
            .add((packed.bytes * len).checked_div(packed.len).unwrap_or(0) as u64);

        let histograms = &shared.class_stats[class];
        histograms.wait.record_all(entries.iter().map(|entry| close.at.nanos_since(entry.arrival)));
        histograms.delay.record_all(entries.iter().map(|entry| now.nanos_since(entry.arrival)));
        histograms.frame_packets.record(packed.count as u64);
        histograms.frame_bytes.record(packed.bytes as u64);
        if let Some(last) = outlet.last_close.replace(close.at) {
            histograms.frame_gap.record(close.at.nanos_since(last));
        }

        let (id, size, trigger) = (stats.id, packed.bytes as u16, close.trigger);
        let packets = entries.iter().map(|entry| Sample::Packet {
            lane: id,
            arrival: entry.arrival,
            size: entry.size,
        });
        let frame = Sample::Frame { lane: id, closed: close.at, size, trigger };
        shared.sample(packed.count + 1, packets.chain([frame]));

        shared.queued -= packed.count as u64;
        lane.take(packed.count, packed.count_bytes, packed.split);
        show_queue(stats, lane.queue());
    }

    /// Updates the gauges of a peer that has nothing more to send.
    pub(super) fn show_link(&self) {
        let (stats, up) = (&self.stats, self.link.up_since().is_some());
        stats.up.set(up.into());
        stats.stalled.set((!up && (self.needs_link() || self.settings.keepalive.is_some())).into());
        stats.round_trip.set(self.link.round_trip().unwrap_or(0));
        stats.path_mtu.set(self.link.path_mtu().into());
        stats.frame_overhead.set(self.link.overhead() as u64);
        stats.flows.set(self.flows.count() as u64);
        self.show_lanes();
    }

    pub fn show_lanes(&self) {
        for (lane, outlet) in self.lanes.iter().zip(&self.outlets) {
            show_queue(&outlet.stats, lane.queue());
            show_limits(&outlet.stats, lane);
        }
    }
}
