//! Listening to an interface for `sheaf plan`, with no engine behind it.

use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::BUFFER_PER_SLOT;
use crate::config::SocketLimits;
use crate::host::Interface;
use crate::packet::offload::{self, Offload, Undone};
use crate::packet::{Packet, Protocol};
use crate::port::Refusal;
use crate::sys::{self, Clocks, Ring, socket};
use crate::time::Time;

/// The ring does not overflow in this time at up to 800,000 packets a second.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// The most packets read in one poll, so that it returns even during a flood.
const MAX_PER_POLL: usize = 8192;

/// Copies of all the IP packets that pass an interface, either way.
pub struct Watch {
    ring: Ring,
    start: Time,
    latest: Time,
    /// Where a merged packet is cut apart.
    segment: Vec<u8>,
    missed: u64,
}

impl Watch {
    pub fn open(name: &str) -> Result<Self, Refusal> {
        let interfaces = Interface::all()
            .map_err(|error| Refusal::needing("CAP_NET_RAW", "list the interfaces", &error))?;
        let interface = Interface::named(name, &interfaces).ok_or_else(|| Refusal {
            cause: format!("there is no interface {name:?}"),
            remedy: format!("choose from {}", Interface::names(&interfaces)),
        })?;
        let open = || {
            let buffer = SocketLimits::default().receive_buffer;
            let socket = Arc::new(Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?);
            socket::grow_receive_buffer(&socket, buffer)?;
            let ring = Ring::new(socket, buffer / BUFFER_PER_SLOT)?;
            socket::bind_to_interface(ring.socket(), interface.index).map(|()| ring)
        };
        let ring = open()
            .map_err(|e| Refusal::needing("CAP_NET_RAW", format_args!("capture on {name}"), &e))?;
        let start = sys::now();
        Ok(Self { ring, start, latest: start, segment: Vec::new(), missed: 0 })
    }

    pub fn elapsed(&self) -> Duration {
        sys::now().since(self.start)
    }

    /// Sleeps a moment, and hands over what came: the time since the start, the kernel's
    /// `PACKET_` type and the packet. Merged UDP packets are cut apart.
    pub fn poll(&mut self, mut take: impl FnMut(Duration, u8, &[u8])) {
        std::thread::sleep(POLL_INTERVAL);
        let Self { ring, start, latest, segment, missed } = self;
        let clocks = Clocks::read();
        let mut read = |captured: sys::Captured| {
            let Some(bytes) = captured.packet else { return *missed += 1 };
            let Ok(packet) = Packet::parse(bytes) else { return };
            *latest = clocks.arrival(captured.stamp_nanos, *latest);
            let mut take = |bytes: &[u8]| take(latest.since(*start), captured.packet_type, bytes);
            let (len, is_udp) = (packet.bytes.len(), packet.flow.protocol() == Protocol::UDP);
            match Offload::read(captured.offload, captured.link_len).undone(&packet) {
                Undone::Segmentation(size) if is_udp => {
                    return offload::segment(&packet, size, segment, take);
                }
                Undone::InnerChecksum(inner) => inner.finish(&mut bytes[..len]),
                _ => {}
            }
            take(&bytes[..len]);
        };
        (0..MAX_PER_POLL).map_while(|_| ring.next(&mut read)).count();
        *missed += u64::from(ring.take_drops().unwrap_or(0));
    }

    /// The packets for which the ring had no room.
    pub fn missed(&self) -> u64 {
        self.missed
    }
}
