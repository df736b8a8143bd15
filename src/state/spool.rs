//! One lane's spool: a queue of segments.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::disk::Disk;
use super::format::Record;
use super::loans::{Loans, OpenLoan};
use super::names::{FolderName, Label};
use super::segment::Segment;
use super::stats::SpoolStats;
use crate::aggregate::Class;
use crate::engine::spool::{Loan, LoanId, StoredPackets};
use crate::engine::stats::DropReason;
use crate::time::Time;

/// A full spool drops a segment at a time. So that is this part of the spool, within bounds.
const SEGMENTS: u64 = 16;
const SMALLEST_SEGMENT: u64 = 4 << 10;
const LARGEST_SEGMENT: u64 = 4 << 20;
/// Packets that expire are dropped this late, so that each does not cost a write.
const EXPIRY_SLACK: Duration = Duration::from_secs(1);

pub struct Spool {
    pub folder: FolderName,
    pub class: Class,
    /// Oldest first.
    segments: VecDeque<Segment>,
    loans: Loans,
    /// The salt of the segment with the first unread packet, and that packet's stamp.
    oldest: Option<(u32, u32)>,
    /// When the spool began to drain, and how many packets it had then.
    drain_start: Option<(Time, u64)>,
    /// Whether the log has been told, since the spool was last empty.
    has_overflowed: bool,
    pub stats: Arc<SpoolStats>,
}

impl Spool {
    pub fn new(folder: FolderName, class: Class) -> Self {
        let (segments, loans, stats) = Default::default();
        let (oldest, drain_start) = (None, None);
        Self { folder, class, segments, loans, oldest, drain_start, has_overflowed: false, stats }
    }

    pub fn segments_mut(&mut self) -> impl Iterator<Item = &mut Segment> {
        self.segments.iter_mut()
    }

    fn unread_bytes(&self) -> u64 {
        self.segments.iter().map(Segment::unread_bytes).sum()
    }

    fn unread(&self) -> u64 {
        self.segments.iter().map(|segment| u64::from(segment.unread())).sum()
    }

    /// Takes over a segment that has had no lane.
    pub fn adopt(&mut self, segment: Segment) {
        self.close_last();
        let at = self.segments.partition_point(|it| it.name.order < segment.name.order);
        self.segments.insert(at, segment);
        self.oldest = None;
    }

    /// Gives up the segments, because the lane is gone. Loans that it never took up are unread again.
    pub fn into_segments(mut self, disk: &Disk) -> VecDeque<Segment> {
        for OpenLoan { salt, start, packets, .. } in
            std::mem::take(&mut self.loans).into_unreleased()
        {
            match self.segments.iter_mut().find(|segment| segment.name.salt == salt) {
                Some(segment) => segment.next = start,
                None => disk.drop_packets(DropReason::SpoolFull, packets),
            }
        }
        self.close_last();
        self.segments
    }

    /// Has the next packet start a new segment.
    pub fn close_last(&mut self) {
        self.segments.back_mut().into_iter().for_each(|last| last.name.is_open = false);
    }

    /// Adds packets behind all others.
    pub fn write(&mut self, now: Time, disk: &mut Disk, mut packets: StoredPackets) {
        while !packets.is_empty() {
            // What the disk refuses goes into a new segment, in memory.
            let is_usable =
                |it: &Segment| it.name.is_open && (it.is_in_memory() || disk.is_writable());
            if !self.segments.back().is_some_and(is_usable) {
                self.close_last();
                disk.highest_order += 1;
                self.segments.push_back(self.new_segment(disk, disk.highest_order));
            }
            let (size, last) = (self.segment_size(disk), self.segments.len() - 1);
            store(now, disk, &mut self.segments[last], &mut packets, size);
            self.keep_to_limits(now, disk);
        }
    }

    /// Adds packets ahead of all others, and syncs them, since the loans that they replace end next.
    pub fn put_back(&mut self, now: Time, disk: &mut Disk, mut packets: StoredPackets) {
        self.drain_start = None;
        self.loans.on_put_back();
        // No segment is empty, so this leaves an order for each.
        disk.lowest_order -= packets.len() as i64;
        let mut count = 0;
        while !packets.is_empty() {
            let mut segment = self.new_segment(disk, disk.lowest_order + count as i64);
            store(now, disk, &mut segment, &mut packets, self.segment_size(disk));
            (segment.is_put_back, segment.name.is_open) = (true, false);
            segment.sync(disk).unwrap_or_else(|error| disk.on_failed(now, error));
            self.segments.insert(count, segment);
            count += 1;
        }
    }

