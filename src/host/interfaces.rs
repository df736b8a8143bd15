//! The host's network interfaces.

use std::io;

use super::netlink::{Fields, Netlink, Request};

#[derive(Clone, Debug)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    flags: u32,
    /// The bridge or bond of which it is a member.
    master: Option<u32>,
    /// The interface that carries it, as for a VLAN.
    parent: Option<u32>,
}

impl Interface {
    pub fn all() -> io::Result<Vec<Self>> {
        let mut all = Vec::new();
        let netlink = Netlink::open(libc::NETLINK_ROUTE)?;
        netlink.dump(libc::RTM_GETLINK, &[0; 16], |body| all.extend(Self::parse(body)))?;
        Ok(all)
    }

    /// Reads an `ifinfomsg` and its attributes.
    fn parse(body: &[u8]) -> Option<Self> {
        let (header, fields) = Fields::after::<16>(body)?;
        let [_, index, flags, _] = header.as_chunks().0 else { return None };
        let is_parent_here = fields.get(libc::IFLA_LINK_NETNSID).is_none();
        Some(Self {
            index: u32::from_ne_bytes(*index),
            name: fields.text(libc::IFLA_IFNAME)?,
            flags: u32::from_ne_bytes(*flags),
            master: fields.number(libc::IFLA_MASTER),
            parent: fields.number(libc::IFLA_LINK).filter(|_| is_parent_here),
        })
    }

    pub fn named<'a>(name: &str, all: &'a [Self]) -> Option<&'a Self> {
        all.iter().find(|interface| interface.name == name)
    }

    /// Whether the kernel forwards the packets of one family that come in by an interface.
    pub fn forwards(index: u32, is_ipv6: bool) -> io::Result<bool> {
        const RTM_GETNETCONF: u16 = 82;
        const NETCONFA_IFINDEX: u16 = 1;
        const NETCONFA_FORWARDING: u16 = 2;
        // IPv6 has one switch for all interfaces.
        let (family, index) =
            if is_ipv6 { (libc::AF_INET6, u32::MAX) } else { (libc::AF_INET, index) };
        let mut request = Request::default();
        request.add(RTM_GETNETCONF, 0, &[family as u8, 0, 0, 0], |it| {
            _ = it.number(NETCONFA_IFINDEX, index)
        });
        let answer = Netlink::open(libc::NETLINK_ROUTE)?.ask(&request)?;
        let value =
            Fields::after::<4>(&answer).and_then(|(_, fields)| fields.number(NETCONFA_FORWARDING));
        Ok(value.ok_or(io::ErrorKind::InvalidData)? != 0)
    }

    pub fn warn_of_missing(name: &str, all: &[Self]) {
        tracing::warn!("there is no interface {name}, only {}: waiting for it", Self::names(all));
    }

    /// The names of `all`, for a message.
    pub fn names(all: &[Self]) -> String {
        all.iter().map(|interface| interface.name.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn is_up(&self) -> bool {
        self.has(libc::IFF_UP)
    }

    pub fn has_carrier(&self) -> bool {
        self.has(libc::IFF_LOWER_UP)
    }

    /// Whether it is Ethernet or the like, rather than loopback, a tunnel, a modem or a bridge member.
    pub fn is_lan(&self) -> bool {
        self.has(libc::IFF_MULTICAST)
            && !self.has(libc::IFF_LOOPBACK | libc::IFF_POINTOPOINT | libc::IFF_NOARP)
            && self.master.is_none()
    }

    fn has(&self, flags: libc::c_int) -> bool {
        self.flags & flags as u32 != 0
    }

    /// This interface, and all those through which packets reach it.
    pub fn with_lower<'a>(&'a self, all: &'a [Self]) -> Vec<&'a Self> {
        let (mut found, mut searched) = (vec![self], 0);
        while let Some(&upper) = found.get(searched) {
            for other in all {
                let is_lower =
                    other.master == Some(upper.index) || upper.parent == Some(other.index);
                if is_lower && found.iter().all(|known| known.index != other.index) {
                    found.push(other);
                }
            }
            searched += 1;
        }
        found
    }
}
