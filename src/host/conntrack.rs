//! The kernel's table of tracked connections.
//!
//! NAT is decided at a connection's first packet. When its packets later take another route, the
//! old decision stays for as long as they keep coming, unless the entry is deleted.

use std::io;
use std::net::IpAddr;

use super::netlink::{Fields, Netlink, Request};
use attribute::*;

/// From `linux/netfilter/nfnetlink_conntrack.h`, without the `CTA_` in front.
mod attribute {
    pub const TUPLE_ORIG: u16 = 1;
    pub const TUPLE_REPLY: u16 = 2;
    pub const STATUS: u16 = 3;
    pub const ZONE: u16 = 18;
    pub const TUPLE_IP: u16 = 1;
    pub const TUPLE_PROTO: u16 = 2;
    pub const IP_V4_SRC: u16 = 1;
    pub const IP_V4_DST: u16 = 2;
    pub const IP_V6_SRC: u16 = 3;
    pub const IP_V6_DST: u16 = 4;
    pub const PROTO_NUM: u16 = 1;
}

const GET: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | 1;
const DELETE: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | 2;
const IPS_SRC_NAT: u32 = 1 << 4;
const IPS_DST_NAT: u32 = 1 << 5;
const IPS_SRC_NAT_DONE: u32 = 1 << 7;

#[derive(Clone, Copy, Debug)]
pub struct Connection {
    /// Who sent the first packet.
    pub client: IpAddr,
    /// Where that packet went, after any change of its destination.
    pub server: IpAddr,
    pub is_tcp: bool,
    /// The address to which its source is translated.
    pub new_source: Option<IpAddr>,
    pub has_new_destination: bool,
    /// Whether the host had any NAT rules for its first packet to pass.
    pub met_nat: bool,
}

impl Connection {
    fn parse(fields: Fields) -> Option<Self> {
        let address = |tuple, [ipv4, ipv6]: [u16; 2]| {
            let addresses = fields.nested(tuple)?.nested(TUPLE_IP)?;
            addresses.address(ipv4).or_else(|| addresses.address(ipv6))
        };
        let (source, destination) = ([IP_V4_SRC, IP_V6_SRC], [IP_V4_DST, IP_V6_DST]);
        let [protocol] = fields.nested(TUPLE_ORIG)?.nested(TUPLE_PROTO)?.array(PROTO_NUM)?;
        let status = u32::from_be_bytes(fields.array(STATUS)?);
        Some(Self {
            client: address(TUPLE_ORIG, source)?,
            server: address(TUPLE_REPLY, source)?,
            is_tcp: i32::from(protocol) == libc::IPPROTO_TCP,
            new_source: address(TUPLE_REPLY, destination).filter(|_| status & IPS_SRC_NAT != 0),
            has_new_destination: status & IPS_DST_NAT != 0,
            met_nat: status & IPS_SRC_NAT_DONE != 0,
        })
    }
}

/// Deletes the entries that are stale, and returns how many there were.
pub fn delete(is_stale: impl Fn(&Connection) -> bool) -> io::Result<usize> {
    let (netlink, mut requests) = (Netlink::open(libc::NETLINK_NETFILTER)?, Vec::new());
    netlink.dump(GET, &[0; 4], |body| {
        // A request without a tuple would empty the whole table.
        if let Some(([family, ..], fields)) = Fields::after::<4>(body)
            && let Some(tuple) = fields.get(TUPLE_ORIG)
            && Connection::parse(fields).is_some_and(|connection| is_stale(&connection))
        {
            let mut request = Request::default();
            request.add(DELETE, 0, &[family, 0, 0, 0], |entry| {
                entry.bytes(TUPLE_ORIG | libc::NLA_F_NESTED as u16, tuple);
                fields.get(ZONE).inspect(|zone| _ = entry.bytes(ZONE, zone));
            });
            requests.push(request);
        }
    })?;
    // An entry may have timed out since it was listed.
    Ok(requests.iter().filter(|request| netlink.ask(request).is_ok()).count())
}
