//! `deliver: socket`: a socket for each flow. A flow keeps its source port until it is evicted.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use lru::LruCache;
use socket2::{Domain, Socket, Type};

use super::overflow::Overflow;
use super::{Intake, Left, Listener};
use crate::config::SocketLimits;
use crate::engine::stats::{DropReason, IoStats, PortStats};
use crate::engine::{Datagram, Inlet, PeerId};
use crate::packet::FlowKey;
use crate::sys::{self, Envelope, Epoll, Events, Interest};
use crate::time::Time;

/// One worker's delivery sockets. It is readable while any of them is.
pub struct Sockets {
    by_peer: HashMap<PeerId, LruCache<FlowKey, Flow, RandomState>>,
    /// The flow of each socket, by descriptor. The descriptor is also its token in `epoll`.
    owners: HashMap<u64, (PeerId, FlowKey)>,
    epoll: Epoll,
    events: Events,
    servers: Servers,
    limits: SocketLimits,
    /// This worker's share of the process's descriptors.
    descriptors: usize,
    replies: Arc<PortStats>,
    stats: Arc<IoStats>,
}

/// For each address in `servers`, where that server is now, if that is known.
pub type Servers = BTreeMap<SocketAddr, Option<SocketAddr>>;

/// The socket of one flow.
pub(super) struct FlowSocket {
    pub listener: Listener,
    /// It is not connected if it sends to a broadcast address or a group, whose members answer
    /// from addresses of their own.
    pub envelope: Envelope,
}

struct Flow {
    socket: Rc<FlowSocket>,
    overflow: Overflow,
    latest: Time,
}

impl Sockets {
    /// Replies are counted in `replies`. No socket opens before [`Sockets::configure`].
    pub fn new(replies: Arc<PortStats>, stats: Arc<IoStats>) -> io::Result<Self> {
        Ok(Self {
            by_peer: HashMap::default(),
            owners: HashMap::default(),
            epoll: Epoll::new()?,
            events: Events::new(),
            servers: Servers::new(),
            limits: SocketLimits::default(),
            descriptors: 0,
            replies,
            stats,
        })
    }

    /// Takes new limits, and closes the sockets of the peers that are gone.
    pub fn configure(
        &mut self,
        limits: SocketLimits,
        descriptors: usize,
        is_peer: impl Fn(PeerId) -> bool,
    ) {
        (self.limits, self.descriptors) = (limits, descriptors);
        self.by_peer.retain(|&peer, _| is_peer(peer));
        self.owners.retain(|_, (peer, _)| is_peer(*peer));
        self.stats.sockets_open.set(self.owners.len() as u64);
    }

    /// Closes the sockets of servers that have moved, so that their next packets follow.
    pub fn set_servers(&mut self, servers: Servers) {
        let old = std::mem::replace(&mut self.servers, servers);
        if old == self.servers {
            return;
        }
        let has_moved =
            |(_, flow): &(PeerId, FlowKey)| old.get(&flow.dst()) != self.servers.get(&flow.dst());
        let moved: Vec<_> = self.owners.values().copied().filter(has_moved).collect();
        moved.into_iter().for_each(|(peer, flow)| self.close(peer, &flow));
    }

    /// The flow's socket, which is opened if need be.
    #[inline]
    pub(super) fn get(
        &mut self,
        peer: PeerId,
        flow: &FlowKey,
        may_broadcast: bool,
    ) -> io::Result<Rc<FlowSocket>> {
        match self.by_peer.get_mut(&peer).and_then(|flows| flows.get(flow)) {
            Some(known) if known.socket.envelope.connected || may_broadcast => {
                Ok(Rc::clone(&known.socket))
            }
            _ => self.open(peer, *flow, may_broadcast),
        }
    }

    fn open(
        &mut self,
        peer: PeerId,
        flow: FlowKey,
        may_broadcast: bool,
    ) -> io::Result<Rc<FlowSocket>> {
        self.close(peer, &flow);
        let server = self.servers.get(&flow.dst()).copied().unwrap_or(Some(flow.dst()));
        let server =
            server.ok_or_else(|| io::Error::other("its name in `servers` has no address yet"))?;
        while self.by_peer.get(&peer).map_or(0, LruCache::len) >= self.limits.sockets as usize {
            self.evict(peer);
        }
        while self.owners.len() >= self.descriptors && self.evict_from_biggest() {}
        let socket = self.connect(server, may_broadcast).or_else(|error| {
            // `EAGAIN` is how `connect` says that there is no free port.
            let exhausted = matches!(
                error.raw_os_error(),
                Some(libc::EMFILE | libc::ENFILE | libc::EAGAIN | libc::ENOSPC)
            );
            if exhausted && self.evict_from_biggest() {
                self.connect(server, may_broadcast)
            } else {
                Err(error)
            }
        })?;
        let (overflow, socket) = (Overflow::new(socket.listener.buffer), Rc::new(socket));
        self.owners.insert(token(&socket.listener), (peer, flow));
        self.stats.sockets_open.set(self.owners.len() as u64);
        let empty = || LruCache::unbounded_with_hasher(RandomState::default());
        let opened = Flow { socket: Rc::clone(&socket), overflow, latest: sys::now() };
        self.by_peer.entry(peer).or_insert_with(empty).put(flow, opened);
        Ok(socket)
    }

