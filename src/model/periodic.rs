//! Poisson and periodic sources in front of a server of fixed speed. Time is counted in service
//! times.

use statrs::function::factorial::ln_binomial;

use super::Solved;
use super::check::{not_negative, positive, require, stable, within};

/// M/D/1: Poisson arrivals.
#[derive(Clone, Copy, Debug)]
pub struct Md1 {
    load: f64,
}

impl Md1 {
    pub fn new(load: f64) -> Solved<Self> {
        not_negative("load", load)?;
        stable(("load", load), ("the server's capacity", 1.0))?;
        Ok(Self { load })
    }

    pub fn mean_wait(&self) -> f64 {
        self.load / (2.0 * (1.0 - self.load))
    }

    /// The chance of each number in the system, up to `state`. Nothing is subtracted, so the far
    /// tail is as precise as the rest.
    pub fn states(&self, state: u64) -> Solved<Vec<f64>> {
        within("state", state, 0..=100_000)?;
        let mut arrivals = vec![(-self.load).exp()];
        for count in 1..200 {
            arrivals.push(arrivals[count - 1] * self.load / count as f64);
        }
        // At j, the chance of more than j arrivals during a service.
        let mut more = super::convolve::running_sum(arrivals[1..].iter().rev().copied());
        more.reverse();
        let mut states = vec![1.0 - self.load];
        for next in 1..=state as usize {
            let from_empty = more.get(next - 1).map_or(0.0, |more| states[0] * more);
            let from_busy = states[1..].iter().rev().zip(&more[1..]).map(|(a, b)| a * b);
            states.push(self.load.exp() * (from_empty + from_busy.sum::<f64>()));
        }
        Ok(states)
    }
}

/// nD/D/1: sources of one period, averaged over their phases.
#[derive(Clone, Copy, Debug)]
pub struct Ndd1 {
    sources: u64,
    period: f64,
}

impl Ndd1 {
    pub fn new(sources: u64, period: f64) -> Solved<Self> {
        within("sources", sources, 1..=5_000_000)?;
        positive("period", period)?;
        stable(("sources", sources as f64), ("the period", period))?;
        Ok(Self { sources, period })
    }

    pub fn load(&self) -> f64 {
        self.sources as f64 / self.period
    }

    pub fn mean_wait(&self) -> f64 {
        let (mut sum, mut term) = (0.0, 1.0);
        for others in (1..self.sources).rev() {
            term *= others as f64 / self.period;
            sum += term;
            if term < 1e-18 * sum {
                break;
            }
        }
        sum / 2.0
    }

    /// The chance that the work in the system exceeds `threshold`.
    pub fn work_tail(&self, threshold: f64) -> Solved<f64> {
        self.tail(self.sources, threshold)
    }

    /// The chance that a packet waits longer than `threshold`: it finds the work of the others.
    pub fn wait_tail(&self, threshold: f64) -> Solved<f64> {
        self.tail(self.sources - 1, threshold)
    }

    fn tail(&self, sources: u64, threshold: f64) -> Solved<f64> {
        not_negative("threshold", threshold)?;
        let term = |count: u64| {
            let share = (count as f64 - threshold) / self.period;
            let binomial = ln_binomial(sources, count)
                + count as f64 * share.ln()
                + (sources - count) as f64 * (-share).ln_1p();
            let idle = |count: u64| self.period - count as f64 + threshold;
            binomial.exp() * idle(sources) / idle(count)
        };
        Ok((threshold as u64 + 1..=sources).map(term).fold(0.0, |sum, term| sum + term).min(1.0))
    }
}

/// The fewest periodic sources whose mean wait at `load` is within `error` of Poisson traffic's.
pub fn poisson_threshold(load: f64, error: f64) -> Solved<u64> {
    positive("load", load)?;
    within("error", error, 1e-9..=1.0)?;
    let poisson = Md1::new(load)?.mean_wait();
    let will_do = |sources: u64| {
        1.0 - Ndd1 { sources, period: sources as f64 / load }.mean_wait() / poisson < error
    };
    let (mut too_few, mut enough) = (0, 10_000_000_000);
    require(will_do(enough), "error", "larger at this load: over 1e10 sources would be needed")?;
    while enough - too_few > 1 {
        let middle = u64::midpoint(too_few, enough);
        *(if will_do(middle) { &mut enough } else { &mut too_few }) = middle;
    }
    Ok(enough)
}
