//! Joining IP fragments, where a socket needs the datagram or a rule needs its ports.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;

use super::{FlowKey, Fragment, Packet, Protocol};
use crate::time::Time;

/// As long as Linux waits.
const TIMEOUT_NANOS: u64 = 30_000_000_000;
const MAX_DATAGRAMS: usize = 64;
/// What holding a fragment costs beyond its bytes.
const PART_OVERHEAD: usize = 64;

/// What the fragments of one datagram have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
struct DatagramKey {
    src: IpAddr,
    dst: IpAddr,
    protocol: Protocol,
    id: u32,
}

struct Part {
    /// Which bytes of the datagram it has.
    place: Range<usize>,
    packet: Vec<u8>,
}

/// The fragments of one datagram.
pub struct Joined {
    /// With the ports, once the first fragment is there.
    pub flow: FlowKey,
    pub dscp: u8,
    key: DatagramKey,
    since: Time,
    /// In order, and without overlap.
    parts: Vec<Part>,
    /// The datagram's length, once the last fragment has come. No part lies beyond it.
    len: Option<usize>,
    /// How many bytes of the datagram the parts have.
    received: usize,
    /// What the parts count towards the limit on memory.
    memory: usize,
}

impl Joined {
    fn new(since: Time, key: DatagramKey, packet: &Packet) -> Self {
        let (flow, dscp) = (packet.flow, packet.dscp());
        Self { flow, dscp, key, since, parts: Vec::new(), len: None, received: 0, memory: 0 }
    }

    /// The fragments as they came.
    pub fn packets(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.parts.iter().map(|part| part.packet.as_slice())
    }

    /// What would follow the IP header had the datagram not been split.
    pub fn transport(&self) -> Vec<u8> {
        let data =
            self.parts.iter().map(|part| &part.packet[part.packet.len() - part.place.len()..]);
        data.collect::<Vec<_>>().concat()
    }

    /// Where among the parts a fragment belongs, unless it contradicts them.
    fn position_for(&self, place: &Range<usize>, is_last: bool) -> Result<usize, BadFragment> {
        let next = self.parts.partition_point(|part| part.place.end <= place.start);
        let overlaps = self.parts.get(next).is_some_and(|part| part.place.start < place.end);
        let is_past_the_end = self.len.is_some_and(|len| place.end > len);
        let ends_too_soon = is_last && next < self.parts.len();
        if overlaps || is_past_the_end || ends_too_soon { Err(BadFragment) } else { Ok(next) }
    }
}

/// Joins the fragments of one peer. Call [`Reassembler::trim`] after each, to bound its memory.
#[derive(Default)]
pub struct Reassembler {
    /// The datagrams that are not yet whole, oldest first.
    datagrams: VecDeque<Joined>,
}

impl Reassembler {
    /// The number of fragments that wait.
    pub fn held(&self) -> usize {
        self.datagrams.iter().map(|datagram| datagram.parts.len()).sum()
    }

    /// When the oldest datagram is given up.
    pub fn deadline(&self) -> Time {
        self.datagrams.front().map_or(Time::NEVER, |oldest| oldest.since.plus_nanos(TIMEOUT_NANOS))
    }

    /// Gives up datagrams that are too old or past `limit` bytes. Returns their fragments' number.
    pub fn trim(&mut self, now: Time, limit: usize) -> usize {
        let mut dropped = 0;
        while (now >= self.deadline()
            || self.datagrams.len() > MAX_DATAGRAMS
            || self.datagrams.iter().map(|datagram| datagram.memory).sum::<usize>() > limit)
            && let Some(oldest) = self.datagrams.pop_front()
        {
            dropped += oldest.parts.len();
        }
        dropped
    }

    /// Adds a fragment, and returns its datagram if that is now whole. One that overlaps another is
    /// refused, since it could change the ports after they were checked.
    pub fn add(&mut self, now: Time, packet: &Packet) -> Result<Option<Joined>, BadFragment> {
        let (flow, fragment) = (packet.flow, packet.fragment.ok_or(BadFragment)?);
        let place = fragment.offset..fragment.offset + packet.transport().len();
        if place.is_empty() || place.end > Fragment::MAX_END {
            return Err(BadFragment);
        }
        let (src, dst) = (flow.src().ip(), flow.dst().ip());
        let key = DatagramKey { src, dst, protocol: flow.protocol(), id: fragment.id };
        let at = self.datagrams.iter().position(|it| it.key == key).unwrap_or_else(|| {
            self.datagrams.push_back(Joined::new(now, key, packet));
            self.datagrams.len() - 1
        });
        let datagram = &mut self.datagrams[at];
        let position = datagram.position_for(&place, !fragment.more)?;
        if place.start == 0 {
            datagram.flow = flow;
        }
        if !fragment.more {
            datagram.len = Some(place.end);
        }
        datagram.received += place.len();
        datagram.memory += packet.bytes.len() + PART_OVERHEAD;
        datagram.parts.insert(position, Part { place, packet: packet.bytes.to_vec() });
        let is_whole = datagram.len == Some(datagram.received);
        Ok(if is_whole { self.datagrams.remove(at) } else { None })
    }
}

/// A fragment that is empty, overlaps another, or lies outside its datagram.
#[derive(Debug)]
pub struct BadFragment;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::samples::fragment;

    /// Adds the bytes `place` of datagram `id`, and returns whether that made it whole.
    fn add(
        to: &mut Reassembler,
        id: u32,
        place: Range<usize>,
        more: bool,
    ) -> Result<bool, BadFragment> {
        let bytes = fragment(false, Fragment { id, offset: place.start, more }, place.len());
        Ok(to.add(Time::ZERO, &Packet::parse(&bytes).unwrap())?.is_some())
    }

    #[test]
    fn no_datagram_grows_past_the_largest() {
        let mut reassembler = Reassembler::default();
        assert!(!add(&mut reassembler, 1, 0..65_000, true).unwrap());
        assert!(add(&mut reassembler, 1, 65_000..130_000, false).is_err());
        assert!(add(&mut reassembler, 1, 65_000..65_536, false).is_err());
        assert!(add(&mut reassembler, 1, 65_000..65_535, false).unwrap());
    }

    #[test]
    fn a_datagram_has_only_one_end() {
        let mut reassembler = Reassembler::default();
        assert!(!add(&mut reassembler, 1, 16..24, false).unwrap());
        for (place, more) in [(24..32, true), (24..32, false), (8..16, false)] {
            assert!(add(&mut reassembler, 1, place, more).is_err());
        }
        assert!(add(&mut reassembler, 1, 0..16, true).unwrap());
    }

    #[test]
    fn empty_fragments_displace_no_datagram() {
        let mut reassembler = Reassembler::default();
        assert!(!add(&mut reassembler, 1, 0..8, true).unwrap());
        for id in 2..200 {
            assert!(add(&mut reassembler, id, 8..8, true).is_err());
            assert_eq!(reassembler.trim(Time::ZERO, 4096), 0);
        }
    }

    #[test]
    fn tiny_fragments_are_charged_for_their_overhead() {
        let mut reassembler = Reassembler::default();
        for index in 1..1000 {
            add(&mut reassembler, 1, 8 * index..8 * index + 1, true).unwrap();
            reassembler.trim(Time::ZERO, 4096);
            assert!(reassembler.held() <= 4096 / PART_OVERHEAD);
        }
    }
}
