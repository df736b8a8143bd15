//! The real outlets, for tests and fuzzing, arranged so that nothing leaves the process.
//!
//! Every datagram is readdressed to a loopback socket of the sandbox's own. Unix socket pairs stand
//! in for the raw sockets and the TUN device, and they ignore a packet's destination.

use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;

use socket2::{Domain, Socket, Type};

use super::tun::{TunOutput, TunWriter};
use super::udp::LocalAddresses;
use super::{Binding, Outlets, Port, RawSockets, Reader, UdpReader};
use crate::config::SocketLimits;
use crate::engine::stats::{DropReason, Stats};
use crate::engine::{Content, Datagram, Delivery};
use crate::packet::FlowKey;
use crate::time::Time;

/// The number of the only port, which is a `udp` port.
pub const UDP_PORT: u16 = 0;
/// A socket pair refuses a message longer than this with `EMSGSIZE`, as an interface would.
const PAIR_BUFFER: usize = 48 << 10;

pub struct Sandbox {
    pub outlets: Outlets,
    locals: LocalAddresses,
    /// The engine's peers, with counters of drops that only the outlets write.
    stats: Stats,
    /// Where every datagram goes.
    pub server: UdpSocket,
    /// The far end of the raw sockets.
    wire: Socket,
    /// Every packet is also written here, as if there were a `tun` port.
    tun_writer: TunWriter,
    tun: FakeTun,
    /// The packets that were given to the outlets and to the TUN writer.
    given: u64,
    given_to_tun: u64,
    /// The packets that the TUN writer has counted as written or failed.
    counted_by_tun: u64,
}

struct FakeTun {
    near: Socket,
    far: Socket,
}

impl TunOutput for FakeTun {
    fn name(&self) -> &str {
        "sandbox"
    }

    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let sent = self.near.send(bytes).map(drop);
        discard_all(&self.far);
        sent
    }
}

impl Sandbox {
    pub fn new(stats: Stats) -> io::Result<Self> {
        let stats = Stats { node: Arc::default(), ..stats };
        let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let server = UdpSocket::bind(loopback)?;
        let server_address = server.local_addr()?;
        let limits = SocketLimits { sockets: 4, ..SocketLimits::default() };
        let binding =
            Binding { address: loopback, interface: None, dual_stack: false, buffer: 1 << 20 };
        let listener = binding.listen(0).map_err(io::Error::other)?;
        let reader = UdpReader::new(Arc::new(listener), server_address, None, Time::ZERO);
        let port = Port { number: UDP_PORT, stats: Arc::default(), reader: Reader::Udp(reader) };
        let ((raw, wire), (near, far)) = (socket_pair()?, socket_pair()?);

        let mut outlets = Outlets::new(&stats, Arc::default(), Arc::default())?;
        outlets.set_peers(&stats, limits, 16);
        outlets.set_ports(vec![port], Some(Arc::new(RawSockets::substitute(&raw)?)), Vec::new());
        Ok(Self {
            outlets,
            locals: LocalAddresses::new(),
            stats,
            server,
            wire,
            tun_writer: TunWriter::new(Arc::default()),
            tun: FakeTun { near, far },
            given: 0,
            given_to_tun: 0,
            counted_by_tun: 0,
        })
    }

    pub fn deliver(&mut self, delivery: Delivery) {
        let content = match delivery.content {
            Content::Datagram(datagram) => {
                let server = self.server.local_addr().expect("the server is bound");
                let flow = FlowKey::udp(datagram.flow.src(), server);
                Content::Datagram(Datagram { flow, ..datagram })
            }
            Content::Packet(packet) => {
                if !self.tun_writer.join(packet, delivery.packets) {
                    self.write_tun();
                    self.tun_writer.start(packet, delivery.packets);
                }
                self.given_to_tun += u64::from(delivery.packets);
                Content::Packet(packet)
            }
        };
        self.given += u64::from(delivery.packets);
        self.outlets.deliver(&self.locals, Delivery { content, ..delivery });
        discard_all(&self.wire);
    }

    /// Sends what waits, and checks that every packet has been counted exactly once.
    pub fn flush(&mut self) {
        self.outlets.flush();
        self.write_tun();
        discard_all(&self.wire);
        let dropped: u64 = DropReason::ALL.into_iter().map(|reason| self.dropped(reason)).sum();
        assert_eq!(self.given, self.delivered() + dropped);
        assert_eq!(self.given_to_tun, self.counted_by_tun);
    }

    pub fn delivered(&self) -> u64 {
        self.stats.peers.iter().map(|peer| peer.stats.packets_delivered.get()).sum()
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.stats.node.dropped(reason).get()
    }

    fn write_tun(&mut self) {
        let sent = self.tun_writer.write(&self.tun);
        self.counted_by_tun += sent.packets + sent.failed;
    }
}

fn socket_pair() -> io::Result<(Socket, Socket)> {
    let (near, far) = Socket::pair(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
    // The kernel doubles what it is asked for.
    near.set_send_buffer_size(PAIR_BUFFER / 2)?;
    Ok((near, far))
}

fn discard_all(mut socket: &Socket) {
    while let Ok(1..) = socket.read(&mut [0]) {}
}
