//! Finding what an earlier run has left.

use std::io;
use std::path::Path;

use super::Store;
use super::assign::Owners;
use crate::link::PublicKey;
use crate::state::Recalled;
use crate::state::clock::Clock;
use crate::state::disk::{self, Disk, Unusable};
use crate::state::names::{FolderName, SegmentName};
use crate::state::segment::Segment;
use crate::time::Time;

impl Store {
    /// Locks the directory, and finds its segments. Returns the clock that goes on from theirs.
    pub(super) fn recover(&mut self, now: Time) -> Result<Clock, Unusable> {
        self.disk.lock()?;
        let found = find_segments(&self.disk).inspect_err(|_| self.disk.unlock())?;
        let stamps = found.iter().map(|(segment, clock)| (segment.name.written, *clock));
        let last_clock =
            stamps.clone().filter_map(|(at, it)| Some((at, it?))).max_by_key(|it| it.0);
        let clock = last_clock.map_or_else(Clock::default, |(at, it)| Clock::after(it, at, now));
        let clock = clock.at_least(stamps.map(|(at, _)| at).max().unwrap_or(0), now);

        // Whatever has waited in memory for the directory is newer than its files.
        let orders = found.iter().map(|(segment, _)| segment.name.order);
        let shift = orders.clone().max().map_or(0, |highest| highest + 1 - self.disk.lowest_order);
        self.segments().1.for_each(|segment| segment.name.order += shift);
        self.disk.highest_order += shift;
        self.disk.lowest_order = orders.min().unwrap_or(self.disk.lowest_order);
        for (segment, _) in found {
            self.disk.stats.recovered.add(segment.unread().into());
            self.orphans.push(segment);
        }
        Ok(clock)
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
}

/// Every segment in the directory, with the clock that its header gives.
fn find_segments(disk: &Disk) -> Result<Vec<(Segment, Option<Clock>)>, Unusable> {
    let mut found = Vec::new();
    for folder in disk.folders()? {
        let folder_path = disk.folder(&folder);
        for file in unless_forbidden(&folder_path, disk::list(&folder_path))?.unwrap_or_default() {
            let path = folder_path.join(&file);
            let clock = disk::header_of(&path)?.map(|header| Clock { offset: header.clock_offset });
            if let Some(name) = SegmentName::parse(&file).filter(|_| path.is_file()) {
                let segment =
                    unless_forbidden(&path, Segment::recover(disk, folder.clone(), name))?;
                found.extend(segment.map(|segment| (segment, clock)));
            }
        }
    }
    Ok(found)
}

/// What a run as another user has left must not hold up the rest.
fn unless_forbidden<T>(path: &Path, outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            tracing::warn!(
                "cannot read {}, so its packets stay there; give it to the daemon's user, and restart",
                path.display()
            );
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}
