//! What is in the clear in a datagram on the uplink.

use bytes::BufMut;

use super::{HEADER_LEN, MAX_MESSAGE, SHORT_HEADER_LEN, SHORT_TAG_LEN, widen};

// The first byte: the version in the high nibble, the type in the low one.
const INITIATION: u8 = 0x11;
const RESPONSE: u8 = 0x12;
const COOKIE: u8 = 0x13;
const UNKNOWN: u8 = 0x14;
const UNKNOWN_SHORT: u8 = 0x15;
const FRAME: u8 = 0x18;
const ASKS: u8 = 0x01;
const PROTECTED: u8 = 0x02;
const LAST_FRAME: u8 = FRAME | ASKS | PROTECTED;
// A short header starts with the bits 01, the two flags, and four bits of the sequence number.
const SHORT_FRAME: u8 = 0x40;
const LAST_SHORT_FRAME: u8 = 0x7f;
const SHORT_FLAGS_SHIFT: u8 = 4;
const SHORT_SEQUENCE_BITS: u32 = 12;

const LEAST_FRAME: usize = HEADER_LEN + SHORT_TAG_LEN;
const LEAST_SHORT_FRAME: usize = SHORT_HEADER_LEN + SHORT_TAG_LEN;

pub const MAC_LEN: usize = 16;
/// An ephemeral key, an encrypted static key and the payload's tag.
const LEAST_INITIATION: usize = 32 + 48 + 16;

/// The receiver's name for a session. Its first byte is the link's steering byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Index(pub [u8; 3]);

impl Index {
    /// Whether a short header can hold it, which leaves out the last byte.
    pub fn is_short(self) -> bool {
        self.0[2] == 0
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Message<'a> {
    Initiation(Initiation<'a>),
    Response(Response<'a>),
    Cookie(Cookie),
    Unknown(Unknown),
    Frame(Header),
}

impl<'a> Message<'a> {
    /// A quick look that rules out most of what is not a message.
    #[inline]
    pub fn may_be(bytes: &[u8]) -> bool {
        matches!(bytes, [INITIATION..=LAST_FRAME | SHORT_FRAME..=LAST_SHORT_FRAME, _, _, _, ..])
    }

    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[first, a, b, c], rest) = bytes.split_first_chunk()?;
        let index = Index([a, b, c]);
        let word = |bytes: &[u8]| bytes.first_chunk().map(|&word| u32::from_be_bytes(word));
        let frame = |flags: u8, index, sequence, is_short| {
            let (asks, protected) = (flags & ASKS != 0, flags & PROTECTED != 0);
            Self::Frame(Header { index, sequence, asks, protected, is_short })
        };
        match (first, bytes.len()) {
            (SHORT_FRAME..=LAST_SHORT_FRAME, LEAST_SHORT_FRAME..=MAX_MESSAGE) => {
                let sequence = u32::from_be_bytes([0, 0, first & 0x0f, c]);
                Some(frame(first >> SHORT_FLAGS_SHIFT, Index([a, b, 0]), sequence, true))
            }
            (FRAME..=LAST_FRAME, LEAST_FRAME..=MAX_MESSAGE) => {
                Some(frame(first, index, word(rest)?, false))
            }
            (UNKNOWN, 8) => {
                Some(Self::Unknown(Unknown { index, frame: Quote::Sequence(word(rest)?) }))
            }
            (UNKNOWN_SHORT, 7) => {
                let (index, frame) = (Index([a, b, 0]), Quote::Tail(word(&bytes[3..])?));
                Some(Self::Unknown(Unknown { index, frame }))
            }
            (INITIATION, ..=Initiation::MAX_LEN) => {
                let (signed, cookie) = bytes.split_last_chunk()?;
                let (covered, mac) = signed.split_last_chunk()?;
                let noise = covered.get(4..).filter(|noise| noise.len() >= LEAST_INITIATION)?;
                Some(Self::Initiation(Initiation { index, noise, covered, mac, cookie }))
            }
            (RESPONSE, ..=Initiation::MAX_LEN) => {
                Some(Self::Response(Response { index, noise: rest }))
            }
            (COOKIE, _) => {
                let (&mac, cookie) = rest.split_first_chunk()?;
                Some(Self::Cookie(Cookie { index, mac, cookie: cookie.try_into().ok()? }))
            }
            _ => None,
        }
    }
}

/// The start of a frame, which is authenticated but not encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub index: Index,
    /// The low bits of the frame's sequence number.
    pub sequence: u32,
    /// The sender wants a report.
    pub asks: bool,
    /// Parity will follow, so the frame is worth keeping.
    pub protected: bool,
    /// It has only two bytes of the index, and 12 bits of the sequence number.
    pub is_short: bool,
}

