//! Discrete distributions, the currency of the models.

use statrs::function::gamma::gamma_lr;

use super::Solved;
use super::check::{not_negative, positive, require, within};

/// Values in rising order, with probabilities that sum to 1. It is empty where a model does not
/// give the distribution, and then every statistic is 0.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Distribution(Vec<(f64, f64)>);

impl Distribution {
    /// From values with weights on any scale. Weights of 0 or less, such as round-off, are left out.
    pub fn weighted(points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let mut points: Vec<_> = points.into_iter().filter(|&(_, weight)| weight > 0.0).collect();
        points.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        points.dedup_by(|next, kept| {
            let same = next.0 == kept.0;
            kept.1 += if same { next.1 } else { 0.0 };
            same
        });
        let total: f64 = points.iter().map(|(_, weight)| weight).sum();
        points.iter_mut().for_each(|(_, weight)| *weight /= total);
        Self(points)
    }

    pub fn of_samples(values: impl IntoIterator<Item = f64>) -> Self {
        Self::weighted(values.into_iter().map(|value| (value, 1.0)))
    }

    /// From a user's table, which is called `name`.
    pub fn checked(name: &'static str, values: &[f64], probs: &[f64]) -> Solved<Self> {
        let paired = values.len() == probs.len() && (1..=10_000).contains(&values.len());
        require(paired, name, "given as many `probs` as `values`, from 1 to 10,000")?;
        values.iter().try_for_each(|&value| not_negative(name, value))?;
        require(probs.iter().all(|&prob| prob >= 0.0), name, "given `probs` of 0 or more")?;
        let sum: f64 = probs.iter().sum();
        let rule = format_args!("given `probs` that sum to 1, not to {}", sum as f32);
        require((sum - 1.0).abs() < 1e-5, name, rule)?;
        Ok(Self::weighted(values.iter().copied().zip(probs.iter().copied())))
    }

    /// The gamma law with this squared coefficient of variation: 0 is constant, 1 exponential.
    pub fn gamma(mean: f64, scv: f64) -> Solved<Self> {
        positive("gamma_mean", mean)?;
        within("gamma_scv", scv, 0.0..=1000.0)?;
        if scv < 1e-6 {
            return Ok(Self::of_samples([mean]));
        }
        // Thin slices, each at its own mean. Edges are in units of the law's mean.
        let (shape, mut points) = (1.0 / scv, Vec::new());
        let (mut low, mut high, mut mass_below, mut mean_below) = (0.0, 1e-6, 0.0, 0.0);
        while mean_below < 1.0 - 1e-11 {
            let (mass, part) = (gamma_lr(shape, high * shape), gamma_lr(shape + 1.0, high * shape));
            let value = ((part - mean_below) / (mass - mass_below)).clamp(low, high);
            points.push((value * mean, mass - mass_below));
            (low, high, mass_below, mean_below) = (high, high * 1.005, mass, part);
        }
        Ok(Self::weighted(points))
    }

    /// Each value with its probability.
    pub fn points(&self) -> impl Iterator<Item = (f64, f64)> + '_ {
        self.0.iter().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn expect(&self, function: impl Fn(f64) -> f64) -> f64 {
        self.points().fold(0.0, |sum, (value, prob)| sum + function(value) * prob)
    }

    pub fn mean(&self) -> f64 {
        self.expect(|value| value)
    }

    pub fn variance(&self) -> f64 {
        let mean = self.mean();
        self.expect(|value| (value - mean).powi(2))
    }

    pub fn max(&self) -> f64 {
        self.0.last().map_or(0.0, |&(value, _)| value)
    }

    /// The least value with at least this share at or below it.
    pub fn quantile(&self, share: f64) -> f64 {
        let mut below = 0.0;
        let reached = self.points().find(|(_, prob)| {
            below += prob;
            below >= share
        });
        reached.map_or_else(|| self.max(), |(value, _)| value)
    }

    /// The same in a unit that is `factor` times smaller.
    pub fn scaled(&self, factor: f64) -> Self {
        Self(self.points().map(|(value, prob)| (value * factor, prob)).collect())
    }

