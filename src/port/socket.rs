//! Opening UDP sockets, and reading them in batches.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};

use socket2::{Domain, Socket, Type};

use super::Left;
use super::overflow::Overflow;
use crate::host::MARK;
use crate::sys::socket::{self, set_option};
use crate::sys::{Clocks, Inbox, Received};

/// A UDP socket that is read.
pub struct Listener {
    pub socket: Socket,
    /// The bytes that the kernel will hold, which may be fewer than were asked for.
    pub buffer: usize,
    /// The kernel's count of drops when it was last asked. A reload may move a port to another
    /// worker, so this goes with the socket.
    drops: AtomicU32,
}

impl Listener {
    /// An unbound socket in the family of `address`.
    pub(super) fn new(address: SocketAddr, buffer: usize) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        let buffer = socket::grow_receive_buffer(&socket, buffer)?;
        Ok(Self { socket, buffer, drops: AtomicU32::new(0) })
    }

    /// An unbound socket that reports each datagram's arrival time and DSCP.
    ///
    /// It does without GRO, under which the kernel would count a whole batch as one drop.
    pub(super) fn for_devices(address: SocketAddr, buffer: usize) -> io::Result<Self> {
        let listener = Self::new(address, buffer)?;
        // Microseconds will do, and emulators lack the option for nanoseconds.
        set_option(&listener.socket, libc::SOL_SOCKET, libc::SO_TIMESTAMP, 1)?;
        listener.set_for_ip(address, libc::IP_RECVTOS, libc::IPV6_RECVTCLASS, 1)?;
        Ok(listener)
    }

    pub(super) fn tell_local_address(&self, address: SocketAddr) -> io::Result<()> {
        self.set_for_ip(address, libc::IP_PKTINFO, libc::IPV6_RECVPKTINFO, 1)
    }

    /// An IPv6 socket takes both options, since it may carry IPv4 too.
    pub(super) fn set_for_ip(
        &self,
        address: SocketAddr,
        ipv4: libc::c_int,
        ipv6: libc::c_int,
        value: libc::c_int,
    ) -> io::Result<()> {
        if address.is_ipv6() {
            set_option(&self.socket, libc::SOL_IPV6, ipv6, value)?;
        }
        set_option(&self.socket, libc::SOL_IP, ipv4, value)
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()?.as_socket().ok_or_else(|| io::ErrorKind::Unsupported.into())
    }

    /// Hands one batch to `take`. Returns what is left, and how many the kernel has dropped.
    #[inline]
    pub(super) fn read(
        &self,
        inbox: &mut Inbox,
        overflow: &mut Overflow,
        mut take: impl FnMut(&Clocks, Received),
    ) -> (Left, u64) {
        // An error here is an ICMP error about an earlier send, and reading it has cleared it.
        let Ok(batch) = inbox.fill(&self.socket) else { return (Left::More, 0) };
        let (clocks, count, mut bytes) = (Clocks::read(), batch.len(), 0);
        for received in batch {
            bytes += received.payload.len();
            take(&clocks, received);
        }
        let emptied = count < Inbox::CAPACITY;
        let should_check = overflow.should_check(Overflow::socket_charge(count, bytes), emptied);
        let left = if emptied { Left::Nothing } else { Left::More };
        (left, if should_check { self.take_drops() } else { 0 })
    }

    fn take_drops(&self) -> u64 {
        let since_last = |total: u32| total.wrapping_sub(self.drops.swap(total, Ordering::Relaxed));
        socket::drops(&self.socket).map_or(0, since_last).into()
    }
}

/// Binds a socket even to an address that the host does not have yet, as before DHCP has answered.
pub fn bind_or_freebind(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    match socket.bind(&address.into()) {
        Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {
            set_option(socket, libc::SOL_IP, libc::IP_FREEBIND, 1)?;
            socket.bind(&address.into())?;
            tracing::warn!(
                "{} is not an address of this host yet: waiting for it on port {}; if it is \
                 mistyped, correct it or write 0.0.0.0",
                address.ip(),
                address.port()
            );
            Ok(())
        }
        bound => bound,
    }
}

/// Gives what a socket sends Sheaf's firewall mark, or takes that away.
pub(super) fn mark(socket: &Socket, is_marked: bool) {
    // Without the privilege for this, the node has no rule or table that looks at the mark.
    let mark = if is_marked { MARK } else { 0 };
    if socket.mark().is_ok_and(|old| old != mark) {
        let _ = socket.set_mark(mark);
    }
}

pub(super) fn is_marked(socket: &Socket) -> bool {
    socket.mark().is_ok_and(|mark| mark != 0)
}
