//! All spools of a node: passing each request to its spool, syncing, and trying a disk that has failed.

mod assign;
mod recover;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::disk::{Disk, Unusable};
use super::names::FolderName;
use super::segment::Segment;
use super::spool::Spool;
use super::{Remember, StateStats};
use crate::engine::PeerId;
use crate::engine::spool::{Attachment, LaneRequest, SpoolReply, SpoolRequest};
use crate::engine::stats::{DropReason, LaneId};
use crate::link::PublicKey;
use crate::time::Time;

const SYNC_EVERY: Duration = Duration::from_secs(1);
/// The files of many peers come together, and are written together.
const SAVE_WITHIN: Duration = Duration::from_millis(50);

/// A worker's index, and one of its engine's lanes.
type LaneKey = (usize, LaneId);

struct LaneSpool {
    peer: PeerId,
    spool: Spool,
    /// The size of a loan that could not be read yet.
    wanted: Option<usize>,
}

#[derive(Default)]
struct Worker {
    attachment: Option<Attachment>,
    /// From a new attachment on, requests wait here until every worker has sent one. A peer with a
    /// new key may have moved between workers, and the one that had it must have let go.
    deferred: VecDeque<SpoolRequest>,
    /// Requests for lanes that a reload has made, which come ahead of its attachment.
    early: Vec<SpoolRequest>,
}

/// It does its I/O on the caller's thread, and is handed the time.
pub struct Store {
    disk: Disk,
    workers: Vec<Worker>,
    spools: HashMap<LaneKey, LaneSpool>,
    /// Those that no lane has.
    orphans: Vec<Segment>,
    /// Small files that are yet to be written.
    unsaved: BTreeMap<PathBuf, Vec<u8>>,
    replies: VecDeque<(usize, SpoolReply)>,
    tick_at: Time,
}

impl Store {
    /// Fails only for a directory that must be left alone. One that does not work is tried again.
    pub fn open(now: Time, path: &Path, workers: usize) -> Result<Self, Unusable> {
        let (spools, orphans, unsaved, replies) = Default::default();
        let workers = (0..workers).map(|_| Worker::default()).collect();
        let disk = Disk::new(path);
        let mut store =
            Self { disk, workers, spools, orphans, unsaved, replies, tick_at: Time::NEVER };
        let recovered = store.recover(now).and_then(|clock| {
            store.disk.clock = clock;
            Ok(store.disk.write_version()?)
        });
        match recovered {
            Err(Unusable::Failed(error)) => store.disk.on_failed(now, error),
            other => other?,
        }
        Ok(store)
    }

    pub fn stats(&self) -> Arc<StateStats> {
        Arc::clone(&self.disk.stats)
    }

    pub fn remember(&mut self, now: Time, peer: &str, key: &PublicKey, what: &Remember) {
        let (name, bytes) = what.file(self.disk.header());
        self.unsaved.insert(self.disk.folder(&FolderName::of(peer, key)).join(name), bytes);
        self.tick_at = self.tick_at.min(now + SAVE_WITHIN);
    }

    pub fn handle(&mut self, now: Time, worker: usize, request: SpoolRequest) {
        match request {
            SpoolRequest::Lane(lane, request) if self.workers[worker].deferred.is_empty() => {
                self.pass_to_spool(now, (worker, lane), request);
            }
            _ => {
                self.workers[worker].deferred.push_back(request);
                self.attach_if_all_have(now);
            }
        }
    }

    fn pass_to_spool(&mut self, now: Time, key @ (worker, lane): LaneKey, request: LaneRequest) {
        self.check_directory(now);
        let Some(LaneSpool { spool, wanted, .. }) = self.spools.get_mut(&key) else {
            return self.workers[worker].early.push(SpoolRequest::Lane(lane, request));
        };
        if let bytes @ 1.. = request.bytes() {
            self.replies.push_back((worker, SpoolReply::Written(bytes)));
        }
        match request {
            LaneRequest::Write(packets) => spool.write(now, &mut self.disk, packets),
            LaneRequest::PutBack(packets) => spool.put_back(now, &mut self.disk, packets),
            LaneRequest::Read(size) => *wanted = Some(size),
            LaneRequest::Release(loan) => spool.release(now, loan),
        }
        self.serve(now, key);
        self.tick_at = self.tick_at.min(now + SYNC_EVERY);
    }

