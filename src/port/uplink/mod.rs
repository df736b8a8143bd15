//! The sockets on which a worker exchanges frames with its peers.

mod sources;

use std::io;
use std::iter::once;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use socket2::SockFilter;

use super::batch::Batch;
use super::overflow::Overflow;
use super::socket::{bind_or_freebind, mark};
use super::throttle::Throttle;
use super::{Left, Listener, Refusal};
use crate::config::SocketLimits;
use crate::engine::stats::{IoStats, Rejection};
use crate::engine::{Delivery, Engine, Path, Shard, Transmit};
use crate::host::Feature;
use crate::link::SourcePort;
use crate::sys::socket::{self, set_option};
use crate::sys::{self, Envelope, Inbox};
use sources::Sources;

pub struct Uplink {
    first: UplinkSocket,
    /// `None` for a node with `listen`, which keeps its port.
    sources: Option<Sources>,
}

struct UplinkSocket {
    listener: Listener,
    overflow: Overflow,
    /// Between calls it holds only what the socket has pushed back.
    batch: Batch,
    stats: Arc<IoStats>,
    errors: Throttle,
}

impl Uplink {
    /// Opens a socket for each worker, all on one port: any free one without `listen`.
    pub fn bind(
        listen: Option<SocketAddr>,
        dual_stack: bool,
        workers: u8,
        limits: &SocketLimits,
    ) -> Result<Vec<Listener>, Refusal> {
        let bind = |address| {
            // A node that only calls out lets the kernel choose its source, and so can roam.
            let options = Options { dual_stack, answers: listen.is_some(), limits };
            options.bind_all(address, workers).map_err(|error| Refusal::to_listen(address, &error))
        };
        match listen {
            Some(address) => bind(address),
            None => bind((Ipv6Addr::UNSPECIFIED, 0).into())
                .or_else(|_| bind((Ipv4Addr::UNSPECIFIED, 0).into())),
        }
    }

    pub fn new(
        listener: Listener,
        may_change_port: bool,
        limits: &SocketLimits,
        stats: Arc<IoStats>,
    ) -> io::Result<Self> {
        let sources = may_change_port.then(|| Sources::new(listener.address()?, *limits));
        Ok(Self {
            sources: sources.transpose()?,
            first: UplinkSocket::new(listener, limits, stats),
        })
    }

    /// Says whether frames get Sheaf's firewall mark, which keeps them out of a `tun` port.
    pub fn set_marked(&mut self, is_marked: bool) {
        self.sockets().for_each(|socket| mark(&socket.listener.socket, is_marked));
    }

    /// What to watch beside the uplink itself. When it is readable, call [`Uplink::receive`] and
    /// [`Uplink::resume`].
    pub fn other_sockets(&self) -> Option<BorrowedFd<'_>> {
        self.sources.as_ref().map(Sources::as_fd)
    }

    /// The bytes that the kernel will hold for the worker.
    pub fn receive_buffer(&self) -> usize {
        self.first.listener.buffer
    }

    /// Whether any socket has pushed back.
    pub fn is_blocked(&self) -> bool {
        self.awaits_room() || self.sources.as_ref().is_some_and(Sources::is_blocked)
    }

    /// Whether the uplink's own socket has. Call [`Uplink::resume`] once it is writable.
    pub fn awaits_room(&self) -> bool {
        self.first.is_blocked()
    }

    fn sockets(&mut self) -> impl Iterator<Item = &mut UplinkSocket> {
        once(&mut self.first).chain(self.sources.iter_mut().flat_map(Sources::sockets))
    }

    /// Gives the engine one batch of messages from each socket.
    pub fn receive(
        &mut self,
        engine: &mut Engine,
        inbox: &mut Inbox,
        mut deliver: impl FnMut(Delivery),
    ) -> Left {
        let lefts = self.sockets().map(|socket| socket.receive(engine, inbox, &mut deliver));
        lefts.fold(Left::Nothing, |all, left| if left == Left::More { left } else { all })
    }

    /// Sends all that is due, unless a socket pushes back.
    pub fn transmit(&mut self, engine: &mut Engine) {
        if self.is_blocked() {
            return engine.uplink_blocked();
        }
        let now = sys::now();
        while let Some(transmit) = engine.transmit(now, self.first.batch.space()) {
            let Transmit { len, path: Path { remote, local }, dscp, source, .. } = transmit;
            let sources = self.sources.as_mut().filter(|_| source != SourcePort::FIRST);
            let socket = match sources.and_then(|all| all.get(source, &self.first, engine)) {
                Some(other) => {
                    other.batch.space()[..len].copy_from_slice(&self.first.batch.space()[..len]);
                    other
                }
                None => &mut self.first,
            };
            let (envelope, may_join) =
                (Envelope { from: local, dscp, ..Envelope::to(remote) }, true);
            socket.batch.commit(len, envelope, 1, may_join);
            if socket.batch.is_full() && !socket.send() {
                engine.uplink_blocked();
                break;
            }
        }
        self.send();
    }

    pub fn resume(&mut self, engine: &mut Engine) {
        if self.is_blocked() && self.send() {
            engine.uplink_resumed(sys::now());
        }
    }

    /// Says whether the sockets took all that waited.
    fn send(&mut self) -> bool {
        self.sockets().for_each(|socket| _ = socket.send());
        self.sources.iter_mut().for_each(Sources::await_room);
        !self.is_blocked()
    }
}

