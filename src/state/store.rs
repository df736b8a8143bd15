//! All spools of a node, and which lane has each.
//!
//! | A segment's | Now | It goes to |
//! |---|---|---|
//! | Peer | Has another name or another key | That peer, whose folder is renamed |
//! | Peer | Is gone | Nobody. It stays on disk, and the log says so |
//! | Class | Is gone | The class that matches its first packet |

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::clock::Clock;
use super::disk::{self, Disk, Unusable};
use super::names::{FolderName, Label, SegmentName};
use super::segment::Segment;
use super::spool::Spool;
use super::{Recalled, Remember, SpoolView, StateStats};
use crate::aggregate::Class;
use crate::engine::PeerId;
use crate::engine::spool::{Attachment, SpoolReply, SpoolRequest, StoredPacket};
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

    /// Locks the directory, and finds its segments. Returns the clock that goes on from theirs.
    fn recover(&mut self, now: Time) -> Result<Clock, Unusable> {
        self.disk.lock()?;
        let found = find_segments(&self.disk).inspect_err(|_| self.disk.unlock())?;
        let stamps = found.iter().map(|(segment, clock)| (segment.name.written, *clock));
        let last_clock =
            stamps.clone().filter_map(|(at, it)| Some((at, it?))).max_by_key(|it| it.0);
        let clock = last_clock.map_or_else(Clock::default, |(at, it)| Clock::after(it, at, now));
        let clock = clock.at_least(stamps.map(|(at, _)| at).max().unwrap_or(0), now);
        for (segment, _) in found {
            let (order, (lowest, highest)) = (segment.name.order, self.disk.orders);
            self.disk.orders = (lowest.min(order), highest.max(order));
            self.disk.stats.recovered.add(segment.unread().into());
            self.orphans.push(segment);
        }
        Ok(clock)
    }

    pub fn stats(&self) -> Arc<StateStats> {
        Arc::clone(&self.disk.stats)
    }

    /// What an earlier run has remembered of each of these peers.
    pub fn recall<'a>(
        &self,
        peers: impl Iterator<Item = (&'a str, &'a PublicKey)>,
    ) -> Vec<Recalled> {
        let names: Vec<_> = peers.map(|(name, key)| FolderName::of(name, key)).collect();
        let mut recalled: Vec<_> = names.iter().map(|_| Recalled::default()).collect();
        let owners = Owners::new(names.iter().cloned().zip(0usize..));
        for folder in self.disk.folders().unwrap_or_default() {
            if let Some(&(_, at)) = owners.of(&folder) {
                recalled[at].read(&self.disk.folder(&folder));
            }
        }
        recalled
    }

    pub fn remember(&mut self, now: Time, peer: &str, key: &PublicKey, what: &Remember) {
        let (name, bytes) = what.file(self.disk.header());
        self.unsaved.insert(self.disk.folder(&FolderName::of(peer, key)).join(name), bytes);
        self.tick_at = self.tick_at.min(now + SAVE_WITHIN);
    }

    pub fn handle(&mut self, now: Time, worker: usize, request: SpoolRequest) {
        if !self.workers[worker].deferred.is_empty() || matches!(request, SpoolRequest::Attach(_)) {
            self.workers[worker].deferred.push_back(request);
            return self.attach_if_all_have(now);
        }
        self.check_directory(now);
        let (SpoolRequest::Write(lane, _)
        | SpoolRequest::PutBack(lane, _)
        | SpoolRequest::Read(lane, _)
        | SpoolRequest::Release(lane, _)) = request
        else {
            return;
        };
        let (disk, key) = (&mut self.disk, (worker, lane));
        let Some(LaneSpool { spool, wanted, .. }) = self.spools.get_mut(&key) else { return };
        match request {
            SpoolRequest::Write(_, packets) => {
                self.replies.push_back((worker, SpoolReply::Written(packets.bytes())));
                spool.write(now, disk, packets);
            }
            SpoolRequest::PutBack(_, packets) => {
                self.replies.push_back((worker, SpoolReply::Written(packets.bytes())));
                spool.put_back(now, disk, packets);
            }
            SpoolRequest::Read(_, size) => *wanted = Some(size),
            SpoolRequest::Release(_, loan) => spool.release(now, loan),
            SpoolRequest::Attach(_) => {}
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

    fn attach_if_all_have(&mut self, now: Time) {
        if self.workers.iter().any(|worker| worker.deferred.is_empty()) {
            return;
        }
        let mut later = Vec::new();
        for (index, worker) in self.workers.iter_mut().enumerate() {
            if let Some(SpoolRequest::Attach(attachment)) = worker.deferred.pop_front() {
                worker.attachment = Some(attachment);
            }
            later.extend(worker.deferred.drain(..).map(|request| (index, request)));
        }
        self.assign(now);
        later.into_iter().for_each(|(worker, request)| self.handle(now, worker, request));
    }

    /// Gives a spool to each lane whose class has one, and each segment to a lane.
    fn assign(&mut self, now: Time) {
        let workers = std::mem::take(&mut self.workers);
        let attachments =
            workers.iter().enumerate().filter_map(|(at, it)| Some((at, it.attachment.as_ref()?)));
        let peers = attachments.flat_map(|(worker, Attachment { classes, peers })| {
            peers
                .iter()
                .map(move |peer| (FolderName::of(&peer.name, &peer.key), (worker, peer, classes)))
        });
        let owners = Owners::new(peers);
        self.rename_folders(&owners);

        let mut old = std::mem::take(&mut self.spools);
        for (folder, (worker, peer, classes)) in &owners.all {
            for (&lane, class) in peer.lanes.iter().zip(*classes) {
                let mut kept = old.remove(&(*worker, lane));
                if let Some(LaneSpool { spool, .. }) = &mut kept {
                    (spool.folder, spool.class) = (folder.clone(), class.clone());
                }
                let spool =
                    kept.or_else(|| class.spool.map(|_| LaneSpool::new(peer.id, folder, class)));
                self.spools.extend(spool.map(|spool| ((*worker, lane), spool)));
            }
        }
        self.orphans
            .extend(old.into_values().flat_map(|lane| lane.spool.into_segments(&self.disk)));

        let mut found: HashMap<LaneKey, u64> = HashMap::new();
        for mut segment in std::mem::take(&mut self.orphans) {
            let Some((folder, (worker, peer, classes))) = owners.of(&segment.folder) else {
                self.orphans.push(segment);
                continue;
            };
            let class = class_of(&mut segment, &self.disk, classes);
            let key = (*worker, peer.lanes[class]);
            *found.entry(key).or_default() += segment.unread_bytes();
            let new = || LaneSpool::new(peer.id, folder, &classes[class]);
            self.spools.entry(key).or_insert_with(new).spool.adopt(segment);
        }
        let mut views = Vec::new();
        for (_, (worker, peer, _)) in &owners.all {
            for &lane in &peer.lanes {
                self.serve(now, (*worker, lane));
                let Some(LaneSpool { spool, .. }) = self.spools.get(&(*worker, lane)) else {
                    continue;
                };
                let (class, limit, stats) =
                    (spool.class.name.clone(), spool.class.spool, Arc::clone(&spool.stats));
                if let Some(&bytes) =
                    found.get(&(*worker, lane)).filter(|_| stats.packets.get() > 0)
                {
                    tracing::info!(
                        "{} packets for {:?} wait in the spool of {class:?}",
                        stats.packets.get(),
                        peer.name
                    );
                    self.replies
                        .push_back((*worker, SpoolReply::Found { peer: peer.id, lane, bytes }));
                }
                views.push(SpoolView { peer: peer.name.clone(), class, limit, stats });
            }
        }
        self.disk.stats.set_spools(views);
        self.workers = workers;
        self.report_orphans();
        self.tick_at = self.tick_at.min(now + SYNC_EVERY);
    }

    /// Gives each peer's folder the name and key that the peer has now, so that the other may change next.
    fn rename_folders<T>(&mut self, owners: &Owners<T>) {
        for old in self.disk.folders().unwrap_or_default() {
            let Some((new, _)) = owners.of(&old).filter(|(new, _)| *new != old) else { continue };
            // It still belongs to the peer if this fails, as it does when the peer has two.
            if self.disk.is_locked()
                && fs::rename(self.disk.folder(&old), self.disk.folder(new)).is_ok()
            {
                let moved = self.segments().filter(|segment| segment.folder == old);
                moved.for_each(|segment| segment.folder = new.clone());
            }
        }
    }

    fn segments(&mut self) -> impl Iterator<Item = &mut Segment> {
        self.spools.values_mut().flat_map(|lane| lane.spool.segments_mut()).chain(&mut self.orphans)
    }

    fn report_orphans(&self) {
        let mut counts: HashMap<&FolderName, u64> = HashMap::new();
        for segment in &self.orphans {
            *counts.entry(&segment.folder).or_default() += u64::from(segment.unread());
        }
        for (folder, count) in counts.iter().filter(|&(_, &count)| count > 0) {
            tracing::warn!(
                "{count} packets for {}, which is no longer a peer, stay in {}; to send them, give a \
                 peer that name or its key again, and to drop them, delete that folder",
                folder.peer.readable(),
                self.disk.folder(folder).display()
            );
        }
        self.disk.stats.orphaned.set(counts.values().sum());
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
        let Self { disk, spools, orphans, .. } = self;
        let mut segments =
            spools.values_mut().flat_map(|lane| lane.spool.segments_mut()).chain(orphans);
        disk.write_version()?;
        Ok(segments.try_for_each(|segment| segment.write_out(disk))?)
    }

    fn sync(&mut self) -> io::Result<()> {
        let Self { disk, spools, orphans, .. } = self;
        let segments =
            spools.values_mut().flat_map(|lane| lane.spool.segments_mut()).chain(orphans);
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
        let unwritten = self.segments().filter(|segment| segment.is_in_memory());
        if let count @ 1.. = unwritten.map(|segment| segment.name.count - segment.name.done).sum() {
            tracing::warn!("{count} packets could not be spooled before the end");
            self.disk.drop_packets(DropReason::Shutdown, count);
        }
        if let count @ 1.. = self.disk.stats.spooled() {
            tracing::info!("{count} packets stay in the spools");
        }
    }
}

impl LaneSpool {
    fn new(peer: PeerId, folder: &FolderName, class: &Class) -> Self {
        Self { peer, spool: Spool::new(folder.clone(), class.clone()), wanted: None }
    }
}

/// Every segment in the directory, with the clock that its header gives.
fn find_segments(disk: &Disk) -> Result<Vec<(Segment, Option<Clock>)>, Unusable> {
    let mut found = Vec::new();
    for folder in disk.folders()? {
        for file in disk::list(&disk.folder(&folder))? {
            let path = disk.folder(&folder).join(&file);
            let clock = disk::header_of(&path)?.map(|header| Clock { offset: header.clock_offset });
            if let Some(name) = SegmentName::parse(&file).filter(|_| path.is_file()) {
                found.push((Segment::recover(disk, folder.clone(), name)?, clock));
            }
        }
    }
    Ok(found)
}

/// The position of the class that is to send a segment's packets.
fn class_of(segment: &mut Segment, disk: &Disk, classes: &[Class]) -> usize {
    if let Some(class) = classes.iter().position(|it| Label::of(&it.name) == segment.name.class) {
        return class;
    }
    let (start, mut class) = (segment.next, None);
    // If it cannot be read, the last class takes it, as that does any packet.
    _ = segment.pass(disk, |record, _| {
        class = StoredPacket::parse(record.body).map(|packet| packet.class(classes));
        class.is_none()
    });
    segment.next = start;
    class.unwrap_or(classes.len() - 1)
}

/// The peers, found by a folder that had one's key or, failing that, its name.
struct Owners<T> {
    all: Vec<(FolderName, T)>,
    by_key: HashMap<String, usize>,
    by_name: HashMap<Label, usize>,
}

impl<T> Owners<T> {
    fn new(peers: impl Iterator<Item = (FolderName, T)>) -> Self {
        let all: Vec<_> = peers.collect();
        let by_key = all.iter().map(|(folder, _)| folder.key.clone()).zip(0..).collect();
        let by_name = all.iter().map(|(folder, _)| folder.peer.clone()).zip(0..).collect();
        Self { all, by_key, by_name }
    }

    fn of(&self, folder: &FolderName) -> Option<&(FolderName, T)> {
        let at = self.by_key.get(&folder.key).or_else(|| self.by_name.get(&folder.peer))?;
        Some(&self.all[*at])
    }
}
