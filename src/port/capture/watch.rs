//! Listening to an interface for `sheaf plan`, with no engine behind it.

use std::time::Duration;

use ipnet::IpNet;

use super::{Capture, CaptureReader};
use crate::config::{CaptureMode, SocketLimits};
use crate::host::Interface;
use crate::packet::offload::{self, Offload, Undone};
use crate::packet::{Packet, Protocol, checksum};
use crate::port::Refusal;
use crate::sys::{self, Clocks};
use crate::time::Time;

/// The ring does not overflow in this time at up to 800,000 packets a second.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// The most packets read in one poll, so that it returns even during a flood.
const MAX_PER_POLL: usize = 8192;

/// Copies of all the UDP packets that arrive on an interface.
pub struct Watch {
    /// Stops the copying when dropped.
    _capture: Capture,
    reader: CaptureReader,
    start: Time,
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
        let mut capture = Capture::open(name, 1, SocketLimits::default().receive_buffer)?;
        let everywhere = vec![IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        capture.attach_filters(CaptureMode::Mirror, &[everywhere], Some(interface))?;
        let reader = capture.take_reader(0).expect("a new port has its reader");
        Ok(Self { _capture: capture, reader, start: sys::now(), missed: 0 })
    }

    pub fn elapsed(&self) -> Duration {
        sys::now().since(self.start)
    }

    /// Sleeps a moment, and hands over what came, as it would be on a wire.
    pub fn poll(&mut self, mut take: impl FnMut(Time, Packet)) {
        std::thread::sleep(POLL_INTERVAL);
        let CaptureReader { ring, latest, segment, .. } = &mut self.reader;
        let (clocks, origin, missed) = (Clocks::read(), self.start, &mut self.missed);
        let mut read = |captured: sys::Captured| {
            let Some(bytes) = captured.packet else { return *missed += 1 };
            let parsed = Packet::parse(bytes).ok();
            let Some(packet) = parsed.filter(|it| it.flow.protocol() == Protocol::UDP) else {
                return;
            };
            *latest = clocks.arrival(captured.stamp_nanos, *latest);
            let mut take = |bytes: &[u8]| {
                let time = Time::ZERO + latest.since(origin);
                Packet::parse(bytes).into_iter().for_each(|packet| take(time, packet));
            };
            let (header, len) = (packet.header_len, packet.bytes.len());
            match Offload::read(captured.offload, captured.link_len).undone(&packet) {
                Undone::Segmentation(size) => {
                    return offload::segment(&packet, size, segment, take);
                }
                Undone::Checksum if packet.udp_payload().is_some() => {
                    checksum::finish_udp(&mut bytes[header..len]);
                }
                Undone::InnerChecksum(inner) => inner.finish(&mut bytes[..len]),
                _ => {}
            }
            take(&bytes[..len]);
        };
        (0..MAX_PER_POLL).map_while(|_| ring.next(&mut read)).count();
        self.missed += u64::from(ring.take_drops().unwrap_or(0));
    }

    /// The packets for which the ring had no room.
    pub fn missed(&self) -> u64 {
        self.missed
    }
}
