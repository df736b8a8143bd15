//! Telling broadcast and multicast packets from those to one host.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use super::Sighting;
use crate::packet::FlowKey;

const MOST_HOSTS: usize = 4096;

/// Without a link address to go by, a network's broadcast address is taken to end in 255.
#[derive(Default)]
pub struct Broadcasts {
    /// The addresses that end in 255 and have sent a packet, as a host in a wider network may.
    hosts: BTreeSet<Ipv4Addr>,
}

impl Broadcasts {
    pub fn note_sender(&mut self, flow: &FlowKey) {
        if let IpAddr::V4(from) = flow.src().ip()
            && from.octets()[3] == 255
            && self.hosts.len() < MOST_HOSTS
        {
            self.hosts.insert(from);
        }
    }

    pub fn is_broadcast(&self, flow: &FlowKey, sighting: &Sighting) -> bool {
        match (flow.src().ip(), flow.dst().ip()) {
            (_, to) if sighting.is_broadcast || to.is_multicast() => true,
            (_, IpAddr::V4(to)) if to.is_broadcast() => true,
            (IpAddr::V4(from), IpAddr::V4(to)) if sighting.place.receiver.is_none() => {
                to.to_bits() == from.to_bits() | 0xff && !self.hosts.contains(&to)
            }
            _ => false,
        }
    }
}
