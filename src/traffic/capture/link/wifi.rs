//! IEEE 802.11 frames, and the radio headers that monitor mode puts before them.

use super::{ETHERNET, Layers, WIFI, field, from, word};
use crate::traffic::capture::Skip;

/// The LLC and SNAP headers before the EtherType.
const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];

impl<'a> Layers<'a> {
    pub(super) fn radiotap(&mut self, frame: &'a [u8]) -> Result<&'a [u8], Skip> {
        const PADDED: u8 = 0x20;
        const BAD_CHECKSUM: u8 = 0x40;
        let flags = radiotap_flags(frame)?;
        if flags & BAD_CHECKSUM != 0 {
            // No station took it, so to the network it was never sent.
            return Err(Skip::NotIp);
        }
        self.wifi(after_radio_header(frame)?, flags & PADDED != 0)
    }

    /// The Per-Packet Information header names the link type that follows it.
    pub(super) fn ppi(&mut self, frame: &'a [u8]) -> Result<&'a [u8], Skip> {
        match u16::from_le_bytes(field(frame, 4)?) {
            WIFI => self.wifi(after_radio_header(frame)?, false),
            ETHERNET => self.ethernet(after_radio_header(frame)?),
            _ => Err(Skip::LinkType),
        }
    }

    /// `is_padded` says that the driver has aligned the body to four bytes.
    pub(super) fn wifi(&mut self, frame: &'a [u8], is_padded: bool) -> Result<&'a [u8], Skip> {
        const TO_AND_FROM_ACCESS_POINT: u8 = 0x03;
        const RETRY: u8 = 0x08;
        const PROTECTED: u8 = 0x40;
        const HAS_HT_CONTROL: u8 = 0x80;
        const AGGREGATE: u8 = 0x80;
        const CIPHER_HEADER: usize = 8;

        let [kind, flags] = field(frame, 0)?;
        // The version is 0, the type is data, and the subtype is one that has a body.
        if kind & 0x4f != 0x08 {
            return Err(Skip::NotIp);
        }
        let way = flags & TO_AND_FROM_ACCESS_POINT;
        let (sender_at, receiver_at) = [(10, 4), (10, 16), (16, 4), (24, 16)][usize::from(way)];
        self.note_addresses(field(frame, sender_at)?, field(frame, receiver_at)?);
        (self.sighting.place.stage, self.is_retry) = (way, flags & RETRY != 0);

        let addresses_end = if way == TO_AND_FROM_ACCESS_POINT { 30 } else { 24 };
        let qos = (kind & 0x80 != 0).then(|| field::<1>(frame, addresses_end)).transpose()?;
        let len =
            addresses_end + qos.map_or(0, |_| if flags & HAS_HT_CONTROL != 0 { 6 } else { 2 });
        let body = from(frame, if is_padded { len.next_multiple_of(4) } else { len })?;
        let is_aggregate = qos.is_some_and(|[control]| control & AGGREGATE != 0);
        // Some drivers decrypt a frame and leave it marked as protected.
        let is_plain = |body: &&[u8]| field(body, if is_aggregate { 14 } else { 0 }) == Ok(SNAP);
        let bodies = [Some(body), body.get(CIPHER_HEADER..)];
        match bodies.into_iter().flatten().find(is_plain) {
            Some(body) if is_aggregate => {
                self.subframes = body;
                self.subframe()
            }
            Some(body) => self.after_snap(body),
            None if flags & PROTECTED != 0 => Err(Skip::Encrypted),
            None => Err(Skip::NotIp),
        }
    }

    /// Takes the next part of an aggregate (A-MSDU).
    pub(super) fn subframe(&mut self) -> Result<&'a [u8], Skip> {
        const HEADER: usize = 14;
        let subframes = std::mem::take(&mut self.subframes);
        let end = HEADER + usize::from(word(subframes, 12)?);
        // Anything shorter than a header is the frame's checksum.
        let rest = subframes.get(end.next_multiple_of(4)..).filter(|rest| rest.len() > HEADER);
        self.subframes = rest.unwrap_or_default();
        self.note_addresses(field(subframes, 6)?, field(subframes, 0)?);
        self.after_snap(&subframes[HEADER..end.min(subframes.len())])
    }

    fn after_snap(&mut self, body: &'a [u8]) -> Result<&'a [u8], Skip> {
        self.after_ethertype(word(body, SNAP.len())?, from(body, SNAP.len() + 2)?)
    }
}

/// Both kinds of radio header state their length in the same place.
fn after_radio_header(frame: &[u8]) -> Result<&[u8], Skip> {
    from(frame, u16::from_le_bytes(field(frame, 2)?).into())
}

/// The flags follow the bitmaps of the fields that are present, and the timer if that is one.
fn radiotap_flags(frame: &[u8]) -> Result<u8, Skip> {
    const TIMER: u32 = 1;
    const FLAGS: u32 = 2;
    const ANOTHER_BITMAP: u32 = 1 << 31;
    let bitmap = |at| field(frame, at).map(u32::from_le_bytes);
    let (present, mut at) = (bitmap(4)?, 8);
    if present & FLAGS == 0 {
        return Ok(0);
    }
    while bitmap(at - 4)? & ANOTHER_BITMAP != 0 {
        at += 4;
    }
    if present & TIMER != 0 {
        at = at.next_multiple_of(8) + 8;
    }
    field(frame, at).map(|[flags]| flags)
}
