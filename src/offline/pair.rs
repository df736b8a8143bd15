//! A gateway and a hub on a virtual clock, joined by a link that may queue, delay and lose messages.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::meter::Meter;
use super::turns::Turns;
use super::{Observer, Setup, Totals};
use crate::aggregate::Policy;
use crate::engine::stats::Stats;
use crate::engine::{Checksum, Content, Engine, Inlet, PeerId};
use crate::sim::{HUB, Network, Node, Wire};
use crate::time::Time;
use crate::traffic::{Direction, EachWay};

const GATEWAY: usize = 1;
/// The position of the node that sends in each direction.
const SENDERS: EachWay<usize> = EachWay { to_hub: GATEWAY, to_site: HUB };
/// How many frames of padding, or keepalives, one silence may cost before it is cut short.
const IDLE_FRAMES: u32 = 100_000;
/// More than a call to the engine can produce: a full `buffer` is dropped a packet at a time.
const SAMPLE_RING: usize = 1 << 16;
/// How long a link may move no packet at the end before the rest is given up.
const HOPELESS: Duration = Duration::from_secs(600);
/// Long enough for the last report, and the last parity under the default `repair.max_wait`.
const LAST_TIMERS: Duration = Duration::from_secs(31);

/// What is left of a [`Pair`].
pub struct Finished<O> {
    pub observer: O,
    pub totals: EachWay<Totals>,
    /// The counters of the node that sends in each direction.
    pub senders: EachWay<Stats>,
    /// The last time that the caller gave, on the pair's clock, which is behind the caller's by the silences that were shortened.
    pub end: Time,
    pub silences_shortened: u64,
}

/// Call [`Pair::send`] for each packet in order of time, then [`Pair::finish`]. The same setup
/// and packets always give the same result.
pub struct Pair<O> {
    network: Network,
    /// The receiver of each direction, as its sender knows it.
    peers: EachWay<PeerId>,
    setup: Setup,
    meter: Meter<O>,
    /// Only if packets enter at both ends.
    turns: Option<Turns>,
    longest_silence: Duration,
    /// The last packet's time on the caller's clock, and on the pair's.
    last: Option<(Time, Time)>,
    silences_shortened: u64,
}