    /// Merges neighbours into about `count` points of like probability, keeping the mean.
    pub(super) fn thinned(&self, count: usize) -> Self {
        let mut groups = vec![(0.0, 0.0); count + 1];
        let mut below = 0.0;
        for (value, prob) in self.points() {
            let (sum, mass) = &mut groups[((below + prob / 2.0) * count as f64) as usize];
            *sum += value * prob;
            *mass += prob;
            below += prob;
        }
        Self::weighted(groups.into_iter().map(|(sum, mass)| (sum / mass, mass)))
    }

    /// The probabilities at 0, `step`, 2 `step` and so on, for `cells` points. A value between two
    /// points is split so that its mean is kept, and what lies beyond the last is left out.
    pub(super) fn on_grid(&self, step: f64, cells: usize) -> Vec<f64> {
        let mut grid = vec![0.0; cells + 1];
        for (value, prob) in self.points().take_while(|(value, _)| value / step < cells as f64) {
            let (cell, beyond) = ((value / step) as usize, (value / step).fract());
            grid[cell] += prob * (1.0 - beyond);
            grid[cell + 1] += prob * beyond;
        }
        grid.truncate(cells);
        grid
    }

    /// Checks that these are packet sizes, and returns the largest number that divides them all
    /// and `also`.
    pub(super) fn common_size(&self, also: u64) -> Solved<u64> {
        let whole = self.points().all(|(size, _)| size >= 1.0 && size.fract() == 0.0);
        require(whole && !self.is_empty(), "sizes", "whole numbers of bytes, from 1")?;
        let divisor = |mut a: u64, mut b: u64| {
            while b > 0 {
                (a, b) = (b, a % b);
            }
            a
        };
        Ok(self.points().fold(also, |common, (size, _)| divisor(common, size as u64)))
    }
}

/// Collects any number of values in fixed memory. Buckets are about 1 % wide, and each keeps the
/// mean of its values, without which regular traffic is predicted badly.
pub struct Histogram(Vec<(f64, f64)>);

impl Histogram {
    /// A float's exponent and the first six bits of its mantissa number its bucket.
    const SHIFT: u32 = f64::MANTISSA_DIGITS - 1 - 6;
    const FIRST: u64 = 1e-10f64.to_bits() >> Self::SHIFT;
    const LAST: u64 = 1e10f64.to_bits() >> Self::SHIFT;

    pub fn new() -> Self {
        Self(vec![(0.0, 0.0); (Self::LAST - Self::FIRST + 1) as usize])
    }

    #[inline]
    pub fn add(&mut self, value: f64, weight: f64) {
        let bucket = (value.to_bits() >> Self::SHIFT).clamp(Self::FIRST, Self::LAST) - Self::FIRST;
        let (sum, mass) = &mut self.0[bucket as usize];
        *sum += value * weight;
        *mass += weight;
    }

    pub fn finish(self) -> Distribution {
        Distribution::weighted(self.0.into_iter().map(|(sum, mass)| (sum / mass, mass)))
    }

    /// The distribution of some values, none negative.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Distribution {
        let mut histogram = Self::new();
        values.into_iter().for_each(|value| histogram.add(value, 1.0));
        histogram.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sliced_gamma_law_keeps_its_mean_and_variance() {
        for scv in [0.001, 0.1, 1.0, 4.0, 1000.0] {
            let law = Distribution::gamma(0.02, scv).unwrap();
            assert!((law.mean() / 0.02 - 1.0).abs() < 1e-6, "{scv}: {}", law.mean());
            assert!((law.variance() / 4e-4 / scv - 1.0).abs() < 0.005, "{scv}");
        }
    }

    proptest::proptest! {
        #[test]
        fn every_summary_keeps_the_mean(values in proptest::collection::vec(0.0..50.0, 1..200)) {
            let exact = Distribution::of_samples(values.clone());
            let grid = (0..).map(|cell| 0.7 * f64::from(cell)).zip(exact.on_grid(0.7, 80));
            for summary in [Histogram::of(values), exact.thinned(7), Distribution::weighted(grid)] {
                assert!((summary.mean() - exact.mean()).abs() < 1e-9);
            }
        }
    }
}
