//! Metrics, live predictions and the status page of one node.
//!
//! ```text
//! worker ─ counters (atomics) ───────────────────────────┐
//!    └──── samples (ring) ─► monitor thread ─► lane reports ─► Status ─► /metrics, /status.json
//! ```
//!
//! A daemon uses it in this order:
//!
//! ```text
//! let monitor = Monitor::start(clock, model_settings)?;
//! let (tap, ring) = monitor.add_worker(engine.stats());   // for each worker
//! engine.sample_into(ring);
//! let counters = tap.port("udp:0.0.0.0:5683");            // for each of its ports
//! tokio::spawn(monitor.clone().serve(listener));          // not on a worker
//!
//! tap.wake_monitor(engine.sample_backlog());              // whenever the worker has transmitted
//! tap.publish(engine.stats());                            // after `Engine::reconfigure`
//! monitor.reloaded(outcome);
//! ```

mod http;
mod metrics;
mod page;
pub mod predict;
mod process;
mod roster;
pub mod status;
mod tap;
pub mod text;
mod thread;
mod watch;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use http::MAX_CONNECTIONS;
pub use page::STYLE;
pub use status::Status;
pub use tap::Tap;

use crate::config::ModelSettings;
use crate::engine::stats::{PeerView, Sample, Stats};
use crate::state::StateStats;
use crate::time::Time;

/// The observer of one node. Clones share it, and its thread ends with the last of them.
///
/// No method belongs on the packet path: a worker uses its [`Tap`] there.
#[derive(Clone)]
pub struct Monitor {
    node: Arc<Node>,
    thread: Arc<thread::Handle>,
}

/// What the daemon, the monitor thread and the admin server share.
struct Node {
    clock: fn() -> Time,
    started: Time,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    model: ModelSettings,
    workers: Vec<tap::Worker>,
    reload: status::Reload,
    state_dir: Option<Arc<StateStats>>,
    reports: Arc<roster::Reports>,
}

impl Node {
    fn state(&self) -> MutexGuard<'_, State> {
        // Every update leaves the state whole, so a panic elsewhere need not blind the operator.
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Monitor {
    /// Starts the monitor thread. `clock` is the one whose times the engines are handed.
    pub fn start(clock: fn() -> Time, model: ModelSettings) -> io::Result<Self> {
        let state = Mutex::new(State { model, ..State::default() });
        let node = Arc::new(Node { clock, started: clock(), state });
        let thread = Arc::new(thread::Handle::spawn(Arc::clone(&node))?);
        Ok(Self { node, thread })
    }

    /// Watches one more engine. The ring is for its `sample_into`.
    pub fn add_worker(&self, stats: Stats) -> (Tap, rtrb::Producer<Sample>) {
        Tap::attach(Arc::clone(&self.node), self.thread.thread(), stats)
    }

    pub fn watch_state(&self, stats: Arc<StateStats>) {
        self.node.state().state_dir = Some(stats);
    }

    /// Records how a reload ended: with new model settings, or with the reason for keeping the
    /// old configuration, which the admin port shows.
    pub fn reloaded(&self, outcome: Result<ModelSettings, String>) {
        let mut state = self.node.state();
        match outcome {
            Ok(model) => {
                state.model = model;
                state.reload.succeeded += 1;
                state.reload.error = None;
            }
            Err(error) => {
                state.reload.failed += 1;
                // Later lines may quote the file, and a file may hold a key pasted by mistake.
                state.reload.error = Some(error.lines().next().unwrap_or_default().to_owned());
            }
        }
        self.thread.thread().unpark();
    }

    /// Shows every peer's counters to `visit`, which is far cheaper than [`Monitor::status`].
    pub fn each_peer(&self, visit: impl FnMut(&PeerView)) {
        self.node.state().workers.iter().flat_map(|worker| &worker.stats.peers).for_each(visit);
    }

    /// Everything that the node knows about itself, as of now.
    pub fn status(&self) -> Status {
        status::collect(&self.node)
    }

    /// Answers HTTP on the admin port until the future is dropped.
    pub async fn serve(self, listener: tokio::net::TcpListener) {
        http::serve(self, listener).await;
    }
}
