//! The logs of a [`Net`], and the checks that it makes of every message and delivery.

use std::collections::HashMap;

use super::*;
use crate::sim::{Message, Node, Tap};
use crate::wire;

/// A message that a node sent.
pub struct Sent {
    pub at: Time,
    pub from: usize,
    pub message: Vec<u8>,
    pub cost: usize,
    pub transmit: Transmit,
    pub lost: bool,
    /// Why it was lost, if it was.
    pub loss: Option<Loss>,
    /// When it reaches its destination address, which may be after the present.
    pub arrives: Option<Time>,
    /// The same for a second copy, if the link made one.
    pub copy_arrives: Option<Time>,
    /// Its time in the link's queue, its own transmission included, if it entered the queue.
    pub queued: Option<Duration>,
}

impl Sent {
    /// What a frame with a full tag costs beyond its plaintext.
    pub fn overhead(&self) -> usize {
        if self.has_short_header() { OVERHEAD } else { OVERHEAD + 4 }
    }

    /// Whether it has yet to arrive, although its packets may have: in a copy, or by parity.
    pub fn may_arrive_again(&self, now: Time) -> bool {
        let is_protected = matches!(wire::Message::parse(&self.message), Some(wire::Message::Frame(it)) if it.protected);
        let is_on_its_way = |arrival: Option<Time>| arrival.is_some_and(|at| at >= now);
        match (is_on_its_way(self.arrives), is_on_its_way(self.copy_arrives)) {
            (false, false) => false,
            (true, true) => is_protected,
            _ => is_protected || self.copy_arrives.is_some(),
        }
    }

    pub fn has_short_header(&self) -> bool {
        matches!(wire::Message::parse(&self.message), Some(wire::Message::Frame(it)) if it.is_short)
    }
}

/// A datagram's payload or a packet, as it left a node.
pub struct Got {
    pub at: Time,
    pub node: usize,
    /// `None` for a packet.
    pub flow: Option<FlowKey>,
    pub dscp: u8,
    pub bytes: Vec<u8>,
    pub reply_to: Option<Inlet>,
}

/// What went into the nodes and what came out.
#[derive(Default)]
pub struct Books {
    pub nodes: Vec<NodeBooks>,
    /// Packets that a hub may have delivered before it restarted, and whose frame it then refuses.
    pub repeats_allowed: u32,
    /// Whether any packet may come more than once.
    pub allows_repeats: bool,
    /// What may still be delivered by a node with this key, and how often.
    owed: HashMap<(PublicKey, Option<FlowKey>, Vec<u8>), u32>,
}

/// The counts are of packets since the node last started.
pub struct NodeBooks {
    pub key: PublicKey,
    pub offered: u64,
    pub delivered: u64,
}

impl Books {
    pub fn offer(&mut self, from: usize, to: usize, flow: Option<FlowKey>, bytes: &[u8]) {
        *self.owed.entry((self.nodes[to].key, flow, bytes.to_vec())).or_default() += 1;
        self.nodes[from].offered += 1;
    }

    pub fn undelivered(&self) -> u64 {
        self.owed.values().map(|&count| u64::from(count)).sum()
    }
}

impl NodeBooks {
    pub fn new(settings: &Settings) -> Self {
        Self { key: settings.key.public_key(), offered: 0, delivered: 0 }
    }
}

pub struct Recorder<'a> {
    pub sent: &'a mut Vec<Sent>,
    pub got: &'a mut Vec<Got>,
    pub books: &'a mut Books,
    pub checks_deliveries: bool,
}

impl Tap for Recorder<'_> {
    fn sent(&mut self, now: Time, sender: &Node, message: Message) {
        let Message { from, bytes, cost, transmit, fate } = message;
        let mtu = match sender.settings.peers[0].mtu {
            Mtu::Fixed(mtu) => mtu,
            Mtu::Auto => 1500,
        };
        assert!(cost <= mtu.into(), "a frame of {cost} bytes exceeds the MTU");
        self.sent.push(Sent {
            at: now,
            from,
            message: bytes.to_vec(),
            cost,
            transmit,
            lost: fate.arrival.is_err(),
            loss: fate.arrival.err(),
            arrives: fate.arrival.ok(),
            copy_arrives: fate.duplicate,
            queued: fate.queued,
        });
    }

    fn drained(&mut self, now: Time, sender: &Node) {
        assert!(sender.engine.deadline().is_none_or(|at| at > now), "a worker would spin");
    }

    fn delivered(&mut self, now: Time, node: usize, delivery: Delivery) {
        let (flow, dscp, bytes) = match delivery.content {
            Content::Datagram(Datagram { flow, dscp, payload }) => (Some(flow), dscp, payload),
            Content::Packet(packet) => (None, 0, packet),
        };
        let books = &mut self.books.nodes[node];
        if self.checks_deliveries {
            let owed = self.books.owed.get_mut(&(books.key, flow, bytes.to_vec()));
            let owed = owed.expect("delivered damaged, or to the wrong place");
            if *owed > 0 {
                *owed -= 1;
            } else if !self.books.allows_repeats {
                let left = self.books.repeats_allowed.checked_sub(1).filter(|_| node == HUB);
                self.books.repeats_allowed = left.expect("delivered twice");
            }
        }
        books.delivered += u64::from(delivery.packets);
        let (bytes, reply_to) = (bytes.to_vec(), delivery.reply_to);
        self.got.push(Got { at: now, node, flow, dscp, bytes, reply_to });
    }
}
