//! The bytes in a lane as Brownian motion with drift. It needs only means and variances, and is
//! rough below 20 packets a frame or with bursts.

use std::f64::consts::{SQRT_2, TAU};

use statrs::function::erf::erfc;

use super::check::{not_negative, positive, require};
use super::{Distribution, FrameRule, Frames, Histogram, Solved};

#[derive(Clone, Copy, Debug)]
pub struct Diffusion {
    /// Packets a second.
    pub rate: f64,
    pub gap_var: f64,
    pub size_mean: f64,
    pub size_var: f64,
}

/// The bytes that arrive in a second have mean `beta` and variance `alpha`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Motion {
    pub beta: f64,
    pub alpha: f64,
}

/// How long a motion takes to fill a frame: an inverse Gaussian time.
#[derive(Clone, Copy, Debug)]
pub struct FillTime {
    motion: Motion,
    size: f64,
}

const SLICES: u32 = 1000;

impl Diffusion {
    pub fn motion(&self) -> Solved<Motion> {
        let Self { rate, gap_var, size_mean, size_var } = *self;
        positive("rate", rate)?;
        not_negative("gap_var", gap_var)?;
        positive("size_mean", size_mean)?;
        not_negative("size_var", size_var)?;
        let alpha = rate * size_var + rate.powi(3) * gap_var * size_mean.powi(2);
        Ok(Motion { beta: rate * size_mean, alpha })
    }

    /// Gives every figure but the distribution of the wait.
    pub fn solve(&self, rule: FrameRule) -> Solved<Frames> {
        let motion = self.motion()?;
        rule.check(self.size_mean)?;
        require(rule.max_packets.is_none(), "max_packets", "left out: a fluid has no packets")?;
        // The first packet is there when the frame opens.
        let room = rule.max_size.map_or(f64::INFINITY, |size| size as f64 - self.size_mean);
        let fill = FillTime { motion, size: room };
        let end = fill.longest().min(rule.max_wait.unwrap_or(f64::INFINITY));
        let p_timer = rule.max_wait.map_or(0.0, |max_wait| fill.exceeds(max_wait));

        let (mut lifetime, mut half_square, mut gaps) = (0.0, 0.0, Histogram::new());
        let (step, mut open_before) = (end / f64::from(SLICES), 1.0);
        for slice in 0..SLICES {
            let time = (f64::from(slice) + 0.5) * step;
            let open = fill.exceeds(time);
            lifetime += open * step;
            half_square += open * time * step;
            gaps.add(time, (open_before - open).max(0.0));
            open_before = open;
            // After the timer comes an idle time, taken as exponential.
            let idle = -f64::ln((f64::from(slice) + 0.5) / f64::from(SLICES)) / self.rate;
            gaps.add(end + idle, p_timer / f64::from(SLICES));
        }
        gaps.add(end, (open_before - p_timer).max(0.0));

        let (packets, frame_gaps) = (1.0 + self.rate * lifetime, gaps.finish());
        Ok(Frames {
            packets,
            bytes: packets * self.size_mean,
            p_timer,
            p_size: 1.0 - p_timer,
            p_count: 0.0,
            frame_gap: packets / self.rate,
            frame_gap_sd: frame_gaps.variance().sqrt(),
            wait: (lifetime + self.rate * half_square) / packets,
            waits: Distribution::default(),
            frame_sizes: fill.levels(end, self.size_mean),
            frame_gaps,
        })
    }
}

impl FillTime {
    pub fn new(motion: Motion, max_size: f64) -> Solved<Self> {
        positive("beta", motion.beta)?;
        require((0.0..=1e30).contains(&motion.alpha), "alpha", "0 or more (up to 1e30)")?;
        positive("max_size", max_size)?;
        Ok(Self { motion, size: max_size })
    }

    pub fn mean(&self) -> f64 {
        self.size / self.motion.beta
    }

    pub fn deviation(&self) -> f64 {
        (self.size * self.motion.alpha / self.motion.beta.powi(3)).sqrt()
    }

