//! `recvmmsg`, with what the kernel says about each datagram.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use socket2::Socket;

use super::{check, clock};

/// Room for any datagram. The excess over 64 KiB spreads the slots across the cache's sets.
const SLOT_BYTES: usize = (64 << 10) + 192;

/// A datagram's sender and control messages.
#[derive(Clone, Copy)]
#[repr(C)]
struct Slot {
    /// Words, for the alignment of `cmsghdr`.
    control: [u64; 20],
    /// Large enough for a `sockaddr_in` too.
    name: libc::sockaddr_in6,
    data: libc::iovec,
}

/// Buffers for one batch of datagrams. Only the pages that datagrams reach become resident.
pub struct Inbox {
    data: Vec<u8>,
    slots: Vec<Slot>,
    headers: Vec<libc::mmsghdr>,
    /// The headers that the kernel has changed.
    used: usize,
}

/// A datagram in an [`Inbox`].
pub struct Received<'a> {
    pub payload: &'a mut [u8],
    /// Never in mapped form.
    pub from: SocketAddr,
    /// The address to answer from, if the socket was asked to tell and there is one.
    pub local: Option<IpAddr>,
    /// The interface, where a link-local address needs one; otherwise 0.
    pub scope: u32,
    pub dscp: u8,
    /// Nanoseconds on the wall clock; `u64::MAX` without a stamp.
    pub stamp_nanos: u64,
    /// If GRO merged several datagrams, the length of all but the last.
    pub segment: Option<usize>,
}

impl Inbox {
    pub const CAPACITY: usize = 64;

    pub fn new() -> Self {
        // SAFETY: both are C structures of integers and pointers, for which zero is valid.
        let (slot, header) = unsafe { (mem::zeroed(), mem::zeroed()) };
        Self {
            data: vec![0; Self::CAPACITY * SLOT_BYTES],
            slots: vec![slot; Self::CAPACITY],
            headers: vec![header; Self::CAPACITY],
            used: Self::CAPACITY,
        }
    }

    /// Reads what waits at a UDP socket, without blocking. Fewer datagrams than
    /// [`Inbox::CAPACITY`] mean that it is empty.
    pub fn fill(
        &mut self,
        socket: &Socket,
    ) -> io::Result<impl ExactSizeIterator<Item = Received<'_>> + use<'_>> {
        let slots = self.slots.iter_mut().zip(self.data.chunks_exact_mut(SLOT_BYTES));
        for (header, (slot, data)) in self.headers[..self.used].iter_mut().zip(slots) {
            slot.data = libc::iovec { iov_base: data.as_mut_ptr().cast(), iov_len: data.len() };
            let header = &mut header.msg_hdr;
            header.msg_name = (&raw mut slot.name).cast();
            header.msg_namelen = size_of_val(&slot.name) as _;
            header.msg_iov = &raw mut slot.data;
            header.msg_iovlen = 1;
            header.msg_control = slot.control.as_mut_ptr().cast();
            header.msg_controllen = size_of_val(&slot.control) as _;
        }
        self.used = 0;
        let (fd, headers) = (socket.as_raw_fd(), self.headers.as_mut_ptr());
        let (count, flags) = (Self::CAPACITY as _, libc::MSG_DONTWAIT as _);
        // SAFETY: every header points into `slots` and `data`, which are never reallocated.
        match check(unsafe { libc::recvmmsg(fd, headers, count, flags, ptr::null_mut()) }) {
            Ok(count) => self.used = count as usize,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        let slots = self.slots.iter().zip(self.data.chunks_exact_mut(SLOT_BYTES));
        Ok(self.headers[..self.used].iter().zip(slots).map(|(header, (slot, data))| {
            let mut received = Received::new(&mut data[..header.msg_len as usize], &slot.name);
            // SAFETY: the kernel has just filled this header's control buffer.
            unsafe { received.read_controls(&header.msg_hdr) };
            received
        }))
    }
}

impl<'a> Received<'a> {
    #[inline]
    fn new(payload: &'a mut [u8], name: &libc::sockaddr_in6) -> Self {
        let port = u16::from_be(name.sin6_port);
        let (ipv6, mut scope) = (Ipv6Addr::from(name.sin6_addr.s6_addr), 0);
        let from = if i32::from(name.sin6_family) == libc::AF_INET {
            // A `sockaddr_in` has its address where a `sockaddr_in6` has its flow information.
            SocketAddr::from((name.sin6_flowinfo.to_ne_bytes(), port))
        } else if let Some(ipv4) = ipv6.to_ipv4_mapped() {
            SocketAddr::from((ipv4, port))
        } else {
            scope = name.sin6_scope_id;
            SocketAddrV6::new(ipv6, port, 0, scope).into()
        };
        Self { payload, from, local: None, scope, dscp: 0, stamp_nanos: u64::MAX, segment: None }
    }

    /// # Safety
    ///
    /// `header` must describe control messages as the kernel wrote them, none truncated.
    #[inline]
    unsafe fn read_controls(&mut self, header: &libc::msghdr) {
        // SAFETY: the macros stay within the buffer, and each value has the type that the
        // kernel documents for its level and type.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(header);
            while let Some(control) = next.as_ref() {
                let value = libc::CMSG_DATA(next);
                let int = || value.cast::<libc::c_int>().read_unaligned();
                match (control.cmsg_level, control.cmsg_type) {
                    (libc::SOL_SOCKET, libc::SO_TIMESTAMP) => {
                        let stamp = value.cast::<libc::timeval>().read_unaligned();
                        self.stamp_nanos =
                            clock::nanos(stamp.tv_sec as u64, stamp.tv_usec as u64 * 1000);
                    }
                    (libc::SOL_IP, libc::IP_TOS) => self.dscp = *value >> 2,
                    (libc::SOL_IPV6, libc::IPV6_TCLASS) => self.dscp = int() as u8 >> 2,
                    (libc::SOL_UDP, libc::UDP_GRO) => self.segment = Some(int() as usize),
                    (libc::SOL_IP, libc::IP_PKTINFO) => {
                        self.reached_ipv4(value.cast::<libc::in_pktinfo>().read_unaligned());
                    }
                    (libc::SOL_IPV6, libc::IPV6_PKTINFO) => {
                        self.reached_ipv6(value.cast::<libc::in6_pktinfo>().read_unaligned());
                    }
                    _ => {}
                }
                next = libc::CMSG_NXTHDR(header, next);
            }
        }
    }

    #[inline]
    fn reached_ipv4(&mut self, info: libc::in_pktinfo) {
        // Unlike the destination, this is an address of the host even for a broadcast.
        self.local = Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into());
        if matches!(self.from, SocketAddr::V4(from) if from.ip().is_link_local()) {
            self.scope = info.ipi_ifindex as u32;
        }
    }

    #[inline]
    fn reached_ipv6(&mut self, info: libc::in6_pktinfo) {
        let to = Ipv6Addr::from(info.ipi6_addr.s6_addr);
        if self.from.is_ipv6() && !to.is_multicast() {
            self.local = Some(to.into());
        }
        if to.is_unicast_link_local() {
            self.scope = info.ipi6_ifindex as _;
        }
    }
}
