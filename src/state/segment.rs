//! One file of a spool. It is appended to and read in order, and deleted whole.

use std::borrow::Cow;
use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use super::disk::{self, Disk, unless_missing};
use super::format::{self, Header, Record};
use super::names::{FolderName, Label, SegmentName};
use crate::engine::spool::StoredPackets;
use crate::time::Time;

/// The bytes in which one read looks for records.
const WINDOW: usize = 64 << 10;
/// A disk that cannot read a part of a file is asked for each block of this size alone.
const BLOCK: usize = 4096;

/// A place among a segment's records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    offset: u64,
    /// That of the next record, unless that is damaged.
    pub index: u32,
}

enum Body {
    /// It is new, or the disk has failed.
    Memory(Vec<u8>),
    File {
        /// What the file is called now. A sync brings that up to date.
        name: SegmentName,
        /// Kept while more may be appended, and until that has been synced.
        writer: Option<File>,
        is_synced: bool,
        is_new: bool,
    },
}

pub struct Segment {
    pub folder: FolderName,
    pub name: SegmentName,
    body: Body,
    len: u64,
    /// The first record that has not been lent or dropped.
    pub next: Cursor,
    /// It holds packets that a lane has put back in this run.
    pub is_put_back: bool,
    /// Whether the log has been told of damage.
    pub was_damaged: Cell<bool>,
}

impl Segment {
    /// An empty one, in memory until [`Segment::write_out`].
    pub fn new(disk: &Disk, folder: FolderName, class: Label, order: i64) -> Self {
        let salt = rand::random();
        let name = SegmentName { class, order, salt, done: 0, count: 0, written: 0, is_open: true };
        Self::with(folder, name, Body::Memory(disk.header()), Header::LEN as u64)
    }

    /// One that an earlier run has left. Nothing is appended to it, since its end may be torn.
    pub fn recover(disk: &Disk, folder: FolderName, name: SegmentName) -> io::Result<Self> {
        let body = Body::File { name: name.clone(), writer: None, is_synced: true, is_new: false };
        let mut segment = Self::with(folder, name, body, 0);
        segment.len = File::open(segment.path(disk))?.metadata()?.len();
        if std::mem::take(&mut segment.name.is_open) {
            segment.name.count = segment.name.count.max(segment.count_records(disk)?);
        }
        Ok(segment)
    }

    fn with(folder: FolderName, name: SegmentName, body: Body, len: u64) -> Self {
        let next = Cursor { offset: Header::LEN as u64, index: name.done };
        Self { folder, name, body, len, next, is_put_back: false, was_damaged: Cell::new(false) }
    }

    /// Whatever follows the last sound record counts as one that is torn.
    fn count_records(&self, disk: &Disk) -> io::Result<u32> {
        let (mut count, mut end) = (0, Header::LEN as u64);
        let mut offset = end;
        while offset < self.len {
            let bytes = self.read(disk, offset)?;
            let indexes = count..format::possible_indexes(self.len as usize).end;
            if let Some((last, place)) =
                format::records(&bytes, WINDOW, self.name.salt, indexes).last()
            {
                (count, end) = (last.index + 1, offset + place.end as u64);
            }
            offset = end.max(offset + WINDOW as u64);
        }
        Ok(count + u32::from(end < self.len))
    }