impl UplinkSocket {
    fn new(listener: Listener, limits: &SocketLimits, stats: Arc<IoStats>) -> Self {
        // An urgent frame cannot overtake what is in the batch, any more than the socket's buffer.
        let batch = Batch::new((limits.send_buffer / 4).min(64 << 10), Arc::clone(&stats));
        let overflow = Overflow::new(listener.buffer);
        Self { listener, overflow, batch, stats, errors: Throttle::default() }
    }

    fn is_blocked(&self) -> bool {
        !self.batch.is_empty()
    }

    fn receive(
        &mut self,
        engine: &mut Engine,
        inbox: &mut Inbox,
        mut deliver: impl FnMut(Delivery),
    ) -> Left {
        let (left, dropped) = self.listener.read(inbox, &mut self.overflow, |clocks, received| {
            let path = Path { remote: received.from, local: received.local };
            match received.segment {
                None | Some(0) => engine.receive(clocks.now, path, received.payload, &mut deliver),
                Some(segment) => {
                    for message in received.payload.chunks_mut(segment) {
                        engine.receive(clocks.now, path, message, &mut deliver);
                    }
                }
            }
        });
        engine.node_stats().rejected(Rejection::Kernel).add(dropped);
        left
    }

    /// Says whether the socket took the whole batch. A frame that the kernel refuses is to the
    /// engine a frame lost on the way, and its packets are counted when the peer reports it.
    fn send(&mut self) -> bool {
        let sent = self.batch.send(&self.listener.socket);
        self.stats.uplink_errors.add(sent.failed);
        // A probe of the path's MTU is meant to be too large at times.
        if let Some((to, error)) = sent.error
            && error.raw_os_error() != Some(libc::EMSGSIZE)
        {
            self.errors.warn(format_args!("cannot send to the peer at {to}: {error}"));
        }
        self.stats.uplink_blocked.add(self.is_blocked().into());
        !self.is_blocked()
    }
}

impl AsFd for Uplink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.first.listener.socket.as_fd()
    }
}

struct Options<'a> {
    dual_stack: bool,
    /// Whether to answer from the address that was called.
    answers: bool,
    limits: &'a SocketLimits,
}

impl Options<'_> {
    fn bind_all(&self, address: SocketAddr, workers: u8) -> io::Result<Vec<Listener>> {
        // The first socket is shared only once it is bound, or it could join another daemon's.
        let mut all = vec![self.bind(address, false)?];
        if workers > 1 {
            all[0].socket.set_reuse_port(true)?;
            let address = all[0].address()?;
            for _ in 1..workers {
                all.push(self.bind(address, true)?);
            }
            socket::steer(&all[0].socket, &steering(workers))?;
        }
        Ok(all)
    }

    fn bind(&self, address: SocketAddr, shared: bool) -> io::Result<Listener> {
        let listener = Listener::new(address, self.limits.receive_buffer)?;
        let socket = &listener.socket;
        socket::size_send_buffer(socket, self.limits.send_buffer)?;
        // Never fragment, and believe no ICMP: the engine finds the path's MTU by itself.
        let (ipv4, ipv6) = (libc::IP_MTU_DISCOVER, libc::IPV6_MTU_DISCOVER);
        listener.set_for_ip(address, ipv4, ipv6, libc::IP_PMTUDISC_PROBE)?;
        if Feature::UdpGro.is_present() {
            set_option(socket, libc::SOL_UDP, libc::UDP_GRO, 1)?;
        }
        if self.answers && address.ip().is_unspecified() {
            listener.tell_local_address(address)?;
        }
        if address.is_ipv6() {
            socket.set_only_v6(!self.dual_stack)?;
            set_option(socket, libc::SOL_IPV6, libc::IPV6_DONTFRAG, 1)?;
        }
        socket.set_reuse_port(shared)?;
        // Only the first socket needs to say that the address is missing.
        set_option(socket, libc::SOL_IP, libc::IP_FREEBIND, shared.into())?;
        bind_or_freebind(socket, address)?;
        Ok(listener)
    }
}

/// The program by which the kernel gives each message to the worker that owns its link.
fn steering(workers: u8) -> [SockFilter; 3] {
    use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_LD, BPF_MOD, BPF_RET};
    [
        (BPF_LD | BPF_B | BPF_ABS, Shard::STEERING_OFFSET as u32),
        (BPF_ALU | BPF_MOD, workers.into()),
        (BPF_RET | BPF_A, 0),
    ]
    .map(|(code, operand)| SockFilter::new(code as u16, 0, 0, operand))
}
