//! The engine alone, beside a loop that only copies payloads and encrypts frames.
//!
//! 32-byte payloads in 200 flows arrive at 50,000 a second of virtual time, with `max_wait: 5ms`
//! and `mtu: 1500`. Criterion reports each case, and a last table gives the ratios.

use std::hint::black_box;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput};
use etherparse::PacketBuilder;
use ring::aead::{AES_256_GCM, Aad, Algorithm, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use sheaf::{Checksum, Datagram, Engine, FlowKey, Inlet, PeerId, PrivateKey, Settings, Time};

const PAYLOAD: usize = 32;
/// One packet of each flow, which is 4 ms of traffic.
const BATCH: usize = 200;
const GAP: Duration = Duration::from_micros(20);
/// As many 34-byte records as fit a frame.
const PER_FRAME: usize = 42;
const SERVER: ([u8; 4], u16) = ([10, 0, 3, 2], 5683);

/// The time that one batch took at the sending end and at the receiving end.
type Cost = [Duration; 2];

/// A name, and what runs one batch.
type Case = (&'static str, Box<dyn FnMut() -> Cost>);

/// A reading that differs from its neighbours about as much as telemetry does.
fn reading(number: usize) -> [u8; PAYLOAD] {
    let text =
        format!(r#"{{"id":{:03},"t":{:05},"state":"ok"}}"#, number % BATCH, number * 7919 % 99_991);
    std::array::from_fn(|at| text.as_bytes()[at])
}

fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

/// Copies payloads into frames and seals them, then opens those and copies the payloads out.
fn floor(cipher: &'static Algorithm) -> impl FnMut() -> Cost {
    let key = LessSafeKey::new(UnboundKey::new(cipher, &[7; 32]).unwrap());
    let payloads: Vec<_> = (0..BATCH).map(reading).collect();
    let mut frames = vec![Vec::new(); BATCH.div_ceil(PER_FRAME)];
    let nonce = || Nonce::assume_unique_for_key([0; 12]);
    move || {
        let sending = timed(|| {
            for (frame, payloads) in frames.iter_mut().zip(payloads.chunks(PER_FRAME)) {
                frame.clear();
                payloads
                    .iter()
                    .for_each(|payload| frame.extend_from_slice(black_box(&payload[..])));
                key.seal_in_place_append_tag(nonce(), Aad::from([0; 8]), frame).unwrap();
            }
        });
        let receiving = timed(|| {
            let mut out = [0; PAYLOAD];
            for frame in &mut frames {
                for payload in
                    key.open_in_place(nonce(), Aad::from([0; 8]), frame).unwrap().chunks(PAYLOAD)
                {
                    black_box(&mut out[..]).copy_from_slice(black_box(payload));
                }
            }
        });
        [sending, receiving]
    }
}

/// The engine picks its cipher by the processor, so the floor must too.
fn faster_cipher() -> &'static Algorithm {
    let best_time = |cipher: &&'static Algorithm| {
        let mut batch = floor(cipher);
        (0..1000).map(|_| batch()[0]).min()
    };
    [&AES_256_GCM, &CHACHA20_POLY1305].into_iter().min_by_key(best_time).unwrap()
}

struct Pair {
    gateway: Engine,
    hub: Engine,
    peer: PeerId,
    now: Time,
    flows: Vec<FlowKey>,
    /// Fifty batches, so that a dictionary never holds the very bytes that come next.
    payloads: Vec<[u8; PAYLOAD]>,
    /// The same as IP packets, if those are what is carried.
    packets: Option<Vec<Vec<u8>>>,
    next: usize,
    frames: Vec<(usize, [u8; Engine::MAX_MESSAGE])>,
}

impl Pair {
    fn new(as_packets: bool, class: &str) -> Self {
        let keys = [[1; 32], [2; 32]].map(PrivateKey::from_random);
        let engine = |own: usize, top: &str, peer: &str| {
            let yaml = format!(
                "{top}\n\
                 limits: {{ model_rate: 16MiB }}\n\
                 peers: [{{ name: peer, public_key: '{}', mtu: 1500, {peer} }}]\n\
                 classes: [{{ name: all, policy: {{ type: mt, max_wait: 5ms }}, {class} }}]",
                keys[1 - own].public_key(),
            );
            let settings =
                Settings::from_yaml(&yaml, &keys[own]).unwrap_or_else(|error| panic!("{error}"));
            Engine::new(settings, [own as u8; 32])
        };
        let deliver = if as_packets { "transparent" } else { "socket" };
        let gateway = engine(0, "", "endpoint: '192.0.2.1:7420', routes: 10.0.3.0/24");
        let hub = format!("allow: 10.0.3.0/24, routes: 10.0.1.0/24, deliver: {deliver}");
        let device = |n: usize| ([10, 0, 1, 2], 10_000 + (n % BATCH) as u16);
        let payloads: Vec<_> = (0..50 * BATCH).map(reading).collect();
        let packet = |(n, payload): (usize, &[u8; PAYLOAD])| {
            let (mut packet, ip) = (Vec::new(), PacketBuilder::ipv4(device(n).0, SERVER.0, 64));
            ip.udp(device(n).1, SERVER.1).write(&mut packet, payload).unwrap();
            packet
        };
        Self {
            peer: gateway.peer("peer").unwrap(),
            gateway,
            hub: engine(1, "listen: 0.0.0.0:7420", &hub),
            now: Time::ZERO,
            flows: (0..BATCH).map(|n| FlowKey::udp(device(n).into(), SERVER.into())).collect(),
            packets: as_packets.then(|| payloads.iter().enumerate().map(packet).collect()),
            payloads,
            next: 0,
            frames: vec![(0, [0; Engine::MAX_MESSAGE]); 32],
        }
    }

    /// Returns how many frames the batch made.
    fn send(&mut self) -> usize {
        for (n, &flow) in (self.next..).zip(&self.flows) {
            self.now = self.now + GAP;
            if let Some(packets) = &self.packets {
                self.gateway.send_packet(
                    self.now,
                    Inlet::Ip { port: 0 },
                    &packets[n],
                    Checksum::Finished,
                );
            } else {
                let datagram = Datagram { flow, dscp: 0, payload: &self.payloads[n] };
                self.gateway.send_datagram(
                    self.now,
                    self.peer,
                    Inlet::Udp { port: 0, local: 0 },
                    datagram,
                );
            }
        }
        self.next = (self.next + BATCH) % self.payloads.len();
        let fill = |(len, buffer): &mut (usize, [u8; Engine::MAX_MESSAGE])| {
            self.gateway.transmit(self.now, buffer).map(|sent| *len = sent.len)
        };
        self.frames.iter_mut().map_while(fill).count()
    }

    fn batch(&mut self) -> Cost {
        let (hub, site): (SocketAddr, SocketAddr) =
            (([192, 0, 2, 1], 7420).into(), ([192, 0, 2, 2], 1).into());
        let mut count = 0;
        let sending = timed(|| count = self.send());
        let receiving = timed(|| {
            for (len, frame) in &mut self.frames[..count] {
                self.hub.receive(self.now, site.into(), &mut frame[..*len], |delivery| {
                    _ = black_box(delivery)
                });
            }
        });
        let (_, buffer) = &mut self.frames[0];
        while let Some(sent) = self.hub.transmit(self.now, buffer) {
            self.gateway.receive(self.now, hub.into(), &mut buffer[..sent.len], |_| {});
        }
        [sending, receiving]
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        let drops = self.gateway.dropped().chain(self.hub.dropped());
        assert_eq!(drops.filter(|&(_, count)| count > 0).collect::<Vec<_>>(), []);
    }
}

fn main() {
    let engine = |as_packets, class| {
        let mut pair = Pair::new(as_packets, class);
        Box::new(move || pair.batch())
    };
    let mut cases: [Case; 6] = [
        ("copy and encrypt", Box::new(floor(faster_cipher()))),
        ("datagrams", engine(false, "")),
        ("packets", engine(true, "")),
        ("datagrams, compress", engine(false, "compress: true")),
        ("datagrams, compress: best", engine(false, "compress: best")),
        ("datagrams, repair 10+2", engine(false, "repair: { data: 10, parity: 2 }")),
    ];
    let second = Duration::from_secs(1);
    let mut criterion = Criterion::default()
        .warm_up_time(second / 2)
        .measurement_time(second)
        .configure_from_args();
    for (end, name) in ["send", "receive"].into_iter().enumerate() {
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(BATCH as u64));
        for (name, batch) in &mut cases {
            group.bench_function(*name, |b| {
                b.iter_custom(|runs| (0..runs).map(|_| batch()[end]).sum())
            });
        }
    }
    criterion.final_summary();
    compare(&mut cases);
}

