//! Trying policies, rates and repair on the traffic.

use std::time::Duration;

use serde::{Serialize, Serializer};

use super::trial::{self, Run, Trial};
use super::{Question, Recording};
use crate::aggregate::{Class, Compress, Fill, Policy, Repair, Slot, Thresholds};
use crate::config::{frame_capacity, units};
use crate::engine::{Mtu, Rate};
use crate::monitor::predict::Model;
use crate::offline::Setup;
use crate::wire::MAX_MESSAGE;

/// Trials queue what a smaller buffer would drop, so that overload shows as delay.
pub const LARGEST_BUFFER: usize = 64 << 20;
/// The waits to try, as multiples of the budget. Those above it show what patience would buy.
const WAITS: [f64; 6] = [0.1, 0.25, 0.5, 1.0, 2.0, 10.0];
/// A busy link adds to the wait, so a little less than the budget may be the best.
const WAITS_WITH_RATE: [f64; 2] = [0.75, 0.9];
/// Compression costs processor time and leaks a little, so each step up must save at least this.
const WORTH_COMPRESSING: f64 = 0.05;
/// Among policies that come this close to the fewest bytes, the quickest is chosen.
const AS_GOOD: f64 = 0.01;
const REPAIRS: [(u8, u8); 4] = [(20, 2), (10, 2), (4, 2), (1, 1)];

/// One row of the trade of delay against bytes.
#[derive(Clone, Debug, Serialize)]
pub struct Candidate {
    #[serde(flatten)]
    pub trial: Trial,
    /// Whether the link carries it, and 99 % of the packets leave within the budget.
    pub within_budget: bool,
    /// The renewal model's uplink bytes for each native byte, without control traffic.
    pub predicted_ratio: Option<f64>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct RepairTrial {
    pub repair: Option<Repair>,
    /// The share of the packets that are expected never to arrive.
    pub loss: f64,
    /// Bytes both ways for each native byte.
    pub ratio: f64,
}

/// As [`RepairTrial`], but `loss` is what the run itself lost.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct ReliableTrial {
    pub loss: f64,
    pub ratio: f64,
}

/// As in a configuration. A plan leaves `max_wait` at its default.
impl Serialize for Repair {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map([("data", self.data), ("parity", self.parity)])
    }
}

#[derive(Clone, Copy)]
pub struct Sweep<'a> {
    pub recording: &'a Recording,
    pub question: Question,
    /// For every policy that is tried.
    pub repair: Option<Repair>,
    pub reliable: bool,
    pub progress: &'a dyn Fn(usize),
}

