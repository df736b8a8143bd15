//! One hub and its gateways. Whatever a test does, every delivery must match a packet that was
//! sent to that node and has not come yet, no frame may exceed the MTU, and the books must balance.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::engine::stats::PeerStats;
use crate::link::PrivateKey;

pub const HUB: usize = 0;
pub const GATEWAY: usize = 1;
pub const INLET: Inlet = Inlet::Udp { port: 0, local: 0 };

/// The path between one gateway and the hub.
#[derive(Clone, Copy)]
pub struct Wire {
    pub latency: Duration,
    /// Up to this much is added to the latency, which reorders.
    pub jitter: Duration,
    pub loss: f64,
    pub duplication: f64,
    /// Larger packets vanish without a word.
    pub mtu: usize,
    /// Whether nothing passes towards the hub, and from it.
    pub cut: [bool; 2],
}

impl Wire {
    pub const GOOD: Self = Self {
        latency: ms(5),
        jitter: ms(0),
        loss: 0.0,
        duplication: 0.0,
        mtu: 9216,
        cut: [false; 2],
    };
}

pub struct Node {
    pub settings: Settings,
    pub engine: Engine,
    pub address: SocketAddr,
    pub wire: Wire,
    /// In the engine's present life.
    offered: u64,
    delivered: u64,
}

/// A message that a node sent.
pub struct Sent {
    pub at: Time,
    pub from: usize,
    pub message: Vec<u8>,
    pub cost: usize,
    pub transmit: Transmit,
    pub lost: bool,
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

pub struct Net {
    pub now: Time,
    pub rng: ChaCha8Rng,
    pub nodes: Vec<Node>,
    pub sent: Vec<Sent>,
    pub got: Vec<Got>,
    /// What may still be delivered, and how often. Off for tests whose packets change form.
    owed: HashMap<(usize, Option<FlowKey>, Vec<u8>), u32>,
    pub checks_deliveries: bool,
    in_flight: BTreeMap<(Time, usize), (SocketAddr, SocketAddr, Vec<u8>)>,
    serial: u64,
    buffer: Vec<u8>,
}

pub fn key(node: usize) -> &'static (PrivateKey, PublicKey) {
    static KEYS: LazyLock<Vec<(PrivateKey, PublicKey)>> = LazyLock::new(|| {
        let keys = (1..=8).map(|n| PrivateKey::from_random([n; 32]));
        keys.map(|key| (key.clone(), key.public_key())).collect()
    });
    &KEYS[node]
}

pub fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

pub fn hub_address() -> SocketAddr {
    address("192.0.2.1:7420")
}

/// The flow from a port of a gateway's device to the server.
pub fn flow(gateway: usize, port: u16) -> FlowKey {
    FlowKey::udp(([10, 1, gateway as u8, 2], port).into(), ([10, 0, 3, 2], 5683).into())
}

pub fn settings(node: usize, gateways: usize) -> Settings {
    let nets = |nets: [String; 2]| nets.map(|net| net.parse().unwrap()).to_vec();
    let servers = nets(["10.0.3.0/24".into(), "fd00:3::/64".into()]);
    let site = |n: usize| PeerSettings {
        routes: nets([format!("10.1.{n}.0/24"), format!("fd00:1:{n}::/64")]),
        allow: servers.iter().map(|&net| Allow { net, ports: None }).collect(),
        ..PeerSettings::new(&format!("site {n}"), key(n).1)
    };
    let hub = PeerSettings {
        endpoints: vec![hub_address()],
        routes: servers.clone(),
        ..PeerSettings::new("hub", key(HUB).1)
    };
    let peers = if node == HUB { (1..=gateways).map(site).collect() } else { vec![hub] };
    Settings::new(key(node).0.clone(), peers)
}

