//! What the control thread tells a worker, and its handle on the worker's thread.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, mpsc};
use std::thread;

use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::{StateKit, Worker};
use crate::config::SocketLimits;
use crate::engine::Settings;
use crate::engine::spool::SpoolReply;
use crate::monitor::Monitor;
use crate::port::{CaptureReader, Device, Listener, RawSockets, Selection, Servers};
use crate::sys::Bell;

pub enum Order {
    Configure(Box<Plan>),
    /// A peer's addresses, for whichever worker serves it.
    Endpoints {
        peer: String,
        addresses: Vec<SocketAddr>,
    },
    Spool(SpoolReply),
    /// Asks each capture ring what it has dropped.
    CountDrops,
    /// Answered when the orders before it have been carried out.
    Report(oneshot::Sender<()>),
    /// Send what is waiting, and end.
    Stop,
}

/// All that one worker is to have from now on.
#[derive(Default)]
pub struct Plan {
    /// `None` keeps those in force.
    pub settings: Option<Settings>,
    pub ports: Vec<Assignment>,
    pub raw: Option<Arc<RawSockets>>,
    /// The addresses to which packets go by a raw socket, although there is a `tun` port.
    pub broadcasts: Vec<IpAddr>,
    pub servers: Servers,
    /// Whether frames get the firewall mark that keeps them out of a `tun` port.
    pub marks_frames: bool,
    pub limits: SocketLimits,
    /// How many delivery sockets the worker may open.
    pub descriptors: usize,
}

pub struct Assignment {
    pub number: u16,
    pub label: String,
    pub share: Share,
}

/// A worker's share of a port.
pub enum Share {
    Udp {
        listener: Arc<Listener>,
        to: SocketAddr,
        peer: String,
    },
    /// Without a `reader`, the worker has it from an earlier plan.
    Capture {
        reader: Option<CaptureReader>,
        selection: Selection,
    },
    Tun(Arc<Device>),
}

/// What a worker is made from, on its own thread.
pub struct Kit {
    pub settings: Settings,
    pub uplink: Listener,
    /// Whether the node has no `listen`, and so may call from any port.
    pub may_change_port: bool,
    pub limits: SocketLimits,
    pub monitor: Monitor,
    pub state: Option<StateKit>,
}

pub struct Orders {
    pub(super) queue: mpsc::Receiver<Order>,
    pub(super) bell: Arc<Bell>,
}

pub struct Handle {
    queue: mpsc::Sender<Order>,
    bell: Arc<Bell>,
}

impl Handle {
    pub fn new() -> io::Result<(Self, Orders)> {
        let ((sender, queue), bell) = (mpsc::channel(), Arc::new(Bell::new()?));
        Ok((Self { queue: sender, bell: Arc::clone(&bell) }, Orders { queue, bell }))
    }

    /// A function by which another thread gives the worker its spools' replies.
    pub fn spool_replies(&self) -> Box<dyn Fn(SpoolReply) + Send> {
        let (queue, bell) = (self.queue.clone(), Arc::clone(&self.bell));
        Box::new(move |reply| send(&queue, &bell, Order::Spool(reply)))
    }

    pub fn order(&self, order: Order) {
        send(&self.queue, &self.bell, order);
    }
}

fn send(queue: &mpsc::Sender<Order>, bell: &Bell, order: Order) {
    // A worker that is gone has said so.
    let _ = queue.send(order);
    bell.ring();
}

impl Kit {
    /// Starts a worker, which tells `ended` how it ends.
    pub fn spawn(self, orders: Orders, ended: UnboundedSender<io::Result<()>>) -> io::Result<()> {
        let thread = thread::Builder::new().name(format!("worker-{}", self.settings.shard.index));
        thread.spawn(|| {
            let mut last_words = LastWords { ended, outcome: None };
            last_words.outcome = Some(Worker::new(self, orders).and_then(Worker::run));
        })?;
        Ok(())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.order(Order::Stop);
    }
}

/// Speaks even for a worker that panics.
struct LastWords {
    ended: UnboundedSender<io::Result<()>>,
    outcome: Option<io::Result<()>>,
}

impl Drop for LastWords {
    fn drop(&mut self) {
        let outcome = self.outcome.take().unwrap_or_else(|| Err(io::Error::other("it panicked")));
        let _ = self.ended.send(outcome);
    }
}
