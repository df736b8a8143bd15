//! Buffers for flows that share a link by weight, behind flows of higher priority.
//!
//! A buffer is the level that an unlimited queue exceeds with a given probability. Arrivals are
//! taken as Gaussian, so a flow is its rate and the variance of what it sends in any time.

use std::f64::consts::TAU;
use std::ops::RangeInclusive;

use super::Solved;
use super::check::{not_negative, positive, require, stable, within};
use super::convolve::add_scaled;
use super::mmpp::Mmpp;
use super::search::bisect;

pub(super) const OVERFLOW: RangeInclusive<f64> = 1e-15..=0.5;

/// Fractional Brownian traffic: what comes in time t has variance `a` × `rate` × t^(2 `hurst`).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fbm {
    pub rate: f64,
    pub a: f64,
    pub hurst: f64,
}

/// Every flow of a link counts in the same unit of data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flow {
    /// With the size of a packet.
    Mmpp(Mmpp, f64),
    Fbm(Fbm),
}

#[derive(Clone, Copy, Debug)]
pub struct Sharing<'a> {
    pub link_rate: f64,
    pub priority: &'a [Flow],
    /// Each with its weight.
    pub weighted: &'a [(Flow, f64)],
    pub overflow: f64,
    /// Whether to err on the large side, rather than give the best estimate.
    pub provision: bool,
}

impl Fbm {
    fn check(&self) -> Solved<()> {
        positive("fbm", self.rate)?;
        not_negative("fbm", self.a)?;
        let rule = "given a Hurst parameter from 0.05 to 0.95";
        require((0.05..=0.95).contains(&self.hurst), "fbm", rule)
    }

    /// The buffer when the flow is alone on a link with `spare` more than its rate.
    pub fn buffer(&self, spare: f64, overflow: f64) -> Solved<f64> {
        self.check()?;
        within("spare", spare, -1e15..=1e15)?;
        within("overflow", overflow, OVERFLOW)?;
        stable(("the flow's rate", self.rate), ("that plus `spare`", self.rate + spare))?;
        let Self { rate, a, hurst } = *self;
        let kappa = hurst.powf(hurst) * (1.0 - hurst).powf(1.0 - hurst);
        let base = exponent(overflow) * a * rate * kappa.powi(2) / spare.powf(2.0 * hurst);
        let buffer = base.powf(0.5 / (1.0 - hurst));
        require(buffer.is_finite(), "spare", "larger: the buffer is beyond any number")?;
        Ok(buffer)
    }
}

impl Flow {
    pub fn rate(&self) -> f64 {
        match self {
            Self::Mmpp(mmpp, size) => mmpp.rate() * size,
            Self::Fbm(fbm) => fbm.rate,
        }
    }

    /// The variance at each of [`times`].
    fn variances(&self) -> Vec<f64> {
        let variance = |time: f64| match self {
            Self::Mmpp(mmpp, size) => mmpp.variance(time) * size * size,
            Self::Fbm(fbm) => fbm.a * fbm.rate * time.powf(2.0 * fbm.hurst),
        };
        times().map(variance).collect()
    }
}

/// The times over which a queue may build up. With long memory they can be astronomical.
fn times() -> impl Iterator<Item = f64> {
    std::iter::successors(Some(1e-12), |time| Some(time * 1.07)).take_while(|&time| time < 1e40)
}

/// The square of how many standard deviations a queue must stray to overflow so rarely.
fn exponent(overflow: f64) -> f64 {
    let chance =
        |square: f64| (-square / 2.0).exp() / (TAU * (1.0 + square.sqrt()).powi(2)).powf(0.25);
    bisect(0.0, 100.0, 60, |square| chance(square) > overflow)
}

