//! A slow link on loopback: a UDP relay in user space, which needs neither root nor netem.
//!
//! ```text
//!            near socket                                  a far socket for each source
//! gateway ──────► o ──► drop-tail queue ─► rate ─► loss ─► delay ──► o ──────► hub
//! ```
//!
//! Answers take the same stages in the other direction, which has its own settings. As through a
//! NAT, the hub sees a different port for each source, and its answers return to that source.

mod queue;
mod relay;

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use relay::Relay;

/// Which way a datagram travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the gateway to the hub.
    Up,
    /// From the hub to the gateway.
    Down,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Up, Self::Down];
}

/// The settings of one direction. Every size includes 28 bytes of IP and UDP header.
#[derive(Clone, Copy, Debug)]
pub struct LinkSettings {
    /// `None` is no limit.
    pub bits_per_second: Option<u32>,
    /// The queue's capacity, which includes the datagram that is being transmitted.
    pub queue_bytes: usize,
    /// The propagation delay, one way.
    pub delay: Duration,
    /// The chance that a datagram is lost, after it has used its share of the rate.
    pub loss: f64,
    /// Decides which datagrams are lost. Changing it restarts the random sequence.
    pub seed: u64,
    /// Drops every datagram that enters the link or is due to leave it.
    pub cut: bool,
}

impl LinkSettings {
    /// Carries everything at once.
    pub const IDEAL: Self = Self {
        bits_per_second: None,
        queue_bytes: usize::MAX,
        delay: Duration::ZERO,
        loss: 0.0,
        seed: 1,
        cut: false,
    };
}

/// What became of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Delivered,
    QueueFull,
    RandomLoss,
    Cut,
    /// See [`SlowLink::block_port`].
    BlockedPort,
}

/// An entry in the link's log.
#[derive(Clone, Copy, Debug)]
pub struct Datagram {
    pub direction: Direction,
    /// The address on the gateway's side: the source going up, and the destination going down.
    pub near: SocketAddr,
    /// IP bytes.
    pub size: usize,
    /// The first byte of the payload, which gives the type of a Sheaf message.
    pub first_byte: Option<u8>,
    pub entered: Instant,
    /// When it was delivered or dropped.
    pub left: Instant,
    pub outcome: Outcome,
}

/// A running relay, which stops when it is dropped.
pub struct SlowLink(Arc<Relay>);

impl SlowLink {
    /// Relays to `hub`, with `settings` in both directions.
    pub fn start(hub: SocketAddr, settings: LinkSettings) -> Self {
        assert!(hub.ip().is_loopback(), "the link runs only on loopback");
        Self(Relay::start(hub, settings))
    }

    /// Where the gateway sends.
    pub fn address(&self) -> SocketAddr {
        self.0.near.local_addr().expect("the socket is bound")
    }

    /// Changes the settings of one direction. A new rate applies to what is already queued.
    pub fn change(&self, direction: Direction, edit: impl FnOnce(&mut LinkSettings)) {
        self.0.state().queues[direction as usize].change(Instant::now(), edit);
        self.0.changed.notify_one();
    }

    /// Changes the settings of both directions.
    pub fn change_both(&self, edit: impl Fn(&mut LinkSettings)) {
        Direction::BOTH.into_iter().for_each(|direction| self.change(direction, &edit));
    }

    /// Cuts or restores both directions.
    pub fn set_cut(&self, cut: bool) {
        self.change_both(|settings| settings.cut = cut);
    }

    /// From now on drops everything from or to this port on the gateway's side, as a NAT with a
    /// broken mapping does.
    pub fn block_port(&self, port: u16) {
        self.0.state().blocked_ports.push(port);
    }

    /// The addresses that have sent to the link, in the order in which they first did.
    pub fn sources(&self) -> Vec<SocketAddr> {
        self.0.state().mappings.iter().map(|mapping| mapping.near).collect()
    }

    /// The datagrams of one direction that have been delivered or dropped, earliest first.
    pub fn log(&self, direction: Direction) -> Vec<Datagram> {
        self.0.state().log.iter().filter(|entry| entry.direction == direction).copied().collect()
    }

    /// How many datagrams have had `outcome`.
    pub fn count(&self, direction: Direction, outcome: Outcome) -> usize {
        self.log(direction).iter().filter(|entry| entry.outcome == outcome).count()
    }

    /// The IP bytes of the datagrams that have had `outcome`.
    pub fn bytes(&self, direction: Direction, outcome: Outcome) -> usize {
        let log = self.log(direction);
        log.iter().filter(|entry| entry.outcome == outcome).map(|entry| entry.size).sum()
    }
}

impl Drop for SlowLink {
    fn drop(&mut self) {
        self.0.stop();
        if thread::panicking() {
            use Outcome::{BlockedPort, Cut, Delivered, QueueFull, RandomLoss};
            for direction in Direction::BOTH {
                let outcomes = [Delivered, QueueFull, RandomLoss, Cut, BlockedPort];
                let counts = outcomes.map(|outcome| (outcome, self.count(direction, outcome)));
                eprintln!("--- slow link, {direction:?}: {counts:?}");
            }
        }
    }
}
