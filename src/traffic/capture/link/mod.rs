//! From a link-layer frame to the IP packet in it, noting on the way where it was captured.

mod mirror;
mod nflog;
mod wifi;

use std::time::Duration;

use super::{Heading, Mac, Sighting, Skip};
use crate::packet::{Malformed, Packet};

// The link types that other layers name too.
const ETHERNET: u16 = 1;
const RAW_IP: u16 = 101;
const WIFI: u16 = 105;
// EtherTypes.
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;

/// Reads the layers of one frame.
#[derive(Default)]
pub struct Layers<'a> {
    pub sighting: Sighting,
    /// Whether something may have kept only the start of the packet.
    pub may_be_cut: bool,
    /// Whether the packet can be captured twice with nothing to tell the places apart.
    pub lacks_interface: bool,
    /// Whether the sender marked it as a repeat on the link.
    pub is_retry: bool,
    pub stamp: Stamp,
    /// The rest of a Wi-Fi frame that holds several packets.
    subframes: &'a [u8],
}

/// When the packet passed. NFLOG hands packets over in batches, so a record's stamp may be late.
#[derive(Clone, Copy, Default)]
pub enum Stamp {
    /// When its record says.
    #[default]
    OfRecord,
    /// At this time since 1970, which the frame states.
    Own(Duration),
    /// At some time before its record says.
    Unknown,
}

/// The start of an IP packet or all of it, without padding, and the length that its header states.
pub type Start<'a> = (Packet<'a>, usize);

impl<'a> Layers<'a> {
    /// The frame's first IP packet. `link_type` is from tcpdump.org's list of `LINKTYPE_` values.
    pub fn packet(&mut self, link_type: u16, frame: &'a [u8]) -> Result<Start<'a>, Skip> {
        parse(self.link(link_type, frame)?)
    }

    /// The next packet of a frame that holds several.
    pub fn next_packet(&mut self) -> Option<Result<Start<'a>, Skip>> {
        (!self.subframes.is_empty()).then(|| self.subframe().and_then(parse))
    }

