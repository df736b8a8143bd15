//! What is measured of a run in virtual time.

use std::time::Duration;

use crate::engine::stats::Sample;
use crate::engine::{Content, Delivery};
use crate::sim::{HUB, Loss, Message, Node, Tap};
use crate::time::Time;

/// Watches a [`Pair`](super::Pair). `()` watches nothing.
pub trait Observer {
    /// The time of the samples that follow.
    fn tick(&mut self, _now: Time) {}

    /// An event in one of the gateway's lanes.
    fn sample(&mut self, _sample: Sample) {}

    /// The gateway has put a message on the link, after the samples of its packets.
    fn transmitted(&mut self, _now: Time) {}

    /// That message will spend `time` in the link's queue, its own transmission included.
    fn queued(&mut self, _time: Duration) {}

    /// A packet that the hub restored.
    fn delivered(&mut self, _now: Time, _content: Content) {}
}

impl Observer for () {}

/// What crossed the link. Bytes are of IP packets, control traffic and lost messages included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub uplink_bytes: u64,
    pub uplink_messages: u64,
    pub return_bytes: u64,
    pub return_messages: u64,
    /// Messages to the hub that the link lost at random, and the packets that ended in them.
    pub messages_lost: u64,
    pub packets_in_lost_frames: u64,
    /// Messages to the hub that found the link's queue full, and the packets that ended in them.
    pub queue_drops: u64,
    pub packets_in_queue_drops: u64,
    /// Messages from the hub that found the queue full.
    pub return_queue_drops: u64,
    pub delivered: u64,
}

/// Keeps the totals, and passes the network's events and the gateway's samples to the observer.
pub struct Meter<O> {
    pub samples: rtrb::Consumer<Sample>,
    pub observer: O,
    pub totals: Totals,
}

impl<O: Observer> Meter<O> {
    pub fn take_samples(&mut self, now: Time) {
        self.observer.tick(now);
        while let Ok(sample) = self.samples.pop() {
            self.observer.sample(sample);
        }
    }
}

impl<O: Observer> Tap for Meter<O> {
    fn sent(&mut self, now: Time, _: &Node, message: Message) {
        self.totals.count(&message);
        self.take_samples(now);
        if message.from != HUB {
            self.observer.transmitted(now);
            if let Some(time) = message.fate.queued {
                self.observer.queued(time);
            }
        }
    }

    fn drained(&mut self, now: Time, _: &Node) {
        self.take_samples(now);
    }

    fn delivered(&mut self, now: Time, _: usize, delivery: Delivery) {
        self.totals.delivered += u64::from(delivery.packets);
        self.observer.delivered(now, delivery.content);
    }
}

impl Totals {
    fn count(&mut self, message: &Message) {
        let (bytes, packets) = (message.cost as u64, u64::from(message.transmit.packets));
        if message.from == HUB {
            self.return_bytes += bytes;
            self.return_messages += 1;
            self.return_queue_drops += u64::from(message.fate.arrival == Err(Loss::QueueFull));
            return;
        }
        self.uplink_bytes += bytes;
        self.uplink_messages += 1;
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