impl Sharing<'_> {
    /// The buffer of each weighted flow.
    pub fn solve(&self) -> Solved<Vec<f64>> {
        positive("link_rate", self.link_rate)?;
        within("overflow", self.overflow, OVERFLOW)?;
        require(self.weighted.len() <= 64, "fbm", "at most 64 flows")?;
        self.weighted.iter().try_for_each(|&(_, weight)| positive("weights", weight))?;
        let flows = || self.priority.iter().chain(self.weighted.iter().map(|(flow, _)| flow));
        for flow in flows() {
            if let Flow::Fbm(fbm) = flow {
                fbm.check()?;
            }
        }
        let offered = flows().map(Flow::rate).sum();
        stable(("the sum of the rates", offered), ("link_rate", self.link_rate))?;

        let variances: Vec<Vec<f64>> = flows().map(Flow::variances).collect();
        let buffer = |own| {
            let sizes =
                self.groups(own).into_iter().map(|group| self.size(own, &group, &variances));
            sizes.fold(f64::INFINITY, f64::min)
        };
        let buffers: Vec<f64> = (0..self.weighted.len()).map(buffer).collect();
        let finite = buffers.iter().all(|buffer| buffer.is_finite());
        require(finite, "link_rate", "further above the sum of the rates")?;
        Ok(buffers)
    }

    /// The groups of other flows to try as taking only what they send, while the rest take their
    /// whole share. Each gives a bound. With many flows, only the lightest are tried together.
    fn groups(&self, own: usize) -> Vec<Vec<usize>> {
        let mut others: Vec<usize> = (0..self.weighted.len()).filter(|&flow| flow != own).collect();
        if others.len() <= 8 {
            let members = |bits: usize| {
                let chosen = others.iter().enumerate().filter(|(bit, _)| bits >> bit & 1 == 1);
                chosen.map(|(_, &flow)| flow).collect()
            };
            return (0..1 << others.len()).map(members).collect();
        }
        let claim = |flow: usize| self.weighted[flow].0.rate() / self.weighted[flow].1;
        others.sort_by(|&a, &b| claim(a).total_cmp(&claim(b)));
        (0..=others.len()).map(|count| others[..count].to_vec()).collect()
    }

    /// The buffer of flow `own` if `group` is served like the priority flows.
    fn size(&self, own: usize, group: &[usize], variances: &[Vec<f64>]) -> f64 {
        let (priority, weighted) = variances.split_at(self.priority.len());
        let (flow, weight) = self.weighted[own];
        let rest = (0..self.weighted.len()).filter(|other| !group.contains(other));
        let share = weight / rest.map(|other| self.weighted[other].1).sum::<f64>();
        let ahead = self.priority.iter().chain(group.iter().map(|&other| &self.weighted[other].0));
        let spare = share * (self.link_rate - ahead.map(Flow::rate).sum::<f64>()) - flow.rate();
        if spare <= 0.0 {
            return f64::INFINITY;
        }
        let mut variance = weighted[own].clone();
        for ahead in priority.iter().chain(group.iter().map(|&other| &weighted[other])) {
            add_scaled(&mut variance, share * share, ahead);
        }
        let square =
            if self.provision { -2.0 * self.overflow.ln() } else { exponent(self.overflow) };
        let queue = |(time, variance): (f64, f64)| (square * variance).sqrt() - spare * time;
        times().zip(variance).map(queue).fold(0.0, f64::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_equal_flows_each_need_no_more_than_on_a_link_of_their_share() {
        let fbm = Fbm { rate: 40.0, a: 1.0, hurst: 0.8 };
        let alone = fbm.buffer(10.0, 1e-3).unwrap();
        let buffer = |flows: usize| {
            let weighted = &vec![(Flow::Fbm(fbm), 1.0); flows];
            let link_rate = 50.0 * flows as f64;
            let sharing =
                Sharing { link_rate, priority: &[], weighted, overflow: 1e-3, provision: false };
            sharing.solve().unwrap()[0]
        };
        assert!((buffer(1) / alone - 1.0).abs() < 1e-3);
        assert!(buffer(20) < buffer(3) && buffer(3) < alone);
    }
}
