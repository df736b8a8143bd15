//! A capture as a stream of IP packets on a steady clock.

use std::collections::BTreeMap;

use super::copies::Held;
use super::decoder::Decoder;
use super::merge::Merge;
use super::reorder::Reorder;
use super::timeline::Timeline;
use super::{Captured, Error, Skip, Source, Wrapper, complete};
use crate::packet::Packet;

const PROGRESS_STEP: u64 = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// Take GRE, VXLAN and Geneve packets as they are, and not as a mirror port's wrappers.
    pub keep_tunnels: bool,
    /// Give the packets as a gateway would have had them, and not as the file has them: in the
    /// order of their stamps, without a leap of the clock, and with finished checksums.
    pub as_on_wire: bool,
}

/// What a user should know of a capture that has been read.
#[derive(Clone, Debug, Default)]
pub struct Remarks {
    pub warnings: Vec<String>,
    /// Whether most packets have only the time of their batch, which hides how they were spaced.
    pub is_batched: bool,
    /// How many packets came in each kind of wrapper.
    pub unwrapped: BTreeMap<Wrapper, u64>,
}

/// Holds a few megabytes whatever the size of the files, and a window for each compressed one that is open.
pub struct Reader<'a> {
    source: &'a Source,
    merge: Merge<'a>,
    has_ended: bool,
    decoder: Decoder,
    reorder: Option<Reorder>,
    timeline: Timeline,
    finishes_checksums: bool,
    /// The packet that was handed out last.
    bytes: Vec<u8>,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a Source, options: Options) -> Result<Self, Error> {
        Ok(Self {
            source,
            merge: Merge::new(source)?,
            has_ended: false,
            decoder: Decoder::new(options.keep_tunnels),
            reorder: (options.as_on_wire || source.parts().len() > 1).then(Reorder::default),
            timeline: Timeline::new(options.as_on_wire),
            finishes_checksums: options.as_on_wire,
            bytes: Vec::new(),
        })
    }

    /// The next packet.
    pub fn read(&mut self) -> Result<Option<Captured<'_>>, Error> {
        let Some(Held { stamp, mut sighting, packet, bytes }) = self.next_in_order()? else {
            return Ok(None);
        };
        self.decoder.copies.recycle(std::mem::replace(&mut self.bytes, bytes));
        if self.finishes_checksums {
            complete::finish_checksum(&mut self.bytes);
        }
        let time = self.timeline.place(stamp);
        let packet = packet.and_then(|_| Packet::parse(&self.bytes).map_err(|_| Skip::Malformed));
        let broadcasts = &self.decoder.broadcasts;
        sighting.is_broadcast = packet.is_ok_and(|it| broadcasts.is_broadcast(&it.flow, &sighting));
        let origin = self.timeline.origin.unwrap_or_default();
        Ok(Some(Captured { time, origin, packet, sighting }))
    }

    fn next_in_order(&mut self) -> Result<Option<Held>, Error> {
        while !self.reorder.as_ref().is_some_and(Reorder::is_due) {
            match (self.next_in_file()?, &mut self.reorder) {
                (Some(held), Some(reorder)) => reorder.push(held),
                (None, Some(_)) => break,
                (held, None) => return Ok(held),
            }
        }
        Ok(self.reorder.as_mut().and_then(Reorder::pop))
    }

    fn next_in_file(&mut self) -> Result<Option<Held>, Error> {
        while !self.has_ended && !self.decoder.copies.is_due() {
            match self.merge.next()? {
                Some(merged) => self.decoder.take_frame(merged),
                None => self.has_ended = true,
            }
        }
        match self.decoder.unknown_link_type() {
            Some(number) if self.has_ended => Err(Error::LinkType(self.source.name(), number)),
            _ => Ok(self.decoder.copies.pop()),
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
        let is_batched = self.decoder.is_batched();
        warnings.extend(is_batched.then(|| {
            "NFLOG gave the packets no times of their own, so they seem to come in bursts; capture \
             on the interface instead"
                .to_owned()
        }));
        warnings.extend(self.timeline.warnings());
        Remarks { warnings, is_batched, unwrapped: self.decoder.unwrapped }
    }
}