    fn connect(&self, server: SocketAddr, may_broadcast: bool) -> io::Result<FlowSocket> {
        let open = |connected: bool| {
            let listener = Listener::for_devices(server, self.limits.receive_buffer)?;
            sys::socket::size_send_buffer(&listener.socket, self.limits.receive_buffer)?;
            match connected {
                true => listener.socket.connect(&server.into())?,
                false => bind_for_broadcast(&listener.socket, server)?,
            }
            self.epoll.add(&listener.socket, token(&listener), Interest::Read)?;
            Ok(FlowSocket { listener, envelope: Envelope { connected, ..Envelope::to(server) } })
        };
        let is_group = may_broadcast && server.ip().is_multicast();
        open(!is_group).or_else(|error: io::Error| match error.raw_os_error() {
            // This is how the kernel refuses to connect to a broadcast address.
            Some(libc::EACCES) if may_broadcast => open(false),
            _ => Err(error),
        })
    }

    /// Evicts from the peer with the most sockets, so that no peer displaces one that has fewer.
    fn evict_from_biggest(&mut self) -> bool {
        let holders = self.by_peer.iter().filter(|(_, flows)| !flows.is_empty());
        let biggest = holders.max_by_key(|(_, flows)| flows.len()).map(|(&peer, _)| peer);
        biggest.inspect(|&peer| self.evict(peer)).is_some()
    }

    fn evict(&mut self, peer: PeerId) {
        if let Some((_, idlest)) = self.by_peer.get_mut(&peer).and_then(LruCache::pop_lru) {
            self.forget(&idlest);
            self.stats.sockets_evicted.add(1);
        }
    }

    fn forget(&mut self, flow: &Flow) {
        self.owners.remove(&token(&flow.socket.listener));
        self.stats.sockets_open.set(self.owners.len() as u64);
    }

    /// Closes a socket if the host has lost its source address, which a socket cannot change.
    pub(super) fn close_if_source_lost(&mut self, listener: &Listener) {
        let Ok(source) = listener.address() else { return };
        let probe = UdpSocket::bind((source.ip(), 0));
        if probe.is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
            && let Some(&(peer, flow)) = self.owners.get(&token(listener))
        {
            self.close(peer, &flow);
        }
    }

    fn close(&mut self, peer: PeerId, flow: &FlowKey) {
        if let Some(closed) = self.by_peer.get_mut(&peer).and_then(|flows| flows.pop(flow)) {
            self.forget(&closed);
        }
    }

    /// Passes the servers' replies to the engine.
    pub fn read(&mut self, intake: &mut Intake) -> Left {
        let Intake { input, inbox, .. } = intake;
        self.epoll.peek(&mut self.events);
        let mut more = self.events.is_full();
        for token in self.events.readable() {
            let Some(&(peer, key)) = self.owners.get(&token) else { continue };
            let Some(flow) = self.by_peer.get_mut(&peer).and_then(|flows| flows.get_mut(&key))
            else {
                continue;
            };
            let (left, dropped) =
                flow.socket.listener.read(inbox, &mut flow.overflow, |clocks, it| {
                    flow.latest = clocks.arrival(it.stamp_nanos, flow.latest);
                    let reply =
                        Datagram { flow: key.reversed(), dscp: it.dscp, payload: it.payload };
                    input.datagram(&self.replies, flow.latest, peer, Inlet::Socket, reply);
                });
            input.drop(&self.replies, DropReason::Kernel, dropped);
            more |= left == Left::More;
        }
        if more { Left::More } else { Left::Nothing }
    }
}

impl AsFd for Sockets {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

/// Binds a socket to the host's address on the way to a broadcast address or a group. It then hears
/// every answer, but is not open on the host's other addresses.
fn bind_for_broadcast(socket: &Socket, to: SocketAddr) -> io::Result<()> {
    let probe = Socket::new(Domain::for_address(to), Type::DGRAM, None)?;
    probe.set_broadcast(true)?;
    probe.connect(&to.into())?;
    let mut source = probe.local_addr()?.as_socket().ok_or(io::ErrorKind::Unsupported)?;
    source.set_port(0);
    socket.set_broadcast(true)?;
    socket.bind(&source.into())
}

fn token(listener: &Listener) -> u64 {
    listener.socket.as_raw_fd() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sockets(per_peer: u32, descriptors: usize) -> Sockets {
        let mut sockets = Sockets::new(Arc::default(), Arc::default()).unwrap();
        let limits = SocketLimits { sockets: per_peer, ..SocketLimits::default() };
        sockets.configure(limits, descriptors, |_| true);
        sockets
    }

    /// Connecting a UDP socket sends nothing.
    fn touch(sockets: &mut Sockets, peer: u32, device: u16) {
        let flow = FlowKey::udp(([10, 0, 0, 1], device).into(), ([127, 0, 0, 1], 9).into());
        sockets.get(PeerId(peer), &flow, false).unwrap();
    }

    fn held(sockets: &Sockets) -> Vec<(u32, u16)> {
        let owners = sockets.owners.values();
        let mut held: Vec<_> = owners.map(|(peer, flow)| (peer.0, flow.src().port())).collect();
        held.sort();
        held
    }

    #[test]
    fn at_a_peers_limit_its_idlest_flow_gives_way() {
        let mut sockets = sockets(2, 100);
        for (peer, device) in [(1, 1), (0, 1), (0, 2), (0, 1), (0, 3)] {
            touch(&mut sockets, peer, device);
        }
        assert_eq!(held(&sockets), [(0, 1), (0, 3), (1, 1)]);
        assert_eq!(sockets.stats.sockets_evicted.get(), 1);
    }

    #[test]
    fn when_descriptors_run_out_the_biggest_holder_gives_way() {
        let mut sockets = sockets(100, 4);
        touch(&mut sockets, 1, 1);
        (1..=50).for_each(|device| touch(&mut sockets, 0, device));
        touch(&mut sockets, 2, 1);
        assert_eq!(held(&sockets), [(0, 49), (0, 50), (1, 1), (2, 1)]);
    }
}
