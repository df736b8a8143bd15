//! The `udp` port: devices send to it as if it were their server.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use foldhash::HashMap;

use super::overflow::Overflow;
use super::{Intake, Left, Listener};
use crate::engine::stats::{DropReason, PortStats};
use crate::engine::{Datagram, Inlet, PeerId};
use crate::packet::FlowKey;
use crate::sys::{Envelope, Inbox};
use crate::time::Time;

pub struct UdpReader {
    pub listener: Arc<Listener>,
    pub to: SocketAddr,
    /// `None` on the workers that do not serve the port's peer. They never read the port, but
    /// may have replies for it from before a reload.
    pub peer: Option<PeerId>,
    overflow: Overflow,
    latest: Time,
}

impl UdpReader {
    pub fn new(listener: Arc<Listener>, to: SocketAddr, peer: Option<PeerId>, since: Time) -> Self {
        Self { overflow: Overflow::new(listener.buffer), listener, to, peer, latest: since }
    }

    pub(super) fn read(&mut self, port: u16, stats: &PortStats, intake: &mut Intake) -> Left {
        let Some(peer) = self.peer else { return Left::Nothing };
        let Intake { input, inbox, locals, .. } = intake;
        for _ in 0..Intake::MAX_PER_TURN / Inbox::CAPACITY {
            let (left, dropped) = self.listener.read(inbox, &mut self.overflow, |clocks, it| {
                self.latest = clocks.arrival(it.stamp_nanos, self.latest);
                let local = locals.number(LocalAddress { address: it.local, scope: it.scope });
                let flow = FlowKey::udp(it.from, self.to);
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

/// The address to which a device sent. Replies must come from the same address.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct LocalAddress {
    address: Option<IpAddr>,
    scope: u32,
}

/// Numbers the host's addresses, because a flow has room for a number but not for an address.
/// Number 0 lets the kernel choose the source address. It is also used when the numbers run out.
pub struct LocalAddresses {
    known: Vec<LocalAddress>,
    numbers: HashMap<LocalAddress, u16>,
    latest: u16,
}

impl LocalAddresses {
    pub(super) fn new() -> Self {
        let any = LocalAddress::default();
        Self { known: vec![any], numbers: HashMap::from_iter([(any, 0)]), latest: 0 }
    }

    #[inline]
    fn number(&mut self, local: LocalAddress) -> u16 {
        if self.known[usize::from(self.latest)] != local {
            self.latest = self.numbers.get(&local).copied().unwrap_or_else(|| self.add(local));
        }
        self.latest
    }

    fn add(&mut self, local: LocalAddress) -> u16 {
        let Ok(number) = u16::try_from(self.known.len()) else { return 0 };
        self.known.push(local);
        self.numbers.insert(local, number);
        number
    }

    /// The envelope of a reply to a device that reached the address with this number.
    /// An unknown number is treated as 0.
    pub(super) fn envelope(&self, number: u16, reply: &Datagram) -> Envelope {
        let LocalAddress { address, scope } =
            self.known.get(usize::from(number)).copied().unwrap_or_default();
        let envelope = Envelope::to(reply.flow.dst());
        Envelope { from: address, interface: scope, dscp: reply.dscp, ..envelope }
    }
}
