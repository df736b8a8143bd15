//! The monitor thread. It wakes when a ring fills or a window ends, and not at all while the
//! node is idle.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Thread};
use std::time::Duration;

use super::Node;
use super::roster::Roster;
use super::tap::{Alarm, Feed};
use crate::time::Time;

/// Reviews may take one part in this many of a core. Past that, windows stretch.
const REST_PER_WORK: u32 = 50;
/// How much rest may be owed before reviews stop, which allows for a second of work at once.
const MAX_REST_OWED: Duration = Duration::from_secs(REST_PER_WORK as u64);

/// Stops the thread when dropped.
pub(super) struct Handle {
    thread: Thread,
    stop: Arc<AtomicBool>,
}

impl Handle {
    pub fn spawn(node: Arc<Node>) -> io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let (roster, feeds) = Default::default();
        let observer = Observer { node, roster, feeds, rested: Time::ZERO };
        let builder = thread::Builder::new().name("monitor".to_owned());
        let thread = builder.spawn(move || observer.run(&stopped))?.thread().clone();
        Ok(Self { thread, stop })
    }

    pub fn thread(&self) -> &Thread {
        &self.thread
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.unpark();
    }
}

struct Observer {
    node: Arc<Node>,
    roster: Roster,
    /// By worker.
    feeds: Vec<Feed>,
    /// When the work done so far will have been paid for with rest.
    rested: Time,
}

impl Observer {
    fn run(mut self, stop: &AtomicBool) {
        // When the current window began; `None` while the node is idle.
        let mut begun = None;
        let mut heard = false;
        while !stop.load(Ordering::Relaxed) {
            self.catch_up();
            heard |= self.drain(if begun.is_some() { Alarm::FILLING } else { Alarm::FIRST_SAMPLE });
            let now = self.now();
            match begun.map(|begun| begun + self.roster.model.window) {
                None if heard => begun = Some(now),
                None => thread::park(),
                Some(end) if now < end => thread::park_timeout(end.since(now)),
                Some(_) => {
                    let was_busy = std::mem::take(&mut heard);
                    heard = self.end_window();
                    begun = was_busy.then_some(now);
                }
            }
        }
    }

    fn now(&self) -> Time {
        (self.node.clock)()
    }

    /// Learns of new workers and of reloads.
    fn catch_up(&mut self) {
        let mut state = self.node.state();
        self.roster.model = state.model;
        self.feeds.extend(state.workers.iter_mut().filter_map(|worker| worker.feed.take()));
        let engines: Vec<_> = state.workers.iter().map(|worker| worker.stats.clone()).collect();
        drop(state);
        engines.iter().enumerate().for_each(|(worker, stats)| self.roster.follow(worker, stats));
    }

    /// Empties every ring, asks to be woken at a backlog of `alarm`, and says if there were samples.
    fn drain(&mut self, alarm: usize) -> bool {
        let mut heard = false;
        for (worker, feed) in self.feeds.iter_mut().enumerate() {
            heard |= feed.drain(alarm, |samples| self.roster.take(worker, samples));
            if feed.overflowed() {
                self.roster.lost_samples(worker);
            }
        }
        heard
    }

    /// Reviews as many peers as there is time for, and says if samples came meanwhile.
    fn end_window(&mut self) -> bool {
        let mut heard = false;
        for peer in self.roster.due(self.now()) {
            let start = self.now();
            if self.rested.since(start) > MAX_REST_OWED {
                break;
            }
            self.roster.review(peer, start);
            self.rested = self.rested.max(start) + self.now().since(start) * REST_PER_WORK;
            heard |= self.drain(Alarm::FILLING);
        }
        self.roster.reseat();
        let reports = Arc::new(self.roster.reports());
        self.node.state().reports = reports;
        heard
    }
}
