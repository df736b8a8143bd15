//! Raw sockets, which send a packet with the source address that it came with.

use std::io;
use std::net::IpAddr;

use socket2::{Domain, Protocol, Socket, Type};

use super::Refusal;
use super::socket::{is_marked, mark};
use crate::sys::socket;

/// Which of the sockets sends a packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RawKind {
    Ipv4,
    /// It may send to a broadcast address too.
    Ipv4Broadcast,
    Ipv6,
}

impl RawKind {
    pub const ALL: [Self; 3] = [Self::Ipv4, Self::Ipv4Broadcast, Self::Ipv6];

    pub fn towards(to: IpAddr, may_broadcast: bool) -> Self {
        match to {
            IpAddr::V4(_) if may_broadcast => Self::Ipv4Broadcast,
            IpAddr::V4(_) => Self::Ipv4,
            IpAddr::V6(_) => Self::Ipv6,
        }
    }
}

/// One worker's sockets. They receive nothing.
pub struct RawSockets {
    /// By [`RawKind`]. A kernel without IPv6 has none for that.
    sockets: Vec<Socket>,
    buffer: usize,
}

impl RawSockets {
    pub fn open(buffer: usize) -> Result<Self, Refusal> {
        let mut raw = Self { sockets: Vec::new(), buffer };
        for kind in RawKind::ALL {
            match raw.open_one(kind) {
                Ok(socket) => raw.sockets.push(socket),
                Err(error)
                    if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                        && kind == RawKind::Ipv6 => {}
                Err(error) => {
                    return Err(Refusal::needing("CAP_NET_RAW", "open a raw socket", &error));
                }
            }
        }
        Ok(raw)
    }

    fn open_one(&self, kind: RawKind) -> io::Result<Socket> {
        let domain = if kind == RawKind::Ipv6 { Domain::IPV6 } else { Domain::IPV4 };
        let raw =
            Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(libc::IPPROTO_RAW)))?;
        socket::size_send_buffer(&raw, self.buffer)?;
        raw.set_broadcast(kind == RawKind::Ipv4Broadcast)?;
        mark(&raw, self.sockets.first().is_some_and(is_marked));
        Ok(raw)
    }

    /// Says whether packets get Sheaf's firewall mark, by which a capture port's table knows them.
    pub fn set_marked(&self, is_marked: bool) {
        self.sockets.iter().for_each(|socket| mark(socket, is_marked));
    }

    /// Sends all packets into `socket` instead.
    #[cfg(any(test, fuzzing))]
    pub(super) fn substitute(socket: &Socket) -> io::Result<Self> {
        let sockets = RawKind::ALL.iter().map(|_| socket.try_clone()).collect::<io::Result<_>>()?;
        Ok(Self { sockets, buffer: 0 })
    }

    /// Another socket like that for `kind`.
    pub(super) fn open_spare(&self, kind: RawKind) -> io::Result<Socket> {
        // A substitute must never be backed by a socket that reaches the network.
        let is_real = self.get(kind).is_some_and(|it| it.r#type().is_ok_and(|it| it == Type::RAW));
        if is_real { self.open_one(kind) } else { Err(io::ErrorKind::Unsupported.into()) }
    }

    pub(super) fn get(&self, kind: RawKind) -> Option<&Socket> {
        self.sockets.get(kind as usize)
    }
}
