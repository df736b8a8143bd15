//! What the store shows to other threads.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::clock::Clock;
use crate::engine::stats::{Counter, NodeStats};
use crate::time::Time;

#[derive(Debug, Default)]
pub struct StateStats {
    /// Only its drops are used.
    pub node: NodeStats,
    /// Packets that were found in spools, left by an earlier run.
    pub recovered: Counter,
    /// Packets whose peer is not in the configuration.
    pub orphaned: Counter,
    pub written_bytes: Counter,
    pub errors: Counter,
    error: Mutex<Option<String>>,
    spools: Mutex<Vec<SpoolView>>,
}

/// One lane's spool.
#[derive(Clone, Debug)]
pub struct SpoolView {
    pub peer: String,
    pub class: String,
    pub limit: Option<u64>,
    pub stats: Arc<SpoolStats>,
}

#[derive(Debug, Default)]
pub struct SpoolStats {
    /// Those that the lane has yet to read, and about their bytes.
    pub packets: Counter,
    pub backlog_bytes: Counter,
    /// The size of its files.
    pub used_bytes: Counter,
    /// The packets by which it has shrunk in each hour since it began to drain, or 0.
    pub drained_an_hour: Counter,
    /// The stamp of the first packet, and the offset of the clock that reads it.
    pub(super) oldest_stamp: Counter,
    pub(super) clock_offset: Counter,
}

impl SpoolStats {
    /// In seconds.
    pub fn oldest_age(&self, now: Time) -> Option<f64> {
        let clock = Clock { offset: self.clock_offset.get() as u32 };
        let age = clock.age(self.oldest_stamp.get() as u32, now);
        (self.packets.get() > 0).then_some(age.as_secs_f64())
    }
}

impl StateStats {
    /// Why the disk cannot be written, while that is so.
    pub fn error(&self) -> Option<String> {
        lock(&self.error).clone()
    }

    pub(super) fn set_error(&self, error: Option<String>) {
        *lock(&self.error) = error;
    }

    pub fn spools(&self) -> Vec<SpoolView> {
        lock(&self.spools).clone()
    }

    pub(super) fn set_spools(&self, spools: Vec<SpoolView>) {
        *lock(&self.spools) = spools;
    }

    /// The packets in all spools.
    pub fn spooled(&self) -> u64 {
        self.orphaned.get()
            + lock(&self.spools).iter().map(|it| it.stats.packets.get()).sum::<u64>()
    }
}

/// Each update replaces the value whole, so a panic cannot leave half of one.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
