//! What netfilter's NFLOG target hands to a capture: a list of attributes, with the packet as one.

use std::time::Duration;

use super::{Layers, Stamp, field, from, if_ip, real, word};
use crate::traffic::capture::{Heading, Skip};

const PACKET_HEADER: u16 = 1;
const TIMESTAMP: u16 = 3;
const INPUT_INTERFACE: u16 = 4;
const HARDWARE_ADDRESS: u16 = 8;
const PAYLOAD: u16 = 9;
const PREFIX: u16 = 10;
const HARDWARE_HEADER: u16 = 16;
/// The two highest bits of an attribute's type are flags.
const TYPE_BITS: u16 = 0x3fff;

impl<'a> Layers<'a> {
    pub(super) fn nflog(&mut self, frame: &'a [u8]) -> Result<&'a [u8], Skip> {
        let mut attributes = from(frame, 4)?;
        // Lengths and types are in the order of the machine that captured. The first type is small.
        let is_little_endian = field::<1>(attributes, 2)? != [0];
        let number = if is_little_endian { u16::from_le_bytes } else { u16::from_be_bytes };
        // The kernel hands packets over in batches, up to a second late. A rule may limit their size.
        (self.stamp, self.may_be_cut) = (Stamp::Unknown, true);
        self.sighting.place.heading = Some(Heading::Out);
        let mut payload = Err(Skip::Truncated);
        while let (Ok(len), Ok(kind)) = (field(attributes, 0), field(attributes, 2)) {
            let len = usize::from(number(len));
            let value = attributes.get(4..len.min(attributes.len())).ok_or(Skip::Malformed)?;
            match number(kind) & TYPE_BITS {
                PAYLOAD => payload = Ok(value),
                kind => self.note_attribute(kind, value)?,
            }
            attributes = attributes.get(len.next_multiple_of(4)..).unwrap_or_default();
        }
        // Rules of the bridge and netdev families also log other protocols.
        payload.and_then(if_ip)
    }

    fn note_attribute(&mut self, kind: u16, value: &[u8]) -> Result<(), Skip> {
        let place = &mut self.sighting.place;
        match kind {
            PACKET_HEADER => [place.stage] = field(value, 2)?,
            INPUT_INTERFACE => {
                place.enter(value);
                place.heading = None;
            }
            // Two rules in one hook may log the same packet.
            PREFIX => place.stage = value.iter().fold(place.stage, |sum, &it| sum.wrapping_add(it)),
            HARDWARE_ADDRESS if word(value, 0)? == 6 => place.sender = real(field(value, 4)?),
            HARDWARE_HEADER if value.len() == 14 => self.sighting.is_broadcast = value[0] & 1 != 0,
            TIMESTAMP => {
                let [seconds, micros] =
                    [field(value, 0)?, field(value, 8)?].map(u64::from_be_bytes);
                self.stamp = Stamp::Own(Duration::new(seconds, (micros % 1_000_000) as u32 * 1000));
            }
            _ => {}
        }
        Ok(())
    }
}
