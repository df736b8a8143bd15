//! The pcapng format.

use std::io::{self, Read};
use std::time::Duration;

use super::{Fault, Order, Record, read_into};
use crate::traffic::capture::Heading;

pub const MAGIC: [u8; 4] = SECTION.to_be_bytes();

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
/// A block's type and length, and the length again at its end.
const FRAMING: usize = 12;
const MAX_INTERFACES: usize = 1 << 16;

#[derive(Default)]
pub struct PcapNg {
    order: Order,
    sections: u32,
    interfaces: Vec<Interface>,
}

#[derive(Clone, Copy)]
struct Interface {
    link_type: u16,
    /// The most that is kept of a frame, or 0 for no limit.
    snap_len: u32,
    ticks_per_second: u128,
    /// Seconds to add to each stamp.
    offset: i64,
}

impl PcapNg {
    /// Reads one block. If it holds a packet, that is left in `frame`.
    pub fn read_block(
        &mut self,
        input: &mut impl Read,
        frame: &mut Vec<u8>,
    ) -> Result<Option<Record>, Fault> {
        let mut header = [0; FRAMING];
        input.read_exact(&mut header[..8])?;
        let kind = self.order.word(&header, 0);
        if kind == SECTION {
            input.read_exact(&mut header[8..])?;
            self.begin_section(&header[8..])?;
        }
        let length = self.order.word(&header, 4) as usize;
        let body = length.checked_sub(FRAMING + if kind == SECTION { 4 } else { 0 });
        let body = body.ok_or(Fault::Damaged("a block is shorter than its own header"))?;
        match kind {
            INTERFACE | OBSOLETE_PACKET | SIMPLE_PACKET | ENHANCED_PACKET => {
                read_into(input, body, frame)?;
            }
            _ => _ = io::copy(&mut input.take(body as u64), &mut io::sink())?,
        }
        input.read_exact(&mut header[8..])?;
        if self.order.word(&header, 8) as usize != length {
            return Err(Fault::Damaged("a block does not end where it says"));
        }
        let too_short = Fault::Damaged("a block is too short for what it holds");
        match kind {
            INTERFACE => self.add_interface(frame).map(|()| None),
            SIMPLE_PACKET => self.simple_packet(frame).map(Some),
            OBSOLETE_PACKET => self.packet(frame, 2).map(Some),
            ENHANCED_PACKET => self.packet(frame, 4).map(Some),
            _ => Some(None),
        }
        .ok_or(too_short)
    }

    fn begin_section(&mut self, byte_order: &[u8]) -> Result<(), Fault> {
        self.order = match byte_order {
            [0x1a, 0x2b, 0x3c, 0x4d] => Order::Big,
            [0x4d, 0x3c, 0x2b, 0x1a] => Order::Little,
            _ => return Err(Fault::Damaged("a section has no byte order")),
        };
        self.sections = self.sections.wrapping_add(1);
        self.interfaces.clear();
        Ok(())
    }

    fn add_interface(&mut self, body: &[u8]) -> Option<()> {
        const RESOLUTION: u64 = 9;
        const OFFSET: u64 = 14;
        let (fields, options) = body.split_at_checked(8)?;
        let ticks_per_second = match self.option(options, RESOLUTION) {
            Some(&[power @ ..0x80]) => 10u128.saturating_pow(power.into()),
            Some(&[power]) => 1 << (power & 0x7f),
            _ => 1_000_000,
        };
        let offset = self.option(options, OFFSET).filter(|value| value.len() == 8);
        if self.interfaces.len() < MAX_INTERFACES {
            self.interfaces.push(Interface {
                link_type: self.order.number(&fields[..2]) as u16,
                snap_len: self.order.word(fields, 4),
                ticks_per_second,
                offset: offset.map_or(0, |value| self.order.number(value) as i64),
            });
        }
        Some(())
    }

    /// The two kinds of block with a stamp differ in how many bytes name the interface.
    fn packet(&self, body: &mut Vec<u8>, id_len: usize) -> Option<Record> {
        const FIELDS: usize = 20;
        const FLAGS: u64 = 2;
        let (fields, rest) = body.split_at_checked(FIELDS)?;
        let [high, low, kept, original] = [4, 8, 12, 16].map(|at| self.order.word(fields, at));
        let len = rest.get(..kept as usize)?.len();
        let options = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
        let flags = self.option(options, FLAGS).filter(|value| value.len() == 4);
        let heading = match flags.map(|value| self.order.number(value) & 3) {
            Some(1) => Some(Heading::In),
            Some(2) => Some(Heading::Out),
            _ => None,
        };
        let id = self.order.number(&fields[..id_len]) as u32;
        let ticks = u64::from(high) << 32 | u64::from(low);
        let stamp = self.interfaces.get(id as usize).map(|interface| interface.stamp(ticks));
        keep(body, FIELDS, len);
        Some(Record { stamp, heading, ..self.record(id, original > kept) })
    }

    fn simple_packet(&self, body: &mut Vec<u8>) -> Option<Record> {
        let (fields, rest) = body.split_at_checked(4)?;
        let original = self.order.word(fields, 0);
        let limit = self.interfaces.first().map(|it| it.snap_len).filter(|&limit| limit > 0);
        let len = rest.len().min(original.min(limit.unwrap_or(u32::MAX)) as usize);
        keep(body, 4, len);
        Some(self.record(0, original as usize > len))
    }

    fn record(&self, interface: u32, is_cut: bool) -> Record {
        let link_type = self.interfaces.get(interface as usize).map_or(u16::MAX, |it| it.link_type);
        Record { stamp: None, link_type, section: self.sections, interface, heading: None, is_cut }
    }

    /// The value of the first option with this code.
    fn option<'a>(&self, mut options: &'a [u8], code: u64) -> Option<&'a [u8]> {
        loop {
            let (header, rest) = options.split_at_checked(4)?;
            let len = self.order.number(&header[2..]) as usize;
            match self.order.number(&header[..2]) {
                0 => return None,
                found if found == code => return rest.get(..len),
                _ => options = rest.get(len.next_multiple_of(4)..)?,
            }
        }
    }
}

impl Interface {
    fn stamp(&self, ticks: u64) -> Duration {
        let (ticks, per_second) = (u128::from(ticks), self.ticks_per_second);
        let seconds = ((ticks / per_second) as u64).saturating_add_signed(self.offset);
        Duration::new(seconds, (ticks % per_second * 1_000_000_000 / per_second) as u32)
    }
}

/// Reduces a block's body to the `len` bytes from `start`.
fn keep(body: &mut Vec<u8>, start: usize, len: usize) {
    body.copy_within(start..start + len, 0);
    body.truncate(len);
}
