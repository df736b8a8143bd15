//! One hub and its gateways. Whatever a test does, every delivery must match a packet that was
//! sent to that node and has not come yet, no frame may exceed the MTU, and the books must balance.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, LazyLock};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use super::disk::Disk;
use super::recorder::{Books, NodeBooks, Recorder};
pub use super::recorder::{Got, Sent};
use super::*;
use crate::engine::stats::PeerStats;
use crate::link::PrivateKey;
pub use crate::sim::{Bottleneck, Bursts, HUB, Loss, Wire};
use crate::sim::{Network, Node};
use crate::state::StateStats;

pub const GATEWAY: usize = 1;
pub const INLET: Inlet = Inlet::Udp { port: 0, local: 0 };

/// Dereferences to its [`Network`], which has `now`, `rng`, `nodes` and `filter`. To borrow two of
/// those at once, go through `network`.
pub struct Net {
    pub network: Network,
    pub sent: Vec<Sent>,
    pub got: Vec<Got>,
    /// Off for tests whose packets change form.
    pub checks_deliveries: bool,
    books: Books,
    /// By node.
    disks: HashMap<usize, Disk>,
    /// What nodes had dropped, and held only in memory, when they were restarted.
    earlier_drops: HashMap<(usize, &'static str), u64>,
    lost_in_crashes: u64,
    serial: u64,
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
        let mut net = Self {
            network: Network::new(Vec::new(), ChaCha8Rng::seed_from_u64(seed)),
            sent: Vec::new(),
            got: Vec::new(),
            checks_deliveries: true,
            books: Books::default(),
            disks: HashMap::new(),
            earlier_drops: HashMap::new(),
            lost_in_crashes: 0,
            serial: 0,
        };
        for node in 0..=gateways {
            let mut settings = settings(node, gateways);
            adjust(node, &mut settings);
            net.add_node(settings);
        }
        net
    }

    /// Starts one more node, with an address and a wire of its own, and returns its position.
    pub fn add_node(&mut self, settings: Settings) -> usize {
        let Network { nodes, rng, .. } = &mut self.network;
        let n = nodes.len();
        let address = if n == HUB { hub_address() } else { ([198, 51, 100, n as u8], 4000).into() };
        self.books.nodes.push(NodeBooks::new(&settings));
        nodes.push(Node::new(settings, address, rng));
        n
    }

    /// Starts a node with the key and settings of another. A packet for either may reach either.
    pub fn clone_node(&mut self, node: usize) -> usize {
        self.add_node(self.nodes[node].settings.clone())
    }

