//! Socket options and addresses that `socket2` lacks.

use std::io;
use std::os::fd::AsRawFd;

use libc::c_int;
use socket2::{SockFilter, Socket};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::check;

/// Sets an option whose value is an integer.
pub fn set_option(socket: &Socket, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    set(socket, level, name, &value)
}

/// Reads an option whose value is an integer.
pub fn get_option(socket: &Socket, level: c_int, name: c_int) -> io::Result<u32> {
    get(socket, level, name).map(|[value]| value)
}

/// Asks for a receive buffer of `bytes`, past `rmem_max` if privileged, and returns its real size.
pub fn grow_receive_buffer(socket: &Socket, bytes: usize) -> io::Result<usize> {
    // The kernel doubles what it is asked for.
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, half(bytes))
        .or_else(|_| socket.set_recv_buffer_size(bytes / 2))?;
    socket.recv_buffer_size()
}

/// Asks for a send buffer of `bytes`, past `wmem_max` if privileged.
pub fn size_send_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, half(bytes))
        .or_else(|_| socket.set_send_buffer_size(bytes / 2))
}

fn half(bytes: usize) -> c_int {
    c_int::try_from(bytes / 2).unwrap_or(c_int::MAX)
}

/// How many datagrams the kernel has ever dropped at this socket. The count wraps.
pub fn drops(socket: &Socket) -> io::Result<u32> {
    let meminfo = get::<{ libc::SK_MEMINFO_DROPS as usize + 1 }>;
    Ok(meminfo(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)?[libc::SK_MEMINFO_DROPS as usize])
}

/// Lets `program` choose among the sockets that share this one's port, by their order of binding.
pub fn steer(socket: &Socket, program: &[SockFilter]) -> io::Result<()> {
    // `SockFilter` is a transparent wrapper, and the kernel only reads the program.
    let filter = program.as_ptr().cast_mut().cast();
    let program = libc::sock_fprog { len: program.len() as u16, filter };
    set(socket, libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, &program)
}

/// Makes a packet socket receive every protocol from one interface.
pub fn bind_to_interface(socket: &Socket, interface: u32) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: interface as c_int,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    bind(socket, &address)
}

/// Binds a netlink socket, subscribing it to a mask of multicast groups.
pub fn bind_netlink(socket: &Socket, groups: u32) -> io::Result<()> {
    // SAFETY: zero is a valid `sockaddr_nl`, whose padding is private.
    let mut address: libc::sockaddr_nl = unsafe { std::mem::zeroed() };
    address.nl_family = libc::AF_NETLINK as u16;
    address.nl_groups = groups;
    bind(socket, &address)
}

/// Lets tokio wait until a socket of any family is readable.
pub fn for_tokio(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a `Socket` owns one descriptor, which stays open until it is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

fn bind<T>(socket: &Socket, address: &T) -> io::Result<()> {
    let (address, len) = (std::ptr::from_ref(address).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: `address` is readable for `len` bytes.
    check(unsafe { libc::bind(socket.as_raw_fd(), address, len) }).map(drop)
}

pub(super) fn set<T>(socket: &Socket, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (value, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: `value` is readable for `len` bytes.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) }).map(drop)
}

/// Reads an option that is made of 32-bit words.
pub(super) fn get<const N: usize>(
    socket: &Socket,
    level: c_int,
    name: c_int,
) -> io::Result<[u32; N]> {
    let mut words = [0; N];
    let (value, mut len) = (words.as_mut_ptr().cast(), size_of_val(&words) as libc::socklen_t);
    // SAFETY: `value` is writable for `len` bytes, and any bytes make valid words.
    check(unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, value, &mut len) })?;
    Ok(words)
}
