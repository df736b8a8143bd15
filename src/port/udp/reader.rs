//! A worker's half of a `udp` port.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::engine::stats::{DropReason, PortStats};
use crate::engine::{Datagram, Inlet, PeerId};
use crate::packet::FlowKey;
use crate::port::batch::{Batch, Sent};
use crate::port::overflow::Overflow;
use crate::port::spare::Spare;
use crate::port::{Intake, Left, Listener};
use crate::sys::Inbox;
use crate::time::Time;

pub struct UdpReader {
    pub listener: Arc<Listener>,
    pub to: SocketAddr,
    /// `None` on the workers that do not serve the port's peer. They never read the port, but
    /// may have replies for it from before a reload.
    pub peer: Option<PeerId>,
    overflow: Overflow,
    latest: Time,
    spare: Spare,
}

impl UdpReader {
    pub fn new(listener: Arc<Listener>, to: SocketAddr, peer: Option<PeerId>, since: Time) -> Self {
        let (overflow, spare) = (Overflow::new(listener.buffer), Spare::default());
        Self { listener, to, peer, overflow, latest: since, spare }
    }

    /// Sends replies to devices.
    #[inline]
    pub(in crate::port) fn send(&mut self, batch: &mut Batch) -> Sent {
        let socket = &self.listener.socket;
        self.spare.send(batch, socket, || super::open_sender_beside(socket))
    }

    pub(in crate::port) fn read(
        &mut self,
        port: u16,
        stats: &PortStats,
        intake: &mut Intake,
    ) -> Left {
        let Some(peer) = self.peer else { return Left::Nothing };
        let Intake { input, inbox, locals, .. } = intake;
        for _ in 0..Intake::MAX_PER_TURN / Inbox::CAPACITY {
            let (left, dropped) = self.listener.read(inbox, &mut self.overflow, |clocks, it| {
                self.latest = clocks.arrival(it.stamp_nanos, self.latest);
                let local = locals.number(&it);
                let flow = FlowKey::udp(locals.source(&it), self.to);
                let datagram = Datagram { flow, dscp: it.dscp, payload: it.payload };
                input.datagram(stats, self.latest, peer, Inlet::Udp { port, local }, datagram);
            });
            input.drop(stats, DropReason::Kernel, dropped);
            if left == Left::Nothing {
                return left;
            }
        }
        Left::More
    }
}
