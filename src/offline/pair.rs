//! A gateway and a hub on a virtual clock, joined by a link that may queue, delay and lose messages.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::meter::Meter;
use super::{Carry, Observer, Setup, Totals};
use crate::aggregate::Policy;
use crate::engine::stats::Stats;
use crate::engine::{Checksum, Content, Engine, Inlet, PeerId};
use crate::sim::{HUB, Network, Node, Wire};
use crate::time::Time;

const GATEWAY: usize = 1;
/// More than a call to the engine can produce: a full `buffer` is dropped a packet at a time.
const SAMPLE_RING: usize = 1 << 16;
/// How long a link may move no packet at the end before the rest is given up.
const HOPELESS: Duration = Duration::from_secs(600);
/// Long enough for the last report, and the last parity under the default `repair.max_wait`.
const AFTERMATH: Duration = Duration::from_secs(31);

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
    network: Network,
    /// The hub, to the gateway.
    peer: PeerId,
    setup: Setup,
    meter: Meter<O>,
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
        let (producer, samples) = rtrb::RingBuffer::new(SAMPLE_RING);
        gateway.engine.sample_into(producer);
        Self {
            peer: gateway.engine.peer(Setup::HUB).expect("the gateway's one peer is the hub"),
            network: Network::new(vec![hub, gateway], rng),
            setup: setup.clone(),
            meter: Meter { samples, observer, totals: Totals::default() },
        }
    }

    pub fn observer(&mut self) -> &mut O {
        &mut self.meter.observer
    }

    /// Live counters of the gateway, whose one peer has a lane for each class.
    pub fn gateway_stats(&self) -> Stats {
        self.network.nodes[GATEWAY].engine.stats()
    }

    /// Runs the clock to `arrival`, and hands the gateway a packet as [`Carry::take`] gives it.
    pub fn send(&mut self, arrival: Time, content: Content) {
        self.network.run_until(arrival, &mut self.meter);
        let (engine, now) = (&mut self.network.nodes[GATEWAY].engine, self.network.now);
        match content {
            Content::Datagram(datagram) => {
                engine.send_datagram(now, self.peer, Inlet::Udp { port: 0, local: 0 }, datagram);
            }
            Content::Packet(packet) => {
                debug_assert_eq!(self.setup.carry, Carry::Packets);
                engine.send_packet(now, Inlet::Ip { port: 0 }, packet, Checksum::Finished);
            }
        }
        while self.gateway().crowded() && self.step(now) {}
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
        if self.gateway().unfinished() > 0 {
            let now = self.network.now;
            self.gateway().flush(now);
            self.network.transmit(GATEWAY, &mut self.meter);
            self.drain(HOPELESS);
            self.gateway().finish_stop();
            self.meter.take_samples(self.network.now);
        }

        // A link that never falls silent would be billed for time that the traffic did not take.
        let reports = self.setup.idle_interval().is_none().then_some(AFTERMATH);
        let repairs = self.setup.classes.iter().filter_map(|class| class.repair);
        let aftermath = repairs.map(|repair| repair.max_wait.unwrap_or(AFTERMATH)).chain(reports);
        let end = self.network.now + aftermath.max().unwrap_or_default();
        while self.step(end) {}
        // What has been sent by then gets the time to leave the link's queue and arrive.
        let end = end.max(self.network.queues_empty_at()) + self.setup.latency;
        while self.step(end) {}

        let [gateway, hub] = [GATEWAY, HUB].map(|node| self.network.nodes[node].engine.stats());
        Finished { observer: self.meter.observer, totals: self.meter.totals, gateway, hub }
    }

    /// Runs until the lanes are empty and confirmed, or nothing has left them for `patience`. That time starts
    /// after the link's queue, in which the gateway's handshake may have to wait.
    fn drain(&mut self, patience: Duration) {
        // In bytes, since one packet may take many frames.
        let lanes = self.gateway_stats().peers.remove(0).lanes;
        let sent = || lanes.iter().map(|lane| lane.record_bytes.get()).sum::<u64>();
        let (mut before, mut end) = (sent(), self.network.queues_empty_at() + patience);
        while self.gateway().unfinished() > 0 && self.step(end) {
            if sent() > before {
                (before, end) = (sent(), self.network.queues_empty_at() + patience);
            }
        }
    }

    fn step(&mut self, end: Time) -> bool {
        self.network.step(end, &mut self.meter)
    }

    fn gateway(&mut self) -> &mut Engine {
        &mut self.network.nodes[GATEWAY].engine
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
