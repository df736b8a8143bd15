//! Routes, as rtnetlink has them.

use std::io;

use ipnet::IpNet;

use super::netlink::{Change, Fields, Netlink, family};
use super::prefixes::octets;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub kind: RouteKind,
    pub table: u32,
    pub to: IpNet,
    /// The interface's index, or 0 if there is none or several.
    pub interface: u32,
    pub metric: u32,
    /// Who made it.
    pub protocol: u8,
}

/// An `RTN_` number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouteKind(u8);

impl RouteKind {
    pub const UNICAST: Self = Self(libc::RTN_UNICAST);
    pub const LOCAL: Self = Self(libc::RTN_LOCAL);
    pub const BROADCAST: Self = Self(libc::RTN_BROADCAST);
    pub const ANYCAST: Self = Self(libc::RTN_ANYCAST);
    pub const MULTICAST: Self = Self(libc::RTN_MULTICAST);
    /// The lookup leaves the table, and goes on with the next rule.
    pub const THROW: Self = Self(libc::RTN_THROW);
}

impl Route {
    pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;
    pub const LOCAL_TABLE: u32 = libc::RT_TABLE_LOCAL as u32;
    /// The number of Sheaf's routes, which no other routing daemon is registered with.
    pub const OWN_PROTOCOL: u8 = 74;

    /// A route of Sheaf's, with the best metric. To IPv6, metric 0 would mean 1024.
    pub fn own(table: u32, to: IpNet, interface: u32) -> Self {
        let (kind, metric) = (RouteKind::UNICAST, to.addr().is_ipv6().into());
        Self { kind, table, to, interface, metric, protocol: Self::OWN_PROTOCOL }
    }

    /// The routes of every table that are `wanted`.
    pub fn all(netlink: &Netlink, wanted: impl Fn(&Self) -> bool) -> io::Result<Vec<Self>> {
        let mut all = Vec::new();
        let take = |body: &[u8]| all.extend(Self::parse(body).filter(&wanted));
        netlink.dump(libc::RTM_GETROUTE, &[0; 12], take)?;
        Ok(all)
    }

    /// Reads an `rtmsg` and its attributes.
    fn parse(body: &[u8]) -> Option<Self> {
        let (header, fields) = Fields::after::<12>(body)?;
        let [family, prefix_len, _, _, table, protocol, _, kind, flags @ ..] = header;
        let is_cached = u32::from_ne_bytes(flags) & libc::RTM_F_CLONED != 0;
        (!is_cached).then_some(Self {
            kind: RouteKind(kind),
            table: fields.number(libc::RTA_TABLE).unwrap_or(table.into()),
            to: fields.network(libc::RTA_DST, family, prefix_len)?,
            interface: fields.number(libc::RTA_OIF).unwrap_or(0),
            metric: fields.number(libc::RTA_PRIORITY).unwrap_or(0),
            protocol,
        })
    }

    /// Whether the kernel made it for the network of one of the host's addresses.
    pub fn is_connected(&self) -> bool {
        self.kind == RouteKind::UNICAST && self.protocol == libc::RTPROT_KERNEL
    }

    /// In Sheaf's own table a new route replaces one to the same prefix. In the main table it goes
    /// in front of that, which serves again afterwards.
    pub fn apply(&self, netlink: &Netlink, change: Change) -> io::Result<()> {
        // A route of link scope could be taken for the way to a gateway that the host is adding.
        let scope = match change {
            Change::Add => libc::RT_SCOPE_UNIVERSE,
            Change::Remove => libc::RT_SCOPE_NOWHERE,
        };
        let (family, len) = (family(self.to.addr()), self.to.prefix_len());
        let header = [family, len, 0, 0, 0, self.protocol, scope, self.kind.0, 0, 0, 0, 0];
        let flags = if self.table == Self::MAIN_TABLE { 0 } else { libc::NLM_F_REPLACE };
        netlink.change(change, libc::RTM_NEWROUTE, flags, &header, |route| {
            route.bytes(libc::RTA_DST, &octets(self.to.network()));
            route.number(libc::RTA_TABLE, self.table).number(libc::RTA_PRIORITY, self.metric);
            if self.interface != 0 {
                route.number(libc::RTA_OIF, self.interface);
            }
        })
    }
}
