//! Passing the packets that a port reads to the engine, and counting them.

use super::Uplink;
use super::throttle::Throttle;
use super::udp::LocalAddresses;
use crate::engine::stats::{DropReason, PortStats};
use crate::engine::{Checksum, Datagram, Engine, Inlet, PeerId};
use crate::packet::{Packet, udp_overhead};
use crate::sys::Inbox;
use crate::time::Time;

/// The engine and the buffers that a port borrows while it is read.
pub struct Intake<'a> {
    pub(super) input: EngineInput<'a>,
    pub(super) inbox: &'a mut Inbox,
    pub(super) locals: &'a mut LocalAddresses,
    /// When the worker last knew its ports to be empty.
    pub(super) unwatched_since: Time,
}

/// The buffers and tables that one worker's ports share.
pub struct PortBuffers {
    pub inbox: Inbox,
    pub locals: LocalAddresses,
    overflows: Throttle,
}

/// What a port still holds after a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Left {
    Nothing,
    More,
    /// The port's device is gone. The worker must stop polling it, since it stays readable.
    Broken,
}

/// The traffic that has been passed to the engine.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrivals {
    pub packets: usize,
    pub bytes: usize,
}

pub(super) struct EngineInput<'a> {
    engine: &'a mut Engine,
    uplink: &'a mut Uplink,
    overflows: &'a mut Throttle,
    arrivals: Arrivals,
}

impl PortBuffers {
    pub fn new() -> Self {
        Self { inbox: Inbox::new(), locals: LocalAddresses::new(), overflows: Throttle::default() }
    }

    pub fn intake<'a>(
        &'a mut self,
        engine: &'a mut Engine,
        uplink: &'a mut Uplink,
        unwatched_since: Time,
    ) -> Intake<'a> {
        let Self { inbox, locals, overflows } = self;
        let input = EngineInput { engine, uplink, overflows, arrivals: Arrivals::default() };
        Intake { input, inbox, locals, unwatched_since }
    }
}

impl Intake<'_> {
    /// The most packets read from one port in a turn, so that a flood cannot starve other ports.
    pub(super) const MAX_PER_TURN: usize = 1024;

    pub fn arrivals(&self) -> Arrivals {
        self.input.arrivals
    }
}

impl EngineInput<'_> {
    #[inline]
    pub fn datagram(
        &mut self,
        port: &PortStats,
        arrival: Time,
        peer: PeerId,
        inlet: Inlet,
        datagram: Datagram,
    ) {
        self.engine.send_datagram(arrival, peer, inlet, datagram);
        self.count(port, datagram.payload.len());
    }

    #[inline]
    pub fn packet(&mut self, port: &PortStats, arrival: Time, inlet: Inlet, packet: &[u8]) {
        if self.engine.send_packet(arrival, inlet, packet, Checksum::Finished) {
            self.count_packet(port, packet);
        }
    }

    #[inline]
    pub fn parsed(
        &mut self,
        port: &PortStats,
        arrival: Time,
        inlet: Inlet,
        packet: &Packet,
        checksum: Checksum,
    ) {
        if self.engine.send_parsed(arrival, inlet, packet, checksum) {
            self.count_packet(port, packet.bytes);
        }
    }

    /// Accounts for packets that reached the port but not the engine.
    pub fn drop(&mut self, port: &PortStats, reason: DropReason, packets: u64) {
        self.count_drops(port, reason, packets);
        if reason == DropReason::Kernel && packets > 0 {
            self.overflows.warn(format_args!(
                "the kernel dropped {packets} packets at a full port: raise \
                 `limits.receive_buffer`, and `net.core.rmem_max` with it"
            ));
        }
    }

    /// Accounts for merged packets that an old kernel could not put into a capture ring.
    pub fn drop_merged(&mut self, port: &PortStats, packets: u64) {
        self.count_drops(port, DropReason::Kernel, packets);
        if packets > 0 {
            self.overflows.warn(format_args!(
                "the kernel dropped {packets} merged UDP packets that it cannot capture: have a \
                 container or virtual machine that sends them run `ethtool -K DEVICE \
                 tx-udp-segmentation off`, or use a `tun` port"
            ));
        }
    }

    fn count_drops(&self, port: &PortStats, reason: DropReason, packets: u64) {
        port.packets_in.add(packets);
        self.engine.node_stats().dropped(reason).add(packets);
    }

    #[inline]
    fn count_packet(&mut self, port: &PortStats, packet: &[u8]) {
        // Headers are not counted, because most packets cross the link without them.
        self.count(port, packet.len().saturating_sub(udp_overhead(false)));
    }

    #[inline]
    fn count(&mut self, port: &PortStats, bytes: usize) {
        port.packets_in.add(1);
        self.arrivals.packets += 1;
        self.arrivals.bytes += bytes;
        if self.engine.crowded() {
            self.uplink.transmit(self.engine);
        }
    }
}
