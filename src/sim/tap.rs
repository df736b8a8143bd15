//! How a user of the network learns what happens on it.

use super::{Node, Passage};
use crate::engine::{Delivery, Transmit};
use crate::time::Time;

pub trait Tap {
    /// A node has sent a message, and the link has decided what becomes of it.
    fn sent(&mut self, now: Time, sender: &Node, message: Message);

    /// A node has nothing more to send for now.
    fn drained(&mut self, now: Time, sender: &Node);

    /// The node at position `node` has restored a packet.
    fn delivered(&mut self, now: Time, node: usize, delivery: Delivery);
}

/// A message as it leaves a node.
pub struct Message<'a> {
    /// The sender's position among the nodes.
    pub from: usize,
    #[cfg_attr(not(test), expect(dead_code, reason = "only tests look into messages"))]
    pub bytes: &'a [u8],
    /// The size with IP and UDP headers.
    pub cost: usize,
    pub transmit: Transmit,
    pub fate: Passage,
}
