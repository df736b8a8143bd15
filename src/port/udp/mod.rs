//! The `udp` port: devices send to it as if it were their server.

mod local;
mod multicast;
mod reader;

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use socket2::{SockFilter, Socket};

use super::{Listener, Refusal};
use crate::host::Interface;
use crate::sys::socket::{self, set_option};
pub use local::LocalAddresses;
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
    memberships: Memberships,
}

impl Udp {
    /// A port with an `interface` has no socket until [`Udp::steer`].
    pub fn open(binding: Binding) -> Result<Self, Refusal> {
        let listener = binding.interface.is_none().then(|| binding.listen(0)).transpose()?;
        let (listener, memberships) = (listener.map(Arc::new), Memberships::default());
        Ok(Self { binding, listener, interface: None, memberships })
    }

    /// Follows the host's interfaces, which matter to a group and to a link-local address.
    pub fn steer(&mut self, interfaces: &[Interface]) -> Result<(), Refusal> {
        let address = self.binding.address;
        if let Some(name) = &self.binding.interface {
            let index = Interface::named(name, interfaces).map_or(0, |interface| interface.index);
            if self.interface != Some(index) && index == 0 {
                let names = Interface::names(interfaces);
                tracing::warn!("there is no interface {name}, only {names}: waiting for it");
            } else if self.interface != Some(index) {
                self.listener = Some(Arc::new(self.binding.listen(index)?));
                self.memberships = Memberships::default();
            }
            self.interface = Some(index);
        }
        if let Some(listener) = self.listener.as_ref().filter(|_| address.ip().is_multicast()) {
            let only = self.interface.or(scope(address));
            let is_wanted =
                |it: &&Interface| only.map_or(it.is_multicast_lan(), |only| it.index == only);
            let wanted: Vec<&Interface> = interfaces.iter().filter(is_wanted).collect();
            self.memberships.follow(&listener.socket, address.ip(), &wanted);
        }
        Ok(())
    }

    /// Says whether the port is deaf to the broadcasts and multicasts that this host itself sends.
    pub fn ignore_own_broadcasts(&self, ignores: bool) {
        use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, SKF_AD_OFF, SKF_AD_PKTTYPE};
        let program = [
            SockFilter::new(
                (BPF_LD | BPF_W | BPF_ABS) as u16,
                0,
                0,
                (SKF_AD_OFF + SKF_AD_PKTTYPE) as u32,
            ),
            SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, libc::PACKET_LOOPBACK.into()),
            SockFilter::new(BPF_RET as u16, 0, 0, 0),
            SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
        ];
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
            super::socket::bind_or_await(socket, address)?;
            Ok(listener)
        };
        bind().map_err(|error| Refusal::to_listen(address, &error))
    }
}

/// Another socket that sends from the address and port of `first`, which goes on receiving everything.
fn twin(first: &Socket) -> io::Result<Socket> {
    let returns_zero = [SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)];
    let address = first.local_addr()?;
    let twin = Socket::new(address.domain(), socket2::Type::DGRAM.nonblocking(), None)?;
    socket::size_send_buffer(&twin, first.send_buffer_size()?)?;
    // Every socket on a port gets a copy of a broadcast.
    twin.attach_filter(&returns_zero)?;
    if address.is_ipv6() {
        twin.set_only_v6(first.only_v6()?)?;
    }
    set_option(&twin, libc::SOL_IP, libc::IP_FREEBIND, 1)?;
    [first, &twin].into_iter().try_for_each(|socket| socket.set_reuse_port(true))?;
    twin.bind(&address)?;
    if !address.as_socket().is_some_and(|address| address.ip().is_multicast()) {
        socket::steer(&twin, &returns_zero)?;
    }
    Ok(twin)
}

/// The interface in an address such as `[ff02::1%3]`.
fn scope(address: SocketAddr) -> Option<u32> {
    let SocketAddr::V6(address) = address else { return None };
    NonZeroU32::new(address.scope_id()).map(NonZeroU32::get)
}