    /// Lends what a lane has asked for, if it has, and tidies its spool.
    fn serve(&mut self, now: Time, (worker, lane): LaneKey) {
        let Some(LaneSpool { peer, spool, wanted }) = self.spools.get_mut(&(worker, lane)) else {
            return;
        };
        match wanted.map(|size| spool.lend(now, &self.disk, size)) {
            Some(Ok(loan)) => {
                self.replies.push_back((worker, SpoolReply::Loan { peer: *peer, lane, loan }));
                *wanted = None;
            }
            Some(Err(error)) => self.disk.on_failed(now, error),
            None => {}
        }
        spool.tidy(now, &mut self.disk);
    }

    /// With the index of the worker that it is for.
    pub fn take_reply(&mut self) -> Option<(usize, SpoolReply)> {
        self.replies.pop_front()
    }

    /// Every segment, with the disk that their methods need.
    fn segments(&mut self) -> (&Disk, impl Iterator<Item = &mut Segment>) {
        let in_spools = self.spools.values_mut().flat_map(|lane| lane.spool.segments_mut());
        (&self.disk, in_spools.chain(&mut self.orphans))
    }

    /// Gives up the files of a directory that has been deleted or unmounted.
    fn check_directory(&mut self, now: Time) {
        if !self.disk.has_vanished() {
            return;
        }
        self.disk.unlock();
        self.disk.on_failed(now, io::Error::new(io::ErrorKind::NotFound, "it has vanished"));
        let orphans = self.orphans.extract_if(.., |segment| !segment.is_in_memory());
        for lost in self.spools.values_mut().flat_map(|lane| lane.spool.take_files()).chain(orphans)
        {
            self.disk.drop_packets(DropReason::SpoolDamaged, lost.unread());
        }
        self.report_orphans();
        self.tick_at = now;
    }

    /// When [`Store::tick`] is due.
    pub fn deadline(&self) -> Time {
        self.tick_at.min(self.disk.retry_at.unwrap_or(Time::NEVER))
    }

    /// Syncs what has changed, drops what has expired, and tries a disk that has failed.
    pub fn tick(&mut self, now: Time) {
        self.check_directory(now);
        if self.disk.retry_at.is_some_and(|at| at <= now) {
            match self.retry(now) {
                Ok(()) => self.disk.on_recovered(),
                Err(error) => self.disk.on_failed(now, error),
            }
        }
        let lanes: Vec<LaneKey> = self.spools.keys().copied().collect();
        lanes.into_iter().for_each(|lane| self.serve(now, lane));
        if self.disk.is_locked() {
            let saved = if self.disk.is_writable() { self.save() } else { Ok(()) };
            saved.and(self.sync()).unwrap_or_else(|error| self.disk.on_failed(now, error));
        }
        let expiries = self.spools.values().map(|lane| lane.spool.expiry(now, &self.disk));
        self.tick_at = expiries.min().unwrap_or(Time::NEVER);
    }

    fn retry(&mut self, now: Time) -> Result<(), Unusable> {
        if !self.disk.is_locked() {
            // The clock stays, since packets in memory have its stamps.
            self.recover(now)?;
            self.assign(now);
        }
        self.disk.finish_deleting()?;
        let (disk, mut segments) = self.segments();
        disk.write_version()?;
        Ok(segments.try_for_each(|segment| segment.write_out(disk))?)
    }

    /// A segment that fails does not hold up the others.
    fn sync(&mut self) -> io::Result<()> {
        let (disk, segments) = self.segments();
        segments.map(|segment| segment.sync(disk)).fold(Ok(()), Result::and)
    }

    fn save(&mut self) -> io::Result<()> {
        while let Some(file) = self.unsaved.first_entry() {
            self.disk.replace(file.key(), file.get())?;
            file.remove();
        }
        Ok(())
    }

    /// Writes and syncs all that it can.
    pub fn close(mut self, now: Time) {
        self.spools.values_mut().for_each(|lane| lane.spool.close_last());
        self.disk.retry_at = self.disk.retry_at.map(|_| now);
        self.tick(now);
        // Now that what was put back is synced, the records that it replaced can go.
        self.tick(now);
        let (mut unwritten, mut kept) = (0u64, 0u64);
        for segment in self.segments().1 {
            let count = if segment.is_in_memory() { &mut unwritten } else { &mut kept };
            *count += u64::from(segment.name.count - segment.name.done);
        }
        if unwritten > 0 {
            tracing::warn!("{unwritten} packets could not be spooled before the end");
        }
        if kept > 0 {
            tracing::info!("{kept} packets stay in the spools");
        }
    }
}

#[cfg(test)]
impl Store {
    /// Stands in for a disk that is full, until the next try.
    pub fn fail_disk(&mut self, now: Time) {
        self.disk.on_failed(now, io::Error::from(io::ErrorKind::StorageFull));
    }
}
