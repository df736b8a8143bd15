//! A simulated network of engines: no I/O, a virtual clock and one seeded source of chance.
//!
//! Node 0 is the hub, and every other node has a [`Wire`] to it. `replay`, `plan` and the engine's
//! tests all run on [`Network::step`], and learn what happens through a [`Tap`].

mod bursts;
mod in_flight;
mod link;
mod node;
mod queue;
mod tap;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Duration;

use rand_chacha::ChaCha8Rng;

pub use bursts::Bursts;
pub use link::{Loss, Passage, Wire};
pub use node::Node;
pub use queue::Bottleneck;
pub use tap::{Message, Tap};

use crate::engine::Engine;
use crate::time::Time;
use in_flight::InFlight;

/// The hub's position in [`Network::nodes`].
pub const HUB: usize = 0;
/// The positions of a link's two directions in [`Wire::cut`] and [`Wire::bottleneck`].
pub const TO_HUB: usize = 0;
pub const FROM_HUB: usize = 1;

/// Takes the sending node, the receiving node and a message, and returns true to drop the message.
pub type Filter = Box<dyn FnMut(usize, usize, &[u8]) -> bool>;

/// The public fields may be changed between steps, except that the clock must not go back.
pub struct Network {
    pub now: Time,
    pub rng: ChaCha8Rng,
    pub nodes: Vec<Node>,
    /// Sees every message for a node's address before the link does.
    pub filter: Option<Filter>,
    in_flight: InFlight,
    buffer: Vec<u8>,
}

impl Network {
    pub fn new(nodes: Vec<Node>, rng: ChaCha8Rng) -> Self {
        Self {
            now: Time::ZERO,
            rng,
            nodes,
            filter: None,
            in_flight: InFlight::default(),
            buffer: vec![0; Engine::MAX_MESSAGE],
        }
    }

    /// Runs every event before `end`, and sets the clock to it. Events at `end` itself wait, so
    /// that packets of that instant can go in before a deadline of that instant closes a frame.
    pub fn run_until(&mut self, end: Time, tap: &mut impl Tap) {
        if end > self.now {
            while self.step(end - Duration::from_nanos(1), tap) {}
            self.now = end;
        }
    }

    /// Runs the next event, and returns false if there is none by `end`. An event is an arrival
    /// or a deadline, after which that node sends all it can.
    ///
    /// At one instant arrivals come first, in the order of sending, and then deadlines, from the
    /// last node to the hub. The results of a seed depend on this order.
    pub fn step(&mut self, end: Time, tap: &mut impl Tap) -> bool {
        let (mut next, mut due) = (self.in_flight.next_arrival().max(self.now), None);
        for (index, node) in self.nodes.iter().enumerate().rev() {
            let deadline = node.engine.deadline().map_or(Time::NEVER, |at| at.max(self.now));
            if deadline < next {
                (next, due) = (deadline, Some(index));
            }
        }
        if next > end || next == Time::NEVER {
            return false;
        }
        self.now = next;
        if let Some(node) = due.or_else(|| self.receive_next(tap)) {
            self.transmit(node, tap);
        }
        true
    }

    /// Hands a message to the node that has the address `to` now, and returns that node.
    pub fn receive(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        bytes: &mut [u8],
        tap: &mut impl Tap,
    ) -> Option<usize> {
        let (node, now) = (self.node_at(to)?, self.now);
        let engine = &mut self.nodes[node].engine;
        engine.receive(now, from.into(), bytes, |delivery| tap.delivered(now, node, delivery));
        Some(node)
    }

    /// Puts on the links whatever a node has to send now.
    pub fn transmit(&mut self, from: usize, tap: &mut impl Tap) {
        while let Some(transmit) = self.nodes[from].engine.transmit(self.now, &mut self.buffer) {
            let (source, destination) =
                (self.nodes[from].source(transmit.source), transmit.path.remote);
            let (bytes, cost) = (&self.buffer[..transmit.len], transmit.path.cost(transmit.len));
            let fate = match self.node_at(destination) {
                None => Passage::refused(Loss::NoRoute),
                Some(to) if self.filter.as_mut().is_some_and(|drops| drops(from, to, bytes)) => {
                    Passage::refused(Loss::Filter)
                }
                Some(to) => {
                    let (gateway, way) = if from < to { (to, FROM_HUB) } else { (from, TO_HUB) };
                    let Node { wire, link, .. } = &mut self.nodes[gateway];
                    let port = if way == TO_HUB { source.port() } else { destination.port() };
                    match wire.swallowed_port == Some(port) {
                        true => Passage::refused(Loss::Outage),
                        false => link.carry(wire, way, self.now, cost, &mut self.rng),
                    }
                }
            };
            for arrival in [fate.arrival.ok(), fate.duplicate].into_iter().flatten() {
                self.in_flight.push(arrival, source, destination, bytes);
            }
            let message = Message { from, bytes, cost, transmit, fate };
            tap.sent(self.now, &self.nodes[from], message);
        }
        tap.drained(self.now, &self.nodes[from]);
    }

    /// When the last message that is now in a queue will have left it, or now if there is none.
    pub fn queues_empty_at(&self) -> Time {
        self.nodes.iter().map(|node| node.link.queues_empty_at()).fold(self.now, Time::max)
    }

    fn receive_next(&mut self, tap: &mut impl Tap) -> Option<usize> {
        let mut message = self.in_flight.pop()?;
        let node = self.receive(message.source, message.destination, &mut message.bytes, tap);
        self.in_flight.recycle(message);
        node
    }

    fn node_at(&self, address: SocketAddr) -> Option<usize> {
        self.nodes.iter().position(|node| node.has(address))
    }
}
