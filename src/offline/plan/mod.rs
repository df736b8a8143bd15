//! What to configure for some traffic, and what that saves.
//!
//! Policies are tried on the real engines, on an excerpt if the recording is long. The one chosen
//! then runs on all of it, and that run gives the figures that the plan promises.

mod cost;
mod describe;
mod recording;
mod sweep;
#[cfg(test)]
mod tests;
mod trial;

use std::cell::Cell;
use std::time::Duration;

use serde::Serialize;

use super::{Carry, LaneReport};
use crate::aggregate::{Class, Policy, Repair};
use crate::config::policy_yaml;
use crate::config::units::{show_rate, show_size};
use crate::model::overhead::Energy;
pub use cost::{Buffers, Month, Monthly};
pub use describe::Description;
pub use recording::Recording;
use sweep::Sweep;
pub use sweep::{Candidate, ReliableTrial, RepairTrial};
use trial::Run;
pub use trial::Trial;

/// The packets that policies are compared on, if there are over twice as many.
const EXCERPT: usize = 30_000;
/// The loss at which repair is shown when the link's own is not known.
const EXAMPLE_LOSS: f64 = 0.02;

#[derive(Clone, Copy, Debug)]
pub struct Question {
    /// For 99 % of the packets, until their frame goes onto the link.
    pub delay_budget: Duration,
    /// Bits a second.
    pub rate: Option<u64>,
    pub mtu: u16,
    /// The share of its messages that the link loses.
    pub loss: Option<f64>,
    /// The share of the packets that may be lost, to the link or to a full buffer.
    pub max_loss: f64,
    /// In joules.
    pub energy: Energy,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unplannable {
    #[error("it holds no packets")]
    Empty,
    #[error("none of its {0} packets is a whole UDP packet")]
    NoUdp(u64),
    #[error("it holds over {} GiB of packets", Recording::MOST_BYTES >> 30)]
    TooLarge,
}

/// Bytes are of IP packets, and times seconds.
#[derive(Clone, Debug, Serialize)]
pub struct Plan {
    /// Whether the link meets the budget, and Sheaf saves bytes on it.
    pub worthwhile: bool,
    /// If it is there, the rest of the plan is for its `least_rate`.
    pub shortfall: Option<Shortfall>,
    /// The chosen class on the whole recording, over a link that loses nothing.
    #[serde(flatten)]
    pub promised: Trial,
    pub within_budget: bool,
    /// The best parity for the link. If `reliable` is better still, the class has that in its place.
    pub repair: Option<Repair>,
    pub reliable: bool,
    pub carry: Carry,
    pub delay_budget: f64,
    pub rate: Option<u64>,
    pub mtu: u16,
    /// To paste into the gateway's configuration.
    pub yaml: String,
    pub month: Monthly,
    pub buffers: Buffers,
    pub traffic: Description,
    pub candidates: Vec<Candidate>,
    /// The share of messages that the link lost in `repairs`, and whether that is the link's own.
    pub link_loss: f64,
    pub link_loss_known: bool,
    pub repairs: Vec<RepairTrial>,
    pub reliable_trial: ReliableTrial,
    #[serde(skip)]
    pub lane: Option<LaneReport>,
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

/// `progress` is told the share of the work that is done.
pub fn plan(
    recording: &Recording,
    question: Question,
    progress: &dyn Fn(f64),
) -> Result<Plan, Unplannable> {
    let traffic = describe::describe(recording, question.rate)?;
    let excerpt = (recording.len() > 2 * EXCERPT).then(|| recording.excerpt(EXCERPT));
    let tried = excerpt.as_ref().unwrap_or(recording);
    let (played, expected) = (Cell::new(0), Sweep::TRIALS * tried.len() + recording.len());
    let progress = &|packets| {
        played.set(played.get() + packets);
        progress((played.get() as f64 / expected as f64).min(0.99));
    };

    let mut sweep = Sweep { recording: tried, question, repair: None, reliable: false, progress };
    // Parity and receipts take their share of the link, so they are settled before the policy.
    let link_loss = question.loss.unwrap_or(EXAMPLE_LOSS);
    let (repairs, reliable_trial) = (sweep.repairs(link_loss), sweep.resending(link_loss));
    let best_repair = question.loss.and_then(|_| choose_repair(&repairs, question.max_loss));
    sweep.reliable = best_repair.is_some_and(|it| beats(reliable_trial, it, question.max_loss));
    let repair = best_repair.and_then(|trial| trial.repair);
    sweep.repair = repair.filter(|_| !sweep.reliable);
    let mut candidates = sweep.candidates();
    let shortfall = shortfall(&sweep, &candidates);
    if let Some(Shortfall { least_rate, .. }) = shortfall {
        sweep.question.rate = Some(least_rate);
        candidates = sweep.candidates();
    }

    let whole = Sweep { recording, ..sweep };
    let run = confirm(&whole, &candidates);
    let (lane, within_budget) = (run.lane(), whole.meets_budget(&run.trial));
    let buffers = Buffers::of(&run, recording, question.max_loss);
    let Trial { policy, codec, .. } = run.trial;
    let class = Class { buffer: buffers.configured, ..whole.class(policy, codec) };
    Ok(Plan {
        worthwhile: shortfall.is_none() && within_budget && run.trial.ratio() < 1.0,
        shortfall,
        within_budget,
        repair,
        reliable: class.reliable,
        carry: recording.carry,
        delay_budget: question.delay_budget.as_secs_f64(),
        rate: whole.question.rate,
        mtu: question.mtu,
        yaml: yaml(&class, &whole.question),
        month: Monthly::of(recording, &run.trial, question.energy),
        buffers,
        traffic,
        candidates,
        link_loss,
        link_loss_known: question.loss.is_some(),
        repairs,
        reliable_trial,
        lane,
        promised: run.trial,
    })
}

/// Runs the best candidate on the whole recording. An excerpt may have missed the busiest moments,
/// so if that breaks the budget, quicker candidates get their turn.
fn confirm(whole: &Sweep, candidates: &[Candidate]) -> Run {
    const ATTEMPTS: usize = 3;
    let mut chosen = sweep::choose(candidates, f64::INFINITY).unwrap_or(&candidates[0].trial);
    let mut attempts = 1;
    loop {
        let run = whole.run(whole.class(chosen.policy, chosen.codec), 0.0);
        let retry = attempts < ATTEMPTS && !whole.meets_budget(&run.trial);
        match sweep::choose(candidates, 0.95 * chosen.delay_p99).filter(|_| retry) {
            Some(quicker) => (chosen, attempts) = (quicker, attempts + 1),
            None => return run,
        }
    }
}

fn shortfall(sweep: &Sweep, candidates: &[Candidate]) -> Option<Shortfall> {
    let rate =
        sweep.question.rate.filter(|_| sweep::choose(candidates, f64::INFINITY).is_none())?;
    let trials = || candidates.iter().map(|candidate| &candidate.trial);
    // Bypass is tried whatever the budget, so what it reaches here it will reach again.
    let quickest = trials().filter(|trial| trial.policy == Policy::Bypass);
    let least_delay = quickest.map(|trial| trial.delay_p99).fold(f64::INFINITY, f64::min);
    let unit = 10f64.powf(least_delay.max(1e-6).log10().floor() - 1.0);
    let least_budget = ((least_delay / unit).floor() + 1.0) * unit;
    Some(Shortfall {
        rate,
        least_rate: sweep.least_rate(sweep::quick_codec(candidates)),
        least_budget: trials().any(|trial| sweep.carries(trial)).then_some(least_budget),
    })
}

/// Lowest for the cheapest trial that keeps within `max_loss`, or else for the one that loses least.
fn rank(loss: f64, ratio: f64, max_loss: f64) -> (f64, f64) {
    (loss.max(max_loss), ratio)
}

fn choose_repair(trials: &[RepairTrial], max_loss: f64) -> Option<RepairTrial> {
    let rank = |trial: &RepairTrial| rank(trial.loss, trial.ratio, max_loss);
    trials.iter().copied().reduce(|best, next| if rank(&next) < rank(&best) { next } else { best })
}

fn beats(reliable: ReliableTrial, repair: RepairTrial, max_loss: f64) -> bool {
    rank(reliable.loss, reliable.ratio, max_loss) < rank(repair.loss, repair.ratio, max_loss)
}

fn yaml(class: &Class, question: &Question) -> String {
    let rate = question.rate.map(|rate| format!(" and `rate: {}`", show_rate(rate)));
    let mut lines = vec![
        format!(
            "# For the gateway, with `mtu: {}`{} on its peer.",
            question.mtu,
            rate.unwrap_or_default()
        ),
        "classes:".to_owned(),
        format!("  - name: {}", class.name),
        format!("    policy: {}", policy_yaml(&class.policy)),
        format!("    compress: {}", class.compress.name()),
        format!("    buffer: {}", show_size(class.buffer)),
    ];
    let repair =
        |Repair { data, parity, .. }| format!("    repair: {{ data: {data}, parity: {parity} }}");
    lines.extend(class.repair.map(repair));
    lines.extend(class.reliable.then(|| "    reliable: true".to_owned()));
    lines.join("\n") + "\n"
}
