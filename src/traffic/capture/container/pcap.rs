//! The pcap format.

use std::io::Read;
use std::time::Duration;

use super::{Fault, Order, Record, read_into};

const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
/// The variant that some routers write adds an interface, a protocol and a packet type.
const LONG_RECORD_HEADER: usize = 24;

pub struct Pcap {
    order: Order,
    /// The nanoseconds in one unit of a stamp's fraction.
    unit: u64,
    record_header: usize,
    link_type: u16,
}

impl Pcap {
    /// Reads the file's header, if its first four bytes are those of a pcap.
    pub fn open(start: &[u8], input: &mut impl Read) -> Result<Option<Self>, Fault> {
        let order = if start.first() == Some(&0xa1) { Order::Big } else { Order::Little };
        let (unit, record_header) = match order.number(start) {
            0xa1b2_c3d4 => (1000, RECORD_HEADER),
            0xa1b2_3c4d => (1, RECORD_HEADER),
            0xa1b2_cd34 => (1000, LONG_RECORD_HEADER),
            _ => return Ok(None),
        };
        let mut header = [0; FILE_HEADER];
        input.read_exact(&mut header)?;
        // The upper half of the field describes the frame check sequence, which counts as padding.
        Ok(Some(Self { order, unit, record_header, link_type: order.word(&header, 20) as u16 }))
    }

    /// Real files overstep their own `snaplen` and write odd stamps, so neither is checked.
    pub fn read_record(&self, input: &mut impl Read, frame: &mut Vec<u8>) -> Result<Record, Fault> {
        let mut header = [0; LONG_RECORD_HEADER];
        input.read_exact(&mut header[..self.record_header])?;
        let [seconds, fraction, kept, original] =
            [0, 4, 8, 12].map(|at| u64::from(self.order.word(&header, at)));
        read_into(input, kept as usize, frame)?;
        Ok(Record {
            stamp: Some(Duration::from_secs(seconds) + Duration::from_nanos(fraction * self.unit)),
            link_type: self.link_type,
            section: 1,
            interface: 0,
            heading: None,
            is_cut: original > kept,
        })
    }
}