impl Net {
    pub fn new(gateways: usize, seed: u64, mut adjust: impl FnMut(usize, &mut Settings)) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let node = |n: usize| {
            let mut settings = settings(n, gateways);
            adjust(n, &mut settings);
            let address =
                if n == HUB { hub_address() } else { ([198, 51, 100, n as u8], 4000).into() };
            let engine = Engine::new(settings.clone(), rng.random());
            Node { settings, engine, address, wire: Wire::GOOD, offered: 0, delivered: 0 }
        };
        Self {
            nodes: (0..=gateways).map(node).collect(),
            now: Time::ZERO,
            rng,
            sent: Vec::new(),
            got: Vec::new(),
            owed: HashMap::new(),
            checks_deliveries: true,
            in_flight: BTreeMap::new(),
            serial: 0,
            buffer: vec![0; Engine::MAX_MESSAGE],
        }
    }

    /// A gateway and a hub with the same classes, before any handshake.
    pub fn cold(classes: &[Class]) -> Self {
        Self::new(1, 1, |_, settings| settings.classes = classes.to_vec())
    }

    /// The same with the link up and flow 1 known, on a whole second, with the logs empty.
    pub fn pair(class: Class) -> Self {
        Self::pair_with(&[class], |_, _| {})
    }

    pub fn pair_with(classes: &[Class], adjust: impl FnMut(usize, &mut Settings)) -> Self {
        let mut net = Self::new(1, 1, adjust);
        net.nodes.iter_mut().for_each(|node| {
            let classes = vec![with_policy(Policy::Bypass)];
            node.engine.reconfigure(Time::ZERO, Settings { classes, ..node.settings.clone() });
        });
        net.send(1, 8);
        net.run(secs(1));
        for node in [HUB, GATEWAY] {
            net.reload(node, |settings| settings.classes = classes.to_vec());
        }
        net.clear_logs();
        net
    }

    pub fn clear_logs(&mut self) {
        self.sent.clear();
        self.got.clear();
    }

    pub fn wire(&mut self) -> &mut Wire {
        &mut self.nodes[GATEWAY].wire
    }

    pub fn reload(&mut self, node: usize, change: impl FnOnce(&mut Settings)) {
        let node = &mut self.nodes[node];
        change(&mut node.settings);
        node.engine.reconfigure(self.now, node.settings.clone());
    }

    pub fn restart(&mut self, node: usize) {
        let node = &mut self.nodes[node];
        node.engine = Engine::new(node.settings.clone(), self.rng.random());
        (node.offered, node.delivered) = (0, 0);
    }

    /// Telemetry-like bytes that start with a serial number, as far as they reach.
    pub fn payload(&mut self, size: usize) -> Vec<u8> {
        self.serial += 1;
        let text = br#"{"sensor":"boiler-room-7","unit":"celsius","state":"nominal"}"#;
        self.serial.to_le_bytes().iter().chain(text.iter().cycle()).take(size).copied().collect()
    }

    /// A datagram from the first gateway.
    pub fn send(&mut self, port: u16, size: usize) {
        let payload = self.payload(size);
        self.datagram(GATEWAY, HUB, flow(GATEWAY, port), &payload);
    }

    /// The server's answer to that.
    pub fn reply(&mut self, port: u16, size: usize) {
        let payload = self.payload(size);
        self.datagram(HUB, GATEWAY, flow(GATEWAY, port).reversed(), &payload);
    }

    pub fn datagram(&mut self, from: usize, to: usize, flow: FlowKey, payload: &[u8]) {
        let inlet = if from == HUB { Inlet::Socket } else { INLET };
        self.offer(from, to, inlet, Datagram { flow, dscp: 0, payload });
    }

    pub fn offer(&mut self, from: usize, to: usize, inlet: Inlet, datagram: Datagram) {
        *self.owed.entry((to, Some(datagram.flow), datagram.payload.to_vec())).or_default() += 1;
        let node = &mut self.nodes[from];
        let peer = node.engine.peers[node.engine.by_key[&key(to).1]].id;
        node.engine.send_datagram(self.now, peer, inlet, datagram);
        node.offered += 1;
    }

    pub fn packet(&mut self, from: usize, to: usize, packet: &[u8]) {
        self.packet_with(from, to, packet, Checksum::Finished);
    }

    pub fn packet_with(&mut self, from: usize, to: usize, packet: &[u8], sum: Checksum) {
        *self.owed.entry((to, None, packet.to_vec())).or_default() += 1;
        assert!(self.nodes[from].engine.send_packet(self.now, Inlet::Ip { port: 1 }, packet, sum));
        self.nodes[from].offered += 1;
    }

    /// Sends a datagram every `gap` for `duration`.
    pub fn stream(&mut self, size: usize, gap: Duration, duration: Duration) -> usize {
        let count = (duration.as_nanos() / gap.as_nanos()) as usize;
        for _ in 0..count {
            self.send(1, size);
            self.run(gap);
        }
        count
    }

    /// Runs everything before the end of `duration`. What falls on the end itself waits for the
    /// packets that the test may add then.
    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            while let Some(due) = self.in_flight.first_entry().filter(|e| e.key().0 <= self.now) {
                let (from, to, message) = due.remove();
                self.inject(from, to, message);
            }
            (0..self.nodes.len()).for_each(|node| self.drain(node));
            let deadlines = self.nodes.iter().filter_map(|node| node.engine.deadline());
            assert!(deadlines.clone().all(|at| at > self.now), "a worker would spin");
            self.now =
                deadlines.chain(self.in_flight.keys().next().map(|key| key.0)).fold(end, Time::min);
        }
    }

    /// Hands a message to whichever node has the address now.
    pub fn inject(&mut self, from: SocketAddr, to: SocketAddr, mut message: Vec<u8>) {
        let Some(at) = self.nodes.iter().position(|node| node.address == to) else { return };
        let node = &mut self.nodes[at];
        node.engine.receive(self.now, from.into(), &mut message, |delivery| {
            let (flow, dscp, bytes) = match delivery.content {
                Content::Datagram(Datagram { flow, dscp, payload }) => (Some(flow), dscp, payload),
                Content::Packet(packet) => (None, 0, packet),
            };
            if self.checks_deliveries {
                let owed = self.owed.get_mut(&(at, flow, bytes.to_vec()));
                let owed = owed.expect("delivered damaged, or to the wrong place");
                *owed = owed.checked_sub(1).expect("delivered twice");
            }
            node.delivered += u64::from(delivery.packets);
            let (bytes, reply_to) = (bytes.to_vec(), delivery.reply_to);
            self.got.push(Got { at: self.now, node: at, flow, dscp, bytes, reply_to });
        });
    }

    pub fn drain(&mut self, from: usize) {
        while let Some(transmit) = self.nodes[from].engine.transmit(self.now, &mut self.buffer) {
            let (to, cost) = (transmit.path.remote, transmit.path.cost(transmit.len));
            let mtu = match self.nodes[from].settings.peers[0].mtu {
                Mtu::Fixed(mtu) => mtu,
                Mtu::Auto => 1500,
            };
            assert!(cost <= mtu.into(), "a frame of {cost} bytes exceeds the MTU");
            let other = self.nodes.iter().position(|node| node.address == to);
            let wire = self.nodes[from.max(other.unwrap_or(0))].wire;
            let lost = other.is_none()
                || wire.cut[usize::from(from == HUB)]
                || cost > wire.mtu
                || self.rng.random_bool(wire.loss);
            let message = self.buffer[..transmit.len].to_vec();
            for _ in 0..usize::from(!lost) << u8::from(self.rng.random_bool(wire.duplication)) {
                let at = self.now + wire.latency + wire.jitter.mul_f64(self.rng.random());
                self.serial += 1;
                let flight = (self.nodes[from].address, to, message.clone());
                self.in_flight.insert((at, self.serial as usize), flight);
            }
            self.sent.push(Sent { at: self.now, from, message, cost, transmit, lost });
        }
    }

    pub fn check_books(&self) {
        for Node { engine, offered, delivered, .. } in &self.nodes {
            let dropped = |reasons: &[DropReason]| -> u64 {
                reasons.iter().map(|&reason| engine.node_stats().dropped(reason).get()).sum()
            };
            let sum = |counter: fn(&PeerStats) -> u64| -> u64 {
                engine.peers.iter().map(|peer| counter(&peer.stats)).sum()
            };
            let before = dropped(&DropReason::ALL[..DropReason::Lost as usize]);
            let after = dropped(&DropReason::ALL[DropReason::UnknownFlow as usize..]);
            assert_eq!(*offered, sum(|s| s.packets_sent.get()) + engine.queued() + before);
            let held = sum(|s| s.fragments_held.get());
            assert_eq!(sum(|s| s.packets_received.get()), delivered + held + after);
        }
    }

    /// The messages since the logs were cleared and every node's drops, for a failing test to show.
    pub fn account(&self) -> String {
        let message = |sent: &Sent| {
            let Sent { at, from, cost, lost, transmit: Transmit { path, packets, .. }, .. } = sent;
            format!(
                "{at:?} {from} > {} {:x} {cost} B {packets} packets, lost: {lost}\n",
                path.remote, sent.message[0]
            )
        };
        let drops = |node: &Node| format!("{:?}\n", node.engine.node_stats());
        self.sent.iter().map(message).chain(self.nodes.iter().map(drops)).collect()
    }

    pub fn dropped(&self, node: usize, reason: DropReason) -> u64 {
        self.nodes[node].engine.node_stats().dropped(reason).get()
    }

    pub fn rejected(&self, node: usize, reason: Rejection) -> u64 {
        self.nodes[node].engine.node_stats().rejected(reason).get()
    }

    /// A node's counters for its first peer.
    pub fn stats(&self, node: usize) -> &PeerStats {
        &self.nodes[node].engine.peers[0].stats
    }

    /// The first gateway's frames in which packets ended.
    pub fn frames(&self) -> impl Iterator<Item = &Sent> {
        self.sent.iter().filter(|sent| sent.from == GATEWAY && sent.transmit.packets > 0)
    }

    pub fn packets_in_lost_frames(&self) -> usize {
        self.frames().filter(|sent| sent.lost).map(|sent| sent.transmit.packets as usize).sum()
    }

    /// The bytes that a node has sent since the logs were cleared.
    pub fn bytes_from(&self, node: usize) -> usize {
        self.sent.iter().filter(|sent| sent.from == node).map(|sent| sent.cost).sum()
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.check_books();
        }
    }
}
