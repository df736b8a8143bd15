//! IP fragments: making them of a datagram that is too large for a LAN, and joining them where a
//! socket needs the datagram or a rule needs its ports.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;

use super::build::seal_ipv4;
use super::{FlowKey, IPV4_HEADER, IPV6_HEADER, Packet, Protocol};
use crate::time::Time;

/// As long as Linux waits.
const PATIENCE_NANOS: u64 = 30_000_000_000;
const MOST_DATAGRAMS: usize = 64;
/// What holding a fragment costs beyond its bytes.
const PART_COST: usize = 64;

/// Emits a packet made by `build::udp`: whole if it fits 1500 bytes, or 1280 for IPv6, and else in
/// fragments. The flag marks the last.
pub fn split(packet: &[u8], id: u32, scratch: &mut Vec<u8>, mut emit: impl FnMut(&[u8], bool)) {
    const FRAGMENT_HEADER: u8 = 44;
    let ipv6 = packet[0] >> 4 == 6;
    let (header_len, mtu, step) =
        if ipv6 { (IPV6_HEADER, 1280, 1232) } else { (IPV4_HEADER, 1500, 1480) };
    if packet.len() <= mtu {
        return emit(packet, true);
    }
    let (header, transport) = packet.split_at(header_len);
    for (number, part) in transport.chunks(step).enumerate() {
        let offset = (number * step) as u16;
        let more = usize::from(offset) + part.len() < transport.len();
        header.clone_into(scratch);
        if ipv6 {
            scratch[4..6].copy_from_slice(&(8 + part.len() as u16).to_be_bytes());
            scratch[6] = FRAGMENT_HEADER;
            scratch.extend_from_slice(&[Protocol::UDP.0, 0]);
            scratch.extend_from_slice(&(offset | u16::from(more)).to_be_bytes());
            scratch.extend_from_slice(&id.to_be_bytes());
        } else {
            scratch[2..4].copy_from_slice(&((header_len + part.len()) as u16).to_be_bytes());
            scratch[6..8].copy_from_slice(&((offset / 8) | u16::from(more) << 13).to_be_bytes());
            seal_ipv4(scratch);
        }
        scratch.extend_from_slice(part);
        emit(scratch, !more);
    }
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
pub struct Fragments(VecDeque<Joined>);

impl Fragments {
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
