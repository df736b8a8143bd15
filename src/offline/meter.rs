//! What is measured of a run in virtual time.

use std::time::Duration;

use crate::engine::stats::Sample;
use crate::engine::{Content, Delivery};
use crate::sim::{HUB, Loss, Message, Node, Tap};
use crate::time::Time;
use crate::traffic::{Direction, EachWay};

/// Watches a [`Pair`](super::Pair). `()` watches nothing.
pub trait Observer {
    /// An event in a lane of the node that sends in this direction.
    fn sample(&mut self, _now: Time, _direction: Direction, _sample: Sample) {}

    /// That node has put a message on the link, after the samples of its packets.
    fn transmitted(&mut self, _now: Time, _direction: Direction) {}

    /// A message to the hub will spend `time` in the link's queue, its own transmission included.
    fn queued(&mut self, _time: Duration) {}

    /// A packet that either node restored.
    fn delivered(&mut self, _now: Time, _content: Content) {}
}

impl Observer for () {}

/// What crossed the link one way. Bytes are of IP packets, control traffic and lost messages included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub bytes: u64,
    pub messages: u64,
    /// Messages that the link lost at random, and the packets that ended in them.
    pub messages_lost: u64,
    pub packets_in_lost_frames: u64,
    /// Messages that found the link's queue full, and the packets that ended in them.
    pub queue_drops: u64,
    pub packets_in_queue_drops: u64,
    pub delivered: u64,
}

/// Keeps the totals, and passes the network's events and the nodes' samples to the observer.
pub struct Meter<O> {
    pub samples: EachWay<rtrb::Consumer<Sample>>,
    pub observer: O,
    pub totals: EachWay<Totals>,
    /// The packets that have left each node's lanes, in a frame or as a drop.
    pub left: EachWay<u64>,
}

impl<O: Observer> Meter<O> {
    pub fn take_samples(&mut self, now: Time) {
        for direction in Direction::BOTH {
            while let Ok(sample) = self.samples[direction].pop() {
                self.left[direction] += u64::from(!matches!(sample, Sample::Frame { .. }));
                self.observer.sample(now, direction, sample);
            }
        }
    }
}

impl<O: Observer> Tap for Meter<O> {
    fn sent(&mut self, now: Time, _: &Node, message: Message) {
        let direction = direction_from(message.from);
        self.totals[direction].count(&message);
        self.take_samples(now);
        self.observer.transmitted(now, direction);
        if let (Direction::ToHub, Some(time)) = (direction, message.fate.queued) {
            self.observer.queued(time);
        }
    }

    fn drained(&mut self, now: Time, _: &Node) {
        self.take_samples(now);
    }

    fn delivered(&mut self, now: Time, node: usize, delivery: Delivery) {
        self.totals[direction_from(node).reversed()].delivered += u64::from(delivery.packets);
        self.observer.delivered(now, delivery.content);
    }
}

fn direction_from(node: usize) -> Direction {
    if node == HUB { Direction::ToSite } else { Direction::ToHub }
}

impl Totals {
    fn count(&mut self, message: &Message) {
        let packets = u64::from(message.transmit.packets);
        self.bytes += message.cost as u64;
        self.messages += 1;
        match message.fate.arrival {
            Ok(_) => {}
            Err(Loss::QueueFull) => {
                self.queue_drops += 1;
                self.packets_in_queue_drops += packets;
            }
            Err(_) => {
                self.messages_lost += 1;
                self.packets_in_lost_frames += packets;
            }
        }
    }
}
