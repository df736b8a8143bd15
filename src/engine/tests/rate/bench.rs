//! A gateway with bulk traffic and alarms, behind a bottleneck that it is not told of.

use std::collections::HashMap;

use rand::RngExt;

use super::*;

const BULK: u16 = 1;
const ALARMS: u16 = 2;
/// The payload of a bulk packet, and about what it costs on the link.
const BULK_SIZE: usize = 200;
const BULK_COST: f64 = 210.0;
const ALARM_COST: f64 = 86.0;
/// The frames that a link starts with. It may find that larger ones pass.
const FIRST_FRAME: usize = Mtu::START as usize;

/// A link, the same both ways.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// In bits a second.
    pub rate: u64,
    pub round_trip: Duration,
    /// It holds at least three frames.
    pub queue: Duration,
}

impl Link {
    pub const fn new(rate: u64, round_trip: Duration, queue: Duration) -> Self {
        Self { rate, round_trip, queue }
    }

    /// Every combination that Sheaf is meant to work on unaided.
    pub fn all() -> impl Iterator<Item = Self> {
        [1200, 20_000, 256_000, 10_000_000].into_iter().flat_map(|rate| {
            let queues = move |trip| [ms(200), secs(10)].map(|queue| Self::new(rate, trip, queue));
            [ms(50), ms(600), secs(2)].into_iter().flat_map(queues)
        })
    }

    pub fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(8.0 * bytes as f64 / self.rate as f64)
    }

    /// `least`, or the time of so many `frames` if that is longer.
    pub fn at_least(&self, least: Duration, frames: usize) -> Duration {
        least.max(self.time_for(frames * FIRST_FRAME))
    }

    fn bottleneck(&self) -> Bottleneck {
        let queue = (self.rate as f64 / 8.0 * self.queue.as_secs_f64()) as u64;
        Bottleneck { rate: self.rate, queue: queue.max(3 * FIRST_FRAME as u64) as _ }
    }
}

/// What a stretch of traffic met.
#[derive(Debug)]
pub struct Measured {
    /// The share of the link that the gateway's frames filled, of those that got through its queue.
    pub fill: f64,
    pub alarms_lost: f64,
    /// Beyond the path's own delay.
    pub alarm_p95: Duration,
    /// 250 ms and three full frames.
    pub alarm_limit: Duration,
    /// The mean over the stretch, as a share of the link's rate.
    pub estimate: f64,
}

impl Measured {
    pub fn meets_targets(&self) -> bool {
        self.fill >= 0.85 && self.alarms_lost < 0.01 && self.alarm_p95 <= self.alarm_limit
    }
}

pub struct Bench {
    pub net: Net,
    pub link: Link,
    /// When each alarm was sent, by its payload.
    alarms: HashMap<Vec<u8>, Time>,
    /// The estimate at each of those times.
    estimates: Vec<f64>,
    pub bulk_sent: usize,
}

impl Bench {
    /// Before any handshake.
    pub fn new(link: Link, mut adjust: impl FnMut(usize, &mut Settings)) -> Self {
        let classes = [Class { priority: 1, ..for_port(ALARMS, Policy::Bypass) }, mt(50)];
        let mut net = Net::new(1, seed(), |node, settings| {
            settings.classes = classes.to_vec();
            adjust(node, settings);
        });
        net.checks_deliveries = false;
        net.wire().latency = link.round_trip / 2;
        net.wire().bottleneck = [Some(link.bottleneck()); 2];
        Self { net, link, alarms: HashMap::new(), estimates: Vec::new(), bulk_sent: 0 }
    }

    /// Changes the rate. The queue keeps its size in bytes.
    pub fn set_rate(&mut self, rate: u64) {
        self.link.rate = rate;
        self.net.wire().bottleneck.iter_mut().flatten().for_each(|it| it.rate = rate);
    }

    /// Sends bulk traffic of `bits` a second, and alarms at random that take up to 4 % of the link.
    pub fn load(&mut self, bits: u64, duration: Duration) {
        self.load_both_ways([bits, 0], duration);
    }

