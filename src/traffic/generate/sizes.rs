//! Fixed and mixed payload sizes.

use std::ops::RangeInclusive;
use std::str::FromStr;

use rand::{Rng, RngExt};

use super::{BadLoad, require};
use crate::packet::MAX_PAYLOAD;

/// A mix of payload sizes, written `32`, `20-200` (uniform) or `20:4,50:3,100-200:1` (weighted).
#[derive(Clone, Debug, PartialEq)]
pub struct Sizes {
    /// Each range with the sum of the weights up to and including its own. Never empty.
    choices: Vec<(RangeInclusive<usize>, f64)>,
}

impl Sizes {
    pub fn fixed(size: usize) -> Self {
        Self { choices: vec![(size..=size, 1.0)] }
    }

    pub(super) fn draw(&self, random: &mut impl Rng) -> usize {
        let last = self.choices.len() - 1;
        let point = random.random::<f64>() * self.choices[last].1;
        let choice = self.choices[..last].partition_point(|&(_, sum)| sum <= point);
        random.random_range(self.choices[choice].0.clone())
    }
}

impl FromStr for Sizes {
    type Err = BadLoad;

    fn from_str(text: &str) -> Result<Self, BadLoad> {
        let parse = |choice: &str| -> Option<(usize, usize, f64)> {
            let (range, weight) = choice.split_once(':').unwrap_or((choice, "1"));
            let (low, high) = range.split_once('-').unwrap_or((range, range));
            Some((low.trim().parse().ok()?, high.trim().parse().ok()?, weight.trim().parse().ok()?))
        };
        let (mut choices, mut sum) = (Vec::new(), 0.0);
        for choice in text.split(',') {
            let rule = "bytes, written like 32, 20-200 or 20:4,50:3,200:1 (size:weight)";
            let (low, high, weight) = parse(choice).ok_or(BadLoad { name: "size", rule })?;
            require(low <= high && high <= MAX_PAYLOAD, "size", "from 0 up to 65,507 bytes")?;
            require(weight > 0.0 && weight < 1e12, "size", "given weights above 0")?;
            sum += weight;
            choices.push((low..=high, sum));
        }
        Ok(Self { choices })
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn a_mix_follows_its_weights_and_ranges() {
        let sizes: Sizes = "20:3, 100-200".parse().unwrap();
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let mean = (0..100_000).map(|_| sizes.draw(&mut random)).sum::<usize>() as f64 / 1e5;
        assert!((mean - 52.5).abs() < 0.5, "{mean}");
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "-5", "200-20", "65508", "20:0", "20:nan", "20,,30"] {
            assert!(text.parse::<Sizes>().is_err(), "{text}");
        }
    }
}