    fn new_segment(&self, disk: &Disk, order: i64) -> Segment {
        Segment::new(disk, self.folder.clone(), Label::of(&self.class.name), order)
    }

    fn segment_size(&self, disk: &Disk) -> u64 {
        let room =
            self.class.spool.filter(|_| disk.is_writable()).unwrap_or(self.class.buffer as u64);
        (room / SEGMENTS).clamp(SMALLEST_SEGMENT, LARGEST_SEGMENT)
    }

    /// Drops the oldest segments until the files fit `spool`, and what the disk refused fits `buffer`.
    fn keep_to_limits(&mut self, now: Time, disk: &mut Disk) {
        let (on_disk, in_memory) = (self.class.spool.unwrap_or(u64::MAX), self.class.buffer as u64);
        for (is_in_memory, limit, reason) in
            [(false, on_disk, DropReason::SpoolFull), (true, in_memory, DropReason::BufferFull)]
        {
            let counts = |segment: &Segment| segment.is_in_memory() == is_in_memory;
            while self.segments.iter().filter(|it| counts(it)).map(Segment::len).sum::<u64>()
                > limit
                && let Some(oldest) = self.segments.iter().position(counts)
                && oldest + 1 < self.segments.len()
                && let Some(segment) = self.segments.remove(oldest)
            {
                if !is_in_memory && !std::mem::replace(&mut self.has_overflowed, true) {
                    let (class, peer) = (&self.class.name, self.folder.peer.readable());
                    tracing::warn!(
                        "the spool of {class:?} for {peer} is full, so its oldest packets are \
                         dropped; raise `spool`"
                    );
                }
                disk.drop_packets(reason, segment.unread());
                segment.delete(now, disk);
            }
        }
    }

    /// Lends about `size` bytes of the oldest packets.
    pub fn lend(&mut self, now: Time, disk: &Disk, size: usize) -> io::Result<Loan> {
        self.drop_unusable(now, disk)?;
        self.drain_start = self.drain_start.or(Some((now, self.unread())));
        let mut packets = StoredPackets::default();
        let mut id = LoanId::default();
        if let Some(segment) = self.segments.iter_mut().find(|segment| segment.unread() > 0) {
            let (start, max_age) = (segment.next, max_age_of(segment, &self.class));
            // The lane applies its `max_age` too, so it is told no age that this spool would ignore.
            let has_age = max_age == self.class.max_age;
            let damaged = segment.advance_while(disk, |record, damaged| {
                let age = disk.clock.age(record.stamp, now);
                let is_usable = damaged == 0 && max_age.is_none_or(|most| age <= most);
                let takes = is_usable && packets.bytes() < size;
                if takes {
                    packets.push(if has_age { now - age } else { now }, |out| {
                        out.extend_from_slice(record.body)
                    });
                }
                takes
            })?;
            count_damaged(disk, segment, damaged);
            if !packets.is_empty() {
                id = self.loans.add(segment, start, packets.len() as u32);
            }
        }
        self.oldest = None;
        Ok(Loan { id, packets, left: self.unread_bytes() })
    }

    pub fn release(&mut self, now: Time, last: LoanId) {
        self.loans.release(last);
        let drained = self.drain_start.map_or(0.0, |(since, then)| {
            then.saturating_sub(self.unread()) as f64 / now.since(since).as_secs_f64().max(1e-3)
        });
        self.stats.drained_an_hour.set((drained * 3600.0) as u64);
    }