    /// The same with bulk traffic from the gateway and from the hub.
    pub fn load_both_ways(&mut self, bits: [u64; 2], duration: Duration) {
        let end = self.net.now + duration;
        let alarm_gap = self.link.time_for((25.0 * ALARM_COST) as usize).max(ms(100));
        let bulk_gap = |bits: u64| {
            Duration::try_from_secs_f64(8.0 * BULK_COST / bits as f64).unwrap_or(Duration::MAX)
        };
        let mut next =
            [bulk_gap(bits[0]), bulk_gap(bits[1]), alarm_gap].map(|gap| self.net.now + gap);
        while let Some((kind, at)) =
            next.into_iter().enumerate().min_by_key(|it| it.1).filter(|it| it.1 < end)
        {
            self.net.run(at.since(self.net.now));
            next[kind] = match kind {
                0 => {
                    self.send_bulk(1);
                    at + bulk_gap(bits[0])
                }
                1 => {
                    self.net.reply(BULK, BULK_SIZE);
                    at + bulk_gap(bits[1])
                }
                _ => {
                    let payload = self.net.payload(32);
                    self.net.datagram(GATEWAY, HUB, flow(GATEWAY, ALARMS), &payload);
                    self.alarms.insert(payload, at);
                    self.estimates.push(self.estimate());
                    at + alarm_gap.mul_f64(self.net.rng.random_range(0.5..1.5))
                }
            };
        }
        self.net.run(end.since(self.net.now));
    }

    /// Sends until the gateway takes the link for down, and says how long that took.
    pub fn load_until_stalled(&mut self, bits: u64) -> Duration {
        let start = self.net.now;
        while self.net.stats(GATEWAY).stalled.get() == 0 {
            self.load(bits, self.link.at_least(secs(1), 1));
        }
        self.net.now.since(start)
    }

    pub fn send_bulk(&mut self, packets: usize) {
        (0..packets).for_each(|_| self.net.send(BULK, BULK_SIZE));
        self.bulk_sent += packets;
    }

    pub fn bulk_packets_in(&self, time: Duration) -> usize {
        (self.link.rate as f64 / 8.0 * time.as_secs_f64() / BULK_COST) as usize
    }

    pub fn bulk_arrived(&self) -> usize {
        self.net.got.iter().filter(|got| got.flow == Some(flow(GATEWAY, BULK))).count()
    }

    /// Runs a load as [`Bench::load_both_ways`] does, and a little longer for the last alarms.
    pub fn measure(&mut self, bits: [u64; 2], duration: Duration) -> Measured {
        self.net.clear_logs();
        self.alarms.clear();
        self.estimates.clear();
        let (start, end) = (self.net.now, self.net.now + duration);
        self.load_both_ways(bits, duration);
        let alarms = std::mem::take(&mut self.alarms);
        self.load_both_ways(bits, self.link.at_least(secs(3), 6));

        let crossed = |sent: &&Sent| {
            sent.queued.is_some_and(|queued| (start..end).contains(&(sent.at + queued)))
        };
        let frames = self.net.sent.iter().filter(|sent| sent.from == GATEWAY).filter(crossed);
        let busy = self.link.time_for(frames.map(|sent| sent.cost).sum());
        let delay = |got: &Got| Some(got.at.since(*alarms.get(&got.bytes)?));
        let mut delays: Vec<_> = self.net.got.iter().filter_map(delay).collect();
        delays.sort_unstable();
        let full_frame = self.net.stats(GATEWAY).path_mtu.get() as usize;
        Measured {
            fill: busy.div_duration_f64(duration),
            alarms_lost: 1.0 - delays.len() as f64 / alarms.len() as f64,
            alarm_p95: delays.get(delays.len() * 95 / 100).map_or(Duration::MAX, |p95| {
                p95.saturating_sub(self.net.nodes[GATEWAY].wire.latency)
            }),
            estimate: self.estimates.iter().sum::<f64>() / self.estimates.len() as f64,
            alarm_limit: ms(250) + self.link.time_for(3 * full_frame),
        }
    }

    /// Sends at twice the link's rate until the estimate has had time to settle, and measures.
    pub fn overload(&mut self) -> Measured {
        let bits = 2 * self.link.rate;
        self.load(bits, self.link.at_least(secs(40), 40));
        self.measure([bits, 0], self.link.at_least(secs(20), 150))
    }

    /// The estimate as a share of the link's rate.
    pub fn estimate(&self) -> f64 {
        self.net.stats(GATEWAY).estimated_rate.get() as f64 / self.link.rate as f64
    }

    /// Whether either end has taken the link for dead since it first came up.
    pub fn had_outage(&self) -> bool {
        [HUB, GATEWAY].into_iter().any(|node| self.net.stats(node).outages.get() > 0)
    }
}

/// `SHEAF_RATE_SEED` chooses another seed, for which the snapshots will differ.
fn seed() -> u64 {
    std::env::var("SHEAF_RATE_SEED").map_or(1, |seed| seed.parse().expect("a number"))
}
