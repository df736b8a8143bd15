//! The records of several files as one capture, in order of time.

use std::time::Duration;

use super::container::Record;
use super::file::CaptureFile;
use super::source::Part;
use super::{Error, Source};

/// A file is open only during the time that it covers, so rotated files may be of any number.
const MOST_OPEN: usize = 64;
/// A rotated file may begin this long before the end of the last, since a NIC has several queues.
const ROTATION_OVERLAP: Duration = Duration::from_millis(10);

pub struct Merge<'a> {
    /// The files that have not begun, with their first stamps. The earliest is last.
    waiting: Vec<(Duration, &'a Part)>,
    /// Files that overlap in time were captured at different places, and have different slots.
    /// A rotated file takes the slot of the one before it.
    slots: Vec<Option<OpenFile>>,
    /// The slot whose record was handed out last, and which must move on to its next.
    taken: Option<usize>,
    bytes_of_closed: u64,
    pub warnings: Vec<String>,
}

/// A record with its frame.
pub struct Merged<'a> {
    /// Tells apart the files that cover the same time.
    pub slot: usize,
    pub record: Record,
    pub frame: &'a [u8],
}

struct OpenFile {
    file: CaptureFile,
    record: Record,
    frame: Vec<u8>,
    /// The record's stamp, or the last before it.
    stamp: Duration,
}

impl<'a> Merge<'a> {
    pub fn new(source: &'a Source) -> Result<Self, Error> {
        let mut merge = Self {
            waiting: Vec::new(),
            slots: Vec::new(),
            taken: None,
            bytes_of_closed: 0,
            warnings: Vec::new(),
        };
        if let [only] = source.parts() {
            return merge.open(only).map(|()| merge);
        }
        for part in source.parts() {
            match part.read().and_then(|mut file| file.next(&mut Vec::new())) {
                Ok(first) => {
                    merge.waiting.push((first.and_then(|it| it.stamp).unwrap_or_default(), part));
                }
                // A capture that still runs may not have written to its newest file yet.
                Err(Error::Empty(name) | Error::HeaderCutOff(name)) => {
                    merge.warnings.push(format!("{name} is empty"))
                }
                Err(error) => return Err(error),
            }
        }
        merge.waiting.sort_by_key(|&(stamp, _)| stamp);
        merge.waiting.reverse();
        Ok(merge)
    }

    pub fn next(&mut self) -> Result<Option<Merged<'_>>, Error> {
        if let Some(slot) = self.taken.take() {
            self.advance(slot)?;
        }
        let mut earliest = self.earliest();
        while let Some(&(stamp, part)) = self.waiting.last()
            && earliest.is_none_or(|(next, _)| stamp.saturating_add(ROTATION_OVERLAP) < next)
        {
            self.waiting.pop();
            self.open(part)?;
            earliest = self.earliest();
        }
        self.taken = earliest.map(|(_, slot)| slot);
        let open = self.taken.and_then(|slot| Some((slot, self.slots[slot].as_ref()?)));
        Ok(open.map(|(slot, open)| Merged { slot, record: open.record, frame: &open.frame }))
    }

    /// How many bytes of the files have been read.
    pub fn position(&self) -> u64 {
        let open = self.slots.iter().flatten().map(|open| open.file.position());
        self.bytes_of_closed + open.sum::<u64>()
    }

    fn earliest(&self) -> Option<(Duration, usize)> {
        let slots = self.slots.iter().enumerate();
        slots.filter_map(|(slot, open)| Some((open.as_ref()?.stamp, slot))).min()
    }

    fn open(&mut self, part: &Part) -> Result<(), Error> {
        let (mut file, mut frame) = (part.read()?, Vec::new());
        let Some(record) = file.next(&mut frame)? else {
            self.close(&file);
            return Ok(());
        };
        let open = Some(OpenFile { file, record, frame, stamp: record.stamp.unwrap_or_default() });
        match self.slots.iter().position(Option::is_none) {
            Some(free) => self.slots[free] = open,
            None if self.slots.len() < MOST_OPEN => self.slots.push(open),
            None => return Err(Error::Overlap(MOST_OPEN)),
        }
        Ok(())
    }

    fn advance(&mut self, slot: usize) -> Result<(), Error> {
        let Some(open) = &mut self.slots[slot] else { return Ok(()) };
        if let Some(record) = open.file.next(&mut open.frame)? {
            (open.record, open.stamp) = (record, record.stamp.unwrap_or(open.stamp));
        } else if let Some(ended) = self.slots[slot].take() {
            self.close(&ended.file);
        }
        Ok(())
    }

    fn close(&mut self, file: &CaptureFile) {
        self.bytes_of_closed += file.position();
        self.warnings.extend(file.warning());
    }
}
