//! Seeded synthetic traffic: a [`Load`] describes it, and [`Load::arrivals`] plays it.

mod clock;
mod noise;
mod sizes;

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::packet::FlowKey;
use crate::time::Time;
use clock::Clock;
pub use noise::fractional_noise;
pub use sizes::Sizes;

/// One packet of a load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// From [`Time::ZERO`], never decreasing.
    pub time: Time,
    /// Payload bytes.
    pub size: usize,
    /// Below [`Load::flows`].
    pub flow: u32,
}

impl Arrival {
    /// Addresses for traffic that is never sent: a device of its own, and one server.
    pub fn flow_key(&self) -> FlowKey {
        let device = Ipv4Addr::from_bits(Ipv4Addr::new(10, 16, 0, 1).to_bits() + self.flow);
        let port = 49_152 + (self.flow % 16_384) as u16;
        FlowKey::udp((device, port).into(), ([10, 0, 3, 2], 5683).into())
    }
}

/// A stream of packets. The same load always gives the same arrivals.
#[derive(Clone, Debug, PartialEq)]
pub struct Load {
    pub pattern: Pattern,
    /// Mean packets a second, over all flows.
    pub rate: f64,
    pub sizes: Sizes,
    pub flows: u32,
    pub seed: u64,
}

/// How packets are spread in time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pattern {
    Poisson,
    /// Independent gamma gaps with this squared coefficient of variation: below 1 is smoother
    /// than Poisson, above 1 burstier.
    Gamma {
        scv: f64,
    },
    /// Each flow sends once a period, up to `jitter` late. The flows of a `synchronised` fleet
    /// share one phase; otherwise each keeps a random one.
    Periodic {
        synchronised: bool,
        jitter: Duration,
    },
    /// Bursts from one flow of geometric length with mean `packets`, `spacing` apart.
    Bursts {
        packets: f64,
        spacing: Duration,
    },
    /// Poisson, at `ratio` times the calm rate while busy. The states last `busy` and `calm` on
    /// average.
    Mmpp {
        ratio: f64,
        busy: Duration,
        calm: Duration,
    },
    /// Fractional Brownian traffic. `variation` is the standard deviation of one second's count
    /// over its mean.
    Fbm {
        hurst: f64,
        variation: f64,
    },
}

/// A load that cannot be played.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("`{name}` must be {rule}")]
pub struct BadLoad {
    name: &'static str,
    rule: &'static str,
}

fn require(holds: bool, name: &'static str, rule: &'static str) -> Result<(), BadLoad> {
    if holds { Ok(()) } else { Err(BadLoad { name, rule }) }
}

impl Load {
    /// One flow of 32-byte payloads.
    pub fn new(pattern: Pattern, rate: f64) -> Self {
        Self { pattern, rate, sizes: Sizes::fixed(32), flows: 1, seed: 1 }
    }

    /// The load's packets, without end.
    pub fn arrivals(&self) -> Result<Arrivals, BadLoad> {
        require((1e-6..=1e8).contains(&self.rate), "rate", "from 1e-6 to 1e8 packets a second")?;
        require((1..=1_000_000).contains(&self.flows), "flows", "from 1 to 1,000,000")?;
        let mut random = ChaCha8Rng::seed_from_u64(self.seed);
        let clock = Clock::new(self, &mut random)?;
        Ok(Arrivals { clock, sizes: self.sizes.clone(), flows: self.flows, random })
    }
}

/// The packets of a [`Load`], in order of time.
pub struct Arrivals {
    clock: Clock,
    sizes: Sizes,
    flows: u32,
    random: ChaCha8Rng,
}

impl Arrivals {
    /// The packets of the first `span`.
    pub fn during(self, span: Duration) -> impl Iterator<Item = Arrival> {
        self.take_while(move |arrival| arrival.time < Time::ZERO + span)
    }
}

impl Iterator for Arrivals {
    type Item = Arrival;

    fn next(&mut self) -> Option<Arrival> {
        let (seconds, flow) = self.clock.tick(&mut self.random);
        Some(Arrival {
            time: Time::from_nanos((seconds * 1e9).round() as u64),
            size: self.sizes.draw(&mut self.random),
            flow: flow.unwrap_or_else(|| self.random.random_range(0..self.flows)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn patterns() -> [Pattern; 7] {
        [
            Pattern::Poisson,
            Pattern::Gamma { scv: 4.0 },
            Pattern::Periodic { synchronised: false, jitter: 5 * MS },
            Pattern::Periodic { synchronised: true, jitter: Duration::ZERO },
            Pattern::Bursts { packets: 8.0, spacing: MS / 10 },
            Pattern::Mmpp { ratio: 16.0, busy: 25 * MS, calm: 100 * MS },
            Pattern::Fbm { hurst: 0.7, variation: 0.05 },
        ]
    }

    fn play(load: &Load, packets: usize) -> Vec<Arrival> {
        load.arrivals().unwrap().take(packets).collect()
    }

    #[test]
    fn every_pattern_keeps_its_rate_its_order_and_its_flows() {
        for pattern in patterns() {
            let arrivals = play(&Load { flows: 20, ..Load::new(pattern, 1000.0) }, 300_000);
            assert!(arrivals.is_sorted_by_key(|arrival| arrival.time), "{pattern:?}");
            assert_eq!(arrivals.iter().map(|arrival| arrival.flow).max(), Some(19));
            let span = arrivals[299_999].time.since(Time::ZERO).as_secs_f64();
            assert!((span / 300.0 - 1.0).abs() < 0.05, "{pattern:?} took {span} s");
        }
    }

    #[test]
    fn the_seed_alone_decides_the_arrivals() {
        for pattern in patterns() {
            let load = Load { sizes: "20,200".parse().unwrap(), ..Load::new(pattern, 100.0) };
            assert_eq!(play(&load, 100), play(&load, 100));
            assert_ne!(play(&load, 100), play(&Load { seed: 2, ..load }, 100));
        }
    }

    #[test]
    fn a_synchronised_fleet_sends_at_once_every_period() {
        let pattern = Pattern::Periodic { synchronised: true, jitter: Duration::ZERO };
        let arrivals = play(&Load { flows: 3, ..Load::new(pattern, 3.0) }, 6);
        let seconds = arrivals.iter().map(|arrival| arrival.time.as_nanos() / 1_000_000_000);
        assert_eq!(seconds.collect::<Vec<_>>(), [0, 0, 0, 1, 1, 1]);
    }

    #[test]
    fn an_impossible_load_is_refused_by_name() {
        for (name, pattern, rate) in [
            ("rate", Pattern::Poisson, -1.0),
            ("rate", Pattern::Poisson, f64::NAN),
            ("scv", Pattern::Gamma { scv: 0.0 }, 1.0),
            ("jitter", Pattern::Periodic { synchronised: false, jitter: 2000 * MS }, 1.0),
            ("spacing", Pattern::Bursts { packets: 8.0, spacing: 2 * MS }, 1000.0),
            ("busy", Pattern::Mmpp { ratio: 2.0, busy: Duration::ZERO, calm: MS }, 1.0),
            ("hurst", Pattern::Fbm { hurst: 1.0, variation: 0.1 }, 1.0),
        ] {
            assert_eq!(Load::new(pattern, rate).arrivals().err().unwrap().name, name);
        }
    }
}
