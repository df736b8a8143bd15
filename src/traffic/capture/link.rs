//! From a link-layer frame to the IP packet in it.

use super::Skip;
use crate::packet::{Malformed, Packet};

/// The link types that [`ip_packet`] knows, for a message.
pub const KNOWN: &str = "Ethernet, Linux cooked (SLL and SLL2), PPP, BSD loopback and raw IP";

/// The IP packet that follows the link layer and any VLAN tags and PPPoE, without padding.
/// `link_type` is a number from tcpdump.org's list of `LINKTYPE_` values.
pub fn ip_packet(link_type: u16, frame: &[u8]) -> Result<Packet<'_>, Skip> {
    let bytes = match link_type {
        0 | 108 => loopback(frame)?,
        1 => after_ethertype(word(frame, 12)?, from(frame, 14)?)?,
        9 | 50 => ppp(frame.strip_prefix(&[0xff, 0x03]).unwrap_or(frame))?,
        // 12 and 14 are the numbers that Linux and OpenBSD once wrote for raw IP.
        12 | 14 | 101 | 228 | 229 => frame,
        113 => after_ethertype(word(frame, 14)?, from(frame, 16)?)?,
        276 => after_ethertype(word(frame, 0)?, from(frame, 20)?)?,
        _ => return Err(Skip::LinkType),
    };
    Packet::parse(bytes).map_err(|fault| match fault {
        Malformed::Truncated => Skip::Truncated,
        Malformed::Invalid => Skip::Malformed,
    })
}

fn after_ethertype(mut ethertype: u16, mut rest: &[u8]) -> Result<&[u8], Skip> {
    const IP: [u16; 2] = [0x0800, 0x86dd];
    const VLAN: [u16; 3] = [0x8100, 0x88a8, 0x9100];
    const PPPOE_SESSION: u16 = 0x8864;

    while VLAN.contains(&ethertype) {
        (ethertype, rest) = (word(rest, 2)?, from(rest, 4)?);
    }
    match ethertype {
        PPPOE_SESSION => ppp(from(rest, 6)?),
        _ if IP.contains(&ethertype) => Ok(rest),
        _ => Err(Skip::NotIp),
    }
}

/// The protocol field may be compressed to one byte.
fn ppp(frame: &[u8]) -> Result<&[u8], Skip> {
    match frame {
        [0, 0x21 | 0x57, rest @ ..] | [0x21 | 0x57, rest @ ..] => Ok(rest),
        [] | [0] => Err(Skip::Truncated),
        _ => Err(Skip::NotIp),
    }
}

/// The address family is in the byte order of the machine that captured, and each system has its
/// own number for IPv6.
fn loopback(frame: &[u8]) -> Result<&[u8], Skip> {
    match frame.split_first_chunk().ok_or(Skip::Truncated)? {
        (&[family, 0, 0, 0] | &[0, 0, 0, family], rest)
            if matches!(family, 2 | 10 | 23 | 24 | 28 | 30) =>
        {
            Ok(rest)
        }
        _ => Err(Skip::NotIp),
    }
}

fn word(bytes: &[u8], at: usize) -> Result<u16, Skip> {
    from(bytes, at)?.first_chunk().copied().map(u16::from_be_bytes).ok_or(Skip::Truncated)
}

fn from(bytes: &[u8], at: usize) -> Result<&[u8], Skip> {
    bytes.get(at..).ok_or(Skip::Truncated)
}
