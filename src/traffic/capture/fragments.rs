//! Copies of a datagram that one place shows whole and another in fragments.
//!
//! A router with NAT joins fragments, and cuts them again on the way out. The start of a datagram
//! is matched like any packet, and the later fragments share its fate.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::Place;
use crate::packet::Packet;

/// Fragments follow each other closely, so few datagrams need to be remembered.
const MOST: usize = 64;
/// No link that a gateway has cuts a packet of up to this length.
const NEVER_CUT: usize = 1280;

/// What part of its datagram a packet is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Whole,
    /// With the datagram's identification.
    First(u32),
    Later(u32),
}

impl Part {
    pub fn of(packet: &Packet) -> Self {
        match packet.fragment {
            None => Self::Whole,
            Some(fragment) if fragment.offset == 0 => Self::First(fragment.id),
            Some(fragment) => Self::Later(fragment.id),
        }
    }

    /// Whether another place may show the start of a packet of `len` bytes with another length.
    pub fn may_be_recut(self, len: usize) -> bool {
        matches!(self, Self::First(_)) || self == Self::Whole && len > NEVER_CUT
    }
}

/// The fragments of one datagram at one place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Series {
    pub place: Place,
    pub addresses: [IpAddr; 2],
    pub id: u32,
}

/// The latest series whose datagram is counted at another place.
#[derive(Default)]
pub struct Superseded(VecDeque<Series>);

impl Superseded {
    pub fn add(&mut self, series: Series) {
        self.0.truncate(MOST - 1);
        self.0.push_front(series);
    }

    pub fn contains(&self, series: Series) -> bool {
        self.0.contains(&series)
    }
}
