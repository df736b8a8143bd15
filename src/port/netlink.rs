//! The little netlink that the ports need.
//!
//! The kernel acts on a request within `send`, so this is synchronous. It serves routes and
//! nftables alike, where the crates for each would add a runtime and a C library.

use std::io::{self, Read};

use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::unix::AsyncFd;

use crate::sys::socket;

const HEADER_BYTES: usize = 16;

pub struct Netlink(Socket);

/// One or more messages.
#[derive(Default)]
pub struct Request(Vec<u8>);

/// The attributes of a message, or of an attribute.
pub struct Attributes<'a>(&'a mut Vec<u8>);

impl Netlink {
    pub fn open(protocol: libc::c_int) -> io::Result<Self> {
        let (domain, protocol) = (Domain::from(libc::AF_NETLINK), Protocol::from(protocol));
        Socket::new(domain, Type::RAW.nonblocking(), Some(protocol)).map(Self)
    }

    /// Returns the first error that the request met, or else the body of its last answer.
    pub fn ask(&self, request: &Request) -> io::Result<Vec<u8>> {
        if request.0.len() > self.0.send_buffer_size()? / 2 {
            socket::size_send_buffer(&self.0, request.0.len() * 2)?;
        }
        self.0.send(&request.0)?;
        let (mut buffer, mut outcome) = ([0; 1024], Ok(Vec::new()));
        while let Ok(len @ HEADER_BYTES..) = (&self.0).read(&mut buffer) {
            let (header, body) = buffer[..len].split_at(HEADER_BYTES);
            let is_error = header[4..6] == (libc::NLMSG_ERROR as u16).to_ne_bytes();
            outcome =
                outcome.and_then(|_| match body.first_chunk().map(|b| i32::from_ne_bytes(*b)) {
                    Some(code @ ..0) if is_error => Err(io::Error::from_raw_os_error(-code)),
                    _ => Ok(body.to_vec()),
                });
        }
        outcome
    }
}

impl Request {
    /// Appends a message, whose fixed `header` has a multiple of four bytes.
    pub fn add(
        &mut self,
        kind: u16,
        flags: libc::c_int,
        header: &[u8],
        attributes: impl FnOnce(&mut Attributes),
    ) -> &mut Self {
        let start = self.0.len();
        self.0.extend([0; 4]);
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes());
        self.0.resize(start + HEADER_BYTES, 0);
        self.0.extend(header);
        attributes(&mut Attributes(&mut self.0));
        let len = (self.0.len() - start) as u32;
        self.0[start..][..4].copy_from_slice(&len.to_ne_bytes());
        self
    }
}

impl Attributes<'_> {
    pub fn bytes(&mut self, kind: u16, value: &[u8]) -> &mut Self {
        self.add(kind, |inner| inner.0.extend(value))
    }

    pub fn text(&mut self, kind: u16, value: &str) -> &mut Self {
        self.add(kind, |inner| inner.0.extend(value.bytes().chain([0])))
    }

    /// An integer as nftables wants it.
    pub fn big_endian(&mut self, kind: u16, value: libc::c_int) -> &mut Self {
        self.bytes(kind, &value.to_be_bytes())
    }

    pub fn nest(&mut self, kind: u16, inner: impl FnOnce(&mut Attributes)) -> &mut Self {
        self.add(kind | libc::NLA_F_NESTED as u16, inner)
    }

    fn add(&mut self, kind: u16, value: impl FnOnce(&mut Attributes)) -> &mut Self {
        let start = self.0.len();
        self.0.extend([[0; 2], kind.to_ne_bytes()].as_flattened());
        value(&mut Attributes(self.0));
        let len = (self.0.len() - start) as u16;
        self.0[start..][..2].copy_from_slice(&len.to_ne_bytes());
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }
}

/// Tells when the host's interfaces or addresses change, though not how.
pub struct Changes(AsyncFd<Socket>);

impl Changes {
    pub fn watch() -> io::Result<Self> {
        let Netlink(watcher) = Netlink::open(libc::NETLINK_ROUTE)?;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        socket::bind_netlink(&watcher, groups as u32)?;
        socket::for_tokio(watcher).map(Self)
    }

    pub async fn next(&self) {
        let Ok(mut ready) = self.0.readable().await else { return std::future::pending().await };
        // `ENOBUFS` says only that there were more changes than fitted.
        let mut watcher = self.0.get_ref();
        while !watcher.read(&mut [0]).is_err_and(|e| e.raw_os_error() != Some(libc::ENOBUFS)) {}
        ready.clear_ready();
    }
}
