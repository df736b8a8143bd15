//! What one direction of a run carried, and at what cost.

use std::iter::Sum;

use serde::Serialize;

use super::{Totals, Wait};
use crate::aggregate::Trigger;
use crate::engine::stats::Stats;
use crate::packet::{Packet, udp_overhead};
use crate::traffic::{Direction, EachWay};

/// WireGuard pads each packet to a multiple of 16 bytes, and adds a header and a tag.
const VPN_PADDING: usize = 16;
const VPN_OVERHEAD: usize = udp_overhead(false) + 32;

/// Some packets, with their IP bytes as they are and through a per-packet VPN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Carried {
    pub packets: u64,
    pub native_bytes: u64,
    pub vpn_bytes: u64,
}

impl Carried {
    pub fn add(&mut self, packet: &Packet) {
        let size = packet.bytes.len();
        self.packets += 1;
        self.native_bytes += size as u64;
        self.vpn_bytes += (size.next_multiple_of(VPN_PADDING) + VPN_OVERHEAD) as u64;
    }
}

impl Sum for Carried {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            packets: sum.packets + part.packets,
            native_bytes: sum.native_bytes + part.native_bytes,
            vpn_bytes: sum.vpn_bytes + part.vpn_bytes,
        })
    }
}

/// One direction of a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Leg {
    #[serde(flatten)]
    pub carried: Carried,
    /// All that the sending end put on the link, its reports on the other direction included.
    pub link_bytes: u64,
    pub frames: u64,
    pub messages_lost: u64,
    /// Until a packet's frame left.
    pub delay: Wait,
}

impl Leg {
    pub fn new(carried: Carried, totals: &Totals, sender: &Stats, delay: Wait) -> Self {
        let lanes = sender.peers[0].lanes.iter();
        let frames = lanes.flat_map(|lane| Trigger::ALL.map(|trigger| lane.frames(trigger).get()));
        let &Totals { bytes, messages_lost, .. } = totals;
        Self { carried, link_bytes: bytes, frames: frames.sum(), messages_lost, delay }
    }
}

impl EachWay<Carried> {
    /// The direction with more packets.
    pub fn busier(&self) -> Direction {
        if self.to_site.packets > self.to_hub.packets {
            Direction::ToSite
        } else {
            Direction::ToHub
        }
    }
}

impl EachWay<Leg> {
    /// What Sheaf adds to a request and its reply, if each waits as long as 99 % of its direction
    /// do. `None` unless packets go both ways.
    pub fn added_round_trip(&self) -> Option<f64> {
        let is_two_way = self.iter().all(|leg| leg.carried.packets > 0);
        is_two_way.then_some(self.to_hub.delay.p99 + self.to_site.delay.p99)
    }

    pub fn carried(&self) -> Carried {
        self.iter().map(|leg| leg.carried).sum()
    }
}
