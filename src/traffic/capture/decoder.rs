//! From a file's frames to whole IP packets.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::broadcast::Broadcasts;
use super::complete::{self, Filler};
use super::copies::{Copies, Held, Hints, Identity};
use super::link::{Layers, Stamp, Start};
use super::merge::Merged;
use super::{Skip, Wrapper};

/// The longest that NFLOG keeps a packet back, with a margin.
const LONGEST_BATCH: Duration = Duration::from_millis(1100);
/// The records of one batch are stamped closer together than this.
const WITHIN_BATCH: Duration = Duration::from_micros(20);

/// Takes frames, and leaves their packets in `copies`.
#[derive(Default)]
pub struct Decoder {
    pub copies: Copies,
    pub broadcasts: Broadcasts,
    pub unwrapped: BTreeMap<Wrapper, u64>,
    keep_tunnels: bool,
    filler: Filler,
    has_known_link_type: bool,
    unknown_link_type: Option<u16>,
    /// The ends of the latest wrapper, by which its later fragments are known.
    mirror: Option<[IpAddr; 2]>,
    /// The latest stamp that a packet had of its own, and the latest of a record.
    own_stamp: Option<Duration>,
    record_stamp: Duration,
    /// All frames, and those that came in one batch with the frame before.
    frames: u64,
    batched: u64,
}

impl Decoder {
    pub fn new(keep_tunnels: bool) -> Self {
        Self { keep_tunnels, ..Self::default() }
    }

    /// The link type of the frames, if none so far was of a known one.
    pub fn unknown_link_type(&self) -> Option<u16> {
        self.unknown_link_type.filter(|_| !self.has_known_link_type)
    }

    /// Whether most packets have only the time of the batch that NFLOG handed them over in.
    pub fn is_batched(&self) -> bool {
        2 * self.batched > self.frames
    }

    pub fn take_frame(&mut self, Merged { slot, record, frame }: Merged) {
        let mut layers = Layers::default();
        layers.may_be_cut = record.is_cut;
        layers.sighting.place.heading = record.heading;
        layers.sighting.place.enter((slot, record.interface));
        let mut next = Some(layers.packet(record.link_type, frame));
        match next {
            Some(Err(Skip::LinkType)) => self.unknown_link_type = Some(record.link_type),
            _ => self.has_known_link_type = true,
        }
        let stamp = self.stamp(layers.stamp, record.stamp);
        while let Some(outer) = next {
            let start = outer.and_then(|outer| self.decapsulate(&mut layers, outer));
            let (mut sighting, mut bytes) = (layers.sighting, self.copies.buffer());
            let packet = start.and_then(|(start, len)| {
                sighting.is_cut = start.bytes.len() < len;
                let payload_start = match (complete::payload_start(&start), sighting.is_cut) {
                    (known, false) => known.unwrap_or(start.header_len),
                    (Some(known), true) if layers.may_be_cut => known,
                    _ => return Err(Skip::Truncated),
                };
                self.broadcasts.note_sender(&start.flow);
                bytes.extend_from_slice(start.bytes);
                if sighting.is_cut {
                    self.filler.fill(&mut bytes, payload_start, len);
                }
                Ok(Identity::of(&start, len, payload_start, record.section))
            });
            let hints =
                Hints { lacks_interface: layers.lacks_interface, is_retry: layers.is_retry };
            self.copies.push(Held { stamp, sighting, packet, bytes }, hints);
            next = layers.next_packet();
        }
    }

    fn decapsulate<'a>(
        &mut self,
        layers: &mut Layers<'a>,
        outer: Start<'a>,
    ) -> Result<Start<'a>, Skip> {
        let (packet, _) = &outer;
        let ends = [packet.flow.src().ip(), packet.flow.dst().ip()];
        if packet.is_later_fragment() && self.mirror == Some(ends) {
            // The first fragment stood for the whole packet.
            return Err(Skip::Duplicate);
        }
        let Some(inner) = layers.decapsulate(packet, self.keep_tunnels) else {
            return Ok(outer);
        };
        if let Some((wrapper, _)) = layers.sighting.wrapper {
            *self.unwrapped.entry(wrapper).or_default() += 1;
        }
        self.mirror = Some(ends);
        inner
    }

    fn stamp(&mut self, stamp: Stamp, of_record: Option<Duration>) -> Option<Duration> {
        let before = std::mem::replace(&mut self.record_stamp, of_record.unwrap_or_default());
        let gap = self.record_stamp.abs_diff(before);
        self.frames += 1;
        match stamp {
            Stamp::OfRecord => of_record,
            Stamp::Own(own) => Some(*self.own_stamp.insert(own)),
            Stamp::Unknown => {
                self.batched += u64::from(gap < WITHIN_BATCH);
                // Among packets that have stamps, it must not run ahead of those that follow it.
                let earliest = of_record.map(|batch| batch.saturating_sub(LONGEST_BATCH));
                self.own_stamp.map_or(of_record, |latest| earliest.max(Some(latest)))
            }
        }
    }
}
