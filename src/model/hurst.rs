//! The Hurst parameter of a series, from how its Haar wavelet energy grows with the time scale.

use std::f64::consts::{LN_2, SQRT_2};

/// Takes the bytes in one bin of time after another, in memory that grows with the logarithm of
/// their number.
#[derive(Clone, Debug, Default)]
pub struct Hurst {
    octaves: Vec<Octave>,
    bins: f64,
    mean: f64,
    /// The sum of the squared deviations from the mean.
    squares: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Octave {
    unpaired: Option<f64>,
    energy: f64,
    pairs: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// From scales of 8 bins and up.
    pub hurst: f64,
    /// From scales of 64 bins and up, if there are at least 2,048 bins.
    pub long_range: Option<f64>,
    pub bin_variance: f64,
}

impl Estimate {
    /// Short bursts look like long memory at short scales, so the long scales must agree.
    pub fn trusted(&self) -> Option<f64> {
        self.long_range.filter(|long| (long - self.hurst).abs() <= 0.1).map(|_| self.hurst)
    }
}

impl Hurst {
    pub fn push(&mut self, bin: f64) {
        let deviation = bin - self.mean;
        self.bins += 1.0;
        self.mean += deviation / self.bins;
        self.squares += deviation * (bin - self.mean);

        let mut value = bin;
        for octave in &mut self.octaves {
            let Some(first) = octave.unpaired.take() else {
                octave.unpaired = Some(value);
                return;
            };
            octave.energy += (first - value).powi(2) / 2.0;
            octave.pairs += 1.0;
            value = (first + value) / SQRT_2;
        }
        self.octaves.push(Octave { unpaired: Some(value), ..Octave::default() });
    }

    /// `None` with under 256 bins, or if they do not vary.
    pub fn estimate(&self) -> Option<Estimate> {
        let bin_variance = self.squares / self.bins;
        Some(Estimate { hurst: self.fit(3)?, long_range: self.fit(6), bin_variance })
    }

    /// A weighted regression of each octave's logarithmic energy, corrected for its bias.
    fn fit(&self, first: usize) -> Option<f64> {
        let octaves = (1..).map(f64::from).zip(&self.octaves).skip(first - 1);
        let octaves = octaves.filter(|(_, octave)| octave.pairs >= 16.0);
        let sum = |term: &dyn Fn(f64, &Octave) -> f64| -> f64 {
            octaves.clone().map(|(scale, octave)| octave.pairs * term(scale, octave)).sum()
        };
        let level =
            |octave: &Octave| (octave.energy / octave.pairs).log2() + 1.0 / (octave.pairs * LN_2);
        let centre = sum(&|scale, _| scale) / sum(&|_, _| 1.0);
        let slope = sum(&|scale, octave| (scale - centre) * level(octave))
            / sum(&|scale, _| (scale - centre).powi(2));
        (octaves.count() >= 2 && slope.is_finite()).then_some((slope + 1.0) / 2.0)
    }
}

impl FromIterator<f64> for Hurst {
    fn from_iter<I: IntoIterator<Item = f64>>(bins: I) -> Self {
        let mut hurst = Self::default();
        bins.into_iter().for_each(|bin| hurst.push(bin));
        hurst
    }
}
