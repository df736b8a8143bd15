//! Writing and reading netlink messages, for routes, rules, nftables and connection tracking alike.
//!
//! The kernel acts on a request within `send`, so this is synchronous.

use std::io::{self, Read};
use std::net::IpAddr;

use ipnet::IpNet;
use socket2::{Domain, Protocol, Socket, Type};

use crate::sys::socket;

const HEADER_BYTES: usize = 16;

pub struct Netlink(Socket);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Add,
    Remove,
}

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
        loop {
            let len = match (&self.0).read(&mut buffer) {
                Ok(len) => len.max(HEADER_BYTES),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return outcome,
                // There were more errors than the socket could hold. The first ones are still there.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => continue,
                Err(error) => return Err(error),
            };
            let (header, body) = buffer[..len].split_at(HEADER_BYTES);
            let is_error = header[4..6] == (libc::NLMSG_ERROR as u16).to_ne_bytes();
            let this = if is_error { outcome_of(body) } else { Ok(()) };
            outcome = outcome.and(this).map(|()| body.to_vec());
        }
    }

    /// Lists the objects of one kind, and gives the body of each one's message to `take`.
    pub fn dump(&self, kind: u16, header: &[u8], mut take: impl FnMut(&[u8])) -> io::Result<()> {
        /// The kernel sends no larger datagram in a dump.
        const BUFFER_BYTES: usize = 32 << 10;
        self.0.send(&Request::default().add(kind, libc::NLM_F_DUMP, header, |_| {}).0)?;
        let mut buffer = vec![0; BUFFER_BYTES];
        loop {
            let len = (&self.0).read(&mut buffer)?;
            for (kind, body) in messages(&buffer[..len]) {
                match kind {
                    libc::NLMSG_DONE | libc::NLMSG_ERROR => return outcome_of(body),
                    _ => take(body),
                }
            }
        }
    }

    /// Adds or removes an object of rtnetlink, where `new` is its `RTM_NEW` number and `flags` are
    /// for adding. It succeeds also if things already are as the change would make them.
    pub fn change(
        &self,
        change: Change,
        new: u16,
        flags: libc::c_int,
        header: &[u8],
        attributes: impl FnOnce(&mut Attributes),
    ) -> io::Result<()> {
        let (kind, flags) = match change {
            Change::Add => (new, libc::NLM_F_CREATE | flags),
            Change::Remove => (new + 1, 0),
        };
        let asked = self.ask(Request::default().add(kind, flags, header, attributes));
        asked.map(drop).or_else(|error| match (change, error.raw_os_error()) {
            (Change::Add, Some(libc::EEXIST)) => Ok(()),
            (Change::Remove, Some(libc::ESRCH | libc::ENOENT | libc::EADDRNOTAVAIL)) => Ok(()),
            _ => Err(error),
        })
    }
}

impl From<Netlink> for Socket {
    fn from(netlink: Netlink) -> Self {
        netlink.0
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

    pub fn number(&mut self, kind: u16, value: u32) -> &mut Self {
        self.bytes(kind, &value.to_ne_bytes())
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

/// The attributes of a message that the kernel sent, or of one of its attributes.
#[derive(Clone, Copy)]
pub struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    /// Splits the body of a message into its fixed header of `N` bytes and its attributes.
    pub fn after<const N: usize>(body: &'a [u8]) -> Option<([u8; N], Self)> {
        body.split_first_chunk().map(|(header, rest)| (*header, Self(rest)))
    }

    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        let mut rest = self.0;
        loop {
            let [len, found] =
                [0, 2].map(|at| Some(u16::from_ne_bytes(*rest.get(at..)?.first_chunk()?)));
            let value = rest.get(4..len?.into())?;
            if found? & libc::NLA_TYPE_MASK as u16 == kind {
                return Some(value);
            }
            rest = rest.get(4 + value.len().next_multiple_of(4)..)?;
        }
    }

    pub fn nested(self, kind: u16) -> Option<Self> {
        self.get(kind).map(Self)
    }

    /// The first `N` bytes of an attribute.
    pub fn array<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.get(kind)?.first_chunk().copied()
    }

    pub fn number(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }

    pub fn text(self, kind: u16) -> Option<String> {
        let text = self.get(kind)?.split(|&byte| byte == 0).next()?;
        Some(String::from_utf8_lossy(text).into_owned())
    }

    pub fn address(self, kind: u16) -> Option<IpAddr> {
        self.array::<16>(kind).map(IpAddr::from).or_else(|| self.array::<4>(kind).map(IpAddr::from))
    }

    /// The kernel leaves the address out of a prefix of length 0. `None` unless `family` is IP.
    pub fn network(self, kind: u16, family: u8, prefix_len: u8) -> Option<IpNet> {
        let any = match family.into() {
            libc::AF_INET => IpAddr::from([0; 4]),
            libc::AF_INET6 => IpAddr::from([0u8; 16]),
            _ => return None,
        };
        Some(IpNet::new(self.address(kind).unwrap_or(any), prefix_len).ok()?.trunc())
    }
}

pub fn family(address: IpAddr) -> u8 {
    (if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

/// The kind and the body of each message in a datagram.
fn messages(mut datagram: &[u8]) -> impl Iterator<Item = (libc::c_int, &[u8])> {
    std::iter::from_fn(move || {
        let &[a, b, c, d, e, f] = datagram.first_chunk()?;
        let (len, kind) = (u32::from_ne_bytes([a, b, c, d]) as usize, u16::from_ne_bytes([e, f]));
        let body = datagram.get(HEADER_BYTES..len)?;
        datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((kind.into(), body))
    })
}

/// The outcome in the body of an error message, or of the one that ends a dump.
fn outcome_of(body: &[u8]) -> io::Result<()> {
    match body.first_chunk().map(|code| i32::from_ne_bytes(*code)) {
        Some(code @ ..0) => Err(io::Error::from_raw_os_error(-code)),
        _ => Ok(()),
    }
}
