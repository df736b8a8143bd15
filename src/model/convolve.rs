//! Convolution of probabilities on a grid.

use rustfft::algorithm::Radix4;
use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftDirection};

/// Below this a probability is round-off. Flushing it keeps supports narrow and sums positive.
const NEGLIGIBLE: f64 = 1e-15;

/// The discrete Fourier transform of one length, a power of two.
pub struct Fourier {
    forward: Radix4<f64>,
    inverse: Radix4<f64>,
}

impl Fourier {
    pub fn new(len: usize) -> Self {
        Self {
            forward: Radix4::new(len, FftDirection::Forward),
            inverse: Radix4::new(len, FftDirection::Inverse),
        }
    }

    pub fn len(&self) -> usize {
        rustfft::Length::len(&self.forward)
    }

    /// Pads with zeros.
    pub fn forward(&self, values: impl Iterator<Item = impl Into<Complex64>>) -> Vec<Complex64> {
        let mut spectrum = Vec::with_capacity(self.len());
        spectrum.extend(values.map(Into::into));
        spectrum.resize(self.len(), Complex64::ZERO);
        self.forward.process(&mut spectrum);
        spectrum
    }

    pub fn inverse(&self, spectrum: impl Iterator<Item = Complex64>) -> Vec<Complex64> {
        let scale = 1.0 / self.len() as f64;
        let mut values: Vec<_> = spectrum.map(|value| value * scale).collect();
        self.inverse.process(&mut values);
        values
    }

    /// The probabilities that have this transform.
    pub fn probabilities(&self, spectrum: impl Iterator<Item = Complex64>) -> Vec<f64> {
        self.inverse(spectrum).iter().map(|value| flushed(value.re)).collect()
    }
}

fn flushed(value: f64) -> f64 {
    if value < NEGLIGIBLE { 0.0 } else { value }
}

/// Adds one more random step to a position, over and over. What leaves the grid is cut off.
pub struct Kernel {
    taps: Vec<(usize, f64)>,
    fourier: Fourier,
    spectrum: Vec<Complex64>,
}

impl Kernel {
    /// About what a pair of transforms costs for each point, in multiplications done directly.
    const TRANSFORM_COST: usize = 50;

    /// Every signal will be as long as `step`.
    pub fn new(step: &[f64]) -> Self {
        let fourier = Fourier::new((2 * step.len()).next_power_of_two());
        let taps = step.iter().copied().enumerate().filter(|&(_, prob)| prob >= NEGLIGIBLE);
        Self { taps: taps.collect(), spectrum: fourier.forward(step.iter().copied()), fourier }
    }

    pub fn apply(&self, signal: &[f64]) -> Vec<f64> {
        let start = signal.iter().position(|&value| value > 0.0).unwrap_or(0);
        let end = signal.iter().rposition(|&value| value > 0.0).map_or(0, |last| last + 1);
        if self.taps.len() * (end - start) > Self::TRANSFORM_COST * self.fourier.len() {
            let [result, _] = self.apply_to_both([signal, signal]);
            return result;
        }
        let mut result = vec![0.0; signal.len()];
        for &(offset, prob) in &self.taps {
            let moved = result.get_mut(start + offset..).unwrap_or_default();
            add_scaled(moved, prob, &signal[start..end]);
        }
        result.iter_mut().for_each(|value| *value = flushed(*value));
        result
    }

    /// Two signals for the price of one, as the parts of a complex one.
    pub fn apply_to_both(&self, [first, second]: [&[f64]; 2]) -> [Vec<f64>; 2] {
        let both = first.iter().zip(second).map(|(&re, &im)| Complex64::new(re, im));
        let spectrum = self.fourier.forward(both);
        let result = self.fourier.inverse(spectrum.iter().zip(&self.spectrum).map(|(a, b)| a * b));
        let parts =
            result[..first.len()].iter().map(|value| (flushed(value.re), flushed(value.im)));
        <(Vec<f64>, Vec<f64>)>::into(parts.unzip())
    }
}

/// All the probability at 0.
pub fn origin(cells: usize) -> Vec<f64> {
    let mut grid = vec![0.0; cells];
    grid[0] = 1.0;
    grid
}

/// `sum += factor * values`, as far as both go.
#[inline]
pub fn add_scaled(sum: &mut [f64], factor: f64, values: &[f64]) {
    sum.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}

pub fn running_sum(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let add = |sum: &mut f64, value| {
        *sum += value;
        Some(*sum)
    };
    values.into_iter().scan(0.0, add).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_direct_sum_and_the_transform_agree() {
        let kernel = Kernel::new(&[0.1, 0.0, 0.6, 0.3]);
        let signal = [0.0, 0.5, 0.5, 0.0];
        let [transformed, step] = kernel.apply_to_both([&signal, &origin(4)]);
        for result in [kernel.apply(&signal), transformed] {
            let errors = result.iter().zip([0.0, 0.05, 0.05, 0.3]).map(|(a, b)| (a - b).abs());
            assert!(errors.sum::<f64>() < 1e-12, "{result:?}");
        }
        assert!((step[2] - 0.6).abs() < 1e-12);
    }
}