    /// From now on, drops the messages for which `chosen(from, to, bytes)` is true.
    pub fn drop_if(&mut self, chosen: impl FnMut(usize, usize, &[u8]) -> bool + 'static) {
        self.filter = Some(Box::new(chosen));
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

    /// The port from which a node last sent, since the logs were cleared.
    pub fn source_port(&self, node: usize) -> u16 {
        let last = self.sent.iter().rfind(|sent| sent.from == node);
        self.nodes[node].source(last.map_or(SourcePort::FIRST, |sent| sent.transmit.source)).port()
    }

    pub fn reload(&mut self, node: usize, change: impl FnOnce(&mut Settings)) {
        let (books, node) = (&mut self.books.nodes[node], &mut self.network.nodes[node]);
        change(&mut node.settings);
        // A peer that is removed takes its counters with it.
        let stays =
            |peer: &&Peer| node.settings.peers.iter().any(|it| it.public_key == peer.link.peer);
        let removed = node.engine.peers.iter().filter(|peer| !stays(peer));
        for peer in removed {
            books.offered -= peer.stats.packets_sent.get();
            books.delivered -= peer.stats.packets_received.get();
        }
        node.engine.reconfigure(self.network.now, node.settings.clone());
        self.serve_disks();
    }

    /// Gives a node a `state_dir`.
    pub fn add_disk(&mut self, node: usize) -> &mut Disk {
        let disk = Disk::new(self.network.now, &mut self.network.nodes[node].engine);
        self.disks.entry(node).insert_entry(disk).into_mut()
    }

    pub fn state_stats(&self, node: usize) -> Arc<StateStats> {
        self.disks[&node].store.stats()
    }

    /// Says when a disk next has something to do.
    fn serve_disks(&mut self) -> Time {
        let Network { now, nodes, .. } = &mut self.network;
        let next =
            self.disks.iter_mut().map(|(&node, disk)| disk.serve(*now, &mut nodes[node].engine));
        next.min().unwrap_or(Time::NEVER)
    }

    pub fn allow_repeats(&mut self) {
        self.books.allows_repeats = true;
    }

    /// How many of the packets that were offered have not come.
    pub fn undelivered(&self) -> u64 {
        self.books.undelivered()
    }

    /// The most packets that crashes may have lost, or nodes have refused to deliver.
    pub fn excused(&self) -> u64 {
        let refused = |node| self.all_dropped(node, DropReason::NotAllowed);
        self.lost_in_crashes + (0..self.nodes.len()).map(refused).sum::<u64>()
    }

    /// Stops a node as a daemon does whose time for sending has run out, and starts it again.
    pub fn stop_and_start(&mut self, node: usize) {
        let now = self.now;
        self.nodes[node].engine.begin_stop(now);
        self.drain(node);
        self.nodes[node].engine.finish_stop();
        self.drain(node);
        self.serve_disks();
        self.check_books();
        let drops = DropReason::ALL.map(|reason| self.all_dropped(node, reason));
        let engine = &mut self.network.nodes[node].engine;
        let disk = self.disks.remove(&node).map(|disk| (disk.lag, disk.close(now, engine)));
        self.start_again(node, disk, drops);
    }

    fn start_again(
        &mut self,
        node: usize,
        disk: Option<(Duration, TempDir)>,
        drops: [u64; DropReason::ALL.len()],
    ) {
        self.earlier_drops
            .extend(DropReason::ALL.map(|reason| (node, reason.name())).into_iter().zip(drops));
        let Node { engine, settings, .. } = &mut self.network.nodes[node];
        *engine = Engine::new(settings.clone(), self.network.rng.random());
        self.books.nodes[node] = NodeBooks::new(settings);
        let now = self.network.now;
        self.disks.extend(disk.map(|(lag, folder)| (node, Disk::open(now, folder, lag, engine))));
        self.serve_disks();
    }

    /// Crashes a node, and starts it again.
    pub fn restart(&mut self, node: usize) {
        self.serve_disks();
        self.lost_in_crashes += self.nodes[node].engine.unfinished();
        let drops = DropReason::ALL.map(|reason| self.all_dropped(node, reason));
        let disk = self.disks.remove(&node).map(|Disk { folder, lag, .. }| (lag, folder));
        self.start_again(node, disk, drops);
        if node == HUB {
            let (now, to_hub) = (self.network.now, self.sent.iter().filter(|it| it.from != HUB));
            let frames = to_hub.filter(|sent| sent.may_arrive_again(now));
            self.books.repeats_allowed += frames.map(|it| it.transmit.packets).sum::<u32>();
        }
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
        self.books.offer(from, to, Some(datagram.flow), datagram.payload);
        let engine = &mut self.network.nodes[from].engine;
        let peer = engine.peers[engine.by_key[&self.books.nodes[to].key]].id;
        engine.send_datagram(self.network.now, peer, inlet, datagram);
    }

    pub fn packet(&mut self, from: usize, to: usize, packet: &[u8]) {
        self.packet_with(from, to, packet, Checksum::Finished);
    }

    pub fn packet_with(&mut self, from: usize, to: usize, packet: &[u8], sum: Checksum) {
        self.books.offer(from, to, None, packet);
        let engine = &mut self.network.nodes[from].engine;
        assert!(engine.send_packet(self.network.now, Inlet::Ip { port: 1 }, packet, sum));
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
        while !self.disks.is_empty() && self.now < end {
            let until = self.serve_disks().min(end);
            let (network, mut recorder) = self.split();
            if until <= network.now || !network.step(until - Duration::from_nanos(1), &mut recorder)
            {
                network.now = network.now.max(until);
            }
        }
        self.serve_disks();
        let (network, mut recorder) = self.split();
        network.run_until(end, &mut recorder);
    }

    /// Hands a message to whichever node has the address now.
    pub fn inject(&mut self, from: SocketAddr, to: SocketAddr, mut message: Vec<u8>) {
        let (network, mut recorder) = self.split();
        network.receive(from, to, &mut message, &mut recorder);
    }

    /// Has the first gateway send a datagram that does not arrive, and gives its frame.
    pub fn withhold_frame(&mut self) -> Vec<u8> {
        self.send(1, 30);
        self.wire().cut[0] = true;
        self.drain(GATEWAY);
        self.wire().cut[0] = false;
        self.frames().last().unwrap().message.clone()
    }

    /// Hands the hub a frame from the first gateway, and says whether it delivered anything.
    pub fn delivers(&mut self, frame: Vec<u8>) -> bool {
        let before = self.got.len();
        self.inject(self.nodes[GATEWAY].address, hub_address(), frame);
        self.got.len() > before
    }

    /// Lets a node send what it has, without running the clock.
    pub fn drain(&mut self, from: usize) {
        let (network, mut recorder) = self.split();
        network.transmit(from, &mut recorder);
    }

    fn split(&mut self) -> (&mut Network, Recorder<'_>) {
        let Self { network, sent, got, books, checks_deliveries, .. } = self;
        (network, Recorder { sent, got, books, checks_deliveries: *checks_deliveries })
    }

    pub fn check_books(&self) {
        for (node, (Node { engine, .. }, books)) in
            self.nodes.iter().zip(&self.books.nodes).enumerate()
        {
            let dropped = |reasons: &[DropReason]| -> u64 {
                reasons.iter().map(|&reason| self.dropped(node, reason)).sum()
            };
            let (recovered, spooled) = (self.disks.get(&node))
                .map_or((0, 0), |disk| (disk.store.stats().recovered.get(), disk.spooled(engine)));
            let lanes = engine.stats().peers.into_iter().flat_map(|peer| peer.lanes);
            let kept: u64 =
                lanes.map(|it| it.awaiting_packets.get() + it.loaded_packets.get()).sum();
            let sum = |counter: fn(&PeerStats) -> u64| -> u64 {
                engine.peers.iter().map(|peer| counter(&peer.stats)).sum()
            };
            let before = dropped(&DropReason::ALL[..DropReason::Lost as usize]);
            let after = dropped(&DropReason::ALL[DropReason::UnknownFlow as usize..]);
            let queued =
                engine.queued() - engine.peers.iter().map(|it| it.sender.resending()).sum::<u64>();
            let sent = sum(|s| s.packets_sent.get());
            assert_eq!(books.offered + recovered, sent + queued + kept + spooled + before);
            let held = sum(|s| s.fragments_held.get());
            assert_eq!(sum(|s| s.packets_received.get()), books.delivered + held + after);
        }
    }

    /// The messages since the logs were cleared and every node's drops, for a failing test to show.
    pub fn account(&self) -> String {
        let message = |sent: &Sent| {
            let Sent { at, from, cost, loss, transmit: Transmit { path, packets, .. }, .. } = sent;
            format!(
                "{at:?} {from} > {} {:x} {cost} B {packets} packets, lost: {loss:?}\n",
                path.remote, sent.message[0]
            )
        };
        let drops = |node: &Node| format!("{:?}\n", node.engine.node_stats());
        self.sent.iter().map(message).chain(self.nodes.iter().map(drops)).collect()
    }

    pub fn dropped(&self, node: usize, reason: DropReason) -> u64 {
        let spools =
            self.disks.get(&node).map_or(0, |it| it.store.stats().node.dropped(reason).get());
        self.nodes[node].engine.node_stats().dropped(reason).get() + spools
    }

    /// The same, with the node's earlier runs.
    pub fn all_dropped(&self, node: usize, reason: DropReason) -> u64 {
        self.dropped(node, reason) + self.earlier_drops.get(&(node, reason.name())).unwrap_or(&0)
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

impl Deref for Net {
    type Target = Network;

    fn deref(&self) -> &Network {
        &self.network
    }
}

impl DerefMut for Net {
    fn deref_mut(&mut self) -> &mut Network {
        &mut self.network
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.serve_disks();
            self.check_books();
        }
    }
}
