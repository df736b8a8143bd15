//! Raw sockets, which send a packet with the source address that it came with.

use std::net::SocketAddr;

use socket2::{Domain, Protocol, Socket, Type};

use super::Refusal;
use crate::sys::socket;

/// One worker's sockets for the two families. They receive nothing.
pub struct RawSockets {
    ipv4: Socket,
    /// `None` on a kernel without IPv6.
    ipv6: Option<Socket>,
}

impl RawSockets {
    pub fn open(buffer: usize) -> Result<Self, Refusal> {
        let open = |domain| {
            let protocol = Protocol::from(libc::IPPROTO_RAW);
            let raw = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
            socket::size_send_buffer(&raw, buffer).map(|()| raw)
        };
        let refuse = |error| Refusal::needing("CAP_NET_RAW", "open a raw socket", &error);
        let ipv4 = open(Domain::IPV4).map_err(refuse)?;
        let ipv6 = match open(Domain::IPV6) {
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => None,
            opened => Some(opened.map_err(refuse)?),
        };
        Ok(Self { ipv4, ipv6 })
    }

    /// Sends the packets of both families into `socket` instead.
    #[cfg(any(test, fuzzing))]
    pub(super) fn substitute(socket: Socket) -> std::io::Result<Self> {
        Ok(Self { ipv6: Some(socket.try_clone()?), ipv4: socket })
    }

    pub(super) fn towards(&self, to: SocketAddr) -> Option<&Socket> {
        if to.is_ipv4() { Some(&self.ipv4) } else { self.ipv6.as_ref() }
    }
}
