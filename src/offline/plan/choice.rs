//! Choosing among the candidates, and what to say if none will do.

use serde::Serialize;

use super::cost::Buffers;
use super::protection::Protection;
use super::sweep::{Candidate, Sweep};
use super::trial::{Run, Trial};
use crate::aggregate::{Class, Compress, Policy};
use crate::offline::Setup;
use crate::traffic::capture;

/// Compression costs processor time and leaks a little, so each step up must save at least this.
const WORTH_COMPRESSING: f64 = 0.05;
/// Among policies that come this close to the fewest bytes, the quickest is chosen.
const AS_GOOD: f64 = 0.01;

/// The outcome of trying everything on a sweep's recording.
pub struct Search {
    pub protection: Protection,
    pub candidates: Vec<Candidate>,
    pub shortfall: Option<Shortfall>,
}

/// Leaves `sweep` with the protection that was chosen, and with a rate that is enough.
pub fn search(sweep: &mut Sweep) -> Search {
    // Parity and receipts take their share of the link, so they are settled before the policy.
    let protection = Protection::choose(sweep);
    sweep.reliable = protection.reliable;
    sweep.repair = protection.repair.filter(|_| !protection.reliable);
    let mut candidates = try_policies(sweep);
    let shortfall = Shortfall::of(sweep, &candidates);
    if let Some(Shortfall { least_rate, .. }) = shortfall {
        sweep.question.rate = Some(least_rate);
        candidates = try_policies(sweep);
    }
    Search { protection, candidates, shortfall }
}

/// `compress: best` is slow to try. So it is tried only with the policy that does best without it,
/// or with `bypass` if none meets the budget.
fn try_policies(sweep: &Sweep) -> Vec<Candidate> {
    let mut candidates = sweep.candidates();
    if sweep.may_compress {
        let policy = choose(&candidates, f64::INFINITY).map_or(Policy::Bypass, |it| it.policy);
        let policy = sweep.class(policy, Compress::Fast).policy;
        let last = candidates.iter().rposition(|it| it.trial.policy == policy);
        candidates.insert(last.map_or(0, |at| at + 1), sweep.candidate(policy, Compress::Best));
    }
    candidates
}

/// A trial's bytes, with a handicap for its codec.
fn cost(trial: &Trial) -> f64 {
    trial.ratio() / (1.0 - WORTH_COMPRESSING).powi(trial.codec as i32)
}

/// The codec of the cheapest trial, leaving out `best`, which is too slow for a search of rates.
fn quick_codec(candidates: &[Candidate]) -> Compress {
    let quick = candidates.iter().map(|it| &it.trial).filter(|it| it.codec != Compress::Best);
    quick.min_by(|a, b| cost(a).total_cmp(&cost(b))).map_or(Compress::Off, |it| it.codec)
}

/// The best of those that meet the budget and would go on doing so if the traffic paused. Its
/// p99 delay is below `quicker_than` seconds.
fn choose(candidates: &[Candidate], quicker_than: f64) -> Option<&Trial> {
    let safe = candidates.iter().filter(|it| it.within_budget).map(|it| &it.trial);
    let safe =
        safe.filter(|trial| trial.policy.max_wait().is_some() && trial.delay_p99 < quicker_than);
    // No handicap may turn a saving into a loss.
    let can_save = safe.clone().any(|trial| trial.ratio() < 1.0);
    let safe = safe.filter(|trial| trial.ratio() < 1.0 || !can_save);
    let best = safe.clone().min_by(|a, b| cost(a).total_cmp(&cost(b)))?;
    let cheap =
        safe.filter(|it| it.codec == best.codec && cost(it) <= cost(best) * (1.0 + AS_GOOD));
    cheap.min_by(|a, b| a.delay_mean.total_cmp(&b.delay_mean))
}

/// Runs the best candidate on the whole capture, with the buffer that it turns out to need. An
/// excerpt may have missed the busiest moments, so if that breaks the budget, quicker candidates
/// get their turn.
pub fn confirm(
    sweep: &Sweep,
    candidates: &[Candidate],
    run_whole: impl Fn(&Setup) -> Result<Run, capture::Error>,
) -> Result<(Setup, Run, Buffers), capture::Error> {
    const ATTEMPTS: usize = 3;
    let mut chosen = choose(candidates, f64::INFINITY).unwrap_or(&candidates[0].trial);
    let (mut buffer, mut attempts) = (Buffers::needed(chosen.peak_backlog, None), 1);
    loop {
        let setup = sweep.setup(Class { buffer, ..sweep.class(chosen.policy, chosen.codec) });
        let run = run_whole(&setup)?;
        let buffers = Buffers::of(&run, sweep.question.max_loss);
        let needed = Buffers::needed(buffers.peak, buffers.advised);
        let retry = attempts < ATTEMPTS && !sweep.meets_budget(&run.trial);
        match choose(candidates, 0.95 * chosen.delay_p99).filter(|_| retry) {
            _ if needed > buffer => buffer = needed,
            Some(quicker) => (chosen, attempts) = (quicker, attempts + 1),
            None => return Ok((setup, run, buffers)),
        }
    }
}

/// No policy meets the budget at the rate given.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Shortfall {
    pub rate: u64,
    /// The least rate that meets the budget.
    pub least_rate: u64,
    /// The least budget that the rate meets; `None` if the traffic is more than it can carry.
    pub least_budget: Option<f64>,
}

impl Shortfall {
    /// `None` if some candidate meets the budget.
    fn of(sweep: &Sweep, candidates: &[Candidate]) -> Option<Self> {
        let rate = sweep.question.rate.filter(|_| choose(candidates, f64::INFINITY).is_none())?;
        let trials = || candidates.iter().map(|candidate| &candidate.trial);
        // Bypass is tried whatever the budget, so what it reaches here it will reach again.
        let quickest = trials().filter(|trial| trial.policy == Policy::Bypass);
        let least_delay = quickest.map(|trial| trial.delay_p99).fold(f64::INFINITY, f64::min);
        let unit = 10f64.powf(least_delay.max(1e-6).log10().floor() - 1.0);
        let least_budget = ((least_delay / unit).floor() + 1.0) * unit;
        Some(Self {
            rate,
            least_rate: sweep.least_rate(quick_codec(candidates)),
            least_budget: trials().any(|trial| sweep.carries(trial)).then_some(least_budget),
        })
    }
}
