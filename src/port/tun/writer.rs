//! Writing packets to a `tun` device, a flow's neighbours in one system call.

use std::io;
use std::sync::Arc;

use super::Device;
use crate::engine::stats::IoStats;
use crate::packet::Packet;
use crate::packet::offload::{self, Offload, Train, Undone};
use crate::port::batch::Sent;

pub struct TunWriter {
    train: Train,
    /// The packets that the train stands for.
    weight: u64,
    /// False once the kernel has refused a train, as it does before Linux 6.2.
    gso: bool,
    stats: Arc<IoStats>,
}

impl TunWriter {
    pub fn new(stats: Arc<IoStats>) -> Self {
        Self { train: Train::default(), weight: 0, gso: true, stats }
    }

    /// Takes a packet if it can be written with those before it. If not, [`TunWriter::write`]
    /// them and [`TunWriter::start`] again.
    #[inline]
    pub fn join(&mut self, packet: &[u8], weight: u32) -> bool {
        let joined = self.gso && self.train.join(packet);
        self.weight += if joined { u64::from(weight) } else { 0 };
        joined
    }

    #[inline]
    pub fn start(&mut self, packet: &[u8], weight: u32) {
        self.train.start(packet);
        self.weight = weight.into();
    }

    pub(in crate::port) fn write(&mut self, device: &Device) -> Sent {
        let Some(bytes) = self.train.finish() else { return Sent::default() };
        let weight = std::mem::take(&mut self.weight);
        let written = device.file.send(bytes).map(drop).or_else(|error| {
            write_apart(device, bytes).ok_or(error)??;
            self.stats.gso_fallbacks.add(1);
            self.gso = false;
            tracing::info!("{} refused UDP segmentation offload: doing without", device.name);
            Ok(())
        });
        match written {
            Ok(()) => Sent { packets: weight, ..Sent::default() },
            Err(error) => {
                let to = Packet::parse(&bytes[Offload::BYTES..]).map(|packet| packet.flow.dst());
                let to = to.unwrap_or(([0; 4], 0).into());
                Sent { packets: 0, failed: weight, error: Some((to, error)) }
            }
        }
    }
}

/// `None` if it is a single packet.
#[cold]
fn write_apart(device: &Device, train: &[u8]) -> Option<io::Result<()>> {
    let (&header, merged) = train.split_first_chunk()?;
    let merged = Packet::parse(merged).ok()?;
    let Undone::Segmentation(size) = Offload::read(header, 0).undone(&merged) else { return None };
    let mut outcome = Ok(());
    offload::segment(&merged, size, &mut Vec::new(), |packet| {
        if outcome.is_ok() {
            outcome = device.file.send(&[&[0; Offload::BYTES], packet].concat()).map(drop);
        }
    });
    Some(outcome)
}