impl<O: Observer> Pair<O> {
    pub fn new(setup: &Setup, observer: O) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(setup.seed);
        let [gateway_address, hub_address] = [1, 2].map(|host| address(host, setup.ipv6));
        let (gateway, hub) = setup.settings(hub_address);
        let mut gateway = Node::new(gateway, gateway_address, &mut rng);
        let hub = Node::new(hub, hub_address, &mut rng);
        gateway.wire = Wire {
            latency: setup.latency,
            loss: setup.loss,
            bottleneck: [setup.bottleneck; 2],
            mtu: usize::MAX,
            ..Wire::GOOD
        };
        let peers = EachWay {
            to_hub: gateway.engine.peer(Setup::HUB).expect("the gateway's one peer is the hub"),
            to_site: hub.engine.peer(Setup::GATEWAY).expect("the hub's one peer is the gateway"),
        };
        let mut network = Network::new(vec![hub, gateway], rng);
        let samples = EachWay::from_fn(|direction| {
            let (producer, samples) = rtrb::RingBuffer::new(SAMPLE_RING);
            network.nodes[SENDERS[direction]].engine.sample_into(producer);
            samples
        });
        let longest_wait = setup.all_classes().filter_map(|class| class.policy.max_wait()).max();
        Self {
            network,
            peers,
            setup: setup.clone(),
            meter: Meter {
                samples,
                observer,
                totals: EachWay::default(),
                left: EachWay::default(),
            },
            turns: longest_wait.filter(|_| setup.hub_classes.is_some()).map(Turns::new),
            longest_silence: setup.idle_interval().map_or(Duration::MAX, |it| it * IDLE_FRAMES),
            last: None,
            silences_shortened: 0,
        }
    }

    pub fn observer(&mut self) -> &mut O {
        &mut self.meter.observer
    }

    /// Live counters of the node that sends in a direction. Its one peer has a lane for each class.
    pub fn stats(&self, direction: Direction) -> Stats {
        self.network.nodes[SENDERS[direction]].engine.stats()
    }

    /// Runs the clock to `time`, and hands one of the nodes a packet as [`super::Carry::take`] gives it.
    pub fn send(&mut self, time: Time, direction: Direction, content: Content) {
        let is_first = self.last.is_none();
        self.advance_to(time);
        if is_first && direction == Direction::ToSite {
            // A capture that starts with a reply was made while the link was in use.
            self.network.nodes[GATEWAY].engine.expect_packets(self.peers.to_hub);
        }
        if let (Some(turns), Content::Packet(bytes)) = (&mut self.turns, content)
            && turns.hold(self.network.now, direction, bytes)
        {
            return;
        }
        self.enter(direction, content);
    }

    fn enter(&mut self, direction: Direction, content: Content) {
        let (peer, now) = (self.peers[direction], self.network.now);
        let engine = self.sender(direction);
        match (content, direction) {
            (Content::Datagram(datagram), Direction::ToHub) => {
                engine.send_datagram(now, peer, Inlet::Udp { port: 0, local: 0 }, datagram);
            }
            (Content::Datagram(datagram), Direction::ToSite) => {
                engine.send_datagram(now, peer, Inlet::Socket, datagram);
            }
            (Content::Packet(packet), _) => {
                engine.send_packet(now, Inlet::Ip { port: 0 }, packet, Checksum::Finished);
            }
        }
        while self.sender(direction).crowded() && self.step(now) {}
    }

    /// Runs the clock to `time`.
    pub fn advance_to(&mut self, time: Time) {
        let (before, arrival) = self.last.unwrap_or_default();
        let silence = time.since(before);
        self.silences_shortened += u64::from(silence > self.longest_silence);
        let arrival = arrival + silence.min(self.longest_silence);
        self.last = Some((time.max(before), arrival));
        self.take_turns_until(arrival);
        self.network.run_until(arrival, &mut self.meter);
        self.release_segments();
    }

    /// Runs the clock event by event for as long as TCP segments are held, but not past `end`.
    fn take_turns_until(&mut self, end: Time) {
        while let Some(deadline) = self.turns.as_ref().and_then(Turns::deadline) {
            let until = deadline.min(end).max(self.network.now);
            if !self.step(until) {
                if deadline > end {
                    return;
                }
                self.network.run_until(until, &mut self.meter);
            }
            self.release_segments();
        }
    }

    fn release_segments(&mut self) {
        while let Some((direction, bytes)) =
            self.turns.as_mut().and_then(|turns| turns.release(self.network.now, self.meter.left))
        {
            self.enter(direction, Content::Packet(&bytes));
        }
    }

    /// Lets the last frames close by their policy, and flushes those that never would.
    pub fn finish(mut self) -> Finished<O> {
        self.take_turns_until(Time::NEVER);
        let patience = self.setup.all_classes().map(|class| match class.policy {
            Policy::Slot(slot) => {
                // By then a slot has been free, but for a chance of one in 500 million.
                let next_free = slot.interval.mul_f64(20.0 / slot.availability - 19.0);
                slot.max_wait.map_or(next_free, |wait| wait.max(next_free))
            }
            policy => policy.max_wait().unwrap_or_default(),
        });
        self.drain(patience.max().unwrap_or_default());
        let unfinished = Direction::BOTH.map(|it| (self.sender(it).unfinished() > 0).then_some(it));
        for direction in unfinished.into_iter().flatten() {
            let now = self.network.now;
            self.sender(direction).flush(now);
            self.network.transmit(SENDERS[direction], &mut self.meter);
        }
        self.drain(HOPELESS);
        for direction in unfinished.into_iter().flatten() {
            self.sender(direction).finish_stop();
            self.meter.take_samples(self.network.now);
        }

        // A link that never falls silent would be billed for time that the traffic did not take.
        let reports = self.setup.idle_interval().is_none().then_some(LAST_TIMERS);
        let repairs = self.setup.all_classes().filter_map(|class| class.repair);
        let last_timers =
            repairs.map(|repair| repair.max_wait.unwrap_or(LAST_TIMERS)).chain(reports);
        let end = self.network.now + last_timers.max().unwrap_or_default();
        while self.step(end) {}
        // What has been sent by then gets the time to leave the link's queue and arrive.
        let end = end.max(self.network.queues_empty_at()) + self.setup.latency;
        while self.step(end) {}

        Finished {
            senders: EachWay::from_fn(|direction| self.stats(direction)),
            observer: self.meter.observer,
            totals: self.meter.totals,
            end: self.last.unwrap_or_default().1,
            silences_shortened: self.silences_shortened,
        }
    }

    /// Runs until the lanes are empty and confirmed, or nothing has left them for `patience`. That
    /// time starts after the link's queue, in which the gateway's handshake may have to wait.
    fn drain(&mut self, patience: Duration) {
        // In bytes, since one packet may take many frames.
        let lanes = Direction::BOTH.map(|direction| self.stats(direction).peers.remove(0).lanes);
        let sent = || lanes.iter().flatten().map(|lane| lane.record_bytes.get()).sum::<u64>();
        let (mut before, mut end) = (sent(), self.network.queues_empty_at() + patience);
        while self.network.nodes.iter().any(|node| node.engine.unfinished() > 0) && self.step(end) {
            if sent() > before {
                (before, end) = (sent(), self.network.queues_empty_at() + patience);
            }
        }
    }

    fn step(&mut self, end: Time) -> bool {
        self.network.step(end, &mut self.meter)
    }

    fn sender(&mut self, direction: Direction) -> &mut Engine {
        &mut self.network.nodes[SENDERS[direction]].engine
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
