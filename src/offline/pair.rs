//! A gateway and a hub on a virtual clock, joined by a link that may delay and lose messages.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Carry, Setup};
use crate::aggregate::Policy;
use crate::engine::stats::{Sample, Stats};
use crate::engine::{Checksum, Content, Engine, Inlet, PeerId};
use crate::packet::udp_overhead;
use crate::time::Time;

/// More than a call to the engine can produce: a full `buffer` is dropped a packet at a time.
const SAMPLE_RING: usize = 1 << 16;
/// How long a link may move no packet at the end before the rest is given up.
const HOPELESS: Duration = Duration::from_secs(600);
/// Long enough for the last report, and the last parity under the default `repair.max_wait`.
const AFTERMATH: Duration = Duration::from_secs(31);

/// Watches a [`Pair`]. `()` watches nothing.
pub trait Observer {
    /// The time of the samples that follow.
    fn tick(&mut self, _now: Time) {}

    /// An event in one of the gateway's lanes.
    fn sample(&mut self, _sample: Sample) {}

    /// The gateway has put a message on the link, after the samples of its packets.
    fn transmitted(&mut self, _now: Time) {}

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
    /// Messages to the hub that the link lost, and the packets that ended in them.
    pub messages_lost: u64,
    pub packets_in_lost_frames: u64,
    pub delivered: u64,
}

/// What is left of a [`Pair`].
pub struct Finished<O> {
    pub observer: O,
    pub totals: Totals,
    pub gateway: Stats,
    pub hub: Stats,
}

/// Call [`Pair::send`] for each packet in order of time, then [`Pair::finish`]. The same setup
/// and packets always give the same result.
pub struct Pair<O> {
    gateway: Node,
    hub: Node,
    /// The hub, to the gateway.
    peer: PeerId,
    setup: Setup,
    now: Time,
    /// In order of arrival, since the latency is fixed.
    in_flight: VecDeque<Message>,
    buffer: Vec<u8>,
    random: ChaCha8Rng,
    samples: rtrb::Consumer<Sample>,
    observer: O,
    totals: Totals,
}

struct Node {
    engine: Engine,
    address: SocketAddr,
    deadline: Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Gateway,
    Hub,
}

struct Message {
    arrival: Time,
    to: End,
    bytes: Vec<u8>,
}

