//! More source ports for a node without `listen`.
//!
//! A carrier's NAT can swallow one 5-tuple for good. So a link that cannot get through asks for
//! another [`SourcePort`], and each gets a socket here. The others stay open while any link uses
//! them, so neither a healthy link nor a late answer is disturbed.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use super::{Options, UplinkSocket};
use crate::config::SocketLimits;
use crate::engine::Engine;
use crate::link::SourcePort;
use crate::port::socket::{is_marked, mark};
use crate::sys::{Epoll, Interest};

/// Past this many, links make do with the first socket.
const MOST_SOCKETS: usize = 32;

/// It is readable while any of its sockets is, or has room again after pushing back.
pub struct Sources {
    sockets: Vec<Source>,
    epoll: Epoll,
    /// The first socket's address, with port 0.
    any_port: SocketAddr,
    limits: SocketLimits,
}

struct Source {
    name: SourcePort,
    socket: UplinkSocket,
    awaits_room: bool,
}

impl Sources {
    pub fn new(first: SocketAddr, limits: SocketLimits) -> io::Result<Self> {
        let any_port = SocketAddr::new(first.ip(), 0);
        Ok(Self { sockets: Vec::new(), epoll: Epoll::new()?, any_port, limits })
    }

    pub(super) fn sockets(&mut self) -> impl Iterator<Item = &mut UplinkSocket> {
        self.sockets.iter_mut().map(|source| &mut source.socket)
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.sockets.iter().any(|source| source.socket.is_blocked())
    }

    /// The socket for `name`, which is opened if need be, in the manner of `first`.
    pub(super) fn get(
        &mut self,
        name: SourcePort,
        first: &UplinkSocket,
        engine: &Engine,
    ) -> Option<&mut UplinkSocket> {
        let found = self.sockets.iter().position(|source| source.name == name);
        let at = found.or_else(|| self.open(name, first, engine))?;
        Some(&mut self.sockets[at].socket)
    }

    #[cold]
    fn open(&mut self, name: SourcePort, first: &UplinkSocket, engine: &Engine) -> Option<usize> {
        self.sockets.retain(|source| engine.uses(source.name));
        if self.sockets.len() >= MOST_SOCKETS {
            return None;
        }
        let options = Options { dual_stack: true, answers: false, limits: &self.limits };
        let listener = options.bind(self.any_port, false).ok()?;
        mark(&listener.socket, is_marked(&first.listener.socket));
        self.epoll.add(&listener.socket, name.0, Interest::Read).ok()?;
        let socket = UplinkSocket::new(listener, &self.limits, first.stats.clone());
        self.sockets.push(Source { name, socket, awaits_room: false });
        Some(self.sockets.len() - 1)
    }

    /// Watches for room in exactly the sockets that have pushed back.
    pub(super) fn await_room(&mut self) {
        for Source { name, socket, awaits_room } in &mut self.sockets {
            let is_blocked = socket.is_blocked();
            let interest = if is_blocked { Interest::ReadOrWrite } else { Interest::Read };
            if *awaits_room != is_blocked
                && self.epoll.modify(&socket.listener.socket, name.0, interest).is_ok()
            {
                *awaits_room = is_blocked;
            }
        }
    }
}

impl AsFd for Sources {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
