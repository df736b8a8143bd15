//! Writing packets to a `tun` device, consecutive datagrams of a flow in one system call.

use std::io;
use std::sync::Arc;

use super::Device;
use crate::engine::stats::IoStats;
use crate::packet::Packet;
use crate::packet::offload::{self, Coalescer, Offload, Undone};
use crate::port::batch::Sent;

/// What a [`TunWriter`] writes to: a [`Device`], or a stand-in where none can be made.
pub trait TunOutput {
    fn name(&self) -> &str;
    /// Writes one packet, which has a `virtio_net_hdr` in front.
    fn send(&self, bytes: &[u8]) -> io::Result<()>;
}

impl TunOutput for Device {
    fn name(&self) -> &str {
        &self.name
    }

    #[inline]
    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        self.file.send(bytes).map(drop)
    }
}

pub struct TunWriter {
    coalescer: Coalescer,
    /// How many of the peer's packets the coalescer's content is counted as.
    packets: u64,
    /// False if the device takes no coalesced packets, or once it has refused one.
    gso: bool,
    stats: Arc<IoStats>,
}

impl TunWriter {
    pub fn new(stats: Arc<IoStats>) -> Self {
        Self { coalescer: Coalescer::default(), packets: 0, gso: true, stats }
    }

    /// Coalesces only if `device` takes that.
    pub fn keep_to(&mut self, device: &Device) {
        self.gso &= device.file.udp_gso();
    }

    /// Takes a packet if it can be written with those before it. If not, [`TunWriter::write`]
    /// them and [`TunWriter::start`] again.
    #[inline]
    pub fn join(&mut self, packet: &[u8], packets: u32) -> bool {
        let joined = self.gso && self.coalescer.join(packet);
        self.packets += if joined { u64::from(packets) } else { 0 };
        joined
    }

    #[inline]
    pub fn start(&mut self, packet: &[u8], packets: u32) {
        self.coalescer.start(packet);
        self.packets = packets.into();
    }

    pub(in crate::port) fn write(&mut self, device: &impl TunOutput) -> Sent {
        let Some(bytes) = self.coalescer.finish() else { return Sent::default() };
        let packets = std::mem::take(&mut self.packets);
        let written = device.send(bytes).or_else(|error| {
            write_segments(device, bytes).ok_or(error)??;
            self.stats.gso_fallbacks.add(1);
            self.gso = false;
            tracing::info!("{} refused UDP segmentation offload: doing without", device.name());
            Ok(())
        });
        match written {
            Ok(()) => Sent { packets, ..Sent::default() },
            Err(error) => {
                let to = Packet::parse(&bytes[Offload::BYTES..]).map(|packet| packet.flow.dst());
                let to = to.unwrap_or(([0; 4], 0).into());
                Sent { packets: 0, failed: packets, error: Some((to, error)) }
            }
        }
    }
}

/// Writes the datagrams of a coalesced packet one by one. Returns `None` if it is not coalesced.
#[cold]
fn write_segments(device: &impl TunOutput, bytes: &[u8]) -> Option<io::Result<()>> {
    let (&header, merged) = bytes.split_first_chunk()?;
    let merged = Packet::parse(merged).ok()?;
    let Undone::Segmentation(size) = Offload::read(header, 0).undone(&merged) else { return None };
    let mut outcome = Ok(());
    offload::segment(&merged, size, &mut Vec::new(), |packet| {
        if outcome.is_ok() {
            outcome = device.send(&[&[0; Offload::BYTES], packet].concat());
        }
    });
    Some(outcome)
}
