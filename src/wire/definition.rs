//! A flow's headers, which cross the link once.

use std::net::{IpAddr, SocketAddr};

use bytes::{Buf, BufMut};

use super::{number, tag};
use crate::packet::{FlowKey, Protocol};

const SRC_IPV6: u8 = 0x01;
const DST_IPV6: u8 = 0x02;
const FORM_SHIFT: u8 = 2;
const DONT_FRAGMENT: u8 = 0x10;
const HAS_ID: u8 = 0x20;
const HAS_TOS: u8 = 0x40;
const HAS_LABEL: u8 = 0x80;

/// What a flow's records stand for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Datagrams, whose IP headers nobody saw.
    Datagram = 0,
    /// Packets with a correct checksum.
    GoodChecksum = 1,
    /// UDP packets with a checksum of zero.
    ZeroChecksum = 2,
    /// Packets with a wrong checksum, which each record carries.
    BadChecksum = 3,
}

/// The header fields that all packets of a flow share, besides the 5-tuple.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub form: Form,
    pub tos: u8,
    pub ttl: u8,
    pub dont_fragment: bool,
    /// Each record starts with the IPv4 identification, which is otherwise zero.
    pub has_id: bool,
    pub label: u32,
}

impl Shape {
    #[inline]
    pub fn datagram(dscp: u8) -> Self {
        let tos = dscp << 2;
        Self { form: Form::Datagram, tos, ttl: 0, dont_fragment: false, has_id: false, label: 0 }
    }

    /// All fields in one word, which is never zero.
    #[inline]
    pub fn bits(&self) -> u64 {
        let flags = 1 | u64::from(self.dont_fragment) << 1 | u64::from(self.has_id) << 2;
        let bytes = u64::from(self.tos) << 16 | u64::from(self.ttl) << 24;
        flags | (self.form as u64) << 8 | bytes | u64::from(self.label) << 32
    }

    /// The bytes before the payload in each record of a UDP flow: the identification, then the checksum.
    #[inline]
    pub fn lead_len(&self) -> usize {
        2 * (usize::from(self.has_id) + usize::from(self.form == Form::BadChecksum))
    }
}

/// Gives a flow number its meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Definition {
    pub number: u32,
    /// How many frames ago the number got this meaning. Earlier frames meant something else.
    pub age: u32,
    pub key: FlowKey,
    pub shape: Shape,
}

impl Definition {
    /// The length of the longest record.
    pub const MAX_LEN: usize = 2 + 2 * number::MAX_LEN + 1 + 2 * 18 + 6;

    /// The length of the record.
    pub fn len(&self) -> usize {
        let end = |end: SocketAddr| if end.is_ipv6() { 18 } else { 6 };
        let Shape { form, tos, label, .. } = self.shape;
        3 + number::len(self.number as usize)
            + number::len(self.age as usize)
            + end(self.key.src())
            + end(self.key.dst())
            + usize::from(tos != 0)
            + usize::from(form != Form::Datagram)
            + 3 * usize::from(label != 0)
            + usize::from(self.key.protocol() == Protocol::TCP)
    }

    pub fn put(&self, out: &mut impl BufMut) {
        tag::put(out, tag::DEFINE, self.len() - 2);
        number::put(out, self.number as usize);
        number::put(out, self.age as usize);
        put_flow(out, &self.key, self.shape);
        if self.key.protocol() == Protocol::TCP {
            out.put_u8(Protocol::TCP.0);
        }
    }

    pub(super) fn parse(mut body: &[u8]) -> Option<Self> {
        let number = number::get(&mut body)? as u32;
        let age = number::get(&mut body)? as u32;
        let protocol = |rest: &[u8]| match rest.first() == Some(&Protocol::TCP.0) {
            true => Protocol::TCP,
            false => Protocol::UDP,
        };
        let (key, shape) = read_flow(&mut body, protocol)?;
        Some(Self { number, age, key, shape })
    }
}

/// Writes a definition's fields from the flags to the source port. Spools store these too.
pub fn put_flow(out: &mut impl BufMut, key: &FlowKey, shape: Shape) {
    let (src, dst) = (key.src(), key.dst());
    let flag = |set: bool, bit: u8| u8::from(set) * bit;
    out.put_u8(
        flag(src.is_ipv6(), SRC_IPV6)
            | flag(dst.is_ipv6(), DST_IPV6)
            | (shape.form as u8) << FORM_SHIFT
            | flag(shape.dont_fragment, DONT_FRAGMENT)
            | flag(shape.has_id, HAS_ID)
            | flag(shape.tos != 0, HAS_TOS)
            | flag(shape.label != 0, HAS_LABEL),
    );
    if shape.tos != 0 {
        out.put_u8(shape.tos);
    }
    if shape.form != Form::Datagram {
        out.put_u8(shape.ttl);
    }
    if shape.label != 0 {
        out.put_uint(shape.label.into(), 3);
    }
    // The source port is what differs between flows. Last, it leaves deflate one long match.
    for end in [dst, src] {
        match end.ip() {
            IpAddr::V4(ip) => out.put_slice(&ip.octets()),
            IpAddr::V6(ip) => out.put_slice(&ip.octets()),
        }
        out.put_u16(end.port());
    }
}

/// Reads the same. The fields do not hold the `protocol`, which is given what follows them.
pub fn read_flow(
    body: &mut &[u8],
    protocol: impl FnOnce(&[u8]) -> Protocol,
) -> Option<(FlowKey, Shape)> {
    let flags = body.try_get_u8().ok()?;
    let has = |bit: u8| flags & bit != 0;
    let form = [Form::Datagram, Form::GoodChecksum, Form::ZeroChecksum, Form::BadChecksum]
        [usize::from(flags >> FORM_SHIFT & 3)];
    let mut optional = |present, len| body.try_get_uint(usize::from(present) * len).ok();
    let shape = Shape {
        form,
        tos: optional(has(HAS_TOS), 1)? as u8,
        ttl: optional(form != Form::Datagram, 1)? as u8,
        label: optional(has(HAS_LABEL), 3)? as u32,
        dont_fragment: has(DONT_FRAGMENT),
        has_id: has(HAS_ID),
    };
    let mut end = |ipv6| {
        let ip = match ipv6 {
            true => IpAddr::V6(body.try_get_u128().ok()?.into()),
            false => IpAddr::V4(body.try_get_u32().ok()?.into()),
        };
        Some(SocketAddr::new(ip, body.try_get_u16().ok()?))
    };
    let (dst, src) = (end(has(DST_IPV6))?, end(has(SRC_IPV6))?);
    Some((FlowKey::new(protocol(body), src, dst), shape))
}

/// The bytes of a waiting packet's body that do not count towards its size. TCP packets wait whole.
pub fn lead_len(key: &FlowKey, shape: Option<Shape>) -> usize {
    shape.filter(|_| key.protocol() == Protocol::UDP).map_or(0, |shape| shape.lead_len())
}