    /// Drops the expired and damaged records at the front, and so finds the oldest packet.
    fn drop_unusable(&mut self, now: Time, disk: &Disk) -> io::Result<()> {
        for segment in self.segments.iter_mut().filter(|segment| segment.unread() > 0) {
            let (salt, max_age) = (segment.name.salt, max_age_of(segment, &self.class));
            let has_expired = |stamp| max_age.is_some_and(|most| disk.clock.age(stamp, now) > most);
            if self.oldest.is_some_and(|(known, stamp)| known == salt && !has_expired(stamp)) {
                return Ok(());
            }
            let (mut expired, mut first) = (0, None);
            let damaged = segment.advance_while(disk, |record: &Record, damaged| {
                let drops = has_expired(record.stamp);
                expired += u32::from(drops);
                first = (!drops).then_some((record.stamp, damaged));
                drops
            })?;
            let just_before = first.map_or(0, |(_, damaged)| damaged);
            segment.next.index += just_before;
            count_damaged(disk, segment, damaged + just_before);
            disk.drop_packets(DropReason::Expired, expired);
            self.oldest = first.map(|(stamp, _)| (salt, stamp));
            if segment.unread() > 0 {
                return Ok(());
            }
        }
        (self.oldest, self.drain_start, self.has_overflowed) = (None, None, false);
        Ok(())
    }

    /// Deletes the segments that are done with, and updates the gauges. It follows every change.
    pub fn tidy(&mut self, now: Time, disk: &mut Disk) {
        self.drop_unusable(now, disk).unwrap_or_else(|error| disk.on_failed(now, error));
        // Once a segment that was put back is gone, the records that it replaced can go too.
        while self.delete_finished(now, disk) {}
        let files = self.segments.iter().filter(|segment| !segment.is_in_memory());
        self.stats.used_bytes.set(files.map(Segment::len).sum());
        self.stats.oldest_stamp.set(self.oldest.map_or(disk.clock.stamp(now), |it| it.1).into());
        self.stats.clock_offset.set(disk.clock.offset.into());
        self.stats.backlog_bytes.set(self.unread_bytes());
        self.stats.packets.set(self.unread());
        if self.drain_start.is_none() {
            self.stats.drained_an_hour.set(0);
        }
    }

    /// Notes how far each segment is done, and deletes one that is so in whole. Says whether it did.
    fn delete_finished(&mut self, now: Time, disk: &mut Disk) -> bool {
        let is_at_risk = |segment: &Segment| segment.is_put_back && !segment.is_synced();
        self.loans.end_released(!self.segments.iter().any(is_at_risk));
        for segment in &mut self.segments {
            segment.name.done = self.loans.first_needed(segment).index;
        }
        let finished = self.segments.iter().position(|it| it.name.done == it.name.count);
        let finished = finished.and_then(|at| self.segments.remove(at));
        finished.map(|segment| segment.delete(now, disk)).is_some()
    }

    /// When the oldest packet will have outlived `max_age`.
    pub fn expiry(&self, now: Time, disk: &Disk) -> Time {
        let left =
            |((_, stamp), most): (_, Duration)| most.saturating_sub(disk.clock.age(stamp, now));
        let first = self.segments.iter().find(|segment| segment.unread() > 0);
        self.oldest
            .zip(first.and_then(|segment| max_age_of(segment, &self.class)))
            .map(left)
            .map_or(Time::NEVER, |left| now + left + EXPIRY_SLACK)
    }

    /// Removes and gives the segments that are files.
    pub fn take_files(&mut self) -> Vec<Segment> {
        let (in_memory, files): (Vec<_>, _) =
            self.segments.drain(..).partition(Segment::is_in_memory);
        (self.segments, self.oldest) = (in_memory.into(), None);
        files
    }
}

/// A segment from a class that is gone may hold packets for which this class's limit was never meant.
fn max_age_of(segment: &Segment, class: &Class) -> Option<Duration> {
    class.max_age.filter(|_| segment.name.class == Label::of(&class.name))
}

/// Appends to a segment, and makes it a file if the disk works.
fn store(
    now: Time,
    disk: &mut Disk,
    segment: &mut Segment,
    packets: &mut StoredPackets,
    size: u64,
) {
    let mut stored = segment.append(now, disk, packets, size);
    if disk.is_writable() {
        stored = stored.and_then(|()| segment.write_out(disk));
    }
    stored.unwrap_or_else(|error| disk.on_failed(now, error));
}

fn count_damaged(disk: &Disk, segment: &Segment, count: u32) {
    disk.drop_packets(DropReason::SpoolDamaged, count);
    if count > 0 && !segment.was_damaged.replace(true) {
        let path = segment.path(disk);
        tracing::warn!("{} is damaged or gone; its sound packets are still sent", path.display());
    }
}
