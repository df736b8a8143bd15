//! A worker's half of a `tun` port.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use super::Device;
use crate::engine::Inlet;
use crate::engine::stats::{DropReason, PortStats};
use crate::packet::offload::Offload;
use crate::port::overflow::Overflow;
use crate::port::{Intake, Left};
use crate::sys;

/// The largest MTU, after an offload header that is always empty.
const MAX_PACKET: usize = Offload::BYTES + 65_535;
const BATCH_BYTES: usize = 128 << 10;

pub struct TunReader {
    pub(in crate::port) device: Arc<Device>,
    overflow: Overflow,
    /// The packets read in this turn, one after another, and the offset at which each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl TunReader {
    pub fn new(device: Arc<Device>) -> Self {
        let (bytes, ends) =
            (vec![0; BATCH_BYTES + MAX_PACKET], Vec::with_capacity(Intake::MAX_PER_TURN));
        Self { overflow: Overflow::new(device.queue), device, bytes, ends }
    }

    pub(in crate::port) fn read(
        &mut self,
        inlet: Inlet,
        stats: &PortStats,
        intake: &mut Intake,
    ) -> Left {
        let left = self.fill();
        // The device gives no timestamps, so arrivals are spread evenly since it was last empty.
        let since = intake.unwatched_since;
        let gap = sys::now().nanos_since(since) / self.ends.len().max(1) as u64;
        let (mut start, mut arrival) = (0, since);
        for &end in &self.ends {
            let packet = &self.bytes[start + Offload::BYTES..end];
            if !is_link_local_multicast(packet) {
                intake.input.packet(stats, arrival, inlet, packet);
            }
            (start, arrival) = (end, arrival.plus_nanos(gap));
        }
        if self.overflow.should_check(self.ends.len(), left != Left::More) {
            intake.input.drop(stats, DropReason::Kernel, self.device.take_drops());
        }
        left
    }

    fn fill(&mut self) -> Left {
        self.ends.clear();
        let mut end = 0;
        while end <= BATCH_BYTES && self.ends.len() < Intake::MAX_PER_TURN {
            match self.device.file.recv(&mut self.bytes[end..]) {
                Ok(len) => end += len,
                Err(error) if error.raw_os_error() == Some(libc::EBADFD) => return Left::Broken,
                Err(_) => return Left::Nothing,
            }
            self.ends.push(end);
        }
        Left::More
    }
}

impl AsFd for TunReader {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.file.as_fd()
    }
}

/// The kernel sends router solicitations and multicast reports on every interface. No router
/// would forward them, and they would waste bytes on a metered link.
#[inline]
fn is_link_local_multicast(packet: &[u8]) -> bool {
    match packet.first().map(|first| first >> 4) {
        Some(4) => matches!(packet.get(16..19), Some([224, 0, 0])),
        _ => matches!(packet.get(24..26), Some([0xff, 0x02])),
    }
}
