//! The way out of the engine: each delivery goes to its socket or device, and is counted.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use super::batch::{Batch, Sent};
use super::delivery::Sockets;
use super::throttle::Throttle;
use super::tun::TunWriter;
use super::udp::LocalAddresses;
use super::{Listener, Port, RawSockets, Reader};
use crate::config::SocketLimits;
use crate::engine::stats::{DropReason, IoStats, NodeStats, PeerStats, PortStats, Stats};
use crate::engine::{Content, Datagram, Delivery, Inlet, PeerId};
use crate::packet::fragment::Fragmenter;
use crate::packet::{FlowKey, Packet};
use crate::sys::Envelope;

/// What fits every IPv6 path, and nearly every IPv4 one.
const SAFE_MTU: usize = 1280;
/// GSO cannot fragment, so it is kept to payloads that need none.
const MAX_SEGMENT: usize = SAFE_MTU - crate::packet::udp_overhead(true);

/// Everything by which packets leave one worker, the uplink aside.
pub struct Outlets {
    /// By number.
    pub ports: Vec<Option<Port>>,
    pub sockets: Sockets,
    raw: Option<Arc<RawSockets>>,
    tun: Option<u16>,
    /// Consecutive deliveries for one target wait here for each other.
    batch: Batch,
    tun_writer: TunWriter,
    target: Option<(PeerId, Target)>,
    fragment_id: u32,
    /// The buffer in which each fragment is built.
    fragment: Vec<u8>,
    counters: Counters,
}

enum Target {
    Flow(FlowKey, Rc<Listener>),
    /// A `udp` or `tun` port.
    Port(u16),
    /// The raw socket for the family of this address.
    Raw(SocketAddr),
}

struct Counters {
    node: Arc<NodeStats>,
    peers: HashMap<PeerId, Arc<PeerStats>>,
    failures: Throttle,
}

impl Outlets {
    /// The replies that reach the delivery sockets are counted in `replies`.
    pub fn new(stats: &Stats, io: Arc<IoStats>, replies: Arc<PortStats>) -> io::Result<Self> {
        let node = Arc::clone(&stats.node);
        Ok(Self {
            ports: Vec::new(),
            sockets: Sockets::new(replies, Arc::clone(&io))?,
            raw: None,
            tun: None,
            batch: Batch::new(64 << 10, Arc::clone(&io)),
            tun_writer: TunWriter::new(io),
            target: None,
            fragment_id: rand::random(),
            fragment: Vec::new(),
            counters: Counters { node, peers: HashMap::default(), failures: Throttle::default() },
        })
    }

    /// Follows a change in the engine's peers.
    pub fn set_peers(&mut self, stats: &Stats, limits: SocketLimits, descriptors: usize) {
        let peers = stats.peers.iter().map(|peer| (peer.id, Arc::clone(&peer.stats)));
        self.counters.peers = peers.collect();
        self.sockets.configure(limits, descriptors, |peer| self.counters.peers.contains_key(&peer));
    }

    pub fn set_ports(&mut self, ports: Vec<Port>, raw: Option<Arc<RawSockets>>) {
        let tun = ports.iter().find(|port| matches!(port.reader, Reader::Tun(_)));
        (self.tun, self.raw) = (tun.map(|port| port.number), raw);
        self.ports.clear();
        for port in ports {
            let index = usize::from(port.number);
            self.ports.resize_with(self.ports.len().max(index + 1), || None);
            self.ports[index] = Some(port);
        }
    }

    /// Sends a delivery, at the latest by the next [`Outlets::flush`].
    #[inline]
    pub fn deliver(&mut self, locals: &LocalAddresses, delivery: Delivery) {
        let Delivery { peer, reply_to, content, packets, .. } = delivery;
        match (content, reply_to) {
            (Content::Datagram(reply), Some(Inlet::Udp { port, local })) => {
                self.select_port(peer, port);
                let envelope = locals.envelope(local, &reply);
                self.push(reply.payload, envelope, packets, reply.payload.len() <= MAX_SEGMENT);
            }
            (Content::Datagram(datagram), _) => self.deliver_by_socket(peer, datagram, packets),
            (Content::Packet(packet), Some(Inlet::Ip { port })) => {
                self.deliver_packet(peer, Some(port), packet, packets);
            }
            (Content::Packet(packet), _) => self.deliver_packet(peer, self.tun, packet, packets),
        }
    }

    #[inline]
    fn deliver_by_socket(&mut self, peer: PeerId, datagram: Datagram, packets: u32) {
        let Datagram { flow, dscp, payload } = datagram;
        if !self.keep_target(peer, |at| matches!(at, Target::Flow(at, _) if *at == flow)) {
            match self.sockets.get(peer, &flow) {
                Ok(socket) => self.target = Some((peer, Target::Flow(flow, socket))),
                Err(error) => return self.counters.fail(flow.dst(), &error, packets.into()),
            }
        }
        let envelope = Envelope { connected: true, dscp, ..Envelope::to(flow.dst()) };
        self.push(payload, envelope, packets, payload.len() <= MAX_SEGMENT);
    }

