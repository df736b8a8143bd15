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
mod notrack;
mod reader;
mod watch;

use std::io;
use std::sync::Arc;

use ipnet::IpNet;
use socket2::{Domain, Socket, Type};

use super::{Refusal, Steering};
use crate::config::CaptureMode;
use crate::host::{Feature, Interface, SuspendedGro};
use crate::sys::Ring;
use crate::sys::socket::{self, set_option};
use divert::DivertTable;
use notrack::NotrackTable;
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
    divert: Option<DivertTable>,
    notrack: Option<NotrackTable>,
    gro: SuspendedGro,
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
        Ok(Self {
            name: name.to_owned(),
            sockets,
            readers,
            selection: None,
            divert: None,
            notrack: None,
            gro: SuspendedGro::default(),
        })
    }

    /// Makes the kernel hand each worker the packets for its routes, as the host now stands.
    pub fn steer(&mut self, mode: CaptureMode, steering: &Steering) -> Result<(), Refusal> {
        let interface = Interface::named(&self.name, steering.interfaces);
        let resolvers = steering.needs.resolvers.iter().filter(|it| !it.is_loopback());
        let selection = Selection {
            interface: interface.map_or(0, |interface| interface.index),
            destinations: Arc::clone(&steering.claim.destinations),
            resolvers: resolvers.copied().collect(),
        };
        if let Some(interface) = interface
            && !Feature::MergedUdpCapture.is_present()
        {
            self.gro.extend_to(interface, steering.interfaces);
        }
        let has_moved =
            self.selection.as_ref().is_none_or(|old| old.interface != selection.interface);
        self.attach_filters(mode, steering.routes, interface.filter(|_| has_moved))?;
        let was_diverting = self.divert.is_some();
        match (mode, &mut self.divert) {
            (CaptureMode::Mirror, table) => (*table, self.notrack) = (None, None),
            (CaptureMode::Divert, Some(_)) if self.selection.as_ref() == Some(&selection) => {}
            (CaptureMode::Divert, Some(table)) => table.replace(&selection)?,
            (CaptureMode::Divert, table) => {
                *table = Some(DivertTable::new(&self.name, &selection)?)
            }
        }
        match interface {
            _ if !has_moved => {}
            Some(_) => tracing::info!("capturing on {}", self.name),
            None => Interface::warn_of_missing(&self.name, steering.interfaces),
        }
        if let Some(interface) = interface
            && mode == CaptureMode::Divert
            && (has_moved || !was_diverting)
        {
            self.notrack_replies(interface);
        }
        self.selection = Some(selection);
        Ok(())
    }

    /// Filters each worker's ring by its `routes`, and binds it to a `new_interface` if there is one.
    fn attach_filters(
        &self,
        mode: CaptureMode,
        routes: &[Vec<IpNet>],
        new_interface: Option<&Interface>,
    ) -> Result<(), Refusal> {
        let filled = self.sockets.iter().zip(routes).try_for_each(|(socket, routes)| {
            socket.attach_filter(&filter::program(mode, routes))?;
            new_interface.map_or(Ok(()), |it| socket::bind_to_interface(socket, it.index))
        });
        let action = format_args!("capture on {}", self.name);
        filled.map_err(|error| Refusal::needing("CAP_NET_RAW", action, &error))
    }

    /// A host that cannot do this most likely tracks no connections, so the port goes on regardless.
    fn notrack_replies(&mut self, Interface { name, index, .. }: &Interface) {
        let table = self.notrack.take().map_or_else(|| NotrackTable::new(name), Ok);
        match table.and_then(|mut table| table.cover(*index).map(|()| table)) {
            Ok(table) => {
                tracing::info!(
                    "hiding the replies on {name} from NAT, by a table in nftables' `inet` family"
                );
                self.notrack = Some(table);
            }
            Err(error) => tracing::info!(
                "cannot keep NAT off the replies on {name} ({error}); if this host does NAT, load \
                 the `nft_ct` module"
            ),
        }
    }

    /// Lets the kernel forward again. The workers can still read the rings and send replies.
    pub fn withdraw(&mut self) {
        // The rings must not take what the kernel forwards.
        for socket in &self.sockets {
            let _ = socket.attach_filter(&filter::program(CaptureMode::Divert, &[]));
        }
        self.divert = None;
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
    fn drop(&mut self) {
        self.withdraw();
    }
}
