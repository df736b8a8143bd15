//! Joining IP fragments, where a socket needs the datagram or a rule needs its ports.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;

use super::{FlowKey, Packet, Protocol};
use crate::time::Time;

/// As long as Linux waits.
const PATIENCE_NANOS: u64 = 30_000_000_000;
const MOST_DATAGRAMS: usize = 64;
/// What holding a fragment costs beyond its bytes.
const PART_COST: usize = 64;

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
    name: (IpAddr, IpAddr, Protocol, u32),
    since: Time,
    /// In order, and without overlap.
    parts: Vec<Part>,
    len: Option<usize>,
}

impl Joined {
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

    fn cost(&self) -> usize {
        self.packets().map(|packet| packet.len() + PART_COST).sum()
    }

    fn is_whole(&self) -> bool {
        let end =
            self.parts.iter().try_fold(0, |at, p| (p.place.start == at).then_some(p.place.end));
        end.is_some() && end == self.len
    }
}

/// Datagrams that are not yet whole, oldest first.
#[derive(Default)]
pub struct Reassembler(VecDeque<Joined>);

impl Reassembler {
    pub fn held(&self) -> usize {
        self.0.iter().map(|datagram| datagram.parts.len()).sum()
    }

    /// When the oldest datagram is given up.
    pub fn deadline(&self) -> Time {
        self.0.front().map_or(Time::NEVER, |oldest| oldest.since.plus_nanos(PATIENCE_NANOS))
    }

    /// Gives up datagrams that are too old or past `limit` bytes. Returns their fragments' number.
    pub fn trim(&mut self, now: Time, limit: usize) -> usize {
        let mut dropped = 0;
        while (now >= self.deadline()
            || self.0.len() > MOST_DATAGRAMS
            || self.0.iter().map(Joined::cost).sum::<usize>() > limit)
            && let Some(oldest) = self.0.pop_front()
        {
            dropped += oldest.parts.len();
        }
        dropped
    }

    /// Adds a fragment, and returns its datagram if that is now whole. One that overlaps another is
    /// refused, since it could change the ports after they were checked.
    pub fn add(&mut self, now: Time, packet: &Packet) -> Result<Option<Joined>, Overlap> {
        let (flow, dscp, fragment) = (packet.flow, packet.dscp(), packet.fragment.ok_or(Overlap)?);
        let name = (flow.src().ip(), flow.dst().ip(), flow.protocol(), fragment.id);
        let place = fragment.offset..fragment.offset + packet.transport().len();
        let at = self.0.iter().position(|datagram| datagram.name == name).unwrap_or_else(|| {
            self.0.push_back(Joined { flow, dscp, name, since: now, parts: Vec::new(), len: None });
            self.0.len() - 1
        });
        let datagram = &mut self.0[at];
        let next = datagram.parts.partition_point(|part| part.place.end <= place.start);
        if place.is_empty() || datagram.parts.get(next).is_some_and(|p| p.place.start < place.end) {
            return Err(Overlap);
        }
        if place.start == 0 {
            datagram.flow = flow;
        }
        if !fragment.more {
            datagram.len = Some(place.end);
        }
        datagram.parts.insert(next, Part { place, packet: packet.bytes.to_vec() });
        Ok(datagram.is_whole().then(|| self.0.remove(at)).flatten())
    }
}

/// A fragment that has no place of its own in its datagram.
#[derive(Debug)]
pub struct Overlap;
