//! The way out of the engine: each delivery goes to its socket or device, and is counted.
//!
//! A peer chooses what a delivery holds, so nothing here relies on the engine's checks.

mod counters;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use super::batch::{Batch, Sent};
use super::delivery::{FlowSocket, Sockets};
use super::raw::RawKind;
use super::spare::Spare;
use super::tun::TunWriter;
use super::udp::LocalAddresses;
use super::{Port, RawSockets, Reader};
use crate::config::SocketLimits;
use crate::engine::stats::{IoStats, PortStats, Stats};
use crate::engine::{Content, Datagram, Delivery, Inlet, PeerId};
use crate::packet::fragment::Fragmenter;
use crate::packet::{FlowKey, MAX_PACKET, MAX_PAYLOAD, Packet};
use crate::sys::Envelope;
use counters::Counters;

/// What fits every IPv6 path, and nearly every IPv4 one.
const SAFE_MTU: usize = 1280;
/// GSO cannot fragment, so it is kept to payloads that need none.
const MAX_SEGMENT: usize = SAFE_MTU - crate::packet::udp_overhead(true);

/// Every socket and device by which packets leave one worker, except the uplink.
pub struct Outlets {
    /// The ports, indexed by their numbers.
    pub ports: Vec<Option<Port>>,
    pub sockets: Sockets,
    raw: Option<Arc<RawSockets>>,
    /// By [`RawKind`].
    raw_spares: [Spare; RawKind::ALL.len()],
    /// The number of the `tun` port.
    tun: Option<u16>,
    /// The broadcast addresses and groups that `allow` names. The kernel would not forward to them
    /// from a `tun` device, so they are sent from a raw socket.
    broadcasts: Vec<IpAddr>,
    /// Consecutive deliveries for one socket are collected here. It is never left full.
    batch: Batch,
    tun_writer: TunWriter,
    /// Who sent the deliveries that are waiting, and where they go.
    target: Option<(PeerId, Target)>,
    fragment_id: u32,
    /// The buffer in which each fragment is built.
    fragment: Vec<u8>,
    counters: Counters,
}

/// Deliveries for `Tun` wait in the [`TunWriter`], and all others in the [`Batch`].
enum Target {
    Flow(FlowKey, Rc<FlowSocket>),
    Udp { port: u16 },
    Tun { port: u16 },
    Raw(RawKind),
}

impl Outlets {
    /// The replies that reach the delivery sockets are counted in `replies`.
    pub fn new(stats: &Stats, io: Arc<IoStats>, replies: Arc<PortStats>) -> io::Result<Self> {
        Ok(Self {
            ports: Vec::new(),
            sockets: Sockets::new(replies, Arc::clone(&io))?,
            raw: None,
            raw_spares: Default::default(),
            tun: None,
            broadcasts: Vec::new(),
            batch: Batch::new(64 << 10, Arc::clone(&io)),
            tun_writer: TunWriter::new(io),
            target: None,
            fragment_id: rand::random(),
            fragment: Vec::new(),
            counters: Counters::new(Arc::clone(&stats.node)),
        })
    }

    /// Follows a change in the engine's peers.
    pub fn set_peers(&mut self, stats: &Stats, limits: SocketLimits, descriptors: usize) {
        self.counters.set_peers(stats);
        self.sockets.configure(limits, descriptors, |peer| self.counters.has_peer(peer));
    }

    pub fn set_ports(
        &mut self,
        ports: Vec<Port>,
        raw: Option<Arc<RawSockets>>,
        broadcasts: Vec<IpAddr>,
    ) {
        self.flush();
        (self.tun, self.raw, self.broadcasts) = (None, raw, broadcasts);
        self.raw_spares = Default::default();
        self.ports.clear();
        for port in ports {
            if let Reader::Tun(tun) = &port.reader {
                self.tun = Some(port.number);
                self.tun_writer.keep_to(&tun.device);
            }
            let index = usize::from(port.number);
            self.ports.resize_with(self.ports.len().max(index + 1), || None);
            self.ports[index] = Some(port);
        }
    }

