//! Batched I/O for each kind of port and for the uplink.
//!
//! ```text
//! udp, capture, tun ─┐                                        ┌─► udp port, tun, raw socket
//!                    ├─► Intake ─► engine ◄─► Uplink ─► Outlets
//! delivery sockets ──┘                                        └─► delivery sockets
//! ```
//!
//! A port has two halves. The control thread opens it and keeps the kernel steering packets to it
//! ([`Udp`], [`Capture`], [`Tun`]); each worker reads its share through a [`Port`].

mod abridge;
mod batch;
mod bpf;
mod capture;
mod delivery;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod intake;
mod outlets;
mod overflow;
mod overlaps;
mod raw;
mod refusal;
#[cfg(any(test, fuzzing))]
mod sandbox;
mod socket;
mod spare;
mod steering;
mod throttle;
mod tun;
mod udp;
mod uplink;

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use abridge::abridged;
pub use capture::{Capture, CaptureReader, Selection, Watch};
pub use delivery::Servers;
pub use intake::{Arrivals, Intake, Left, PortBuffers};
pub use outlets::Outlets;
pub use overlaps::OverlapLog;
pub use raw::RawSockets;
pub use refusal::Refusal;
pub use socket::{Listener, bind_or_freebind};
pub use steering::Steering;
pub use tun::{Device, Tun, TunReader, refusal_for_own_lan};
pub use udp::{Binding, LocalAddress, LocalAddresses, Udp, UdpReader};
pub use uplink::Uplink;

use crate::engine::Inlet;
use crate::engine::stats::PortStats;

/// One worker's half of a port.
pub struct Port {
    /// A port keeps its number across reloads, because flows store it.
    pub number: u16,
    pub stats: Arc<PortStats>,
    pub reader: Reader,
}

pub enum Reader {
    Udp(UdpReader),
    Capture(CaptureReader),
    Tun(TunReader),
}

impl Port {
    /// Passes waiting packets to the engine, up to the limit for one turn of the worker.
    pub fn read(&mut self, intake: &mut Intake) -> Left {
        let (port, stats) = (self.number, &*self.stats);
        match &mut self.reader {
            Reader::Udp(udp) => udp.read(port, stats, intake),
            Reader::Capture(capture) => capture.read(Inlet::Ip { port }, stats, intake),
            Reader::Tun(tun) => tun.read(Inlet::Ip { port }, stats, intake),
        }
    }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.reader {
            Reader::Udp(udp) => udp.listener.socket.as_fd(),
            Reader::Capture(capture) => capture.as_fd(),
            Reader::Tun(tun) => tun.as_fd(),
        }
    }
}
