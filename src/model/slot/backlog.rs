//! The steady state of the slot chain, found without iterating.
//!
//! With `fill: any` the backlog after a boundary is the maximum of a random walk, whose step is a
//! slot's arrivals less what the slot can take. Spitzer's identity gives its transform from the
//! positive half of the Fourier series of −ln(1 − the step's transform). With `fill: full` the
//! backlog is that one plus a part of a slot, which is uniform and independent of it.

use std::f64::consts::TAU;

use rustfft::num_complex::Complex64;

use super::SlotChain;
use crate::model::check::require;
use crate::model::convolve::Fourier;
use crate::model::search::bisect_magnitude;
use crate::model::{Distribution, Solved};

/// The grid reaches to where the backlog's tail has fallen by e to this power.
const REACH: f64 = 50.0;
const USUAL_GRID: usize = 1 << 14;
const LARGEST_GRID: usize = 1 << 18;
const LEAST_CELLS_A_SLOT: usize = 64;

pub struct Backlog {
    /// Cells in a slot.
    pub cells: usize,
    /// Bytes in a cell.
    pub unit: f64,
    pub fourier: Fourier,
    /// The probabilities of a packet's size, and their transform.
    pub packet: Vec<f64>,
    pub packet_spectrum: Vec<Complex64>,
    /// The transform of the backlog just after a boundary.
    pub after: Vec<Complex64>,
    packets_per_slot: f64,
}

impl Backlog {
    /// The chain must be stable.
    pub fn new(chain: &SlotChain) -> Solved<Self> {
        let SlotChain { packets_per_slot, sizes, size, availability, full_only } = *chain;
        let (too_heavy, size) = ("further below what the slots can carry", size as f64);
        let oversize = sizes.max() / size;
        require(oversize <= 1000.0, "size", "at least a thousandth of the largest packet")?;
        let slots = REACH / decay(chain, sizes, size) / size + oversize + 3.0;
        let fits = slots <= (LARGEST_GRID / LEAST_CELLS_A_SLOT) as f64;
        require(fits, "packets_per_slot", too_heavy)?;

        let exact = (chain.size / sizes.common_size(chain.size)?) as usize;
        let cells = exact.min(((USUAL_GRID as f64 / slots) as usize).max(LEAST_CELLS_A_SLOT));
        let (unit, len) = (size / cells as f64, (slots * cells as f64) as usize);
        let fourier = Fourier::new(len.next_power_of_two());
        let len = fourier.len() as f64;
        let mut packet = sizes.on_grid(unit, (sizes.max() / unit) as usize + 2);
        packet.resize(packet.len().max(cells), 0.0);
        // Rounding to the grid makes the sizes vary more, and the tail longer.
        let rounded = Distribution::weighted((0..).map(f64::from).zip(packet.iter().copied()));
        let reach = decay(chain, &rounded, cells as f64) * len;
        require(reach > 0.7 * REACH, "packets_per_slot", too_heavy)?;

        // The logarithm is singular on the unit circle, so it is taken on a slightly larger one.
        let tilt = REACH / 2.0 / len;
        let tilted = |cell: usize| (tilt * cell as f64).exp();
        let spectrum = fourier.forward(packet.iter().enumerate().map(|(i, prob)| prob * tilted(i)));
        let logarithm = spectrum.iter().enumerate().map(|(frequency, packet)| {
            let taken = Complex64::new(-tilt, TAU * frequency as f64 / len) * cells as f64;
            let arrived = packets_per_slot * (packet - 1.0);
            let step =
                (1.0 - availability) * arrived.exp() + availability * (arrived + taken).exp();
            -(1.0 - step).ln()
        });
        let series = fourier.inverse(logarithm);
        let positive = series.iter().enumerate().map(|(cell, term)| term.re / tilted(cell));
        let exponent = fourier.forward(positive);
        let mut after: Vec<_> = exponent.iter().map(|value| (value - exponent[0]).exp()).collect();

        if full_only {
            let part = fourier.forward(std::iter::repeat_n(1.0 / cells as f64, cells));
            after.iter_mut().zip(part).for_each(|(after, part)| *after *= part);
        }
        let packet_spectrum = fourier.forward(packet.iter().copied());
        Ok(Self { cells, unit, fourier, packet, packet_spectrum, after, packets_per_slot })
    }

    /// The transform of the bytes that arrive in `slots`.
    pub fn arrivals(&self, slots: f64) -> impl Iterator<Item = Complex64> {
        let packets = self.packets_per_slot * slots;
        self.packet_spectrum.iter().map(move |packet| (packets * (packet - 1.0)).exp())
    }

    pub fn before_boundary(&self) -> Vec<f64> {
        self.fourier.probabilities(self.arrivals(1.0).zip(&self.after).map(|(a, b)| a * b))
    }

    /// The chance that anything waits at a boundary. The grid may round a packet to nothing, so
    /// the arrivals are counted as packets.
    pub fn p_waiting(&self) -> f64 {
        let emptied =
            self.after.iter().map(|value| value.re).sum::<f64>() / self.after.len() as f64;
        let left = (1.0 - emptied).max(0.0);
        left - (1.0 - left) * (-self.packets_per_slot).exp_m1()
    }
}

/// The rate at which the backlog's tail falls, for each unit of `sizes` and `size`.
fn decay(chain: &SlotChain, sizes: &Distribution, size: f64) -> f64 {
    bisect_magnitude(|rate| {
        let arrived = chain.packets_per_slot * sizes.expect(|size| (rate * size).exp_m1());
        let taken = match chain.availability {
            1.0 => -rate * size,
            free => (free * (-rate * size).exp_m1()).ln_1p(),
        };
        arrived + taken < 0.0
    })
}