    /// Sends a delivery, at the latest by the next [`Outlets::flush`], or counts it as dropped.
    #[inline]
    pub fn deliver(&mut self, locals: &LocalAddresses, delivery: Delivery) {
        let Delivery { peer, reply_to, content, packets, may_broadcast } = delivery;
        if is_too_long(&content) {
            return self.counters.bad_record(packets);
        }
        match (content, reply_to) {
            (Content::Datagram(reply), Some(Inlet::Udp { port, local })) => {
                if !self.keep_target(peer, |it| matches!(it, Target::Udp { port: p } if *p == port))
                {
                    self.target = Some((peer, Target::Udp { port }));
                }
                let envelope = locals.envelope(local, &reply);
                self.push(reply.payload, envelope, packets, reply.payload.len() <= MAX_SEGMENT);
            }
            (Content::Datagram(datagram), _) => {
                self.deliver_by_socket(peer, datagram, packets, may_broadcast)
            }
            (Content::Packet(packet), Some(Inlet::Ip { port })) => {
                self.deliver_packet(peer, Some(port), packet, packets, false);
            }
            (Content::Packet(packet), _) => {
                let port = self.tun.filter(|_| !(may_broadcast && self.is_broadcast(packet)));
                self.deliver_packet(peer, port, packet, packets, may_broadcast);
            }
        }
    }

    #[inline]
    fn is_broadcast(&self, packet: &[u8]) -> bool {
        let is_listed = |packet: Packet| self.broadcasts.contains(&packet.flow.dst().ip());
        !self.broadcasts.is_empty() && Packet::parse(packet).is_ok_and(is_listed)
    }

    #[inline]
    fn deliver_by_socket(
        &mut self,
        peer: PeerId,
        datagram: Datagram,
        packets: u32,
        may_broadcast: bool,
    ) {
        let Datagram { flow, dscp, payload } = datagram;
        if !self.keep_target(peer, |it| matches!(it, Target::Flow(key, _) if *key == flow)) {
            match self.sockets.get(peer, &flow, may_broadcast) {
                Ok(socket) => self.target = Some((peer, Target::Flow(flow, socket))),
                Err(error) => return self.counters.send_failed(flow.dst(), &error, packets.into()),
            }
        }
        if let Some((_, Target::Flow(_, socket))) = &self.target {
            let envelope = Envelope { dscp, ..socket.envelope };
            self.push(payload, envelope, packets, payload.len() <= MAX_SEGMENT);
        }
    }

    fn deliver_packet(
        &mut self,
        peer: PeerId,
        port: Option<u16>,
        bytes: &[u8],
        packets: u32,
        may_broadcast: bool,
    ) {
        let interface = match port.and_then(|port| Some((port, reader(&self.ports, port)?))) {
            Some((port, Reader::Tun(_))) => return self.deliver_by_tun(peer, port, bytes, packets),
            Some((_, Reader::Capture(capture))) => capture.interface(),
            _ => 0,
        };
        let Ok(packet) = Packet::parse(bytes) else { return self.counters.bad_record(packets) };
        let to = SocketAddr::new(packet.flow.dst().ip(), 0);
        let kind = RawKind::towards(to.ip(), may_broadcast);
        if !self.keep_target(peer, |it| matches!(it, Target::Raw(it) if *it == kind)) {
            self.target = Some((peer, Target::Raw(kind)));
        }
        let envelope = Envelope { interface, ..Envelope::to(to) };
        if bytes.len() <= SAFE_MTU && packet.fragment.is_none() {
            self.push(bytes, envelope, packets, false);
        } else {
            self.deliver_large(peer, packet, envelope, packets);
        }
    }

    #[inline]
    fn deliver_by_tun(&mut self, peer: PeerId, port: u16, packet: &[u8], packets: u32) {
        if !self.keep_target(peer, |it| matches!(it, Target::Tun { port: p } if *p == port)) {
            self.target = Some((peer, Target::Tun { port }));
        }
        if !self.tun_writer.join(packet, packets) {
            self.send();
            self.tun_writer.start(packet, packets);
        }
    }

