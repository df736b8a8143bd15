//! What a capture tells of a packet besides its bytes.

use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;

use foldhash::fast::FixedState;
use serde::Serialize;

pub type Mac = [u8; 6];

#[derive(Clone, Copy, Debug, Default)]
pub struct Sighting {
    pub place: Place,
    /// Whether it is addressed to a group of hosts.
    pub is_broadcast: bool,
    /// Whether only its start was captured. Its payload is then random bytes of the right length.
    pub is_cut: bool,
    /// Whether the capture shows it again on the other side of a router.
    pub was_forwarded: bool,
    /// What it came in, with that packet's source and destination.
    pub wrapper: Option<(Wrapper, [IpAddr; 2])>,
}

/// Where a packet was captured. Each time that a capture shows one packet, it is at another place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Place {
    /// Stands for the file, the interface and any VLAN or mirror session. It is only compared.
    pub interface: u64,
    pub heading: Option<Heading>,
    /// Tells apart the points of one interface, such as netfilter's hooks.
    pub stage: u8,
    pub sender: Option<Mac>,
    pub receiver: Option<Mac>,
}

impl Place {
    /// Narrows the interface down to one of its parts, such as a VLAN.
    pub(super) fn enter(&mut self, part: impl Hash) {
        self.interface = FixedState::with_seed(self.interface).hash_one(part);
    }
}

/// Whether the host that captured a packet received or sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Heading {
    In,
    Out,
}

/// A protocol in which a mirror port sends its copies to the host that captures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Wrapper {
    Erspan,
    Tzsp,
    Gre,
    Vxlan,
    Geneve,
}

impl Wrapper {
    /// Whether it is also used for tunnels, whose outer packets do cross the link.
    pub fn may_be_tunnel(self) -> bool {
        matches!(self, Self::Gre | Self::Vxlan | Self::Geneve)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Erspan => "ERSPAN",
            Self::Tzsp => "TZSP",
            Self::Gre => "GRE",
            Self::Vxlan => "VXLAN",
            Self::Geneve => "Geneve",
        }
    }
}
