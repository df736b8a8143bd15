//! A plan's capture: reading it through once for all that the plan needs to know, and playing it again.

use std::collections::BTreeMap;

use super::conversations::Conversations;
use super::describe::Describer;
use super::kinds::KindId;
use super::ports::PortBytes;
use super::recording::{Crossing, Recorder, Recording};
use crate::offline::Carry;
use crate::time::Time;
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
pub struct Summary {
    pub skipped: BTreeMap<Skip, u64>,
    pub remarks: Remarks,
    /// The time of the last packet, carried or not.
    pub end: Time,
    pub describer: Describer,
    pub conversations: Conversations,
    /// The packets that the plan's port carries.
    pub recording: Recording,
    /// All that would cross the link, if the plan's port takes less.
    pub all_crossing: Option<Recording>,
    pub port_bytes: PortBytes,
}

impl Input<'_> {
    /// `progress` is told the share that has been read.
    pub fn summarise(&self, progress: &dyn Fn(f64)) -> Result<Summary, Error> {
        let (mut summary, mut carried) = (Summary::default(), Recorder::default());
        let mut all_crossing = (self.carry != Carry::Packets).then(Recorder::default);
        (summary.remarks, summary.end) = self.read(progress, |classified, is_cut| {
            let crossing = classified.inspect(|crossing| {
                all_crossing.iter_mut().for_each(|recorder| recorder.push(*crossing));
                summary.port_bytes.add(&crossing.packet);
            });
            match crossing.and_then(|it| self.carry.take(&it.packet).map(|_| it)) {
                Err(skip) => *summary.skipped.entry(skip).or_default() += 1,
                Ok(crossing) => {
                    let kind = summary.conversations.add(
                        crossing.time,
                        crossing.direction,
                        &crossing.packet,
                    );
                    summary.describer.add(&crossing, is_cut);
                    carried.push(Crossing { kind, ..crossing });
                }
            }
        })?;
        summary.recording = carried.finish(summary.end);
        summary.all_crossing = all_crossing.map(|recorder| recorder.finish(summary.end));
        Ok(summary)
    }

    /// Hands over each packet, or why it would not cross, and whether it was cut short. Returns the
    /// time of the last too.
    pub fn read(
        &self,
        progress: &dyn Fn(f64),
        mut take: impl FnMut(Result<Crossing, Skip>, bool),
    ) -> Result<(Remarks, Time), Error> {
        let (mut reader, mut time) = (Reader::new(self.source, self.options)?, Time::ZERO);
        reader.for_each(progress, |captured| {
            time = captured.time;
            let kind = KindId::default();
            let classified = self.selection.classify(&captured);
            let crossing =
                classified.map(|(direction, packet)| Crossing { time, direction, kind, packet });
            take(crossing, captured.sighting.is_cut);
            Ok::<_, Error>(())
        })?;
        Ok((reader.finish(), time))
    }
}
