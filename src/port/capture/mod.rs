//! The `capture` port: UDP packets for the peers' routes, taken off an interface.
//!
//! ```text
//! NIC ─┬─► filter ─► ring ─► reader     a copy: the filter is coarse, and the reader exact
//!      └─► nftables ingress ─► IP       the original, which `divert` drops here
//! ```
//!
//! The reader and the table must agree on every packet, or it would be lost or sent twice.

mod divert;
mod filter;
mod reader;
mod watch;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use pnet_datalink::NetworkInterface;
use socket2::{Domain, Socket, Type};

use super::Refusal;
use super::prefixes::Ranges;
use crate::config::CaptureMode;
use crate::sys::Ring;
use crate::sys::socket::{self, set_option};
use divert::Table;
pub use reader::{CaptureReader, Selection};
pub use watch::Watch;

/// The bytes of `limits.receive_buffer` for each slot, about what a socket is charged.
const BUFFER_PER_SLOT: usize = 1024;

/// The control thread's half of the port.
pub struct Capture {
    name: String,
    /// One for each worker.
    sockets: Vec<Arc<Socket>>,
    /// Each reader is kept here until its worker takes it.
    readers: Vec<Option<CaptureReader>>,
    /// `None` before the first look for the interface.
    selection: Option<Selection>,
    table: Option<Table>,
}

impl Capture {
    /// Opens a ring for each worker. They stay empty until [`Capture::steer`].
    pub fn open(name: &str, workers: u8, buffer: usize) -> Result<Self, Refusal> {
        let open = |_| {
            let socket = Arc::new(Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?);
            // The filter refuses them too; this spares the kernel making a copy for it.
            let _ = set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1);
            socket::grow_receive_buffer(&socket, buffer)?;
            let slots = buffer / BUFFER_PER_SLOT;
            let ring = Ring::new(Arc::clone(&socket), slots)?;
            Ok((socket, Some(CaptureReader::new(ring, slots))))
        };
        let (sockets, readers) = (0..workers)
            .map(open)
            .collect::<io::Result<_>>()
            .map_err(|e| Refusal::needing("CAP_NET_RAW", format_args!("capture on {name}"), &e))?;
        Ok(Self { name: name.to_owned(), sockets, readers, selection: None, table: None })
    }

    /// Makes the kernel hand each worker the packets for its `routes`, as the host now stands.
    pub fn steer(
        &mut self,
        mode: CaptureMode,
        routes: &[Vec<IpNet>],
        interfaces: &[NetworkInterface],
    ) -> Result<(), Refusal> {
        let own: Vec<IpAddr> = interfaces.iter().flat_map(|it| &it.ips).map(|it| it.ip()).collect();
        let selection = Selection {
            interface: interfaces.iter().find(|it| it.name == self.name).map_or(0, |it| it.index),
            destinations: Arc::new(Ranges::new(&routes.concat(), &own)),
        };
        let moved = self.selection.as_ref().is_none_or(|old| old.interface != selection.interface);
        for (socket, routes) in self.sockets.iter().zip(routes) {
            let mut steered = socket.attach_filter(&filter::program(mode, routes));
            if moved && selection.interface != 0 {
                steered =
                    steered.and_then(|()| socket::bind_to_interface(socket, selection.interface));
            }
            let action = format_args!("capture on {}", self.name);
            steered.map_err(|error| Refusal::needing("CAP_NET_RAW", action, &error))?;
        }
        match (mode, &mut self.table) {
            (CaptureMode::Mirror, table) => *table = None,
            (CaptureMode::Divert, Some(_)) if self.selection.as_ref() == Some(&selection) => {}
            (CaptureMode::Divert, Some(table)) => table.replace(&selection)?,
            (CaptureMode::Divert, table) => *table = Some(Table::new(&self.name, &selection)?),
        }
        if moved {
            self.announce(selection.interface, interfaces);
        }
        self.selection = Some(selection);
        Ok(())
    }

    fn announce(&self, interface: u32, interfaces: &[NetworkInterface]) {
        if interface == 0 {
            let names: Vec<&str> = interfaces.iter().map(|it| it.name.as_str()).collect();
            let (name, names) = (&self.name, names.join(", "));
            tracing::warn!("there is no interface {name}, only {names}: waiting for it");
        } else {
            tracing::info!("capturing on {}", self.name);
        }
    }

    /// A worker's half, the first time that it is asked for.
    pub fn take_reader(&mut self, worker: usize) -> Option<CaptureReader> {
        self.readers[worker].take()
    }

    pub fn selection(&self) -> Selection {
        self.selection.clone().unwrap_or_default()
    }
}

impl Drop for Capture {
    /// The rings outlive the table, and must not take what the kernel forwards again.
    fn drop(&mut self) {
        for socket in &self.sockets {
            let _ = socket.attach_filter(&filter::program(CaptureMode::Divert, &[]));
        }
    }
}
