//! What a link does to a message. The stages are, in order:
//!
//! ```text
//! outage ─► MTU ─► queue and bottleneck ─► burst loss ─► random loss ─► duplication ─► delay
//! ```
//!
//! So a message that is lost at random or in a burst has used the bottleneck's capacity.

use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::bursts::BurstState;
use super::queue::Queue;
use super::{Bottleneck, Bursts, FROM_HUB, TO_HUB};
use crate::time::Time;

/// The settings of the link between one gateway and the hub. A change applies to the messages
/// that are sent after it. Arrays hold the direction towards the hub, then the one from it.
#[derive(Clone, Copy, Debug)]
pub struct Wire {
    /// The delay one way, after the bottleneck.
    pub latency: Duration,
    /// Up to this much is added to the latency, which reorders messages.
    pub jitter: Duration,
    /// The chance of losing each message.
    pub loss: f64,
    /// Each direction has bursts of its own.
    pub bursts: Option<Bursts>,
    /// The chance that a message arrives twice.
    pub duplication: f64,
    /// Larger IP packets are dropped, and the sender is not told.
    pub mtu: usize,
    /// Whether a direction drops everything.
    pub cut: [bool; 2],
    /// A NAT drops everything from and to this port of the gateway.
    pub swallowed_port: Option<u16>,
    pub bottleneck: [Option<Bottleneck>; 2],
}

impl Wire {
    pub const GOOD: Self = Self {
        latency: Duration::from_millis(5),
        jitter: Duration::ZERO,
        loss: 0.0,
        bursts: None,
        duplication: 0.0,
        mtu: 9216,
        cut: [false; 2],
        swallowed_port: None,
        bottleneck: [None; 2],
    };
}

/// What becomes of a message. All of it is decided when the message is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Passage {
    /// The time in the queue, until its own last bit has left. `None` if it never entered.
    pub queued: Option<Duration>,
    /// When it reaches its destination address, whichever node has that address by then.
    pub arrival: Result<Time, Loss>,
    /// When a second copy does.
    pub duplicate: Option<Time>,
}

/// Why a message does not arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// No node has the destination address.
    NoRoute,
    /// The network's `filter` chose it.
    Filter,
    /// Its direction is cut, or its port swallowed.
    Outage,
    /// It exceeds the link's MTU.
    TooLarge,
    QueueFull,
    Burst,
    Random,
}

impl Passage {
    /// The fate of a message that is dropped before it enters the queue.
    pub(super) fn refused(loss: Loss) -> Self {
        Self { queued: None, arrival: Err(loss), duplicate: None }
    }
}

/// The state of a link's two directions. It is apart from [`Wire`] so that it outlasts a change.
#[derive(Default)]
pub struct LinkState {
    queues: [Queue; 2],
    bursts: [BurstState; 2],
}

impl LinkState {
    /// Takes a message of `cost` IP bytes in the direction `way`. A fault that is switched off
    /// draws nothing from `rng`, so a new kind of fault leaves the results of a seed as they are.
    pub fn carry(
        &mut self,
        wire: &Wire,
        way: usize,
        now: Time,
        cost: usize,
        rng: &mut ChaCha8Rng,
    ) -> Passage {
        if wire.cut[way] {
            return Passage::refused(Loss::Outage);
        }
        if cost > wire.mtu {
            return Passage::refused(Loss::TooLarge);
        }
        let Some(departure) = self.queues[way].push(wire.bottleneck[way], now, cost) else {
            return Passage::refused(Loss::QueueFull);
        };
        let queued = Some(departure.since(now));
        if wire.bursts.is_some_and(|bursts| self.bursts[way].in_burst(bursts, departure, rng)) {
            return Passage { queued, ..Passage::refused(Loss::Burst) };
        }
        if happens(wire.loss, rng) {
            return Passage { queued, ..Passage::refused(Loss::Random) };
        }
        let is_duplicated = happens(wire.duplication, rng);
        let mut arrival = || match wire.jitter {
            Duration::ZERO => departure + wire.latency,
            jitter => departure + wire.latency + jitter.mul_f64(rng.random()),
        };
        Passage { queued, arrival: Ok(arrival()), duplicate: is_duplicated.then(arrival) }
    }

    pub fn queues_empty_at(&self) -> Time {
        self.queues[TO_HUB].empty_at().max(self.queues[FROM_HUB].empty_at())
    }
}

fn happens(chance: f64, rng: &mut ChaCha8Rng) -> bool {
    chance > 0.0 && rng.random_bool(chance)
}