    /// Sends a packet whole or, if the raw socket refuses it for exceeding the interface's MTU,
    /// in fragments as a router would.
    fn deliver_large(&mut self, peer: PeerId, packet: Packet, envelope: Envelope, packets: u32) {
        self.send();
        self.fragment_id = self.fragment_id.wrapping_add(1);
        let len = packet.bytes.len();
        let sent = self.send_fragments(packet, len, envelope).or_else(|error| {
            if error.raw_os_error() == Some(libc::EMSGSIZE) && len > SAFE_MTU {
                self.send_fragments(packet, SAFE_MTU, envelope)
            } else {
                Err(error)
            }
        });
        match sent {
            Ok(()) => self.counters.delivered(peer, packets.into()),
            Err(error) => self.counters.send_failed(envelope.to, &error, packets.into()),
        }
    }

    /// Stops at the first fragment that fails.
    fn send_fragments(&mut self, packet: Packet, mtu: usize, envelope: Envelope) -> io::Result<()> {
        let mut fragmenter = Fragmenter::new(packet, mtu, self.fragment_id);
        while let Some(fragment) = fragmenter.next(&mut self.fragment) {
            self.batch.push(fragment, envelope, 1, false)?;
            if let Some((_, error)) = self.send_uncounted().error {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Returns whether the current target is the wanted one. If it is not, what waits for it is
    /// sent, and the caller must set a new target.
    #[inline]
    fn keep_target(&mut self, peer: PeerId, is_wanted: impl Fn(&Target) -> bool) -> bool {
        let keep = self.target.as_ref().is_some_and(|(from, it)| *from == peer && is_wanted(it));
        if !keep {
            self.flush();
        }
        keep
    }

    #[inline]
    fn push(&mut self, bytes: &[u8], envelope: Envelope, packets: u32, may_join: bool) {
        if let Err(error) = self.batch.push(bytes, envelope, packets, may_join) {
            self.counters.send_failed(envelope.to, &error, packets.into());
        }
        if self.batch.is_full() {
            self.send();
        }
    }

    pub fn flush(&mut self) {
        self.send();
        self.target = None;
    }

    fn send(&mut self) {
        let sent = self.send_uncounted();
        let Some((peer, target)) = &self.target else { return };
        self.counters.delivered(*peer, sent.packets);
        if let Some((to, error)) = sent.error {
            self.counters.send_failed(to, &error, sent.failed);
            if let Target::Flow(_, socket) = target
                && matches!(error.raw_os_error(), Some(libc::ENETUNREACH | libc::EINVAL))
            {
                self.sockets.close_if_source_lost(&socket.listener);
            }
        }
    }

    /// Leaves the batch empty: holding packets for one slow server would hold up all the others.
    fn send_uncounted(&mut self) -> Sent {
        let Self { batch, ports, .. } = self;
        let sent = match &self.target {
            None => return Sent::default(),
            Some((_, Target::Flow(_, socket))) => Some(batch.send(&socket.listener.socket)),
            Some((_, Target::Udp { port })) => match ports.get_mut(usize::from(*port)) {
                Some(Some(Port { reader: Reader::Udp(udp), .. })) => Some(udp.send(batch)),
                _ => None,
            },
            Some((_, Target::Tun { port })) => match reader(ports, *port) {
                Some(Reader::Tun(tun)) => return self.tun_writer.write(&*tun.device),
                _ => None,
            },
            &Some((_, Target::Raw(kind))) => self.raw.as_ref().and_then(|raw| {
                let spare = &mut self.raw_spares[kind as usize];
                Some(spare.send(batch, raw.get(kind)?, || raw.open_spare(kind)))
            }),
        };
        // Without a socket, a reload has removed the port.
        let cause = if sent.is_some() { libc::ENOBUFS } else { libc::ENODEV };
        let mut sent = sent.unwrap_or_default();
        if let Some(to) = self.batch.next_destination() {
            sent.failed += self.batch.clear();
            sent.error = Some((to, io::Error::from_raw_os_error(cause)));
        }
        sent
    }
}

#[inline]
fn is_too_long(content: &Content) -> bool {
    match content {
        Content::Datagram(datagram) => datagram.payload.len() > MAX_PAYLOAD,
        Content::Packet(packet) => packet.len() > MAX_PACKET,
    }
}

fn reader(ports: &[Option<Port>], number: u16) -> Option<&Reader> {
    Some(&ports.get(usize::from(number))?.as_ref()?.reader)
}
