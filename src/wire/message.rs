//! What is in the clear in a datagram on the uplink.

use bytes::BufMut;

use super::{FRAME_OVERHEAD, HEADER_LEN, MAX_MESSAGE};

// The first byte: the version in the high nibble, the type in the low one.
const INITIATION: u8 = 0x11;
const RESPONSE: u8 = 0x12;
const COOKIE: u8 = 0x13;
const UNKNOWN: u8 = 0x14;
const FRAME: u8 = 0x18;
const ASKS: u8 = 0x01;
const PROTECTED: u8 = 0x02;
const LAST_FRAME: u8 = FRAME | ASKS | PROTECTED;

pub const MAC_LEN: usize = 16;
/// An ephemeral key, an encrypted static key and the payload's tag.
const LEAST_INITIATION: usize = 32 + 48 + 16;

/// The receiver's name for a session. Its first byte is the link's steering byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Index(pub [u8; 3]);

#[derive(Clone, Copy, Debug)]
pub enum Message<'a> {
    Initiation(Initiation<'a>),
    Response(Response<'a>),
    Cookie(Cookie),
    /// The header of a frame for which its receiver had no session.
    Unknown(Header),
    Frame(Header),
}

impl<'a> Message<'a> {
    /// A quick look that rules out most of what is not a message.
    #[inline]
    pub fn may_be(bytes: &[u8]) -> bool {
        matches!(bytes, [INITIATION..=LAST_FRAME, _, _, _, ..])
    }

    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[first, a, b, c], rest) = bytes.split_first_chunk()?;
        let index = Index([a, b, c]);
        let header = |flags: u8| {
            let sequence = u32::from_be_bytes(*rest.first_chunk()?);
            let (asks, protected) = (flags & ASKS != 0, flags & PROTECTED != 0);
            Some(Header { index, sequence, asks, protected })
        };
        match (first, bytes.len()) {
            (FRAME..=LAST_FRAME, FRAME_OVERHEAD..=MAX_MESSAGE) => header(first).map(Self::Frame),
            (UNKNOWN, HEADER_LEN) => header(0).map(Self::Unknown),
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
}

impl Header {
    pub fn to_bytes(self) -> [u8; HEADER_LEN] {
        self.after(FRAME | (u8::from(self.asks) * ASKS) | (u8::from(self.protected) * PROTECTED))
    }

    /// The answer to this frame from a node that does not know its session.
    pub fn to_unknown(self) -> [u8; HEADER_LEN] {
        self.after(UNKNOWN)
    }

    fn after(self, first: u8) -> [u8; HEADER_LEN] {
        let ([a, b, c], [d, e, f, g]) = (self.index.0, self.sequence.to_be_bytes());
        [first, a, b, c, d, e, f, g]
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