/// Runs the cases in turns, so that all meet the same machine, and prints medians as Markdown.
fn compare(cases: &mut [Case]) {
    const TURNS: usize = 40;
    const SAMPLES: usize = 25;
    // Batches in a sample: enough for whole repair groups, and seldom interrupted.
    const SAMPLE: usize = 10;
    let mut nanos = vec![[Vec::new(), Vec::new()]; cases.len()];
    for _ in 0..TURNS {
        for ((_, batch), ends) in cases.iter_mut().zip(&mut nanos) {
            for _ in 0..SAMPLES {
                let costs: [Cost; SAMPLE] = std::array::from_fn(|_| batch());
                for (end, samples) in ends.iter_mut().enumerate() {
                    samples.push(costs.iter().map(|cost| cost[end].as_nanos()).sum::<u128>());
                }
            }
        }
    }
    let median = |samples: &mut Vec<u128>| {
        *samples.select_nth_unstable(TURNS * SAMPLES / 2).1 as f64 / (SAMPLE * BATCH) as f64
    };
    let medians: Vec<_> = nanos.iter_mut().map(|ends| ends.each_mut().map(median)).collect();
    println!(
        "\n| Case | Send, ns a packet | Ratio | Million a second | Receive, ns a packet | Ratio | Million a second |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for ((name, _), ends) in cases.iter().zip(&medians) {
        let cells = |end: usize| {
            format!(
                "{:.1} | {:.1} | {:.1}",
                ends[end],
                ends[end] / medians[0][end],
                1e3 / ends[end]
            )
        };
        println!("| {name} | {} | {} |", cells(0), cells(1));
    }
}
