//! A worker's half of a capture port.

use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use crate::engine::stats::{DropReason, PortStats};
use crate::engine::{Checksum, Inlet};
use crate::host::prefixes::Ranges;
use crate::host::{Feature, UplinkNeeds};
use crate::packet::offload::{self, Offload, Undone};
use crate::packet::{Packet, Protocol};
use crate::port::overflow::Overflow;
use crate::port::{Intake, Left};
use crate::sys::{self, Clocks, Ring};
use crate::time::Time;

/// What a capture port takes.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Selection {
    /// The interface's index, or 0 while it is missing.
    pub(super) interface: u32,
    pub(super) destinations: Arc<Ranges>,
    /// The name servers whose queries are left to the host.
    pub(super) resolvers: Vec<IpAddr>,
}

impl Selection {
    /// The `divert` table must decide in the same way.
    #[inline]
    fn takes(&self, packet: &Packet) -> bool {
        let flow = &packet.flow;
        let is_query = || {
            self.resolvers.contains(&flow.src().ip())
                && UplinkNeeds::DNS_PORTS.contains(&flow.dst().port())
        };
        let is_carried = match flow.protocol() {
            Protocol::UDP => self.resolvers.is_empty() || !is_query(),
            _ => packet.is_too_big_for_udp(),
        };
        is_carried && self.destinations.contains(flow.dst().ip())
    }
}

pub struct CaptureReader {
    pub(super) ring: Ring,
    pub selection: Selection,
    overflow: Overflow,
    pub(super) latest: Time,
    pub(super) segment: Vec<u8>,
}

impl CaptureReader {
    pub(super) fn new(ring: Ring, slots: usize) -> Self {
        let (selection, overflow) = (Selection::default(), Overflow::new(slots));
        Self { ring, selection, overflow, latest: sys::now(), segment: Vec::new() }
    }

    pub(in crate::port) fn interface(&self) -> u32 {
        self.selection.interface
    }

    pub(in crate::port) fn read(
        &mut self,
        inlet: Inlet,
        stats: &PortStats,
        intake: &mut Intake,
    ) -> Left {
        let clocks = Clocks::read();
        let mut count = 0;
        while count < Intake::MAX_PER_TURN && self.read_one(&clocks, inlet, stats, intake).is_some()
        {
            count += 1;
        }
        if count == 0 {
            // The interface went down, and the socket stays readable until its error is taken.
            // Capture resumes by itself when the interface comes up.
            let _ = self.ring.socket().take_error();
        }
        let emptied = count < Intake::MAX_PER_TURN;
        let may_be_full = self.overflow.should_check(count, emptied);
        // The kernel also drops a packet that the ring cannot describe, and wakes nobody for that.
        if self.ring.has_dropped() || may_be_full || count == 0 {
            let dropped = self.ring.take_drops().unwrap_or(0).into();
            match may_be_full || Feature::MergedUdpCapture.is_present() {
                true => intake.input.drop(stats, DropReason::Kernel, dropped),
                false => intake.input.drop_merged(stats, dropped),
            }
        }
        if emptied { Left::Nothing } else { Left::More }
    }

    #[inline]
    fn read_one(
        &mut self,
        clocks: &Clocks,
        inlet: Inlet,
        stats: &PortStats,
        Intake { input, .. }: &mut Intake,
    ) -> Option<()> {
        self.ring.next(|captured| {
            let Some(bytes) = captured.packet else {
                return input.drop(stats, DropReason::Kernel, 1);
            };
            let Ok(packet) = Packet::parse(bytes) else {
                return input.drop(stats, DropReason::Malformed, 1);
            };
            if !self.selection.takes(&packet) {
                return;
            }
            self.latest = clocks.arrival(captured.stamp_nanos, self.latest);
            let mut send = |bytes: &[u8]| input.packet(stats, self.latest, inlet, bytes);
            let checksum = match Offload::read(captured.offload, captured.link_len).undone(&packet)
            {
                Undone::Nothing => Checksum::Finished,
                Undone::Checksum => Checksum::Unfinished,
                Undone::InnerChecksum(inner) => {
                    let len = packet.bytes.len();
                    inner.finish(&mut bytes[..len]);
                    return send(&bytes[..len]);
                }
                Undone::Segmentation(size) => {
                    return offload::segment(&packet, size, &mut self.segment, send);
                }
                Undone::InnerSegmentation => return input.drop(stats, DropReason::TooLarge, 1),
            };
            input.parsed(stats, self.latest, inlet, &packet, checksum);
        })
    }
}

impl AsFd for CaptureReader {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.socket().as_fd()
    }
}