impl<O: Observer> Pair<O> {
    pub fn new(setup: &Setup, observer: O) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(setup.seed);
        let [gateway_address, hub_address] = [1, 2].map(|host| address(host, setup.ipv6));
        let (gateway, hub) = setup.settings(hub_address);
        let mut node = |settings, address| {
            let engine = Engine::new(settings, random.random());
            // Due at once, so that `keepalive` and `pad` can start.
            Node { engine, address, deadline: Time::ZERO }
        };
        let (mut gateway, hub) = (node(gateway, gateway_address), node(hub, hub_address));
        let (producer, samples) = rtrb::RingBuffer::new(SAMPLE_RING);
        gateway.engine.sample_into(producer);
        Self {
            peer: gateway.engine.peer(Setup::HUB).expect("the gateway's one peer is the hub"),
            gateway,
            hub,
            setup: setup.clone(),
            now: Time::ZERO,
            in_flight: VecDeque::new(),
            buffer: vec![0; Engine::MAX_MESSAGE],
            random,
            samples,
            observer,
            totals: Totals::default(),
        }
    }

    pub fn observer(&mut self) -> &mut O {
        &mut self.observer
    }

    /// Live counters of the gateway, whose one peer has a lane for each class.
    pub fn gateway_stats(&self) -> Stats {
        self.gateway.engine.stats()
    }

    /// Runs the clock to `arrival`, and hands the gateway a packet as [`Carry::take`] gives it.
    pub fn send(&mut self, arrival: Time, content: Content) {
        // Packets of one instant go in together, before a deadline of that instant closes a frame.
        if arrival > self.now {
            while self.step(arrival - Duration::from_nanos(1)) {}
            self.now = arrival;
        }
        let (engine, now) = (&mut self.gateway.engine, self.now);
        match content {
            Content::Datagram(datagram) => {
                engine.send_datagram(now, self.peer, Inlet::Udp { port: 0, local: 0 }, datagram);
            }
            Content::Packet(packet) => {
                debug_assert_eq!(self.setup.carry, Carry::Packets);
                engine.send_packet(now, Inlet::Ip { port: 0 }, packet, Checksum::Finished);
            }
        }
        self.gateway.deadline = now;
        while self.gateway.engine.crowded() && self.step(now) {}
    }

    /// Lets the last frames close by their policy, and flushes those that never would.
    pub fn finish(mut self) -> Finished<O> {
        let patience = self.setup.classes.iter().map(|class| match class.policy {
            Policy::Slot(slot) => {
                // By then a slot has been free, but for a chance of one in 500 million.
                let next_free = slot.interval.mul_f64(20.0 / slot.availability - 19.0);
                slot.max_wait.map_or(next_free, |wait| wait.max(next_free))
            }
            policy => policy.max_wait().unwrap_or_default(),
        });
        self.drain(patience.max().unwrap_or_default());
        if self.gateway.engine.queued() > 0 {
            self.gateway.engine.flush(self.now);
            self.transmit(End::Gateway);
            self.drain(HOPELESS);
            self.gateway.engine.discard();
            self.take_samples();
        }

        // A link that never falls silent would be billed for time that the traffic did not take.
        let reports = self.setup.idle_interval().is_none().then_some(AFTERMATH);
        let repairs = self.setup.classes.iter().filter_map(|class| class.repair);
        let aftermath = repairs.map(|repair| repair.max_wait.unwrap_or(AFTERMATH)).chain(reports);
        let end = self.now + aftermath.max().unwrap_or_default() + self.setup.latency;
        while self.step(end) {}

        let (gateway, hub) = (self.gateway.engine.stats(), self.hub.engine.stats());
        Finished { observer: self.observer, totals: self.totals, gateway, hub }
    }

    /// Runs until the lanes are empty, or nothing has left them for `patience`.
    fn drain(&mut self, patience: Duration) {
        // In bytes, since one packet may take many frames.
        let lanes = self.gateway_stats().peers.remove(0).lanes;
        let sent = || lanes.iter().map(|lane| lane.record_bytes.get()).sum::<u64>();
        let (mut before, mut end) = (sent(), self.now + patience);
        while self.gateway.engine.queued() > 0 && self.step(end) {
            if sent() > before {
                (before, end) = (sent(), self.now + patience);
            }
        }
    }

    /// Runs the next event, if there is one by `end`.
    fn step(&mut self, end: Time) -> bool {
        let arrival = self.in_flight.front().map_or(Time::NEVER, |message| message.arrival);
        let next = arrival.min(self.gateway.deadline).min(self.hub.deadline);
        if next > end || next == Time::NEVER {
            return false;
        }
        self.now = self.now.max(next);
        let message = if arrival == next { self.in_flight.pop_front() } else { None };
        let woken = match message {
            Some(message) => self.receive(message),
            None if self.gateway.deadline == next => End::Gateway,
            None => End::Hub,
        };
        self.transmit(woken);
        true
    }

    fn receive(&mut self, Message { to, mut bytes, .. }: Message) -> End {
        let (node, from) = match to {
            End::Gateway => (&mut self.gateway, self.hub.address),
            End::Hub => (&mut self.hub, self.gateway.address),
        };
        node.engine.receive(self.now, from.into(), &mut bytes, |delivery| {
            self.totals.delivered += u64::from(delivery.packets);
            self.observer.delivered(self.now, delivery.content);
        });
        to
    }

    /// Puts on the link whatever `from` has to send.
    fn transmit(&mut self, from: End) {
        loop {
            let node = if from == End::Gateway { &mut self.gateway } else { &mut self.hub };
            let Some(sent) = node.engine.transmit(self.now, &mut self.buffer) else {
                node.deadline = node.engine.deadline().unwrap_or(Time::NEVER);
                return self.take_samples();
            };
            let size = (udp_overhead(self.setup.ipv6) + sent.len) as u64;
            let is_lost = self.setup.loss > 0.0 && self.random.random_bool(self.setup.loss);
            let totals = &mut self.totals;
            let to = if from == End::Gateway {
                totals.uplink_bytes += size;
                totals.uplink_messages += 1;
                if is_lost {
                    totals.messages_lost += 1;
                    totals.packets_in_lost_frames += u64::from(sent.packets);
                }
                End::Hub
            } else {
                totals.return_bytes += size;
                totals.return_messages += 1;
                End::Gateway
            };
            if !is_lost {
                let (arrival, bytes) =
                    (self.now + self.setup.latency, self.buffer[..sent.len].to_vec());
                self.in_flight.push_back(Message { arrival, to, bytes });
            }
            self.take_samples();
            if from == End::Gateway {
                self.observer.transmitted(self.now);
            }
        }
    }

    fn take_samples(&mut self) {
        self.observer.tick(self.now);
        while let Ok(sample) = self.samples.pop() {
            self.observer.sample(sample);
        }
    }
}

/// An address reserved for documentation, so that no real packet is taken for a looped frame.
fn address(host: u8, ipv6: bool) -> SocketAddr {
    let ip = match ipv6 {
        true => IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0x5eaf, 0, 0, 0, 0, host.into())),
        false => IpAddr::V4(Ipv4Addr::new(203, 0, 113, 250 + host)),
    };
    SocketAddr::new(ip, 7420)
}
