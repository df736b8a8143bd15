//! A capture as a stream of IP packets on a steady clock.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::complete::{self, Filler};
use super::copies::{Copies, Held, Hints, Identity};
use super::link::{Layers, Stamp, Start};
use super::merge::{Merge, Merged};
use super::timeline::Timeline;
use super::{Captured, Error, Skip, Source, Wrapper};
use crate::packet::Packet;

/// The longest that NFLOG keeps a packet back, with a margin.
const LONGEST_BATCH: Duration = Duration::from_millis(1100);
const PROGRESS_STEP: u64 = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// Take GRE, VXLAN and Geneve packets as they are, and not as a mirror port's wrappers.
    pub keep_tunnels: bool,
    /// Finish the checksums that were left to offload.
    pub finish_checksums: bool,
}

/// What a user should know of a capture that has been read.
#[derive(Clone, Debug, Default)]
pub struct Remarks {
    pub warnings: Vec<String>,
    /// How many packets came in each kind of wrapper.
    pub unwrapped: BTreeMap<Wrapper, u64>,
}

/// Holds a few megabytes, whatever the size of the files.
pub struct Reader<'a> {
    source: &'a Source,
    merge: Merge<'a>,
    has_ended: bool,
    decoder: Decoder,
    timeline: Timeline,
    /// The packet that was handed out last.
    bytes: Vec<u8>,
}

/// Turns frames into packets, and gives them to [`Copies`].
#[derive(Default)]
struct Decoder {
    options: Options,
    copies: Copies,
    filler: Filler,
    frames: u64,
    /// How many frames were of an unknown link type, and the last such type.
    unknown: (u64, u16),
    unwrapped: BTreeMap<Wrapper, u64>,
    /// The ends of the latest wrapper, by which its later fragments are known.
    mirror: Option<[IpAddr; 2]>,
    /// The latest stamp that a packet had of its own, and how many had only their batch's.
    own_stamp: Option<Duration>,
    batched: u64,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a Source, options: Options) -> Result<Self, Error> {
        Ok(Self {
            source,
            merge: Merge::new(source)?,
            has_ended: false,
            decoder: Decoder { options, ..Decoder::default() },
            timeline: Timeline::default(),
            bytes: Vec::new(),
        })
    }

    /// The next packet.
    pub fn read(&mut self) -> Result<Option<Captured<'_>>, Error> {
        while !self.has_ended && !self.decoder.copies.is_due() {
            match self.merge.next()? {
                Some(merged) => self.decoder.take_frame(merged),
                None => self.end()?,
            }
        }
        let Some(Held { stamp, sighting, packet, bytes }) = self.decoder.copies.pop() else {
            return Ok(None);
        };
        self.decoder.copies.recycle(std::mem::replace(&mut self.bytes, bytes));
        if self.decoder.options.finish_checksums {
            complete::finish_checksum(&mut self.bytes);
        }
        // A copy's stamp may be from another interface, whose packets the file has out of order.
        let time = self.timeline.place(stamp.filter(|_| !matches!(packet, Err(Skip::Duplicate))));
        let packet = packet.and_then(|_| Packet::parse(&self.bytes).map_err(|_| Skip::Malformed));
        Ok(Some(Captured {
            time,
            origin: self.timeline.origin.unwrap_or_default(),
            packet,
            sighting,
        }))
    }

    fn end(&mut self) -> Result<(), Error> {
        self.has_ended = true;
        match self.decoder.unknown {
            (all @ 1.., number) if all == self.decoder.frames => {
                Err(Error::LinkType(self.source.name(), number))
            }
            _ => Ok(()),
        }
    }

    /// Hands every packet to `take`. `progress` is told the share that has been read, which
    /// stays 0 for a pipe.
    pub fn for_each<E: From<Error>>(
        &mut self,
        progress: &dyn Fn(f64),
        mut take: impl FnMut(Captured) -> Result<(), E>,
    ) -> Result<(), E> {
        let size = self.source.size().map_or(f64::INFINITY, |size| size.max(1) as f64);
        for count in 0u64.. {
            let Some(captured) = self.read()? else { break };
            take(captured)?;
            if count.is_multiple_of(PROGRESS_STEP) {
                progress(self.merge.position() as f64 / size);
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Remarks {
        let mut warnings = self.merge.warnings;
        if let batched @ 1.. = self.decoder.batched {
            warnings.push(format!(
                "NFLOG gave {batched} packets no time of their own, so they may seem to come in \
                 bursts; log them in the `forward` hook, or with a queue threshold of 1"
            ));
        }
        Remarks { warnings, unwrapped: self.decoder.unwrapped }
    }
}

impl Decoder {
    fn take_frame(&mut self, Merged { slot, record, frame }: Merged) {
        let mut layers = Layers::default();
        layers.may_be_cut = record.is_cut;
        layers.sighting.place.heading = record.heading;
        layers.sighting.place.enter((slot, record.interface));
        let mut next = Some(layers.packet(record.link_type, frame));
        self.frames += 1;
        if matches!(next, Some(Err(Skip::LinkType))) {
            self.unknown = (self.unknown.0 + 1, record.link_type);
        }
        let stamp = self.stamp(layers.stamp, record.stamp);
        while let Some(outer) = next {
            let start = outer.and_then(|outer| self.unwrap(&mut layers, outer));
            let (mut sighting, mut bytes) = (layers.sighting, self.copies.buffer());
            let packet = start.and_then(|(start, len)| {
                sighting.is_cut = start.bytes.len() < len;
                let payload_start = match (complete::payload_start(&start), sighting.is_cut) {
                    (known, false) => known.unwrap_or(start.header_len),
                    (Some(known), true) if layers.may_be_cut => known,
                    _ => return Err(Skip::Truncated),
                };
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

    fn unwrap<'a>(&mut self, layers: &mut Layers<'a>, outer: Start<'a>) -> Result<Start<'a>, Skip> {
        let (packet, _) = &outer;
        let ends = [packet.flow.src().ip(), packet.flow.dst().ip()];
        if packet.fragment.is_some_and(|it| it.offset > 0) && self.mirror == Some(ends) {
            // The first fragment stood for the whole packet.
            return Err(Skip::Duplicate);
        }
        let Some(inner) = layers.unwrap(packet, self.options.keep_tunnels) else {
            return Ok(outer);
        };
        if let Some((wrapper, _)) = layers.sighting.wrapper {
            *self.unwrapped.entry(wrapper).or_default() += 1;
        }
        self.mirror = Some(ends);
        inner
    }

    fn stamp(&mut self, stamp: Stamp, of_record: Option<Duration>) -> Option<Duration> {
        match stamp {
            Stamp::OfRecord => of_record,
            Stamp::Own(own) => Some(*self.own_stamp.insert(own)),
            Stamp::Unknown => {
                self.batched += 1;
                // Among packets that have stamps, it must not run ahead of those that follow it.
                let earliest = of_record.map(|batch| batch.saturating_sub(LONGEST_BATCH));
                self.own_stamp.map_or(of_record, |latest| earliest.max(Some(latest)))
            }
        }
    }
}
