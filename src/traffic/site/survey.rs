//! One reading of a capture, which notes who talks to whom and how far away each host is.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use foldhash::fast::FixedState;

use super::is_reply;
use crate::traffic::capture::{Captured, Error, Mac, Options, Place, Reader, Source};

/// Pairs of hosts beyond this many are not noted. The site's networks mostly cover them anyway.
const MOST_PAIRS: usize = 50_000;
/// What systems commonly start a packet's time to live at. Some PLCs use 30.
const FIRST_TTLS: [u8; 5] = [30, 32, 64, 128, 255];

pub(super) type Map<K, V> = HashMap<K, V, FixedState>;

#[derive(Default)]
pub struct Survey {
    pub(super) hosts: Map<IpAddr, Host>,
    /// By their two hosts, the lower first.
    pairs: Map<[IpAddr; 2], HostPair>,
    pub(super) broadcasters: BTreeSet<IpAddr>,
    /// The packets that came in a wrapper which may be a tunnel, by its source and destination.
    tunnels: Map<[IpAddr; 2], u64>,
    /// Whether the capture's GRE, VXLAN and Geneve packets are real traffic, and were surveyed as such.
    pub has_tunnels: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Host {
    /// From its first packet, if it sent any.
    pub sent: Option<Sent>,
    /// Its own link address, or that of the router before it.
    pub link_address: Option<Mac>,
}

#[derive(Clone, Copy)]
pub(super) struct Sent {
    pub place: Place,
    /// The routers that the packet had passed.
    pub hops: u8,
}

/// Two hosts, and the packets between them.
#[derive(Clone, Copy)]
pub(super) struct HostPair {
    /// The one that spoke first, and the other.
    pub hosts: [IpAddr; 2],
    /// How many packets each sent.
    pub sent: [u64; 2],
    pub was_forwarded: bool,
}

impl HostPair {
    pub fn packets(&self) -> u64 {
        self.sent[0] + self.sent[1]
    }
}

/// Reads the capture, and reads it again if what passed for a mirror's wrappers are tunnels.
/// `progress` is told the share that has been read.
pub fn survey(
    source: &Source,
    keep_tunnels: bool,
    progress: &dyn Fn(f64),
) -> Result<Survey, Error> {
    let mut reader = Reader::new(source, Options { keep_tunnels, ..Options::default() })?;
    let mut found = Survey { has_tunnels: keep_tunnels, ..Survey::default() };
    reader.for_each(progress, |captured| {
        found.add(&captured);
        Ok::<_, Error>(())
    })?;
    if found.has_two_way_wrappers() { survey(source, true, progress) } else { Ok(found) }
}

impl Survey {
    pub(super) fn add(&mut self, captured: &Captured) {
        let sighting = &captured.sighting;
        if let Some((wrapper, ends)) = sighting.wrapper
            && wrapper.may_be_tunnel()
            && (self.tunnels.len() < MOST_PAIRS || self.tunnels.contains_key(&ends))
        {
            *self.tunnels.entry(ends).or_default() += 1;
        }
        let Ok(packet) = &captured.packet else { return };
        let (from, to) = (packet.flow.src().ip(), packet.flow.dst().ip());
        if sighting.is_broadcast {
            self.broadcasters.extend((self.broadcasters.len() < MOST_PAIRS).then_some(from));
            return;
        }
        let key = [from.min(to), from.max(to)];
        if self.pairs.len() == MOST_PAIRS && !self.pairs.contains_key(&key) {
            return;
        }
        let pair = self.pairs.entry(key).or_insert_with(|| HostPair {
            hosts: if is_reply(packet) { [to, from] } else { [from, to] },
            sent: [0; 2],
            was_forwarded: false,
        });
        pair.was_forwarded |= sighting.was_forwarded;
        let sent = &mut pair.sent[usize::from(pair.hosts[0] != from)];
        *sent += 1;
        if *sent == 1 {
            let (place, ttl) = (sighting.place, packet.ttl());
            let first_ttl = FIRST_TTLS.into_iter().find(|&first| first >= ttl).unwrap_or(ttl);
            let sender = self.hosts.entry(from).or_default();
            sender.sent.get_or_insert(Sent { place, hops: first_ttl - ttl });
            sender.link_address = sender.link_address.or(place.sender);
            let receiver = self.hosts.entry(to).or_default();
            receiver.link_address = receiver.link_address.or(place.receiver);
        }
    }

    /// A mirror sends only to its collector, and a tunnel carries packets both ways.
    fn has_two_way_wrappers(&self) -> bool {
        let answered =
            self.tunnels.iter().filter(|&(&[from, to], _)| self.tunnels.contains_key(&[to, from]));
        2 * answered.map(|(_, packets)| packets).sum::<u64>() > self.tunnels.values().sum()
    }

    pub fn has_replies(&self) -> bool {
        self.pairs.values().any(|pair| !pair.sent.contains(&0))
    }

    /// The busiest first.
    pub(super) fn pairs(&self) -> Vec<HostPair> {
        let mut pairs: Vec<_> = self.pairs.values().copied().collect();
        pairs.sort_by_key(|pair| (Reverse(pair.packets()), pair.hosts));
        pairs
    }

    /// The two hosts that exchange the most packets, with the one that spoke first in front.
    pub fn busiest_pair(&self) -> Option<[IpAddr; 2]> {
        self.pairs().iter().map(|pair| pair.hosts).find(|[one, other]| one != other)
    }
}
