//! Telling broadcast and multicast packets from those to one host.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use super::Sighting;
use crate::packet::FlowKey;

const MOST_HOSTS: usize = 4096;

/// Without a link address to go by, the last address of the sender's /24 or /16 is taken as a broadcast.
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
                let is_last_of = |hosts: u32| to.to_bits() == from.to_bits() | hosts;
                (is_last_of(0xff) || is_last_of(0xffff)) && !self.hosts.contains(&to)
            }
            _ => false,
        }
    }
}
