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
    pub has_gateway: bool,
    pub metric: u32,
    /// Who made it.
    pub protocol: u8,
}

/// A gateway of the other address family.
const RTA_VIA: u16 = 18;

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

    /// A route of Sheaf's to a piece of a prefix with `whole_len` bits. The metric records that
    /// length for other daemons, except in the main table, where it must be the best there is.
    pub fn own(table: u32, to: IpNet, interface: u32, whole_len: u8) -> Self {
        // To IPv6, metric 0 would mean 1024.
        let metric = match table {
            Self::MAIN_TABLE => to.addr().is_ipv6().into(),
            _ => u32::from(whole_len) + 1,
        };
        let (kind, protocol) = (RouteKind::UNICAST, Self::OWN_PROTOCOL);
        Self { kind, table, to, interface, has_gateway: false, metric, protocol }
    }

    /// The prefix of which a route in one of Sheaf's tables is a piece.
    pub(super) fn cut_from(&self) -> IpNet {
        let len = self.metric.saturating_sub(1).min(self.to.prefix_len().into());
        IpNet::new(self.to.addr(), len as u8).map_or(self.to, |whole| whole.trunc())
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
            has_gateway: [libc::RTA_GATEWAY, RTA_VIA, libc::RTA_MULTIPATH]
                .iter()
                .any(|&it| fields.get(it).is_some()),
            metric: fields.number(libc::RTA_PRIORITY).unwrap_or(0),
            protocol,
        })
    }

    /// Whether its destinations are on its interface, with no router between.
    pub fn is_direct(&self) -> bool {
        self.kind == RouteKind::UNICAST && !self.has_gateway
    }

    /// In Sheaf's own table a new route replaces one with the same prefix and metric. In the main
    /// table it goes in front of that, which serves again afterwards.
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
