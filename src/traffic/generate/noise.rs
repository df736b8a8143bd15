//! Fractional Gaussian noise.

use rand::{Rng, RngExt};
use rand_distr::StandardNormal;
use rustfft::algorithm::Radix4;
use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftDirection};

/// `count` values of mean 0 and variance 1, made exactly by circulant embedding (Davies and Harte).
pub fn fractional_noise(hurst: f64, count: usize, random: &mut impl Rng) -> Vec<f64> {
    let length = 2 * count.next_power_of_two();
    let power = |lag: f64| lag.abs().powf(2.0 * hurst);
    let covariance = |lag: f64| (power(lag + 1.0) + power(lag - 1.0)) / 2.0 - power(lag);
    let mut values: Vec<Complex64> =
        (0..length).map(|lag| covariance(lag.min(length - lag) as f64).into()).collect();
    let fft = Radix4::new(length, FftDirection::Forward);
    fft.process(&mut values);
    for value in &mut values {
        let white = Complex64::new(random.sample(StandardNormal), random.sample(StandardNormal));
        *value = white * (value.re.max(0.0) / length as f64).sqrt();
    }
    fft.process(&mut values);
    values[..count].iter().map(|value| value.re).collect()
}
