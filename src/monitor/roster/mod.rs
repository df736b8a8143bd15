//! Which lanes are watched. Only the busiest are, which bounds the monitor's memory, its work and
//! its metrics however many peers a hub has. Time is handed in, as it is to the engine.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::predict::{Demand, LaneSetup, advise_buffers};
use super::watch::{Dated, Watch};
use crate::config::ModelSettings;
use crate::engine::stats::{LaneId, PeerView, Sample, Stats};
use crate::time::Time;

/// As many as one peer can have, so that a gateway watches all of its lanes.
const MAX_WATCHED: usize = crate::aggregate::Class::MAX_COUNT;
/// What all windows together remember, which takes 2 to 3 MiB.
const PACKETS_KEPT: usize = 128 * 1024;
/// More than this would hardly sharpen a prediction.
const MAX_CAP: usize = 16 * 1024;
/// After this many windows without a sample, a lane starts afresh.
const SILENCE_WINDOWS: u32 = 60;

/// A worker's index, and one of its engine's lanes.
pub type LaneKey = (usize, LaneId);
/// A worker's index, and an index into its [`Stats::peers`].
pub type PeerKey = (usize, usize);
pub type Reports = HashMap<LaneKey, Arc<Dated>>;

#[derive(Default)]
pub struct Roster {
    pub model: ModelSettings,
    engines: Vec<Arc<Stats>>,
    lanes: HashMap<LaneKey, Lane>,
    watched: usize,
}

#[derive(Default)]
struct Lane {
    /// An index into [`Stats::peers`].
    peer: usize,
    /// Samples, of which each review forgets an eighth.
    activity: u64,
    watch: Option<Box<Watch>>,
}

impl Roster {
    /// Follows a worker's engine, from its start or through a reload.
    pub fn follow(&mut self, worker: usize, stats: &Arc<Stats>) {
        self.engines.resize_with(self.engines.len().max(worker + 1), Arc::default);
        if Arc::ptr_eq(&self.engines[worker], stats) {
            return;
        }
        self.engines[worker] = Arc::clone(stats);
        let mut before: HashMap<_, _> = self.lanes.extract_if(|key, _| key.0 == worker).collect();
        for (peer, view) in stats.peers.iter().enumerate() {
            for key in view.lanes.iter().map(|lane| (worker, lane.id)) {
                self.lanes.insert(key, Lane { peer, ..before.remove(&key).unwrap_or_default() });
            }
        }
        self.watched = self.lanes.values().filter(|lane| lane.watch.is_some()).count();
    }

    pub fn take(&mut self, worker: usize, samples: &[Sample]) {
        let silence = self.model.window * SILENCE_WINDOWS;
        for run in samples.chunk_by(|a, b| lane_of(a) == lane_of(b)) {
            let Some(lane) = self.lanes.get_mut(&(worker, lane_of(&run[0]))) else { continue };
            lane.activity += run.len() as u64;
            if lane.watch.is_none() && self.watched < MAX_WATCHED {
                self.watched += 1;
                lane.watch = Some(Box::new(Watch::new(first_cap(self.watched))));
            }
            if let Some(watch) = &mut lane.watch {
                watch.take(run, silence, first_cap(self.watched));
            }
        }
    }

    /// Gives up the windows of a worker whose ring overflowed: a hole would read as a lull.
    pub fn lost_samples(&mut self, worker: usize) {
        let lanes = self.lanes.iter_mut().filter(|(key, _)| key.0 == worker);
        let watches = lanes.filter_map(|(_, lane)| lane.watch.as_mut());
        watches.for_each(|watch| watch.restart(cap(self.watched)));
    }

    /// The peers with a lane to review, the one that has waited longest first.
    pub fn due(&self, now: Time) -> Vec<PeerKey> {
        let mut oldest = BTreeMap::new();
        for (&(worker, _), lane) in &self.lanes {
            if let Some(watch) = lane.watch.as_ref().filter(|w| w.has_news(now, self.model.window))
            {
                let begun = oldest.entry((worker, lane.peer)).or_insert(watch.begun);
                *begun = watch.begun.min(*begun);
            }
        }
        let mut peers: Vec<_> = oldest.keys().copied().collect();
        peers.sort_by_key(|peer| oldest[peer]);
        peers
    }

