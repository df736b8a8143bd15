//! What a `udp` port must remember of a datagram's arrival, beyond its flow, to send replies back.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use lru::LruCache;

use crate::engine::Datagram;
use crate::sys::{Envelope, Received};

/// How many link-local senders are remembered with their interface.
const MOST_LINK_LOCAL: usize = 4096;

/// The address to which a device sent. Replies must come from the same address.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct LocalAddress {
    pub address: Option<IpAddr>,
    pub scope: u32,
}

/// Numbers the host's addresses, because a flow has room for a number but not for an address.
/// Number 0 lets the kernel choose the source address. It is also used when the numbers run out.
pub struct LocalAddresses {
    known: Vec<LocalAddress>,
    numbers: HashMap<LocalAddress, u16>,
    latest: u16,
    /// The interface on which each link-local sender was first heard.
    first_scopes: LruCache<(IpAddr, u16), u32, RandomState>,
}

impl LocalAddresses {
    pub(in crate::port) fn new() -> Self {
        let any = LocalAddress::default();
        let first_scopes = LruCache::unbounded_with_hasher(RandomState::default());
        Self { known: vec![any], numbers: HashMap::from_iter([(any, 0)]), latest: 0, first_scopes }
    }

    /// The number of the address that a datagram reached.
    #[inline]
    pub(super) fn number(&mut self, received: &Received) -> u16 {
        let local = LocalAddress { address: received.local, scope: received.scope };
        if self.known[usize::from(self.latest)] != local {
            self.latest = self.number_of(local);
        }
        self.latest
    }

    pub fn number_of(&mut self, local: LocalAddress) -> u16 {
        self.numbers.get(&local).copied().unwrap_or_else(|| self.add(local))
    }

    /// An unknown number is treated as 0.
    #[inline]
    pub fn address_of(&self, number: u16) -> LocalAddress {
        self.known.get(usize::from(number)).copied().unwrap_or_default()
    }

    fn add(&mut self, local: LocalAddress) -> u16 {
        let Ok(number) = u16::try_from(self.known.len()) else { return 0 };
        self.known.push(local);
        self.numbers.insert(local, number);
        number
    }

    /// The source of a datagram's flow. That is its sender, unless a device on another interface
    /// has the same link-local address and port.
    #[inline]
    pub(super) fn source(&mut self, received: &Received) -> SocketAddr {
        match received.scope {
            0 => received.from,
            scope => self.scoped_source(received.from, scope),
        }
    }

    fn scoped_source(&mut self, from: SocketAddr, scope: u32) -> SocketAddr {
        let Some(alias) = alias(from.ip(), scope) else { return from };
        let first = *self.first_scopes.get_or_insert((from.ip(), from.port()), || scope);
        if self.first_scopes.len() > MOST_LINK_LOCAL {
            self.first_scopes.pop_lru();
        }
        if first == scope { from } else { SocketAddr::new(alias, from.port()) }
    }

    /// The envelope of a reply to a device that reached the address with this number.
    pub(in crate::port) fn envelope(&self, number: u16, reply: &Datagram) -> Envelope {
        let LocalAddress { address, scope } = self.address_of(number);
        let mut to = reply.flow.dst();
        if scope != 0 {
            to.set_ip(without_alias(to.ip(), scope));
        }
        Envelope { from: address, interface: scope, dscp: reply.dscp, ..Envelope::to(to) }
    }
}

/// The first 32 bits of the aliases of IPv4 and IPv6 addresses. No real address starts so, since a
/// link-local one has zeros there.
const ALIAS_PREFIXES: [u128; 2] = [0xfe80_0004, 0xfe80_0006];

/// An address that stands for a link-local one on the interface `scope`.
fn alias(address: IpAddr, scope: u32) -> Option<IpAddr> {
    let low = match address {
        IpAddr::V4(address) => address.is_link_local().then(|| address.to_bits().into())?,
        IpAddr::V6(address) => {
            (address.to_bits() >> 64 == 0xfe80 << 48).then(|| address.to_bits() as u64)?
        }
    };
    let prefix = ALIAS_PREFIXES[usize::from(address.is_ipv6())];
    Some(Ipv6Addr::from_bits(prefix << 96 | u128::from(scope) << 64 | u128::from(low)).into())
}

fn without_alias(address: IpAddr, scope: u32) -> IpAddr {
    let IpAddr::V6(ipv6) = address else { return address };
    let low = ipv6.to_bits() as u64;
    let reals = [
        Ipv4Addr::from_bits(low as u32).into(),
        Ipv6Addr::from_bits(0xfe80 << 112 | u128::from(low)).into(),
    ];
    reals.into_iter().find(|&real| alias(real, scope) == Some(address)).unwrap_or(address)
}
