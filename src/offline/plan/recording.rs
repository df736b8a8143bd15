//! Traffic held in memory, to be played many times: a short capture, or an excerpt of a long one.

use super::kinds::KindId;
use crate::packet::Packet;
use crate::time::Time;
use crate::traffic::Direction;

/// An excerpt is this many slices of packets. A capture of up to twice as many is kept whole.
const SLICES: usize = 10;
/// A slice ends at this many packets or bytes.
const SLICE_PACKETS: usize = 3000;
const SLICE_BYTES: usize = 1 << 20;

/// A packet that would cross the link.
#[derive(Clone, Copy)]
pub struct Crossing<'a> {
    pub time: Time,
    pub direction: Direction,
    pub kind: KindId,
    pub packet: Packet<'a>,
}

#[derive(Default)]
pub struct Recording {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    /// Whether it is only part of its capture.
    pub is_excerpt: bool,
    /// When the capture ends, or the excerpt.
    pub end: Time,
}

struct Entry {
    time: Time,
    direction: Direction,
    kind: KindId,
    /// Where the packet ends in [`Recording::bytes`].
    end: u32,
}

impl Recording {
    fn push(&mut self, Crossing { time, direction, kind, packet }: Crossing) {
        self.bytes.extend_from_slice(packet.bytes);
        self.entries.push(Entry { time, direction, kind, end: self.bytes.len() as u32 });
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn packets(&self) -> impl Iterator<Item = Crossing<'_>> {
        let mut start = 0;
        self.entries.iter().map(move |&Entry { time, direction, kind, end }| {
            let bytes = &self.bytes[std::mem::replace(&mut start, end) as usize..end as usize];
            let packet = Packet::parse(bytes).expect("it was parsed before it was kept");
            Crossing { time, direction, kind, packet }
        })
    }
}

/// Keeps slices of packets from all over a capture whose length is not known beforehand.
pub struct Recorder {
    /// Each with the time of the packet before it.
    slices: Vec<(Time, Recording)>,
    /// One slice in this many is kept. It doubles whenever there are too many.
    stride: u64,
    /// The slices that have begun, and what the last has room for.
    begun: u64,
    packets_left: usize,
    bytes_left: usize,
    last: Time,
}

impl Default for Recorder {
    fn default() -> Self {
        Self {
            slices: Vec::new(),
            stride: 1,
            begun: 0,
            packets_left: 0,
            bytes_left: 0,
            last: Time::ZERO,
        }
    }
}

impl Recorder {
    /// Times must not decrease.
    pub fn push(&mut self, crossing: Crossing) {
        if self.packets_left == 0 || self.bytes_left == 0 {
            self.begin_slice();
        }
        self.packets_left -= 1;
        self.bytes_left = self.bytes_left.saturating_sub(crossing.packet.bytes.len());
        self.last = crossing.time;
        if let (true, Some((_, slice))) = (self.keeps_last_slice(), self.slices.last_mut()) {
            slice.push(crossing);
        }
    }

    fn begin_slice(&mut self) {
        self.begun += 1;
        (self.packets_left, self.bytes_left) = (SLICE_PACKETS, SLICE_BYTES);
        if !self.keeps_last_slice() {
            return;
        }
        if self.slices.len() == 2 * SLICES {
            self.slices = std::mem::take(&mut self.slices).into_iter().step_by(2).collect();
            self.stride *= 2;
        }
        self.slices.push((self.last, Recording::default()));
    }

    fn keeps_last_slice(&self) -> bool {
        (self.begun - 1).is_multiple_of(self.stride)
    }

    /// Joins the slices one after the other. The capture ended at `end`.
    pub fn finish(mut self, end: Time) -> Recording {
        let is_excerpt = self.stride > 1;
        if is_excerpt && self.keeps_last_slice() {
            // It may be only a few packets long.
            self.slices.pop();
        }
        let count = if is_excerpt { SLICES } else { self.slices.len() };
        let (mut joined, mut now) = (Recording { is_excerpt, ..Recording::default() }, Time::ZERO);
        for index in 0..count {
            let at = index * self.slices.len() / count;
            let (mut before, slice) = std::mem::take(&mut self.slices[at]);
            for crossing in slice.packets() {
                now = now + crossing.time.since(std::mem::replace(&mut before, crossing.time));
                joined.push(Crossing { time: now, ..crossing });
            }
        }
        Recording { end: if is_excerpt { now } else { end }, ..joined }
    }
}
