//! When the next packet of each pattern comes. Times are seconds.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rand_distr::{Exp1, Gamma};

use super::{BadLoad, Load, Pattern, fractional_noise, require};

pub enum Clock {
    Renewal { now: f64, gaps: Gamma<f64> },
    Fleet(Fleet),
    Bursts(Bursts),
    Mmpp(Mmpp),
    Fbm(Fbm),
}

impl Clock {
    pub fn new(load: &Load, random: &mut ChaCha8Rng) -> Result<Self, BadLoad> {
        let Load { pattern, rate, flows, .. } = *load;
        let renewal = |scv: f64| {
            let gaps = Gamma::new(1.0 / scv, scv / rate).ok();
            let gaps = gaps.filter(|_| (1e-6..=1e3).contains(&scv));
            gaps.map(|gaps| Self::Renewal { now: 0.0, gaps })
                .ok_or(BadLoad { name: "scv", rule: "from 1e-6 to 1,000" })
        };
        Ok(match pattern {
            Pattern::Poisson => renewal(1.0)?,
            Pattern::Gamma { scv } => renewal(scv)?,
            Pattern::Periodic { synchronised, jitter } => {
                let (period, jitter) = (f64::from(flows) / rate, jitter.as_secs_f64());
                require(jitter <= period, "jitter", "at most the period, which is flows / rate")?;
                let spread = if synchronised { 0.0 } else { period };
                let beats = (0..flows).map(|_| spread * random.random::<f64>()).collect();
                let mut fleet = Fleet { period, jitter, beats, due: BinaryHeap::new() };
                (0..flows).for_each(|flow| fleet.schedule(flow, random));
                Self::Fleet(fleet)
            }
            Pattern::Bursts { packets, spacing } => {
                require((1.0..=1e6).contains(&packets), "burst", "from 1 to 1,000,000 packets")?;
                let spacing = spacing.as_secs_f64();
                require(spacing * rate < 1.0, "spacing", "below the mean gap, which is 1 / rate")?;
                let pause = packets / rate - (packets - 1.0) * spacing;
                Self::Bursts(Bursts { now: 0.0, packets, spacing, pause, flows, flow: 0 })
            }
            Pattern::Mmpp { ratio, busy, calm } => {
                require((1e-6..=1e6).contains(&ratio), "ratio", "from 1e-6 to 1e6")?;
                let stays = [busy.as_secs_f64(), calm.as_secs_f64()];
                // Far shorter states would cost a great many changes for every packet.
                let rule = "at least a thousandth of the mean gap, which is 1 / rate";
                require(stays[0] * rate >= 1e-3, "busy", rule)?;
                require(stays[1] * rate >= 1e-3, "calm", rule)?;
                let busy_share = stays[0] / (stays[0] + stays[1]);
                let calm_rate = rate / (busy_share * ratio + 1.0 - busy_share);
                let state = usize::from(!random.random_bool(busy_share));
                Self::Mmpp(Mmpp { now: 0.0, rates: [ratio * calm_rate, calm_rate], stays, state })
            }
            Pattern::Fbm { hurst, variation } => {
                require((0.5..1.0).contains(&hurst), "hurst", "at least 0.5 and below 1")?;
                require((0.0..=2.0).contains(&variation), "variation", "from 0 to 2")?;
                let bin = Fbm::PACKETS_A_BIN / rate;
                let deviation = variation * rate * bin.powf(hurst);
                Self::Fbm(Fbm { hurst, bin, deviation, ..Fbm::default() })
            }
        })
    }

    /// The next packet's time, and its flow if the pattern decides that.
    pub fn tick(&mut self, random: &mut ChaCha8Rng) -> (f64, Option<u32>) {
        match self {
            Self::Renewal { now, gaps } => {
                *now += random.sample(*gaps);
                (*now, None)
            }
            Self::Fleet(fleet) => fleet.tick(random),
            Self::Bursts(bursts) => bursts.tick(random),
            Self::Mmpp(mmpp) => (mmpp.tick(random), None),
            Self::Fbm(fbm) => (fbm.tick(random), None),
        }
    }
}

pub struct Fleet {
    period: f64,
    jitter: f64,
    /// Each flow's next time without jitter, so that jitter never accumulates.
    beats: Vec<f64>,
    /// Times as their bits, which for positive floats sort the same way.
    due: BinaryHeap<Reverse<(u64, u32)>>,
}

impl Fleet {
    fn schedule(&mut self, flow: u32, random: &mut ChaCha8Rng) {
        let beat = &mut self.beats[flow as usize];
        let time = *beat + self.jitter * random.random::<f64>();
        *beat += self.period;
        self.due.push(Reverse((time.to_bits(), flow)));
    }

    fn tick(&mut self, random: &mut ChaCha8Rng) -> (f64, Option<u32>) {
        let Reverse((time, flow)) = self.due.pop().expect("every flow is always scheduled");
        self.schedule(flow, random);
        (f64::from_bits(time), Some(flow))
    }
}

pub struct Bursts {
    now: f64,
    packets: f64,
    spacing: f64,
    /// The mean gap between bursts.
    pause: f64,
    flows: u32,
    flow: u32,
}

impl Bursts {
    fn tick(&mut self, random: &mut ChaCha8Rng) -> (f64, Option<u32>) {
        if random.random_bool(1.0 / self.packets) {
            self.now += self.pause * random.sample::<f64, _>(Exp1);
            self.flow = random.random_range(0..self.flows);
        } else {
            self.now += self.spacing;
        }
        (self.now, Some(self.flow))
    }
}

pub struct Mmpp {
    now: f64,
    rates: [f64; 2],
    stays: [f64; 2],
    state: usize,
}

impl Mmpp {
    fn tick(&mut self, random: &mut ChaCha8Rng) -> f64 {
        loop {
            let packets = self.rates[self.state];
            let events = packets + 1.0 / self.stays[self.state];
            self.now += random.sample::<f64, _>(Exp1) / events;
            if random.random_bool(packets / events) {
                return self.now;
            }
            self.state ^= 1;
        }
    }
}

/// Packet n comes when a fractional Brownian motion with drift first reaches n.
#[derive(Default)]
pub struct Fbm {
    hurst: f64,
    bin: f64,
    /// Of one bin's count.
    deviation: f64,
    noise: Vec<f64>,
    bins: f64,
    /// The motion at the start and at the end of the latest bin.
    from: f64,
    to: f64,
    sent: f64,
}

impl Fbm {
    const PACKETS_A_BIN: f64 = 8.0;
    /// Correlation is exact within a block of bins, and absent between blocks.
    const BLOCK: usize = 1 << 16;

    fn tick(&mut self, random: &mut ChaCha8Rng) -> f64 {
        self.sent += 1.0;
        while self.to < self.sent {
            let Some(noise) = self.noise.pop() else {
                self.noise = fractional_noise(self.hurst, Self::BLOCK, random);
                continue;
            };
            self.from = self.to;
            self.to += Self::PACKETS_A_BIN + self.deviation * noise;
            self.bins += 1.0;
        }
        (self.bins - (self.to - self.sent) / (self.to - self.from)) * self.bin
    }
}
