//! Poisson arrivals whose rate switches between two states.

use super::Solved;
use super::check::{not_negative, positive, stable, within};
use super::search::bisect_magnitude;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mmpp {
    /// Packets a second in each state.
    rates: [f64; 2],
    /// The rate at which each state is left.
    leaving: [f64; 2],
}

impl Mmpp {
    pub fn new(rates: [f64; 2], leaving: [f64; 2]) -> Solved<Self> {
        rates.iter().try_for_each(|&rate| not_negative("mmpp", rate))?;
        [rates[0] + rates[1], leaving[0], leaving[1]]
            .iter()
            .try_for_each(|&rate| positive("mmpp", rate))?;
        Ok(Self { rates, leaving })
    }

    /// Fits the gaps between packets by expectation and maximisation, taking each gap to be
    /// exponential at the rate of a hidden state. `None` if they take no time.
    pub fn fit(gaps: &[f64]) -> Option<Self> {
        let rate = gaps.len() as f64 / gaps.iter().sum::<f64>();
        let mut guess = Self::new([3.0 * rate, 0.5 * rate], [0.15 * rate, 0.025 * rate]).ok()?;
        for _ in 0..15 {
            guess = guess.refined(gaps, rate)?;
        }
        Some(guess)
    }

    /// One round of Baum and Welch's algorithm.
    fn refined(&self, gaps: &[f64], mean_rate: f64) -> Option<Self> {
        let switch = [0, 1].map(|state| self.leaving[state] / self.rates[state]);
        let moves = [[1.0 - switch[0], switch[0]], [switch[1], 1.0 - switch[1]]];
        let normalised = |[a, b]: [f64; 2]| [a, b].map(|weight| weight / (a + b));
        // The belief in each state, given the gaps so far.
        let mut belief = [0.5; 2];
        let update = |&gap: &f64| {
            let odds = self.rates[0] / self.rates[1]
                * ((self.rates[1] - self.rates[0]) * gap).clamp(-200.0, 200.0).exp();
            let prior = [0, 1].map(|to| belief[0] * moves[0][to] + belief[1] * moves[1][to]);
            belief = normalised([prior[0] * odds, prior[1]]);
            belief
        };
        let beliefs: Vec<[f64; 2]> = gaps.iter().map(update).collect();

        let (mut packets, mut time, mut switches) = ([1e-9; 2], [0.0; 2], [1e-9; 2]);
        let mut hindsight = belief;
        for (belief, gap) in beliefs.iter().zip(gaps).rev() {
            let prior = [0, 1].map(|to| belief[0] * moves[0][to] + belief[1] * moves[1][to]);
            let next = [0, 1].map(|to| hindsight[to] / prior[to]);
            for from in [0, 1] {
                let joint = [0, 1].map(|to| belief[from] * moves[from][to] * next[to]);
                hindsight[from] = joint[0] + joint[1];
                packets[from] += hindsight[from];
                time[from] += hindsight[from] * gap;
                switches[from] += joint[1 - from];
            }
        }
        // Packets with equal stamps would give a state of infinite rate.
        let rates = [0, 1].map(|state| (packets[state] / time[state]).min(1e6 * mean_rate));
        let switch = [0, 1].map(|state| (switches[state] / packets[state]).clamp(1e-9, 0.999));
        Self::new(rates, [0, 1].map(|state| rates[state] * switch[state])).ok()
    }

    pub fn rate(&self) -> f64 {
        let ([r1, r2], [g1, g2]) = (self.rates, self.leaving);
        (r1 * g2 + r2 * g1) / (g1 + g2)
    }

    /// Of the number of packets in `time`.
    pub fn variance(&self, time: f64) -> f64 {
        let ([r1, r2], [g1, g2]) = (self.rates, self.leaving);
        let mixing = g1 + g2;
        let unmixed = (time + (-mixing * time).exp_m1() / mixing).max(0.0);
        self.rate() * time + 2.0 * (r1 - r2).powi(2) * g1 * g2 / mixing.powi(3) * unmixed
    }

    /// The queue, in packets, that is exceeded with probability `overflow` when these packets have
    /// a link of `link_rate` packets a second to themselves.
    pub fn buffer(&self, link_rate: f64, overflow: f64) -> Solved<f64> {
        positive("link_rate", link_rate)?;
        within("overflow", overflow, super::buffers::OVERFLOW)?;
        stable(("the mean rate", self.rate()), ("link_rate", link_rate))?;
        let [g1, g2] = self.leaving;
        // The tail falls at the rate where the effective bandwidth equals the link's. That is where
        // this matrix's larger eigenvalue passes zero, which its trace and determinant show.
        let decay = bisect_magnitude(|decay| {
            let [e1, e2] = self.rates.map(|rate| rate * decay.exp_m1() - link_rate * decay);
            e1 + e2 < g1 + g2 && e1 * e2 > e1 * g2 + e2 * g1
        });
        Ok(-overflow.ln() / decay)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_fit_finds_the_process_that_made_the_gaps() {
        let truth = Mmpp::new([4000.0, 250.0], [40.0, 10.0]).unwrap();
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut gaps, mut gap, mut state) = (Vec::new(), 0.0, 0);
        while gaps.len() < 100_000 {
            let events = truth.rates[state] + truth.leaving[state];
            gap += random.sample::<f64, _>(rand_distr::Exp1) / events;
            if random.random_bool(truth.rates[state] / events) {
                gaps.push(std::mem::take(&mut gap));
            } else {
                state ^= 1;
            }
        }
        let fit = Mmpp::fit(&gaps).unwrap();
        let buffers = [fit, truth].map(|mmpp| mmpp.buffer(2000.0, 1e-3).unwrap());
        assert!((buffers[0] / buffers[1] - 1.0).abs() < 0.15, "{fit:?}");
    }
}
