//! Putting packets in the order of their stamps.
//!
//! A program that captures on several interfaces writes a batch from each in turn.

use std::collections::VecDeque;
use std::time::Duration;

use super::copies::Held;

/// Packets are held for this long, or until there are this many of them or of their bytes.
const HELD_FOR: Duration = Duration::from_secs(3);
const MOST_PACKETS: usize = 4096;
const MOST_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Reorder {
    /// Each with its stamp, or that of the packet before it.
    held: VecDeque<(Duration, Held)>,
    held_bytes: usize,
}

impl Reorder {
    /// A packet that is too far out of order follows a step of the clock, and stays where it is.
    pub fn push(&mut self, new: Held) {
        let stamp = new.stamp.or(self.held.back().map(|&(last, _)| last)).unwrap_or_default();
        let is_later =
            |(other, _): &&(Duration, Held)| *other > stamp && *other - stamp <= HELD_FOR;
        let later = self.held.iter().rev().take_while(is_later).count();
        self.held_bytes += new.bytes.len();
        self.held.insert(self.held.len() - later, (stamp, new));
    }

    /// Whether no packet is expected any more that comes before the first.
    pub fn is_due(&self) -> bool {
        let ends = self.held.front().zip(self.held.back());
        self.held.len() >= MOST_PACKETS
            || self.held_bytes >= MOST_BYTES
            || ends.is_some_and(|((first, _), (last, _))| last.abs_diff(*first) > HELD_FOR)
    }

    pub fn pop(&mut self) -> Option<Held> {
        let (_, first) = self.held.pop_front()?;
        self.held_bytes -= first.bytes.len();
        Some(first)
    }
}
