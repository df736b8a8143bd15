//! A worker's end of the monitor.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering, fence};
use std::thread::Thread;

use super::Node;
use crate::engine::stats::{IoStats, NodeStats, PortStats, Sample, Stats};

/// 768 KiB. The monitor is woken at a quarter, which leaves half a second of room at 50,000
/// packets/s for it to finish a prediction.
const RING_SAMPLES: usize = 32_768;

/// The backlog at which a worker wakes the monitor thread.
#[derive(Debug)]
pub(super) struct Alarm(AtomicUsize);

impl Alarm {
    /// For a monitor with nothing else to wake it.
    pub const FIRST_SAMPLE: usize = 1;
    pub const FILLING: usize = RING_SAMPLES / 4;
    const OFF: usize = usize::MAX;
}

/// The monitor thread's end of a worker's ring.
pub(super) struct Feed {
    ring: rtrb::Consumer<Sample>,
    alarm: Arc<Alarm>,
    node: Arc<NodeStats>,
    dropped: u64,
}

impl Feed {
    /// Sets the alarm, hands over what is in the ring, and says whether there was anything.
    pub fn drain(&mut self, alarm: usize, take: impl FnMut(&[Sample])) -> bool {
        self.alarm.0.store(alarm, Ordering::Relaxed);
        // With the fence in `wake_monitor`: either the worker sees the alarm, or this sees the samples.
        fence(Ordering::SeqCst);
        let count = self.ring.slots();
        if let Ok(chunk) = self.ring.read_chunk(count) {
            <[_; 2]>::from(chunk.as_slices()).into_iter().for_each(take);
            chunk.commit_all();
        }
        count > 0
    }

    /// Whether the worker has dropped samples since the last call.
    pub fn overflowed(&mut self) -> bool {
        let dropped = self.node.samples_dropped.get();
        std::mem::replace(&mut self.dropped, dropped) != dropped
    }
}

/// The monitor's record of one worker.
pub(super) struct Worker {
    pub stats: Arc<Stats>,
    pub io: Arc<IoStats>,
    /// A port that a reload removes stays here, so that the books still balance.
    pub ports: Vec<(String, Arc<PortStats>)>,
    /// Until the monitor thread takes it.
    pub feed: Option<Feed>,
}

/// What one worker tells the monitor through.
#[derive(Clone)]
pub struct Tap {
    node: Arc<Node>,
    index: usize,
    io: Arc<IoStats>,
    alarm: Arc<Alarm>,
    monitor: Thread,
}

impl Tap {
    pub(super) fn attach(
        node: Arc<Node>,
        monitor: &Thread,
        stats: Stats,
    ) -> (Self, rtrb::Producer<Sample>) {
        let (producer, ring) = rtrb::RingBuffer::new(RING_SAMPLES);
        let io = Arc::new(IoStats::default());
        let alarm = Arc::new(Alarm(Alarm::FIRST_SAMPLE.into()));
        let feed = Feed { ring, alarm: alarm.clone(), node: stats.node.clone(), dropped: 0 };
        let mut state = node.state();
        let index = state.workers.len();
        state.workers.push(Worker {
            stats: Arc::new(stats),
            io: Arc::clone(&io),
            ports: Vec::new(),
            feed: Some(feed),
        });
        drop(state);
        (Self { node, index, io, alarm, monitor: monitor.clone() }, producer)
    }

    /// Wakes the monitor thread if `backlog` samples are reason enough, which under load is a
    /// few times a second. Takes no lock and allocates nothing.
    #[inline]
    pub fn wake_monitor(&self, backlog: usize) {
        fence(Ordering::SeqCst);
        if backlog >= self.alarm.0.load(Ordering::Relaxed) {
            self.alarm.0.store(Alarm::OFF, Ordering::Relaxed);
            self.monitor.unpark();
        }
    }

    pub fn io(&self) -> &Arc<IoStats> {
        &self.io
    }

    /// This worker's counters for the port labelled `name`: the same ones for the same name.
    /// Takes a lock.
    pub fn port(&self, name: &str) -> Arc<PortStats> {
        let ports = &mut self.node.state().workers[self.index].ports;
        let index = ports.iter().position(|(known, _)| known == name).unwrap_or_else(|| {
            ports.push((name.to_owned(), Arc::default()));
            ports.len() - 1
        });
        Arc::clone(&ports[index].1)
    }

    /// Hands over the engine's counters after a reload. Takes a lock.
    pub fn publish(&self, stats: Stats) {
        self.node.state().workers[self.index].stats = Arc::new(stats);
        self.monitor.unpark();
    }
}
