//! The packets that have gone in and not yet come out.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::BuildHasher;

use foldhash::quality::RandomState;

use crate::engine::{Content, Datagram};

/// Holds a 64-bit fingerprint of each, so a lost packet costs a few bytes for the rest of a run.
#[derive(Default)]
pub struct OutstandingPackets {
    hasher: RandomState,
    copies: HashMap<u64, u32, foldhash::fast::RandomState>,
}

impl OutstandingPackets {
    pub fn insert(&mut self, content: Content) {
        *self.copies.entry(self.fingerprint(content)).or_default() += 1;
    }

    /// False for what never went in, or has already come out as often as it did.
    pub fn remove(&mut self, content: Content) -> bool {
        let Entry::Occupied(mut copies) = self.copies.entry(self.fingerprint(content)) else {
            return false;
        };
        *copies.get_mut() -= 1;
        if *copies.get() == 0 {
            copies.remove();
        }
        true
    }

    fn fingerprint(&self, content: Content) -> u64 {
        match content {
            Content::Packet(bytes) => self.hasher.hash_one(bytes),
            Content::Datagram(Datagram { flow, dscp, payload }) => {
                self.hasher.hash_one((flow, dscp, payload))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::FlowKey;

    #[test]
    fn a_changed_misdirected_or_repeated_datagram_is_caught() {
        let flow = FlowKey::udp("192.0.2.1:1".parse().unwrap(), "192.0.2.2:2".parse().unwrap());
        let sent = Datagram { flow, dscp: 0, payload: b"21.5" };
        let mut outstanding = OutstandingPackets::default();
        outstanding.insert(Content::Datagram(sent));
        outstanding.insert(Content::Datagram(sent));
        let came = [
            Datagram { payload: b"21.6", ..sent },
            Datagram { flow: flow.reversed(), ..sent },
            Datagram { dscp: 46, ..sent },
            sent,
            sent,
            sent,
        ];
        let removed = came.map(|datagram| outstanding.remove(Content::Datagram(datagram)));
        assert_eq!(removed, [false, false, false, true, true, false]);
    }
}
