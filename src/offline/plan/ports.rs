//! What each kind of port would make of the traffic.

use serde::Serialize;

use super::recording::Recording;
use super::sweep::Sweep;
use super::trial::Trial;
use crate::offline::{Carry, Setup};
use crate::packet::{Packet, Protocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Port {
    Tun,
    Capture,
    Udp,
}

/// The chosen class behind one kind of port.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct PortTrial {
    pub port: Port,
    /// The share of the native bytes that it takes. The rest cross the link as plain packets.
    pub carried: f64,
    /// All the bytes on the link for each native byte, those plain packets included.
    pub ratio: f64,
}

/// The native bytes that each kind of port takes.
#[derive(Clone, Copy, Default)]
pub struct PortBytes([u64; Port::ALL.len()]);

impl PortBytes {
    pub fn add(&mut self, packet: &Packet) {
        for port in Port::ALL.into_iter().filter(|port| port.takes(packet)) {
            self.0[port as usize] += packet.bytes.len() as u64;
        }
    }

    pub fn of(self, port: Port) -> u64 {
        self.0[port as usize]
    }

    /// All that would cross the link.
    pub fn all(self) -> u64 {
        self.of(Port::Tun)
    }
}

impl Port {
    pub const ALL: [Self; 3] = [Self::Tun, Self::Capture, Self::Udp];

    /// The one that takes all that a run carries.
    pub fn of(carry: Carry) -> Self {
        match carry {
            Carry::Packets => Self::Tun,
            Carry::Datagrams => Self::Udp,
        }
    }

    pub fn carry(self) -> Carry {
        match self {
            Self::Tun | Self::Capture => Carry::Packets,
            Self::Udp => Carry::Datagrams,
        }
    }

    pub fn takes(self, packet: &Packet) -> bool {
        match self {
            Self::Capture => packet.flow.protocol() == Protocol::UDP,
            Self::Tun | Self::Udp => self.carry().take(packet).is_ok(),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Tun => "tun",
            Self::Capture => "capture",
            Self::Udp => "udp",
        }
    }
}

/// The other ports run only on `recording`. If that is an excerpt, they are corrected by as much
/// as it misjudges the plan's own port.
pub(super) fn compare(
    sweep: &Sweep,
    setup: &Setup,
    promised: &Trial,
    recording: &Recording,
    bytes: PortBytes,
) -> Vec<PortTrial> {
    let own = Port::of(setup.carry);
    let tried = |port: Port| {
        let setup = Setup { carry: port.carry(), ..setup.clone() };
        let trial = sweep.play(&setup, recording, |it| port.takes(&it.packet)).trial;
        (trial.packets > 0).then(|| trial.ratio())
    };
    let on_excerpt = recording.is_excerpt.then(|| tried(own)).flatten();
    let correction = on_excerpt.map_or(1.0, |ratio| promised.ratio() / ratio);
    let is_like_own =
        |port: Port| port.carry() == own.carry() && bytes.of(port) == promised.native_bytes;
    let all = bytes.all().max(1) as f64;
    let trial = |port: Port| {
        let carried = bytes.of(port) as f64 / all;
        let other = (carried > 0.0 && !is_like_own(port)).then(|| tried(port)).flatten();
        let ratio = other.map_or(promised.ratio(), |ratio| ratio * correction);
        PortTrial { port, carried, ratio: carried * ratio + (1.0 - carried) }
    };
    Port::ALL.map(trial).into()
}