    /// The chance that a timer of `max_wait` closes the frame before it fills.
    pub fn p_timer(&self, max_wait: f64) -> Solved<f64> {
        not_negative("max_wait", max_wait)?;
        Ok(self.exceeds(max_wait))
    }

    pub fn quantile(&self, share: f64) -> f64 {
        super::search::bisect(0.0, self.longest(), 60, |time| 1.0 - self.exceeds(time) < share)
    }

    /// A time by which the frame is all but surely full.
    fn longest(&self) -> f64 {
        let Motion { beta, alpha } = self.motion;
        if self.size.is_infinite() {
            return f64::INFINITY;
        }
        self.mean() + 8.0 * self.deviation() + 30.0 * alpha / beta.powi(2)
    }

    fn exceeds(&self, time: f64) -> f64 {
        if self.size.is_infinite() { 1.0 } else { self.open_below(self.size, time) }
    }

    /// The chance that at `time` the frame has never been full and holds under `level` bytes.
    fn open_below(&self, level: f64, time: f64) -> f64 {
        let Motion { beta, alpha } = self.motion;
        let spread = (alpha * time).sqrt();
        if spread < 1e-6 * beta * time || spread == 0.0 {
            return f64::from(beta * time < level);
        }
        let below = normal((level - beta * time) / spread);
        if self.size.is_infinite() {
            return below;
        }
        // The paths that have been full, by reflection. Either factor alone would overflow.
        let reflected = ln_normal((level - 2.0 * self.size - beta * time) / spread);
        (below - (2.0 * beta * self.size / alpha + reflected).exp()).clamp(0.0, 1.0)
    }

    /// The size of a frame that starts with `first` bytes and closes by `time`. The motion can go
    /// below zero, which counts as zero.
    fn levels(&self, time: f64, first: f64) -> Distribution {
        let Motion { beta, alpha } = self.motion;
        let top = self.size.min(1.001 * beta * time + 8.0 * (alpha * time).sqrt());
        let mut below = 0.0;
        let slice = |slice| {
            let level = top * f64::from(slice) / f64::from(SLICES);
            let before = std::mem::replace(&mut below, self.open_below(level, time));
            (first + level, below - before)
        };
        let full = (first + top, 1.0 - self.open_below(top, time));
        Distribution::weighted((0..=SLICES).map(slice).chain([full]))
    }
}

/// The standard normal distribution function.
fn normal(x: f64) -> f64 {
    erfc(-x / SQRT_2) / 2.0
}

fn ln_normal(x: f64) -> f64 {
    if x > -30.0 {
        return normal(x).ln();
    }
    let inverse = x.powi(-2);
    -x * x / 2.0 - f64::ln(-x * TAU.sqrt()) + f64::ln_1p(-inverse + 3.0 * inverse * inverse)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::renewal::Renewal;

    #[test]
    fn with_large_frames_its_distributions_are_those_of_the_exact_model() {
        let gaps = Distribution::gamma(1e-4, 1.0).unwrap();
        let sizes = Distribution::of_samples([8.0, 8.0, 16.0, 40.0]);
        let rule = FrameRule { max_wait: Some(0.02), max_size: Some(3600), max_packets: None };
        let exact = Renewal { gaps: &gaps, sizes: &sizes, rule }.solve().unwrap();
        let (size_mean, size_var) = (sizes.mean(), sizes.variance());
        let rough = Diffusion { rate: 1e4, gap_var: 1e-8, size_mean, size_var };
        let rough = rough.solve(rule).unwrap();
        for share in [0.05, 0.3, 0.9] {
            let pairs =
                [(&rough.frame_sizes, &exact.frame_sizes), (&rough.frame_gaps, &exact.frame_gaps)];
            for (rough, exact) in pairs {
                assert!((rough.quantile(share) / exact.quantile(share) - 1.0).abs() < 0.02);
            }
        }
    }
}