    fn link(&mut self, link_type: u16, frame: &'a [u8]) -> Result<&'a [u8], Skip> {
        match link_type {
            0 | 108 => loopback(frame),
            ETHERNET => self.ethernet(frame),
            9 | 50 => ppp(frame),
            // 12 and 14 are the numbers that Linux and OpenBSD once wrote for raw IP.
            12 | 14 | RAW_IP | 228 | 229 => Ok(frame),
            104 => self.cisco_hdlc(frame),
            WIFI => self.wifi(frame, false),
            113 => self.cooked(frame),
            117 => self.pflog(frame),
            127 => self.radiotap(frame),
            192 => self.ppi(frame),
            // PPP after a byte for the direction.
            204 => ppp(from(frame, 1)?),
            239 => self.nflog(frame),
            276 => self.cooked_v2(frame),
            _ => Err(Skip::LinkType),
        }
    }

    fn ethernet(&mut self, frame: &'a [u8]) -> Result<&'a [u8], Skip> {
        self.note_addresses(field(frame, 6)?, field(frame, 0)?);
        self.after_ethertype(word(frame, 12)?, from(frame, 14)?)
    }

    fn cisco_hdlc(&mut self, frame: &'a [u8]) -> Result<&'a [u8], Skip> {
        self.after_ethertype(word(frame, 2)?, from(frame, 4)?)
    }

    fn note_addresses(&mut self, sender: Mac, receiver: Mac) {
        let place = &mut self.sighting.place;
        (place.sender, place.receiver) = (real(sender), real(receiver));
        self.sighting.is_broadcast = receiver[0] & 1 != 0;
    }

    fn after_ethertype(
        &mut self,
        mut ethertype: u16,
        mut rest: &'a [u8],
    ) -> Result<&'a [u8], Skip> {
        const VLAN: [u16; 3] = [0x8100, 0x88a8, 0x9100];
        const MPLS: u16 = 0x8847;
        const PPPOE_SESSION: u16 = 0x8864;
        /// Up to this the field is a length, and an LLC header follows.
        const LONGEST: u16 = 1500;

        while VLAN.contains(&ethertype) {
            self.sighting.place.enter(word(rest, 0)? & 0x0fff);
            (ethertype, rest) = (word(rest, 2)?, from(rest, 4)?);
        }
        match (ethertype, rest) {
            (IPV4 | IPV6, _) => Ok(rest),
            (PPPOE_SESSION, _) => ppp(from(rest, 6)?),
            (MPLS, _) => after_labels(rest),
            (..=LONGEST, [0xaa, 0xaa, 3, 0, 0, 0, 8, 0, ip @ ..]) => Ok(ip),
            _ => Err(Skip::NotIp),
        }
    }

    /// What `tcpdump -i any` wrote before version 4.99.
    fn cooked(&mut self, frame: &'a [u8]) -> Result<&'a [u8], Skip> {
        self.lacks_interface = true;
        self.note_packet_type(word(frame, 0)?, word(frame, 4)?, field(frame, 6)?);
        self.after_ethertype(word(frame, 14)?, from(frame, 16)?)
    }

    fn cooked_v2(&mut self, frame: &'a [u8]) -> Result<&'a [u8], Skip> {
        let [packet_type, address_len] = field(frame, 10)?;
        self.sighting.place.enter(field::<4>(frame, 4)?);
        self.note_packet_type(packet_type.into(), address_len.into(), field(frame, 12)?);
        self.after_ethertype(word(frame, 0)?, from(frame, 20)?)
    }

    fn note_packet_type(&mut self, packet_type: u16, address_len: u16, sender: Mac) {
        const BROADCAST: u16 = 1;
        const MULTICAST: u16 = 2;
        const OUTGOING: u16 = 4;
        let place = &mut self.sighting.place;
        place.heading = Some(if packet_type == OUTGOING { Heading::Out } else { Heading::In });
        place.sender = real(sender).filter(|_| address_len == 6);
        self.sighting.is_broadcast = matches!(packet_type, BROADCAST | MULTICAST);
    }

    /// The log of the BSD packet filter. Its header starts with its own length.
    fn pflog(&mut self, frame: &'a [u8]) -> Result<&'a [u8], Skip> {
        let ([len], [direction]) = (field(frame, 0)?, field(frame, 60)?);
        self.sighting.place.enter(field::<16>(frame, 4)?);
        self.sighting.place.heading = Some(if direction == 2 { Heading::Out } else { Heading::In });
        from(frame, usize::from(len).next_multiple_of(4))
    }
}

/// The usual name of a link type that [`Layers`] does not read.
pub fn name_of_unknown(link_type: u16) -> Option<&'static str> {
    Some(match link_type {
        119 | 163 => "Wi-Fi with a Prism or AVS header",
        147..=162 => "for private use",
        165 => "BACnet MS/TP",
        187 | 201 | 251 | 254..=256 => "Bluetooth",
        189 | 220 | 249 => "USB",
        191 | 195 | 215 | 230 | 283 => "IEEE 802.15.4",
        197 => "Endace ERF",
        227 => "CAN",
        252 => "Wireshark's exported PDUs",
        253 => "netlink",
        258 => "macOS PKTAP",
        270 => "LoRaTap",
        281 | 282 | 284 | 285 => "Ethernet with a switch's tag",
        _ => return None,
    })
}

fn parse(bytes: &[u8]) -> Result<Start<'_>, Skip> {
    Packet::parse_start(bytes).map_err(|fault| match fault {
        Malformed::Truncated => Skip::Truncated,
        Malformed::Invalid => Skip::Malformed,
    })
}

/// Loopback interfaces and made-up captures have addresses of all zeros.
fn real(address: Mac) -> Option<Mac> {
    (address != [0; 6]).then_some(address)
}

/// The address and control bytes may be left out, and the protocol field may be one byte.
fn ppp(frame: &[u8]) -> Result<&[u8], Skip> {
    match frame.strip_prefix(&[0xff, 0x03]).unwrap_or(frame) {
        [0, 0x21 | 0x57, rest @ ..] | [0x21 | 0x57, rest @ ..] => Ok(rest),
        [] | [0] => Err(Skip::Truncated),
        _ => Err(Skip::NotIp),
    }
}

/// MPLS does not say what follows its last label.
fn after_labels(labels: &[u8]) -> Result<&[u8], Skip> {
    let last = labels.chunks_exact(4).position(|label| label[2] & 1 != 0);
    if_ip(from(labels, 4 * (last.ok_or(Skip::Truncated)? + 1))?)
}

/// Tells an IP packet by the version that it starts with.
fn if_ip(bytes: &[u8]) -> Result<&[u8], Skip> {
    if matches!(field::<1>(bytes, 0)?[0] >> 4, 4 | 6) { Ok(bytes) } else { Err(Skip::NotIp) }
}

/// The address family is in the byte order of the machine that captured, and each system has its
/// own number for IPv6.
fn loopback(frame: &[u8]) -> Result<&[u8], Skip> {
    match field(frame, 0)? {
        [family, 0, 0, 0] | [0, 0, 0, family] if matches!(family, 2 | 10 | 23 | 24 | 28 | 30) => {
            from(frame, 4)
        }
        _ => Err(Skip::NotIp),
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], Skip> {
    from(bytes, at)?.first_chunk().copied().ok_or(Skip::Truncated)
}

fn word(bytes: &[u8], at: usize) -> Result<u16, Skip> {
    field(bytes, at).map(u16::from_be_bytes)
}

fn from(bytes: &[u8], at: usize) -> Result<&[u8], Skip> {
    bytes.get(at..).ok_or(Skip::Truncated)
}