    pub fn path(&self, disk: &Disk) -> PathBuf {
        let name = if let Body::File { name, .. } = &self.body { name } else { &self.name };
        disk.folder(&self.folder).join(name.to_string())
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_in_memory(&self) -> bool {
        matches!(self.body, Body::Memory(_))
    }

    /// The records that have not been lent or dropped.
    pub fn unread(&self) -> u32 {
        self.name.count - self.next.index
    }

    /// About their bytes, and 0 only if there are none.
    pub fn unread_bytes(&self) -> u64 {
        let mean = self.len / u64::from(self.name.count.max(1));
        mean.max(1) * u64::from(self.unread())
    }

    /// Moves the first of `packets` to the end, until the segment has `size` bytes.
    pub fn append(
        &mut self,
        now: Time,
        disk: &Disk,
        packets: &mut StoredPackets,
        size: u64,
    ) -> io::Result<()> {
        let (mut bytes, mut count) = (Vec::new(), 0);
        for (arrival, body) in packets.iter() {
            let (index, stamp) = (self.name.count + count, disk.clock.stamp(arrival));
            Record { index, stamp, body }.put(&mut bytes, self.name.salt);
            count += 1;
            if self.len + bytes.len() as u64 >= size {
                break;
            }
        }
        match &mut self.body {
            Body::Memory(contents) => contents.extend_from_slice(&bytes),
            Body::File { writer, is_synced, .. } => {
                let is_linked = |file: &&File| file.metadata().is_ok_and(|it| it.nlink() > 0);
                let file = writer.as_ref().filter(is_linked).ok_or(io::ErrorKind::NotFound)?;
                // Truncate after a failed write, or a restart would find some of these records twice.
                file.write_all_at(&bytes, self.len).inspect_err(|_| _ = file.set_len(self.len))?;
                disk.stats.written_bytes.add(bytes.len() as u64);
                *is_synced = false;
            }
        }
        packets.remove_first(count as usize);
        self.len += bytes.len() as u64;
        self.name.count += count;
        self.name.written = disk.clock.stamp(now);
        self.name.is_open = self.len < size;
        Ok(())
    }

    /// Moves a segment from memory to a file.
    pub fn write_out(&mut self, disk: &Disk) -> io::Result<()> {
        let Body::Memory(contents) = &self.body else { return Ok(()) };
        let path = self.path(disk);
        let mut file = disk::create(&path)?;
        file.write_all(contents).inspect_err(|_| _ = fs::remove_file(&path))?;
        disk.stats.written_bytes.add(self.len);
        let (name, writer) = (self.name.clone(), Some(file));
        self.body = Body::File { name, writer, is_synced: false, is_new: true };
        Ok(())
    }

    /// Makes the records outlast a power cut, and has the file's name say how far it has got.
    pub fn sync(&mut self, disk: &Disk) -> io::Result<()> {
        if !self.needs_sync() {
            return Ok(());
        }
        let old = self.path(disk);
        let Body::File { name, writer, is_synced, is_new } = &mut self.body else { return Ok(()) };
        let (new, is_renamed) = (old.with_file_name(self.name.to_string()), *name != self.name);
        let renamed = if is_renamed { fs::rename(&old, &new) } else { Ok(()) };
        if renamed.is_ok() {
            name.clone_from(&self.name);
        }
        // A file that is gone is dealt with when it is read or written.
        writer.as_ref().filter(|_| !*is_synced).map_or(Ok(()), File::sync_data)?;
        if *is_new {
            disk::sync_parent(&new).or_else(unless_missing)?;
        }
        (*is_synced, *is_new) = (true, false);
        writer.take_if(|_| !self.name.is_open);
        renamed.or_else(unless_missing)
    }

    pub fn is_synced(&self) -> bool {
        matches!(self.body, Body::File { is_synced: true, .. })
    }

    fn needs_sync(&self) -> bool {
        matches!(&self.body, Body::File { name, is_synced, .. } if *name != self.name || !is_synced)
    }

    pub fn delete(self, now: Time, disk: &mut Disk) {
        if !self.is_in_memory() {
            disk.delete(now, self.path(disk));
        }
    }

    /// Passes records for as long as `take` wants them. It is also told how many damaged records
    /// come just before each. Returns the count of all damaged ones that were passed.
    pub fn advance_while(
        &mut self,
        disk: &Disk,
        mut take: impl FnMut(&Record, u32) -> bool,
    ) -> io::Result<u32> {
        let (mut next, mut damaged) = (self.next, 0);
        'file: while next.index < self.name.count {
            let bytes = match self.read(disk, next.offset) {
                Ok(bytes) => bytes,
                // What has been taken must stay taken, so the error waits for the next call.
                Err(_) if next.index > self.next.index => break,
                Err(error) => return Err(error),
            };
            if bytes.is_empty() {
                (damaged, next.index) = (damaged + self.name.count - next.index, self.name.count);
            }
            let start = next.offset;
            for (record, place) in
                format::records(&bytes, WINDOW, self.name.salt, 0..self.name.count)
            {
                // An earlier run has dealt with those before `next`.
                if let Some(gap) = record.index.checked_sub(next.index) {
                    if !take(&record, gap) {
                        next.offset = start + place.start as u64;
                        break 'file;
                    }
                    (damaged, next.index) = (damaged + gap, record.index + 1);
                }
                next.offset = start + place.end as u64;
            }
            if next.index < self.name.count {
                next.offset = next.offset.max(start + WINDOW as u64);
            }
        }
        self.next = next;
        Ok(damaged)
    }

    /// Enough bytes from `offset` on to hold any record that starts in the window. A file that is
    /// gone has none, and blocks that cannot be read are zeros.
    fn read(&self, disk: &Disk, offset: u64) -> io::Result<Cow<'_, [u8]>> {
        let len = self.len.saturating_sub(offset).min((WINDOW + Record::MAX_LEN) as u64) as usize;
        if let Body::Memory(contents) = &self.body {
            return Ok(contents[contents.len().min(offset as usize)..][..len].into());
        }
        let file = match File::open(self.path(disk)) {
            Ok(file) => file,
            Err(error) => return unless_missing(error).map(|()| Cow::default()),
        };
        let mut bytes = vec![0; len];
        if file.read_exact_at(&mut bytes, offset).is_err() {
            let (first, rest) = bytes.split_at_mut((BLOCK - offset as usize % BLOCK).min(len));
            let mut at = offset;
            for block in std::iter::once(first).chain(rest.chunks_mut(BLOCK)) {
                _ = file.read_at(block, at);
                at += block.len() as u64;
            }
        }
        Ok(bytes.into())
    }
}
