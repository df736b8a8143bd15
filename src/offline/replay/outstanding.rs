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
    sent: HashMap<u64, Sent, foldhash::fast::RandomState>,
}

#[derive(Clone, Copy)]
pub struct Sent {
    copies: u32,
    /// Whether the capture had only its start.
    pub is_cut: bool,
}

impl OutstandingPackets {
    pub fn insert(&mut self, content: Content, is_cut: bool) {
        self.sent.entry(self.fingerprint(content)).or_insert(Sent { copies: 0, is_cut }).copies +=
            1;
    }

    /// `None` for what never went in, or has already come out as often as it did.
    pub fn remove(&mut self, content: Content) -> Option<Sent> {
        let Entry::Occupied(mut sent) = self.sent.entry(self.fingerprint(content)) else {
            return None;
        };
        sent.get_mut().copies -= 1;
        Some(if sent.get().copies == 0 { sent.remove() } else { *sent.get() })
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
        outstanding.insert(Content::Datagram(sent), false);
        outstanding.insert(Content::Datagram(sent), false);
        let came = [
            Datagram { payload: b"21.6", ..sent },
            Datagram { flow: flow.reversed(), ..sent },
            Datagram { dscp: 46, ..sent },
            sent,
            sent,
            sent,
        ];
        let removed =
            came.map(|datagram| outstanding.remove(Content::Datagram(datagram)).is_some());
        assert_eq!(removed, [false, false, false, true, true, false]);
    }
}
