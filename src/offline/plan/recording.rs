//! Traffic held in memory, to be played many times: a short capture, or an excerpt of a long one.

use super::kinds::KindId;
use crate::packet::Packet;
use crate::time::Time;
use crate::traffic::Direction;

/// An excerpt is this many runs of packets. A capture of up to twice as many is kept whole.
const RUNS: usize = 10;
/// A run ends at this many packets or bytes.
const RUN_PACKETS: usize = 3000;
const RUN_BYTES: usize = 1 << 20;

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

/// Keeps runs of packets from all over a capture whose length is not known beforehand.
pub struct Recorder {
    /// Each with the time of the packet before it.
    runs: Vec<(Time, Recording)>,
    /// One run in this many is kept. It doubles whenever there are too many.
    stride: u64,
    /// The runs that have begun, and the packets and bytes that the last has room for.
    begun: u64,
    room: (usize, usize),
    last: Time,
}

impl Default for Recorder {
    fn default() -> Self {
        Self { runs: Vec::new(), stride: 1, begun: 0, room: (0, 0), last: Time::ZERO }
    }
}

impl Recorder {
    /// Times must not decrease.
    pub fn push(&mut self, crossing: Crossing) {
        if self.room.0 == 0 || self.room.1 == 0 {
            self.begin_run();
        }
        self.room = (self.room.0 - 1, self.room.1.saturating_sub(crossing.packet.bytes.len()));
        self.last = crossing.time;
        if let (true, Some((_, run))) = (self.keeps_last_run(), self.runs.last_mut()) {
            run.push(crossing);
        }
    }

    fn begin_run(&mut self) {
        (self.begun, self.room) = (self.begun + 1, (RUN_PACKETS, RUN_BYTES));
        if !self.keeps_last_run() {
            return;
        }
        if self.runs.len() == 2 * RUNS {
            self.runs = std::mem::take(&mut self.runs).into_iter().step_by(2).collect();
            self.stride *= 2;
        }
        self.runs.push((self.last, Recording::default()));
    }

    fn keeps_last_run(&self) -> bool {
        (self.begun - 1).is_multiple_of(self.stride)
    }

    /// Joins the runs end to end.
    pub fn finish(mut self) -> Recording {
        let is_excerpt = self.stride > 1;
        if is_excerpt && self.keeps_last_run() {
            // It may be only a few packets long.
            self.runs.pop();
        }
        let count = if is_excerpt { RUNS } else { self.runs.len() };
        let (mut joined, mut now) = (Recording { is_excerpt, ..Recording::default() }, Time::ZERO);
        for index in 0..count {
            let at = index * self.runs.len() / count;
            let (mut before, run) = std::mem::take(&mut self.runs[at]);
            for crossing in run.packets() {
                now = now + crossing.time.since(std::mem::replace(&mut before, crossing.time));
                joined.push(Crossing { time: now, ..crossing });
            }
        }
        joined
    }
}
