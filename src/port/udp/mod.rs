//! The `udp` port: devices send to it as if it were their server.

mod local;
mod multicast;
mod reader;

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use socket2::Socket;

use super::bpf::{ACCEPT, REJECT, jump, metadata, statement};
use super::{Listener, Refusal};
use crate::host::Interface;
use crate::sys::socket::{self, set_option};
pub use local::{LocalAddress, LocalAddresses};
use multicast::Memberships;
pub use reader::UdpReader;

/// Where and how a port listens.
#[derive(Clone, Debug)]
pub struct Binding {
    pub address: SocketAddr,
    /// For a multicast group or a link-local address.
    pub interface: Option<String>,
    /// Whether `[::]` takes IPv4 as well.
    pub dual_stack: bool,
    pub buffer: usize,
}

/// The control thread's half of the port.
pub struct Udp {
    binding: Binding,
    /// `None` until the port's interface has come.
    listener: Option<Arc<Listener>>,
    /// The index of that interface, which is 0 while it is missing. `None` before the first look.
    interface: Option<u32>,
    /// The index that the socket was opened for.
    bound_to: u32,
    memberships: Memberships,
}

impl Udp {
    /// A port with an `interface` has no socket until [`Udp::follow_interfaces`].
    pub fn open(binding: Binding) -> Result<Self, Refusal> {
        let listener = binding.interface.is_none().then(|| binding.listen(0)).transpose()?;
        let (listener, memberships) = (listener.map(Arc::new), Memberships::default());
        Ok(Self { binding, listener, interface: None, bound_to: 0, memberships })
    }

    /// Follows the host's interfaces, which matter to a group and to a link-local address.
    pub fn follow_interfaces(&mut self, interfaces: &[Interface]) -> Result<(), Refusal> {
        let address = self.binding.address;
        if let Some(name) = &self.binding.interface {
            let index = Interface::named(name, interfaces).map_or(0, |interface| interface.index);
            if index == 0 && self.interface != Some(0) {
                Interface::warn_of_missing(name, interfaces);
            } else if index != 0 && index != self.bound_to {
                self.listener = Some(Arc::new(self.binding.listen(index)?));
                (self.bound_to, self.memberships) = (index, Memberships::default());
            }
            self.interface = Some(index);
        }
        if let Some(listener) = self.listener.as_ref().filter(|_| address.ip().is_multicast()) {
            let only = self.interface.or(scope(address));
            let is_wanted = |it: &&Interface| only.map_or(it.is_lan(), |only| it.index == only);
            let wanted: Vec<&Interface> = interfaces.iter().filter(is_wanted).collect();
            self.memberships.follow(&listener.socket, address.ip(), &wanted);
        }
        Ok(())
    }

    /// Says whether the port is deaf to the broadcasts and multicasts that this host itself sends.
    pub fn ignore_own_broadcasts(&self, ignores: bool) {
        let is_looped_back = jump(libc::BPF_JEQ, libc::PACKET_LOOPBACK.into(), 0, 1);
        let program = [metadata(libc::SKF_AD_PKTTYPE), is_looped_back, REJECT, ACCEPT];
        match &self.listener {
            Some(listener) if ignores => {
                if let Err(error) = listener.socket.attach_filter(&program) {
                    tracing::warn!(
                        "cannot filter {}, so broadcasts may loop: {error}",
                        self.binding.address
                    );
                }
            }
            // This fails only if there is no filter.
            Some(listener) => _ = listener.socket.detach_filter(),
            None => {}
        }
    }

    pub fn listener(&self) -> Option<&Arc<Listener>> {
        self.listener.as_ref()
    }
}

impl Binding {
    /// Opens the port's socket, on one interface unless its index is 0.
    pub(super) fn listen(&self, interface: u32) -> Result<Listener, Refusal> {
        let mut address = self.address;
        if let (SocketAddr::V6(address), 1..) = (&mut address, interface) {
            address.set_scope_id(interface);
        }
        let bind = || {
            let listener = Listener::for_devices(address, self.buffer)?;
            let socket = &listener.socket;
            // One frame can hold replies to hundreds of devices.
            socket::size_send_buffer(socket, self.buffer)?;
            if address.ip().is_unspecified() || address.ip().is_multicast() {
                listener.tell_local_address(address)?;
            }
            if address.is_ipv6() {
                socket.set_only_v6(!self.dual_stack)?;
            }
            if address.ip().is_multicast() {
                multicast::prepare(socket, interface)?;
            }
            super::socket::bind_or_freebind(socket, address)?;
            Ok(listener)
        };
        bind().map_err(|error| Refusal::to_listen(address, &error))
    }
}

/// Another socket that sends from the address and port of `first`, which goes on receiving everything.
fn open_sender_beside(first: &Socket) -> io::Result<Socket> {
    let address = first.local_addr()?;
    let sender = Socket::new(address.domain(), socket2::Type::DGRAM.nonblocking(), None)?;
    socket::size_send_buffer(&sender, first.send_buffer_size()?)?;
    // Every socket on a port gets a copy of a broadcast.
    sender.attach_filter(&[REJECT])?;
    if address.is_ipv6() {
        sender.set_only_v6(first.only_v6()?)?;
    }
    set_option(&sender, libc::SOL_IP, libc::IP_FREEBIND, 1)?;
    [first, &sender].into_iter().try_for_each(|socket| socket.set_reuse_port(true))?;
    sender.bind(&address)?;
    if !address.as_socket().is_some_and(|address| address.ip().is_multicast()) {
        let choose_first = statement(libc::BPF_RET, 0);
        socket::steer(&sender, &[choose_first])?;
    }
    Ok(sender)
}

/// The interface in an address such as `[ff02::1%3]`.
fn scope(address: SocketAddr) -> Option<u32> {
    let SocketAddr::V6(address) = address else { return None };
    NonZeroU32::new(address.scope_id()).map(NonZeroU32::get)
}
