//! A plan's capture: reading it through once for all that the plan needs to know, and playing it again.

use std::collections::BTreeMap;

use super::conversations::Conversations;
use super::describe::Describer;
use super::kinds::KindId;
use super::ports::Port;
use super::recording::{Crossing, Recorder, Recording};
use crate::offline::Carry;
use crate::traffic::capture::{Error, Options, Reader, Remarks, Skip, Source};
use crate::traffic::site::Selection;

/// A capture, with the rules for which of its packets would cross the link.
pub struct Input<'a> {
    pub source: &'a Source,
    pub options: Options,
    pub selection: Selection,
    pub carry: Carry,
}

/// What one reading keeps of a capture. Its size has a limit, however long the capture is.
#[derive(Default)]
pub struct Digest {
    pub skipped: BTreeMap<Skip, u64>,
    pub remarks: Remarks,
    pub describer: Describer,
    pub conversations: Conversations,
    /// The packets that the plan's port carries.
    pub recording: Recording,
    /// All that would cross the link, if the plan's port takes less.
    pub all_crossing: Option<Recording>,
    /// The native bytes that each of [`Port::ALL`] would take.
    pub bytes_by_port: [u64; 3],
}

impl Input<'_> {
    /// `progress` is told the share that has been read.
    pub fn digest(&self, progress: &dyn Fn(f64)) -> Result<Digest, Error> {
        let (mut digest, mut carried) = (Digest::default(), Recorder::default());
        let mut all_crossing = (self.carry != Carry::Packets).then(Recorder::default);
        digest.remarks = self.read(progress, |sorted, is_cut| {
            let crossing = sorted.inspect(|crossing| {
                all_crossing.iter_mut().for_each(|recorder| recorder.push(*crossing));
                for (port, bytes) in Port::ALL.iter().zip(&mut digest.bytes_by_port) {
                    *bytes += u64::from(port.takes(&crossing.packet))
                        * crossing.packet.bytes.len() as u64;
                }
            });
            match crossing.and_then(|it| self.carry.take(&it.packet).map(|_| it)) {
                Err(skip) => *digest.skipped.entry(skip).or_default() += 1,
                Ok(crossing) => {
                    let kind = digest.conversations.add(
                        crossing.time,
                        crossing.direction,
                        &crossing.packet,
                    );
                    digest.describer.add(&crossing, is_cut);
                    carried.push(Crossing { kind, ..crossing });
                }
            }
        })?;
        digest.recording = carried.finish();
        digest.all_crossing = all_crossing.map(Recorder::finish);
        Ok(digest)
    }

    /// Hands over each packet, or why it would not cross, and whether it was cut short.
    pub fn read(
        &self,
        progress: &dyn Fn(f64),
        mut take: impl FnMut(Result<Crossing, Skip>, bool),
    ) -> Result<Remarks, Error> {
        let mut reader = Reader::new(self.source, self.options)?;
        reader.for_each(progress, |captured| {
            let (time, kind) = (captured.time, KindId::default());
            let sorted = self.selection.sort(&captured);
            let crossing =
                sorted.map(|(direction, packet)| Crossing { time, direction, kind, packet });
            take(crossing, captured.sighting.is_cut);
            Ok::<_, Error>(())
        })?;
        Ok(reader.finish())
    }
}
