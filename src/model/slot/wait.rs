//! How long a packet waits for the slot that takes its last byte.

use super::{Backlog, SlotChain};
use crate::model::check::require;
use crate::model::convolve::{Kernel, origin, running_sum};
use crate::model::{Distribution, Histogram, Solved};

/// The moments within a slot over which arrivals are averaged.
const PHASES: u32 = 20;
const NEGLIGIBLE: f64 = 1e-7;
/// Multiplications for each phase.
const MOST_WORK: f64 = 1e8;

pub fn waits(chain: &SlotChain, backlog: &Backlog) -> Solved<Distribution> {
    let shortfalls = if chain.full_only { shortfalls(backlog)? } else { Vec::new() };
    let step = 1.0 / f64::from(PHASES);
    let advance: Vec<_> = backlog.arrivals(step).collect();
    // The transform of where a packet ends: behind the backlog and all that came since.
    let behind = backlog.arrivals(step / 2.0).zip(&backlog.after).zip(&backlog.packet_spectrum);
    let mut end: Vec<_> = behind.map(|((since, before), own)| since * before * own).collect();

    let mut waits = Histogram::new();
    for phase in 0..PHASES {
        let mut ends = backlog.fourier.probabilities(end.iter().copied());
        ends[1] += ends[0];
        let needs = needs(&ends[1..], backlog.cells, &shortfalls);
        check_work(chain, needs.len(), shortfalls.len())?;
        leave(chain, &needs, 1.0 - (f64::from(phase) + 0.5) * step, &mut waits);
        end.iter_mut().zip(&advance).for_each(|(end, advance)| *end *= advance);
    }
    Ok(waits.finish())
}

/// The packets that end in one slot's worth of the backlog.
struct Need {
    prob: f64,
    /// At k, the part of `prob` for which k more packets do not fill that slot.
    unfilled: Vec<f64>,
}

/// At k, and for each place where a packet can end in a slot, the chance that k more packets
/// leave the slot short.
fn shortfalls(backlog: &Backlog) -> Solved<Vec<Vec<f64>>> {
    let kernel = Kernel::new(&backlog.packet[..backlog.cells]);
    let (mut sum, mut shortfalls) = (origin(backlog.cells), Vec::new());
    while sum.iter().sum::<f64>() > NEGLIGIBLE {
        let mut short = running_sum([0.0].iter().chain(&sum[..backlog.cells - 1]).copied());
        short.reverse();
        shortfalls.push(short);
        let rule = "small enough that some 2,000 packets fill it";
        require(shortfalls.len() <= 2500, "size", rule)?;
        sum = kernel.apply(&sum);
    }
    Ok(shortfalls)
}

fn needs(ends: &[f64], cells: usize, shortfalls: &[Vec<f64>]) -> Vec<Need> {
    let mut left = 1.0;
    let need = |ends: &[f64]| {
        let prob: f64 = ends.iter().sum();
        let matters = left > NEGLIGIBLE;
        left -= prob;
        let unfilled = |short: &Vec<f64>| ends.iter().zip(short).map(|(a, b)| a * b).sum();
        matters.then(|| Need { prob, unfilled: shortfalls.iter().map(unfilled).collect() })
    };
    ends.chunks(cells).map_while(need).collect()
}

fn check_work(chain: &SlotChain, slots: usize, packets: usize) -> Solved<()> {
    let filling = (packets as f64 + 20.0) / chain.packets_per_slot;
    let work = if chain.full_only { filling * (slots + 10) as f64 * packets as f64 } else { 0.0 };
    require(work < MOST_WORK, "packets_per_slot", "high enough to fill a slot sooner")?;
    let work = (slots as f64 + 20.0) / chain.availability * (slots + 10) as f64;
    require(work < MOST_WORK, "availability", "higher for this load")
}

/// Follows the boundaries after an arrival, the first of which is `first` away. The packet's slot
/// is ready once those before it have left and, if it must be full, is so. It then leaves at the
/// next free boundary.
fn leave(chain: &SlotChain, needs: &[Need], first: f64, waits: &mut Histogram) {
    let free = chain.availability;
    let total: f64 = needs.iter().map(|need| need.prob).sum();
    // At n, the chance that at least n of the boundaries so far were free.
    let mut passed = origin(needs.len());
    let (mut wait, mut left, mut filling) = (first, 0.0, chain.full_only);
    while total - left > NEGLIGIBLE {
        let count = if filling { needs[0].unfilled.len() } else { 0 };
        let arrived = poisson(chain.packets_per_slot * wait, count);
        filling = arrived.iter().sum::<f64>() > NEGLIGIBLE / 10.0;
        let filled = |need: &Need| {
            need.prob - need.unfilled.iter().zip(&arrived).map(|(a, b)| a * b).sum::<f64>()
        };
        let ready: f64 = needs.iter().zip(&passed).map(|(need, turn)| turn * filled(need)).sum();
        let leaves = free * (ready - left).max(0.0);
        waits.add(wait, leaves);
        left += leaves;
        wait += 1.0;
        for n in (1..passed.len()).rev() {
            let gain = free * (passed[n - 1] - passed[n]);
            // Subnormal numbers are slow.
            passed[n] += if gain > 1e-30 { gain } else { 0.0 };
        }
    }
}

/// The first `count` Poisson probabilities.
fn poisson(mean: f64, count: usize) -> Vec<f64> {
    let mut ln_prob = -mean;
    let next = |k: usize| {
        let prob = ln_prob.exp();
        ln_prob += (mean / (k + 1) as f64).ln();
        prob
    };
    (0..count).map(next).collect()
}