impl Sweep<'_> {
    /// About how many trials [`Sweep::candidates`], [`Sweep::repairs`] and [`Sweep::resending`] make.
    pub const TRIALS: usize = 2 * (WAITS.len() + 2) + 4 + REPAIRS.len() + 2;

    /// A timer gets the `max_size` that fills a frame, which is larger if that is compressed.
    pub fn class(&self, mut policy: Policy, compress: Compress) -> Class {
        if let Policy::Threshold(Thresholds { max_wait: Some(_), max_size, .. }) = &mut policy {
            *max_size = Some(if compress.is_on() { MAX_MESSAGE } else { self.frame() });
        }
        Class { policy, compress, repair: self.repair, reliable: self.reliable, ..Class::default() }
    }

    pub fn run(&self, class: Class, loss: f64) -> Run {
        let Question { mtu, rate, .. } = self.question;
        let plain = Setup::new(Class { buffer: LARGEST_BUFFER, ..class }, self.recording.carry);
        let setup = Setup {
            mtu: Mtu::Fixed(mtu),
            rate: rate.map_or(Rate::Auto, Rate::Fixed),
            loss,
            ..plain
        };
        trial::run(self.recording, &setup, self.progress)
    }

    /// A timer of `share` of the budget, to three digits.
    fn timed(&self, share: f64) -> Policy {
        let nanos = self.question.delay_budget.mul_f64(share).min(units::DAY).as_nanos() as u64;
        let unit = if share == 1.0 { 1 } else { 10u64.pow(nanos.ilog10().saturating_sub(2)) };
        let max_wait = Some(Duration::from_nanos(nanos / unit * unit));
        Policy::Threshold(Thresholds { max_wait, max_size: None, max_packets: None })
    }

    fn frame(&self) -> usize {
        frame_capacity(self.question.mtu, false)
    }

    /// Whether the link keeps up in the long run, which a short recording's delays may not show.
    pub fn carries(&self, trial: &Trial) -> bool {
        let span = self.recording.duration().max(self.question.delay_budget.as_secs_f64());
        self.question.rate.is_none_or(|rate| 8.0 * trial.uplink_bytes as f64 <= rate as f64 * span)
    }

    pub fn meets_budget(&self, trial: &Trial) -> bool {
        self.carries(trial) && trial.delay_p99 <= self.question.delay_budget.as_secs_f64() + 1e-9
    }

    fn candidate(&self, policy: Policy, compress: Compress) -> Candidate {
        let run = self.run(self.class(policy, compress), 0.0);
        let predictable = !compress.is_on()
            && self.repair.is_none()
            && !self.reliable
            && matches!(policy, Policy::Threshold(_));
        let predicted_ratio = predictable.then(|| predicted_ratio(&run)).flatten();
        Candidate {
            within_budget: self.meets_budget(&run.trial),
            trial: run.trial,
            predicted_ratio,
        }
    }

    pub fn candidates(&self) -> Vec<Candidate> {
        let Question { delay_budget, rate, .. } = self.question;
        let mut waits = [&WAITS[..], if rate.is_some() { &WAITS_WITH_RATE } else { &[] }].concat();
        waits.sort_by(f64::total_cmp);
        let timed = waits.into_iter().map(|share| self.timed(share));
        let bounded = [Policy::Bypass].into_iter().chain(timed);
        let bounded = bounded.chain([Policy::Adaptive { delay_budget }]);
        let both = |policy| {
            [Compress::Off, Compress::Fast].map(|compress| self.candidate(policy, compress))
        };
        let mut candidates: Vec<_> = bounded.flat_map(both).collect();

        let timer = self.class(self.timed(1.0), Compress::Off).policy;
        let at_budget = candidates.iter().find(|it| it.trial.policy == timer);
        let batch = at_budget.map_or(1, |it| it.trial.packets / it.trial.frames.max(1)).max(2);
        let slot = Slot {
            interval: delay_budget,
            size: self.frame(),
            fill: Fill::Any,
            availability: 1.0,
            max_wait: None,
            pad: false,
        };
        let full = Thresholds { max_size: Some(self.frame()), ..Thresholds::default() };
        let others =
            [Policy::Slot(slot), Policy::Count { packets: batch as u32 }, Policy::Threshold(full)];
        candidates.extend(others.map(|policy| self.candidate(policy, Compress::Off)));
        self.add_best(&mut candidates);
        candidates
    }

    /// `compress: best` is slow to try. So it is tried only with the policy that does best without
    /// it, or with `bypass` if none meets the budget.
    fn add_best(&self, candidates: &mut Vec<Candidate>) {
        let policy = choose(candidates, f64::INFINITY).map_or(Policy::Bypass, |trial| trial.policy);
        let policy = self.class(policy, Compress::Fast).policy;
        let after =
            candidates.iter().rposition(|it| it.trial.policy == policy).map_or(0, |at| at + 1);
        candidates.insert(after, self.candidate(policy, Compress::Best));
    }

    /// The least rate above the question's, to two digits, at which some candidate meets the budget.
    pub fn least_rate(&self, compress: Compress) -> u64 {
        let works = |step: u32| {
            let question = Question { rate: Some(two_digits(step)), ..self.question };
            let sweep = Self { question, ..*self };
            let meets_budget =
                |policy| sweep.meets_budget(&sweep.run(sweep.class(policy, compress), 0.0).trial);
            [Policy::Bypass, self.timed(0.25), self.timed(0.75)].into_iter().any(meets_budget)
        };
        let steps: Vec<u32> =
            (90..=990).filter(|&it| Some(two_digits(it)) > self.question.rate).collect();
        two_digits(steps.get(steps.partition_point(|&step| !works(step))).copied().unwrap_or(990))
    }

    /// Waiting out the budget, on a link of any speed that loses `loss` of its messages. The first
    /// is without repair.
    pub fn repairs(&self, loss: f64) -> Vec<RepairTrial> {
        let question = Question { rate: None, ..self.question };
        let repairs = REPAIRS.map(|(data, parity)| Some(Repair { data, parity, max_wait: None }));
        let attempt = |repair| {
            let sweep = Self { question, repair, ..*self };
            let run = sweep.run(sweep.class(self.timed(1.0), Compress::Fast), loss);
            RepairTrial { repair, loss: run.expected_loss(loss), ratio: run.trial.ratio() }
        };
        [None].into_iter().chain(repairs).map(attempt).collect()
    }

    /// The same with `reliable` in place of repair.
    pub fn resending(&self, loss: f64) -> ReliableTrial {
        let question = Question { rate: None, ..self.question };
        let sweep = Self { question, repair: None, reliable: true, ..*self };
        let trial = sweep.run(sweep.class(self.timed(1.0), Compress::Fast), loss).trial;
        let carried = trial.packets.max(1) as f64;
        ReliableTrial { loss: 1.0 - trial.delivered as f64 / carried, ratio: trial.ratio() }
    }
}

/// The numbers of two significant digits in rising order: 10, 11, ... 99, 100, 110, ...
fn two_digits(step: u32) -> u64 {
    u64::from(10 + step % 90) * 10u64.pow(step / 90)
}

fn predicted_ratio(run: &Run) -> Option<f64> {
    let forecast = run.lane()?.forecast?;
    let renewal = forecast.predictions.iter().find(|it| it.model == Model::Renewal)?;
    let overhead = run.gateway.peers[0].stats.frame_overhead.get() as f64;
    let bytes = forecast.traffic.size_mean + overhead / renewal.figures.packets_per_frame;
    Some(bytes * run.trial.packets as f64 / run.trial.native_bytes as f64)
}

/// A trial's bytes, with a handicap for its codec.
fn cost(trial: &Trial) -> f64 {
    trial.ratio() / (1.0 - WORTH_COMPRESSING).powi(trial.codec as i32)
}

/// Whether deflate earns its keep where each does best.
pub fn quick_codec(candidates: &[Candidate]) -> Compress {
    let quick = candidates.iter().map(|it| &it.trial).filter(|it| it.codec != Compress::Best);
    quick.min_by(|a, b| cost(a).total_cmp(&cost(b))).map_or(Compress::Off, |it| it.codec)
}

/// The best of those that meet the budget and would go on doing so if the traffic paused. Its
/// p99 delay is below `quicker_than` seconds.
pub fn choose(candidates: &[Candidate], quicker_than: f64) -> Option<&Trial> {
    let safe = candidates.iter().filter(|it| it.within_budget).map(|it| &it.trial);
    let safe =
        safe.filter(|trial| trial.policy.max_wait().is_some() && trial.delay_p99 < quicker_than);
    let least = safe.clone().map(cost).fold(f64::INFINITY, f64::min);
    let cheap = safe.filter(|trial| cost(trial) <= least * (1.0 + AS_GOOD));
    cheap.min_by(|a, b| a.delay_mean.total_cmp(&b.delay_mean))
}
