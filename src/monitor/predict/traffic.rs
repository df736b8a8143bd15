//! A window's arrivals, in the forms that the models take.

use super::window::seconds;
use super::{Traffic, Window};
use crate::model::hurst::{Estimate, Hurst};
use crate::model::{Distribution, Histogram};

/// With fewer packets even the rate is uncertain by over a seventh.
const LEAST_PACKETS: usize = 50;

pub struct Arrivals {
    /// Seconds since the first, never decreasing, and record bytes.
    pub packets: Vec<(f64, u32)>,
    pub gaps: Distribution,
    pub sizes: Distribution,
}

/// The bytes in equal bins of time.
pub struct Binned {
    /// Seconds in a bin.
    pub width: f64,
    pub estimate: Estimate,
}

impl Arrivals {
    /// `None` with too few packets, or if they all came at once.
    pub fn of(window: &Window) -> Option<Self> {
        let first = window.packets.front()?.arrival;
        let mut latest = first;
        let packets = window.packets.iter().map(|packet| {
            latest = latest.max(packet.arrival);
            (seconds(first, latest), packet.size.max(1))
        });
        Self::new(packets.collect())
    }

    pub fn new(packets: Vec<(f64, u32)>) -> Option<Self> {
        if packets.len() < LEAST_PACKETS || packets[packets.len() - 1].0 <= 0.0 {
            return None;
        }
        let gaps = Histogram::of(packets.windows(2).map(|pair| pair[1].0 - pair[0].0));
        let sizes = Distribution::of_samples(packets.iter().map(|&(_, size)| size.into()));
        Some(Self { packets, gaps, sizes })
    }

    /// Packets a second.
    pub fn rate(&self) -> f64 {
        1.0 / self.gaps.mean()
    }

    pub fn traffic(&self) -> Traffic {
        let enough = self.packets.len() >= 2048;
        let binned = enough.then(|| self.binned((self.packets.len() / 4).clamp(8192, 65_536)));
        let hurst = binned.flatten().and_then(|binned| binned.estimate.trusted());
        Traffic {
            rate: self.rate(),
            gap_scv: self.gaps.variance() * self.rate().powi(2),
            size_mean: self.sizes.mean(),
            size_deviation: self.sizes.variance().sqrt(),
            size_p50: self.sizes.quantile(0.5),
            size_p99: self.sizes.quantile(0.99),
            hurst: hurst.filter(|hurst| (0.0..=1.0).contains(hurst)),
        }
    }

    pub fn binned(&self, count: usize) -> Option<Binned> {
        let width = self.packets.last()?.0 / count as f64;
        let mut bins = vec![0.0; count];
        for &(time, size) in &self.packets {
            bins[((time / width) as usize).min(count - 1)] += f64::from(size);
        }
        Some(Binned { width, estimate: Hurst::from_iter(bins).estimate()? })
    }
}
