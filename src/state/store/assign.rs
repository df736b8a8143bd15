//! Giving each lane its spool, at the start and after each reload.
//!
//! | If a segment's | Then it goes to |
//! |---|---|
//! | Peer has another name or another key | That peer, whose folder is renamed |
//! | Peer is gone | Nobody. It stays on disk, and the log says so |
//! | Class is gone | The class that matches its first packet |

use std::collections::HashMap;
use std::fs;
use std::sync::Arc;

use super::{LaneKey, LaneSpool, SYNC_EVERY, Store};
use crate::aggregate::Class;
use crate::engine::spool::{AttachedPeer, Attachment, SpoolReply, SpoolRequest, StoredPacket};
use crate::engine::stats::DropReason;
use crate::state::SpoolView;
use crate::state::disk::Disk;
use crate::state::names::{FolderName, Label};
use crate::state::segment::Segment;
use crate::state::spool::Spool;
use crate::time::Time;

/// A peer, as the worker that serves it has attached it.
struct Served<'a> {
    worker: usize,
    peer: &'a AttachedPeer,
    classes: &'a [Class],
}

impl Served<'_> {
    fn lane(&self, class: usize) -> LaneKey {
        (self.worker, self.peer.lanes[class])
    }

    fn new_spool(&self, folder: &FolderName, class: usize) -> LaneSpool {
        let spool = Spool::new(folder.clone(), self.classes[class].clone());
        LaneSpool { peer: self.peer.id, spool, wanted: None }
    }
}

impl Store {
    /// Takes on the workers' new attachments once each has sent one, and then the requests that waited.
    pub(super) fn attach_if_all_have(&mut self, now: Time) {
        if self.workers.iter().any(|worker| worker.deferred.is_empty()) {
            return;
        }
        let mut waited = Vec::new();
        for (index, worker) in self.workers.iter_mut().enumerate() {
            if let Some(SpoolRequest::Attach(attachment)) = worker.deferred.pop_front() {
                worker.attachment = Some(attachment);
            }
            let requests = worker.early.drain(..).chain(worker.deferred.drain(..));
            waited.extend(requests.map(|request| (index, request)));
        }
        self.assign(now);
        waited.into_iter().for_each(|(worker, request)| self.handle(now, worker, request));
    }

