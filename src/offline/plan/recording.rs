//! Traffic held in memory, to be played many times.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Unplannable;
use crate::offline::Carry;
use crate::packet::Packet;
use crate::time::Time;
use crate::traffic::capture::Skip;

/// The packets that a port of one kind would carry.
pub struct Recording {
    pub carry: Carry,
    pub skipped: BTreeMap<Skip, u64>,
    bytes: Vec<u8>,
    /// Each packet's time, and where it ends in `bytes`.
    packets: Vec<(Time, u32)>,
}

impl Recording {
    pub const MOST_BYTES: usize = 1 << 30;

    pub fn new(carry: Carry) -> Self {
        Self { carry, skipped: BTreeMap::new(), bytes: Vec::new(), packets: Vec::new() }
    }

    /// Times must not decrease.
    pub fn push(&mut self, time: Time, packet: Result<Packet, Skip>) -> Result<(), Unplannable> {
        match packet.and_then(|packet| self.carry.take(&packet).map(|_| packet.bytes)) {
            Err(skip) => *self.skipped.entry(skip).or_default() += 1,
            Ok(bytes) if self.bytes.len() + bytes.len() > Self::MOST_BYTES => {
                return Err(Unplannable::TooLarge);
            }
            Ok(bytes) => self.append(time, bytes),
        }
        Ok(())
    }

    fn append(&mut self, time: Time, packet: &[u8]) {
        self.bytes.extend_from_slice(packet);
        self.packets.push((time, self.bytes.len() as u32));
    }

    pub fn len(&self) -> usize {
        self.packets.len()
    }

    /// The IP bytes of all the packets.
    pub fn native_bytes(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// Seconds from the first packet to the last.
    pub fn duration(&self) -> f64 {
        let ends = self.packets.first().zip(self.packets.last());
        ends.map_or(0.0, |(first, last)| last.0.since(first.0).as_secs_f64())
    }

    pub fn packets(&self) -> impl Iterator<Item = (Time, Packet<'_>)> {
        self.range(0..self.len())
    }

    fn range(&self, range: Range<usize>) -> impl Iterator<Item = (Time, Packet<'_>)> {
        range.map(|index| {
            let start = index.checked_sub(1).map_or(0, |before| self.packets[before].1);
            let (time, end) = self.packets[index];
            let packet = Packet::parse(&self.bytes[start as usize..end as usize]);
            (time, packet.expect("it was parsed before it was kept"))
        })
    }

    /// About `packets` packets, in a few runs from all over the recording, joined end to end.
    pub fn excerpt(&self, packets: usize) -> Self {
        const RUNS: usize = 10;
        let (mut excerpt, mut now) = (Self::new(self.carry), Time::ZERO);
        for start in (0..RUNS).map(|run| run * self.len() / RUNS) {
            let mut before = self.packets[start.saturating_sub(1)].0;
            for (time, packet) in self.range(start..self.len().min(start + packets / RUNS)) {
                now = now + time.since(std::mem::replace(&mut before, time));
                excerpt.append(now, packet.bytes);
            }
        }
        excerpt
    }
}