impl Header {
    /// How far a frame with a short header may be from the highest that its receiver has seen.
    pub const SHORT_REACH: u64 = 1 << (SHORT_SEQUENCE_BITS - 1);

    #[inline]
    pub fn len(self) -> usize {
        if self.is_short { SHORT_HEADER_LEN } else { HEADER_LEN }
    }

    /// The frame's sequence number, which is the one nearest to `reference`.
    #[inline]
    pub fn sequence_near(self, reference: u64) -> u64 {
        widen(self.sequence, if self.is_short { SHORT_SEQUENCE_BITS } else { u32::BITS }, reference)
    }

    #[inline]
    pub fn put(self, out: &mut impl BufMut) {
        let flags = (u8::from(self.asks) * ASKS) | (u8::from(self.protected) * PROTECTED);
        let ([a, b, c], [d, e, f, g]) = (self.index.0, self.sequence.to_be_bytes());
        match self.is_short {
            true => out.put_slice(&[SHORT_FRAME | flags << SHORT_FLAGS_SHIFT | f & 0x0f, a, b, g]),
            false => out.put_slice(&[FRAME | flags, a, b, c, d, e, f, g]),
        }
    }
}

/// The answer to a frame from a node that does not have its session.
#[derive(Clone, Copy, Debug)]
pub struct Unknown {
    pub index: Index,
    pub frame: Quote,
}

/// What names a frame in a way that only those who saw it can know.
#[derive(Clone, Copy, Debug)]
pub enum Quote {
    /// The low bits of the sequence number, if the frame had a long header.
    Sequence(u32),
    /// The end of the tag.
    Tail(u32),
}

impl Quote {
    #[inline]
    pub fn tail_of(frame: &[u8]) -> u32 {
        frame.last_chunk().map_or(0, |&tail| u32::from_be_bytes(tail))
    }
}

impl Unknown {
    pub const MAX_LEN: usize = 8;

    pub fn answering(header: Header, frame: &[u8]) -> Self {
        let frame = match header.is_short {
            true => Quote::Tail(Quote::tail_of(frame)),
            false => Quote::Sequence(header.sequence),
        };
        Self { index: header.index, frame }
    }

    pub fn write(self, buffer: &mut [u8; Self::MAX_LEN]) -> &[u8] {
        let mut rest = &mut buffer[..];
        match self.frame {
            Quote::Sequence(low) => put(&mut rest, UNKNOWN, self.index, &[&low.to_be_bytes()]),
            Quote::Tail(tail) => {
                rest.put_slice(&[UNKNOWN_SHORT, self.index.0[0], self.index.0[1]]);
                rest.put_u32(tail);
            }
        }
        let len = Self::MAX_LEN - rest.len();
        &buffer[..len]
    }
}

/// The first message of a handshake.
#[derive(Clone, Copy, Debug)]
pub struct Initiation<'a> {
    /// The caller's index.
    pub index: Index,
    pub noise: &'a [u8],
    /// Everything before `mac`.
    pub covered: &'a [u8],
    pub mac: &'a [u8; MAC_LEN],
    pub cookie: &'a [u8; MAC_LEN],
}

impl Initiation<'_> {
    /// Leaves room for later versions to say more in their hello.
    pub const MAX_LEN: usize = 512;

    /// Writes the part that the MAC covers.
    pub fn put_covered(out: &mut impl BufMut, index: Index, noise: &[u8]) {
        put(out, INITIATION, index, &[noise]);
    }
}

/// The second message of a handshake.
#[derive(Clone, Copy, Debug)]
pub struct Response<'a> {
    /// The caller's index.
    pub index: Index,
    pub noise: &'a [u8],
}

impl Response<'_> {
    pub fn put(&self, out: &mut impl BufMut) {
        put(out, RESPONSE, self.index, &[self.noise]);
    }
}

/// A busy node's request that a caller prove its address.
#[derive(Clone, Copy, Debug)]
pub struct Cookie {
    /// The caller's index.
    pub index: Index,
    /// That of the initiation which this answers.
    pub mac: [u8; MAC_LEN],
    pub cookie: [u8; MAC_LEN],
}

impl Cookie {
    pub fn to_bytes(self) -> [u8; 4 + 2 * MAC_LEN] {
        let mut bytes = [0; _];
        put(&mut &mut bytes[..], COOKIE, self.index, &[&self.mac, &self.cookie]);
        bytes
    }
}

fn put(out: &mut impl BufMut, first: u8, index: Index, parts: &[&[u8]]) {
    out.put_u8(first);
    out.put_slice(&index.0);
    parts.iter().for_each(|part| out.put_slice(part));
}