    pub(super) fn assign(&mut self, now: Time) {
        let workers = std::mem::take(&mut self.workers);
        let attached =
            workers.iter().enumerate().filter_map(|(at, it)| Some((at, it.attachment.as_ref()?)));
        let owners = Owners::new(attached.flat_map(|(worker, Attachment { classes, peers })| {
            let served = move |peer| Served { worker, peer, classes };
            peers.iter().map(move |peer| (FolderName::of(&peer.name, &peer.key), served(peer)))
        }));
        self.rename_folders(&owners);
        self.make_spools(&owners);
        let adopted = self.adopt_orphans(&owners);
        self.announce(now, &owners, &adopted);
        self.report_orphans();
        self.workers = workers;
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
                let moved = self.segments().1.filter(|segment| segment.folder == old);
                moved.for_each(|segment| segment.folder = new.clone());
            }
        }
    }

    /// A lane keeps its spool, or gets one if its class says so. Those of the lanes that are gone
    /// leave their segments as orphans.
    fn make_spools(&mut self, owners: &Owners<Served>) {
        let mut old = std::mem::take(&mut self.spools);
        for (folder, served) in &owners.all {
            for (at, class) in served.classes.iter().enumerate() {
                let new = || class.spool.map(|_| served.new_spool(folder, at));
                if let Some(mut lane) = old.remove(&served.lane(at)).or_else(new) {
                    (lane.spool.folder, lane.spool.class) = (folder.clone(), class.clone());
                    self.spools.insert(served.lane(at), lane);
                }
            }
        }
        self.orphans
            .extend(old.into_values().flat_map(|lane| lane.spool.into_segments(&self.disk)));
    }

    /// Returns the bytes that each lane has been given.
    fn adopt_orphans(&mut self, owners: &Owners<Served>) -> HashMap<LaneKey, u64> {
        let mut adopted = HashMap::new();
        for mut segment in std::mem::take(&mut self.orphans) {
            let Some((folder, served)) = owners.of(&segment.folder) else {
                match segment.is_in_memory() || segment.path(&self.disk).exists() {
                    true => self.orphans.push(segment),
                    false => self.disk.drop_packets(DropReason::PeerRemoved, segment.unread()),
                }
                continue;
            };
            let class = class_of(&mut segment, &self.disk, served.classes);
            *adopted.entry(served.lane(class)).or_default() += segment.unread_bytes();
            let lane = self.spools.entry(served.lane(class));
            lane.or_insert_with(|| served.new_spool(folder, class)).spool.adopt(segment);
        }
        adopted
    }

    /// Tells the monitor of every spool, and the lanes and the log of what was `adopted`.
    fn announce(&mut self, now: Time, owners: &Owners<Served>, adopted: &HashMap<LaneKey, u64>) {
        let mut views = Vec::new();
        for (_, Served { worker, peer, .. }) in &owners.all {
            for &lane in &peer.lanes {
                let key = (*worker, lane);
                self.serve(now, key);
                let Some(LaneSpool { spool, .. }) = self.spools.get(&key) else { continue };
                let (class, stats) = (spool.class.name.clone(), Arc::clone(&spool.stats));
                if let (Some(&bytes), count @ 1..) = (adopted.get(&key), stats.packets.get()) {
                    let name = &peer.name;
                    tracing::info!("{count} packets for {name:?} wait in the spool of {class:?}");
                    let found = SpoolReply::Found { peer: peer.id, lane, bytes };
                    self.replies.push_back((*worker, found));
                }
                views.push(SpoolView {
                    peer: peer.name.clone(),
                    class,
                    limit: spool.class.spool,
                    stats,
                });
            }
        }
        self.disk.stats.set_spools(views);
    }

    pub(super) fn report_orphans(&self) {
        let mut counts: HashMap<&FolderName, u64> = HashMap::new();
        for segment in &self.orphans {
            *counts.entry(&segment.folder).or_default() += u64::from(segment.unread());
        }
        for (folder, count) in counts.iter().filter(|&(_, &count)| count > 0) {
            tracing::warn!(
                "{count} packets for {}, which is no longer a peer, stay in {}; to send them, give a \
                 peer that name or its key again, and to drop them, delete that folder and reload",
                folder.peer.readable(),
                self.disk.folder(folder).display()
            );
        }
        self.disk.stats.orphaned.set(counts.values().sum());
    }
}

/// The position of the class that is to send a segment's packets.
fn class_of(segment: &mut Segment, disk: &Disk, classes: &[Class]) -> usize {
    if let Some(class) = classes.iter().position(|it| Label::of(&it.name) == segment.name.class) {
        return class;
    }
    let (start, mut class) = (segment.next, None);
    // If it cannot be read, the last class takes it, as that does any packet.
    _ = segment.advance_while(disk, |record, _| {
        class = StoredPacket::parse(record.body).map(|packet| packet.class(classes));
        class.is_none()
    });
    segment.next = start;
    class.unwrap_or(classes.len() - 1)
}

/// The peers, found by a folder that had one's key or, failing that, its name.
pub struct Owners<T> {
    all: Vec<(FolderName, T)>,
    by_key: HashMap<String, usize>,
    by_name: HashMap<Label, usize>,
}

impl<T> Owners<T> {
    pub fn new(peers: impl Iterator<Item = (FolderName, T)>) -> Self {
        let all: Vec<_> = peers.collect();
        let by_key = all.iter().map(|(folder, _)| folder.key.clone()).zip(0..).collect();
        let by_name = all.iter().map(|(folder, _)| folder.peer.clone()).zip(0..).collect();
        Self { all, by_key, by_name }
    }

    pub fn of(&self, folder: &FolderName) -> Option<&(FolderName, T)> {
        let at = self.by_key.get(&folder.key).or_else(|| self.by_name.get(&folder.peer))?;
        Some(&self.all[*at])
    }
}