    fn deliver_packet(&mut self, peer: PeerId, port: Option<u16>, bytes: &[u8], packets: u32) {
        let interface = match port.and_then(|port| Some((port, reader(&self.ports, port)?))) {
            Some((port, Reader::Tun(_))) => {
                self.select_port(peer, port);
                if !self.tun_writer.join(bytes, packets) {
                    self.send();
                    self.tun_writer.start(bytes, packets);
                }
                return;
            }
            Some((_, Reader::Capture(capture))) => capture.interface(),
            _ => 0,
        };
        let Ok(packet) = Packet::parse(bytes) else {
            return self.counters.node.dropped(DropReason::BadRecord).add(packets.into());
        };
        let to = SocketAddr::new(packet.flow.dst().ip(), 0);
        if !self
            .keep_target(peer, |at| matches!(at, Target::Raw(at) if at.is_ipv4() == to.is_ipv4()))
        {
            self.target = Some((peer, Target::Raw(to)));
        }
        let envelope = Envelope { interface, ..Envelope::to(to) };
        if bytes.len() <= SAFE_MTU && packet.fragment.is_none() {
            self.push(bytes, envelope, packets, false);
        } else {
            self.deliver_large(peer, &packet, envelope, packets);
        }
    }

    /// A raw socket refuses what exceeds the interface's MTU, where a router would fragment it.
    fn deliver_large(&mut self, peer: PeerId, packet: &Packet, envelope: Envelope, packets: u32) {
        self.send();
        self.fragment_id = self.fragment_id.wrapping_add(1);
        for mtu in [packet.bytes.len(), SAFE_MTU] {
            let mut fragmenter = Fragmenter::new(*packet, mtu, self.fragment_id);
            let mut error = None;
            while error.is_none()
                && let Some(fragment) = fragmenter.next(&mut self.fragment)
            {
                self.batch.space()[..fragment.len()].copy_from_slice(fragment);
                self.batch.commit(fragment.len(), envelope, 1, false);
                error = self.send_uncounted().error;
            }
            match error {
                None => return self.counters.delivered(peer, packets.into()),
                Some((_, error))
                    if error.raw_os_error() == Some(libc::EMSGSIZE) && mtu > SAFE_MTU => {}
                Some((_, error)) => return self.counters.fail(envelope.to, &error, packets.into()),
            }
        }
    }

    #[inline]
    fn select_port(&mut self, peer: PeerId, port: u16) {
        if !self.keep_target(peer, |at| matches!(at, Target::Port(at) if *at == port)) {
            self.target = Some((peer, Target::Port(port)));
        }
    }

    /// Whether the batch is for this target. If not, it is sent, and there is no target.
    #[inline]
    fn keep_target(&mut self, peer: PeerId, is_target: impl Fn(&Target) -> bool) -> bool {
        let keep_target = self.target.as_ref().is_some_and(|(of, at)| *of == peer && is_target(at));
        if !keep_target {
            self.flush();
        }
        keep_target
    }

    #[inline]
    fn push(&mut self, bytes: &[u8], envelope: Envelope, packets: u32, may_join: bool) {
        self.batch.space()[..bytes.len()].copy_from_slice(bytes);
        self.batch.commit(bytes.len(), envelope, packets, may_join);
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
            self.counters.fail(to, &error, sent.failed);
            if let Target::Flow(_, listener) = target
                && matches!(error.raw_os_error(), Some(libc::ENETUNREACH | libc::EINVAL))
            {
                self.sockets.close_if_source_lost(listener);
            }
        }
    }

    /// Leaves the batch empty: holding packets for one slow server would hold up all the others.
    fn send_uncounted(&mut self) -> Sent {
        let socket = match &self.target {
            None => return Sent::default(),
            Some((_, Target::Flow(_, listener))) => Some(&listener.socket),
            Some((_, Target::Port(port))) => match reader(&self.ports, *port) {
                Some(Reader::Udp(udp)) => Some(&udp.listener.socket),
                Some(Reader::Tun(tun)) => return self.tun_writer.write(&tun.device),
                _ => None,
            },
            Some((_, Target::Raw(to))) => self.raw.as_ref().and_then(|raw| raw.towards(*to)),
        };
        let (mut sent, cause) = match socket {
            Some(socket) => (self.batch.send(socket), libc::ENOBUFS),
            // A reload has removed the port.
            None => (Sent::default(), libc::ENODEV),
        };
        if let Some(to) = self.batch.next_destination() {
            sent.failed += self.batch.clear();
            sent.error = Some((to, io::Error::from_raw_os_error(cause)));
        }
        sent
    }
}

fn reader(ports: &[Option<Port>], number: u16) -> Option<&Reader> {
    Some(&ports.get(usize::from(number))?.as_ref()?.reader)
}

impl Counters {
    #[inline]
    fn delivered(&self, peer: PeerId, packets: u64) {
        if let Some(stats) = self.peers.get(&peer) {
            stats.packets_delivered.add(packets);
        }
    }

    fn fail(&mut self, to: SocketAddr, error: &io::Error, packets: u64) {
        self.node.dropped(DropReason::SendFailed).add(packets);
        self.failures.warn(format_args!("cannot deliver to {to}: {error}"));
    }
}
