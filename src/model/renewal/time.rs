//! How many gaps fit within `max_wait`, and how long packets and frames last.

use super::Step;
use crate::model::convolve::{Kernel, add_scaled, origin, running_sum};
use crate::model::{Distribution, Histogram};

const CELLS: usize = 1024;

pub struct TimeSide<'a> {
    gaps: &'a Distribution,
    horizon: f64,
    /// Seconds in a cell. The horizon lies midway between the last cell and the next.
    step: f64,
    kernel: Kernel,
    /// At k, the time that k gaps take.
    sums: Vec<Vec<f64>>,
    /// At k, the chance that k gaps fit.
    pub fits: Vec<f64>,
}

impl<'a> TimeSide<'a> {
    pub fn new(gaps: &'a Distribution, horizon: f64) -> Self {
        let step = horizon.max(f64::MIN_POSITIVE.sqrt()) / (CELLS as f64 - 0.5);
        let kernel = Kernel::new(&gaps.on_grid(step, CELLS));
        Self { gaps, horizon, step, kernel, sums: vec![origin(CELLS)], fits: vec![1.0] }
    }

    /// Returns the chance that all the gaps so far fit.
    pub fn add_gap(&mut self) -> f64 {
        let sum = self.kernel.apply(&self.sums[self.sums.len() - 1]);
        let fit = sum.iter().sum();
        self.sums.push(sum);
        self.fits.push(fit);
        fit
    }

    fn times(&self) -> impl Iterator<Item = f64> {
        (0..CELLS).map(|cell| cell as f64 * self.step)
    }

    /// A packet's wait. In a frame closed by size or count it is the r gaps that follow the packet,
    /// and in one closed by the timer it is what the r gaps before the packet leave of `max_wait`.
    /// Either way the frame's other gaps must suit the time that remains. Their weight, summed over
    /// all frame lengths, follows from that for r + 1 by one convolution.
    pub fn waits(&self, steps: &[Step], packets: f64) -> Distribution {
        let misses = running_sum(self.sums[1].iter().copied());
        let misses: Vec<f64> = misses.iter().map(|fits| 1.0 - fits).collect();
        let [mut filling, mut timing, mut until_filled, mut since_opened] =
            [(); 4].map(|()| vec![0.0; CELLS]);
        for r in (0..=steps.len()).rev() {
            [filling, timing] = self.kernel.apply_to_both([&filling, &timing]);
            let (counted, open) = steps.get(r).map_or((0.0, 0.0), |step| (step.counted, step.open));
            let overflows = r.checked_sub(1).map_or(0.0, |before| steps[before].overflows);
            filling.iter_mut().for_each(|weight| *weight += counted + overflows);
            add_scaled(&mut timing, open, &misses);
            for (cell, prob) in self.sums[r].iter().enumerate() {
                until_filled[cell] += prob * filling[CELLS - 1 - cell];
                since_opened[cell] += prob * timing[CELLS - 1 - cell];
            }
        }
        // With r = 0 that counted the packet that overflows a frame, which belongs to the next.
        let overflowed = steps.iter().zip(&self.fits[1..]).map(|(step, fit)| step.overflows * fit);
        until_filled[0] -= overflowed.sum::<f64>();

        let total: f64 = until_filled.iter().chain(&since_opened).sum();
        debug_assert!((total / packets - 1.0).abs() < 1e-6, "{total} waits of {packets} packets");
        let until_timer = self.times().map(|time| (self.horizon - time).max(0.0));
        Distribution::weighted(self.times().zip(until_filled).chain(until_timer.zip(since_opened)))
    }

    /// The time between closes: its standard deviation and its distribution. It is an idle time,
    /// if the frame before did not overflow, and then a lifetime.
    pub fn frame_gaps(
        &self,
        steps: &[Step],
        after_idling: &[Step],
        mean: f64,
    ) -> (f64, Distribution) {
        let (lifetimes, fresh) = (self.lifetimes(steps), self.lifetimes(after_idling));
        let (p_idle, idle) = self.idle_times(steps);
        let distribution = |weights: &[f64]| {
            Distribution::weighted(self.times().chain([self.horizon]).zip(weights.iter().copied()))
        };
        let (life, fresh_life) = (distribution(&lifetimes), distribution(&fresh));
        let square = life.expect(|time| time * time)
            + 2.0 * (mean - life.mean()) * fresh_life.mean()
            + p_idle * idle.expect(|time| time * time);

        let mut gaps = Histogram::new();
        let at_once = lifetimes.iter().zip(&fresh).map(|(all, fresh)| all - p_idle * fresh);
        for (time, prob) in self.times().chain([self.horizon]).zip(at_once) {
            gaps.add(time, prob.max(0.0));
        }
        let idle = idle.thinned(128);
        for (life, first) in fresh_life.thinned(128).points() {
            idle.points().for_each(|(idle, second)| gaps.add(idle + life, p_idle * first * second));
        }
        ((square - mean * mean).max(0.0).sqrt(), gaps.finish())
    }

    /// The chance that a frame lasts each cell's time, and last that it lasts until the timer.
    fn lifetimes(&self, steps: &[Step]) -> Vec<f64> {
        let mut lifetimes = vec![0.0; CELLS];
        for (before, step) in steps.iter().enumerate() {
            add_scaled(&mut lifetimes, step.counted, &self.sums[before]);
            add_scaled(&mut lifetimes, step.overflows, &self.sums[before + 1]);
        }
        lifetimes.push((1.0 - lifetimes.iter().sum::<f64>()).max(0.0));
        lifetimes
    }

    /// The chance that the lane is empty after a close, and for how long it then stays so.
    fn idle_times(&self, steps: &[Step]) -> (f64, Distribution) {
        let (mut arrivals, mut p_count) = (vec![0.0; CELLS], 0.0);
        for (before, step) in steps.iter().enumerate() {
            add_scaled(&mut arrivals, step.open, &self.sums[before]);
            p_count += step.counted * self.fits[before];
        }
        let (mut idle, mut p_idle) = (Histogram::new(), p_count);
        for (gap, prob) in self.gaps.points() {
            idle.add(gap, prob * p_count);
            for (cell, arrived) in arrivals.iter().enumerate().rev() {
                let beyond = cell as f64 * self.step + gap - self.horizon;
                if beyond <= 0.0 {
                    break;
                }
                idle.add(beyond, prob * arrived);
                p_idle += prob * arrived;
            }
        }
        (p_idle, idle.finish())
    }
}
