//! The packets in which a mirror port sends its copies.

use super::{ETHERNET, IPV4, IPV6, Layers, RAW_IP, Start, WIFI, field, from, parse, word};
use crate::packet::{Packet, Protocol, UDP_HEADER};
use crate::traffic::capture::{Sighting, Skip, Wrapper};

const GRE: Protocol = Protocol(47);
/// The EtherType that stands for a whole Ethernet frame.
const BRIDGED: u16 = 0x6558;

/// What a wrapper holds.
struct Wrapped<'a> {
    wrapper: Wrapper,
    /// The number that tells one mirror from another, such as VXLAN's network identifier.
    session: &'a [u8],
    link_type: u16,
    frame: &'a [u8],
}

impl<'a> Layers<'a> {
    /// The packet inside `outer`, if that is a mirror's. With `keep_tunnels`, a protocol that is
    /// also used for tunnels is not taken for one.
    pub fn decapsulate(
        &mut self,
        outer: &Packet<'a>,
        keep_tunnels: bool,
    ) -> Option<Result<Start<'a>, Skip>> {
        let Wrapped { wrapper, session, link_type, frame } = wrapped(outer).ok()??;
        if keep_tunnels && wrapper.may_be_tunnel() {
            return None;
        }
        let ends = [outer.flow.src().ip(), outer.flow.dst().ip()];
        let mut inner = Sighting { wrapper: Some((wrapper, ends)), ..Sighting::default() };
        inner.place.enter((self.sighting.place, ends, session));
        // A mirror may be set to send only the start of each frame.
        (self.sighting, self.may_be_cut) = (inner, true);
        Some(self.link(link_type, frame).and_then(parse))
    }
}

fn wrapped<'a>(outer: &Packet<'a>) -> Result<Option<Wrapped<'a>>, Skip> {
    let payload = || from(outer.transport(), UDP_HEADER);
    match (outer.flow.protocol(), outer.flow.dst().port()) {
        _ if outer.is_later_fragment() => Ok(None),
        (GRE, _) => gre(outer.transport()),
        // 8472 is Linux's default, from before VXLAN had a port of its own.
        (Protocol::UDP, 4789 | 8472) => vxlan(payload()?),
        (Protocol::UDP, 6081) => geneve(payload()?),
        (Protocol::UDP, 37008) => tzsp(payload()?),
        _ => Ok(None),
    }
}

fn vxlan(payload: &[u8]) -> Result<Option<Wrapped<'_>>, Skip> {
    const HAS_NETWORK: u8 = 0x08;
    const HAS_GROUP: u8 = 0x80;
    let ([flags], frame) = (field(payload, 0)?, from(payload, 8)?);
    let is_vxlan = flags & !HAS_GROUP == HAS_NETWORK && payload[7] == 0;
    let session = &payload[4..7];
    Ok(is_vxlan.then_some(Wrapped { wrapper: Wrapper::Vxlan, session, link_type: ETHERNET, frame }))
}

fn geneve(payload: &[u8]) -> Result<Option<Wrapped<'_>>, Skip> {
    // The two highest bits are the version, which is 0.
    let [option_words @ ..0x40] = field(payload, 0)? else { return Ok(None) };
    let frame = from(payload, 8 + 4 * usize::from(option_words))?;
    let (wrapper, session) = (Wrapper::Geneve, &payload[4..7]);
    let link_type = link_type_of(word(payload, 2)?);
    Ok(link_type.map(|link_type| Wrapped { wrapper, session, link_type, frame }))
}

fn gre(packet: &[u8]) -> Result<Option<Wrapped<'_>>, Skip> {
    const CHECKSUM: u16 = 0x8000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    const ERSPAN_1_OR_2: u16 = 0x88be;
    const ERSPAN_3: u16 = 0x22eb;

    let flags = word(packet, 0)?;
    if flags & !(CHECKSUM | KEY | SEQUENCE) != 0 {
        return Ok(None);
    }
    let end_of = |fields: u16| 4 + 4 * (flags & fields).count_ones() as usize;
    let rest = from(packet, end_of(CHECKSUM | KEY | SEQUENCE))?;
    let key = &packet[end_of(CHECKSUM)..end_of(CHECKSUM | KEY)];
    let erspan = |len: usize| {
        let (frame, session) = (from(rest, len)?, if len > 0 { &rest[3..4] } else { key });
        Ok(Some(Wrapped { wrapper: Wrapper::Erspan, session, link_type: ETHERNET, frame }))
    };
    match word(packet, 2)? {
        // Type I has neither a sequence number nor a header.
        ERSPAN_1_OR_2 => erspan(if flags & SEQUENCE == 0 { 0 } else { 8 }),
        // The last bit of the header says whether eight more bytes follow.
        ERSPAN_3 => erspan(if word(rest, 10)? & 1 == 0 { 12 } else { 20 }),
        other => Ok(link_type_of(other).map(|link_type| Wrapped {
            wrapper: Wrapper::Gre,
            session: key,
            link_type,
            frame: rest,
        })),
    }
}

fn tzsp(payload: &[u8]) -> Result<Option<Wrapped<'_>>, Skip> {
    const PADDING: u8 = 0;
    const END: u8 = 1;
    // The version, whether the frame was received or sent, and its link layer.
    let link_type = match field(payload, 0)? {
        [1, 0 | 1, 0, 1] => ETHERNET,
        [1, 0 | 1, 0, 18] => WIFI,
        _ => return Ok(None),
    };
    let mut tags = &payload[4..];
    loop {
        tags = match tags {
            [END, frame @ ..] => {
                return Ok(Some(Wrapped {
                    wrapper: Wrapper::Tzsp,
                    session: &[],
                    link_type,
                    frame,
                }));
            }
            [PADDING, rest @ ..] => rest,
            [_, len, rest @ ..] => from(rest, usize::from(*len))?,
            _ => return Err(Skip::Truncated),
        };
    }
}

fn link_type_of(ethertype: u16) -> Option<u16> {
    match ethertype {
        BRIDGED => Some(ETHERNET),
        IPV4 | IPV6 => Some(RAW_IP),
        _ => None,
    }
}
