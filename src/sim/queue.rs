//! A drop-tail queue in front of a bottleneck.

use std::collections::VecDeque;

use crate::time::Time;

/// The slowest hop of one direction. Messages that are in the queue when it is changed or removed
/// keep their departure times, and later ones wait behind them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bottleneck {
    /// Bits a second, counting IP bytes. It must be above zero.
    pub rate: u64,
    /// The most IP bytes that the queue holds, with the unsent part of the message in service.
    pub queue: usize,
}

#[derive(Default)]
pub struct Queue {
    entries: VecDeque<Entry>,
    /// The sum of the entries' sizes.
    bytes: usize,
}

struct Entry {
    size: usize,
    /// When its first bit leaves, and its last.
    start: Time,
    end: Time,
}

impl Queue {
    /// Returns when the message's last bit leaves, or `None` if the queue has no room for it.
    pub fn push(&mut self, bottleneck: Option<Bottleneck>, now: Time, size: usize) -> Option<Time> {
        let start = self.empty_at().max(now);
        let Some(Bottleneck { rate, queue }) = bottleneck else { return Some(start) };
        if self.backlog(now) + size > queue {
            return None;
        }
        let end = start.plus_nanos((size as u64 * 8 * 1_000_000_000).div_ceil(rate));
        self.entries.push_back(Entry { size, start, end });
        self.bytes += size;
        Some(end)
    }

    /// When the last message leaves. That may be in the past.
    pub fn empty_at(&self) -> Time {
        self.entries.back().map_or(Time::ZERO, |last| last.end)
    }

    /// Forgets the messages that have left by `now`, and returns the bytes that have not.
    fn backlog(&mut self, now: Time) -> usize {
        while let Some(&Entry { size, start, end }) = self.entries.front() {
            if end > now {
                let sent = size as u64 * now.nanos_since(start) / end.nanos_since(start);
                return self.bytes - sent as usize;
            }
            self.entries.pop_front();
            self.bytes -= size;
        }
        0
    }
}