    /// Reviews a peer's lanes together, because the buffer that each needs depends on the others.
    pub fn review(&mut self, (worker, peer): PeerKey, now: Time) {
        let engine = Arc::clone(&self.engines[worker]);
        let Some(peer) = engine.peers.get(peer) else { return };
        let keys: Vec<_> = peer.lanes.iter().map(|lane| (worker, lane.id)).collect();
        let setups: Vec<_> = (0..keys.len()).map(|class| setup(&engine, peer, class)).collect();
        let advice = self.advise(&engine, &keys, &setups);
        for (class, key) in keys.iter().enumerate() {
            let watch = self.lanes.get_mut(key).and_then(|lane| lane.watch.as_mut());
            if let Some(watch) = watch.filter(|watch| watch.has_news(now, self.model.window)) {
                watch.review(now, setups[class], advice.get(&class).copied(), cap(self.watched));
            }
        }
    }

    /// By class. There is none while a busy lane of the peer is not watched, as its share of the
    /// link is then unknown.
    fn advise(
        &self,
        engine: &Stats,
        keys: &[LaneKey],
        setups: &[LaneSetup],
    ) -> BTreeMap<usize, usize> {
        let (mut classes, mut demands) = (Vec::new(), Vec::new());
        for (index, lane) in keys.iter().map(|key| &self.lanes[key]).enumerate() {
            match &lane.watch {
                Some(watch) => {
                    let class = &engine.classes[index].class;
                    classes.push(index);
                    demands.push(Demand { window: &watch.window, setup: &setups[index], class });
                }
                None if lane.activity > 0 => return BTreeMap::new(),
                None => {}
            }
        }
        let advice = advise_buffers(&demands, self.model.overflow_probability);
        classes.into_iter().zip(advice).filter_map(|(class, bytes)| Some((class, bytes?))).collect()
    }

    /// Once a window, gives the places of quiet lanes to much busier ones. The margin keeps lanes
    /// that are alike from taking turns, each too short for a prediction.
    pub fn reseat(&mut self) {
        let active = self.lanes.values_mut().filter(|l| l.activity > 0 || l.watch.is_some());
        let (mut seated, mut waiting): (Vec<_>, Vec<_>) = active.partition(|l| l.watch.is_some());
        seated.sort_by_key(|lane| lane.activity);
        waiting.sort_by_key(|lane| std::cmp::Reverse(lane.activity));
        for (quiet, busy) in seated.iter_mut().zip(&mut waiting) {
            if busy.activity > 2 * quiet.activity + 32 {
                quiet.watch = None;
                busy.watch = Some(Box::new(Watch::new(cap(MAX_WATCHED))));
            }
        }
        seated.into_iter().chain(waiting).for_each(|lane| lane.activity = lane.activity * 7 / 8);
    }

    pub fn reports(&self) -> Reports {
        let latest = |(&key, lane): (_, &Lane)| Some((key, lane.watch.as_ref()?.latest.clone()?));
        self.lanes.iter().filter_map(latest).collect()
    }
}

/// The packets that each of `watched` windows remembers.
fn cap(watched: usize) -> usize {
    (PACKETS_KEPT / watched.clamp(1, MAX_WATCHED)).min(MAX_CAP)
}

/// A newcomer leaves room for those that may follow it before the next review.
fn first_cap(watched: usize) -> usize {
    cap(watched * watched)
}

fn lane_of(sample: &Sample) -> LaneId {
    let (Sample::Packet { lane, .. } | Sample::Dropped { lane, .. } | Sample::Frame { lane, .. }) =
        *sample;
    lane
}

fn setup(engine: &Stats, peer: &PeerView, class: usize) -> LaneSetup {
    LaneSetup::of(&engine.classes[class].class, peer, &peer.lanes[class])
}
