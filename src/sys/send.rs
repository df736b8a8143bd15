//! `sendmmsg`, with a source address, a DSCP and a GSO segment size for each message.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use socket2::Socket;

use super::check;

/// How a datagram is to be addressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    /// A dual-stack socket takes an IPv4 address as it is.
    pub to: SocketAddr,
    /// The socket is connected to `to`, which spares the kernel a route lookup.
    pub connected: bool,
    /// `None` leaves the choice to the kernel.
    pub from: Option<IpAddr>,
    /// 0 leaves the choice to the kernel.
    pub interface: u32,
    pub dscp: u8,
}

impl Envelope {
    pub fn to(to: SocketAddr) -> Self {
        Self { to, connected: false, from: None, interface: 0, dscp: 0 }
    }
}

/// One datagram or, with `segment`, several of that length for the kernel to cut apart.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub envelope: &'a Envelope,
    pub bytes: &'a [u8],
    pub segment: Option<u16>,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Slot {
    /// Words, for the alignment of `cmsghdr`. Room for the three messages of `describe`.
    control: [u64; 12],
    name: libc::sockaddr_in6,
    data: libc::iovec,
}

/// The scratch space of `sendmmsg`.
pub struct Sender {
    slots: Vec<Slot>,
    headers: Vec<libc::mmsghdr>,
}

impl Sender {
    pub const CAPACITY: usize = 64;

    pub fn new() -> Self {
        // SAFETY: both are C structures of integers and pointers, for which zero is valid.
        let (slot, header) = unsafe { (mem::zeroed(), mem::zeroed()) };
        Self { slots: vec![slot; Self::CAPACITY], headers: vec![header; Self::CAPACITY] }
    }

    /// Sends the first of `messages`, without blocking, and says how many. An error is that of
    /// the very first.
    pub fn send<'a>(
        &mut self,
        socket: &Socket,
        messages: impl Iterator<Item = Message<'a>>,
    ) -> io::Result<usize> {
        let mut count = 0;
        for ((header, slot), message) in self.headers.iter_mut().zip(&mut self.slots).zip(messages)
        {
            slot.describe(message, &mut header.msg_hdr);
            count += 1;
        }
        let (fd, flags, first) = (socket.as_raw_fd(), libc::MSG_DONTWAIT, &self.headers[0].msg_hdr);
        if count == 1 && first.msg_namelen == 0 && first.msg_controllen == 0 {
            // A hub does this for most packets, and it saves the kernel three copies.
            let data = self.slots[0].data;
            // SAFETY: `data` describes the message's bytes, which are borrowed for `'a`.
            return check(unsafe { libc::send(fd, data.iov_base, data.iov_len, flags) }).map(|_| 1);
        }
        // SAFETY: the first `count` headers point into `slots` and at bytes borrowed for `'a`.
        let sent = unsafe { libc::sendmmsg(fd, self.headers.as_mut_ptr(), count, flags as _) };
        check(sent).map(|sent| sent as usize)
    }
}

impl Slot {
    #[inline]
    fn describe(&mut self, message: Message, header: &mut libc::msghdr) {
        let Envelope { to, connected, from, interface, dscp } = *message.envelope;
        let mut controls = Controls { buffer: &mut self.control, len: 0 };
        if from.is_some() || interface != 0 {
            controls.push_source(to.is_ipv6(), from, interface);
        }
        match (libc::c_int::from(dscp << 2), to) {
            (0, _) => {}
            (tos, SocketAddr::V4(_)) => controls.push(libc::SOL_IP, libc::IP_TOS, tos),
            (tos, SocketAddr::V6(_)) => controls.push(libc::SOL_IPV6, libc::IPV6_TCLASS, tos),
        }
        if let Some(segment) = message.segment {
            controls.push(libc::SOL_UDP, libc::UDP_SEGMENT, segment);
        }
        header.msg_controllen = controls.len as _;
        header.msg_control = self.control.as_mut_ptr().cast();
        header.msg_namelen = if connected { 0 } else { self.address(to) as _ };
        header.msg_name = if connected { ptr::null_mut() } else { (&raw mut self.name).cast() };
        self.data.iov_base = message.bytes.as_ptr().cast_mut().cast();
        self.data.iov_len = message.bytes.len();
        header.msg_iov = &raw mut self.data;
        header.msg_iovlen = 1;
    }

    /// Stores a destination, and returns its length.
    fn address(&mut self, to: SocketAddr) -> usize {
        self.name.sin6_port = to.port().to_be();
        match to {
            SocketAddr::V4(to) => {
                self.name.sin6_family = libc::AF_INET as _;
                // A `sockaddr_in` has its address where a `sockaddr_in6` has its flow information.
                self.name.sin6_flowinfo = u32::from_ne_bytes(to.ip().octets());
                size_of::<libc::sockaddr_in>()
            }
            SocketAddr::V6(to) => {
                self.name.sin6_family = libc::AF_INET6 as _;
                self.name.sin6_flowinfo = 0;
                self.name.sin6_addr.s6_addr = to.ip().octets();
                self.name.sin6_scope_id = to.scope_id();
                size_of::<libc::sockaddr_in6>()
            }
        }
    }
}

struct Controls<'a> {
    buffer: &'a mut [u64],
    len: usize,
}

impl Controls<'_> {
    fn push_source(&mut self, ipv6: bool, from: Option<IpAddr>, interface: u32) {
        let (ipv4_from, ipv6_from) = match from {
            Some(IpAddr::V4(from)) => (from.octets(), [0; 16]),
            Some(IpAddr::V6(from)) => ([0; 4], from.octets()),
            None => ([0; 4], [0; 16]),
        };
        if ipv6 {
            let ipi6_addr = libc::in6_addr { s6_addr: ipv6_from };
            let info = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: interface as _ };
            self.push(libc::SOL_IPV6, libc::IPV6_PKTINFO, info);
        } else {
            let info = libc::in_pktinfo {
                ipi_ifindex: interface as _,
                ipi_spec_dst: libc::in_addr { s_addr: u32::from_ne_bytes(ipv4_from) },
                ipi_addr: libc::in_addr { s_addr: 0 },
            };
            self.push(libc::SOL_IP, libc::IP_PKTINFO, info);
        }
    }

    fn push<T>(&mut self, level: libc::c_int, kind: libc::c_int, value: T) {
        // SAFETY: the assertion keeps the writes within the buffer, and `len`, a sum of
        // `CMSG_SPACE`s, keeps the header aligned.
        unsafe {
            let space = libc::CMSG_SPACE(size_of::<T>() as _) as usize;
            assert!(self.len + space <= size_of_val(self.buffer));
            let header = self.buffer.as_mut_ptr().byte_add(self.len).cast::<libc::cmsghdr>();
            header.write(mem::zeroed());
            (*header).cmsg_len = libc::CMSG_LEN(size_of::<T>() as _) as _;
            (*header).cmsg_level = level;
            (*header).cmsg_type = kind;
            libc::CMSG_DATA(header).cast::<T>().write_unaligned(value);
            self.len += space;
        }
    }
}
