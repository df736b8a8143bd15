//! Trying policies and rates on the traffic.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::Serialize;

use super::Question;
use super::recording::{Crossing, Recording};
use super::trial::{Run, Runner, Trial};
use crate::aggregate::{Class, Compress, Fill, Policy, Repair, Slot, Thresholds};
use crate::config::{frame_capacity, units};
use crate::engine::{Mtu, Rate};
use crate::monitor::predict::Model;
use crate::offline::Setup;
use crate::traffic::Direction;
use crate::wire::MAX_MESSAGE;

/// Trials queue what a smaller buffer would drop, so that overload shows as delay.
pub const LARGEST_BUFFER: usize = 64 << 20;
/// The waits to try, as multiples of the budget. Those above it show what patience would buy.
const WAITS: [f64; 6] = [0.1, 0.25, 0.5, 1.0, 2.0, 10.0];
/// A busy link adds to the wait, so a little less than the budget may be the best.
const WAITS_WITH_RATE: [f64; 2] = [0.75, 0.9];
/// For [`two_digits`]: from 100 bit/s to 1 Tbit/s, where no capture that can be made waits for the link.
const RATE_STEPS: RangeInclusive<u32> = 90..=990;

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

#[derive(Clone, Copy)]
pub struct Sweep<'a> {
    pub recording: &'a Recording,
    pub question: Question,
    /// Whether packets may enter at the hub too.
    pub has_site: bool,
    /// Whether the capture has the payloads to judge compression by.
    pub may_compress: bool,
    /// For every policy that is tried.
    pub keepalive: Option<Duration>,
    pub repair: Option<Repair>,
    pub reliable: bool,
    /// Called after each run.
    pub progress: &'a dyn Fn(),
}

impl Sweep<'_> {
    /// About how many trials [`Sweep::candidates`] makes.
    pub const TRIALS: usize = 2 * (WAITS.len() + 2) + 4;

    /// A timer gets the `max_size` that fills a frame, which is larger if that is compressed.
    pub fn class(&self, mut policy: Policy, compress: Compress) -> Class {
        if let Policy::Threshold(Thresholds { max_wait: Some(_), max_size, .. }) = &mut policy {
            *max_size = Some(if compress.is_on() { MAX_MESSAGE } else { self.frame() });
        }
        Class { policy, compress, repair: self.repair, reliable: self.reliable, ..Class::default() }
    }

    /// Both ends with this class, on a link that loses nothing.
    pub fn setup(&self, class: Class) -> Setup {
        let Question { mtu, rate, carry, .. } = self.question;
        Setup {
            hub_classes: self.has_site.then(|| vec![class.clone()]),
            mtu: Mtu::Fixed(mtu),
            rate: rate.map_or(Rate::Auto, Rate::Fixed),
            keepalive: self.keepalive,
            ..Setup::new(class, carry)
        }
    }

    pub fn run(&self, class: Class, loss: f64) -> Run {
        let setup = Setup { loss, ..self.setup(Class { buffer: LARGEST_BUFFER, ..class }) };
        self.play(&setup, self.recording, |_| true)
    }

    /// Runs those packets of `recording` that are wanted.
    pub fn play(
        &self,
        setup: &Setup,
        recording: &Recording,
        is_wanted: impl Fn(&Crossing) -> bool,
    ) -> Run {
        let mut runner = Runner::new(setup);
        recording.packets().filter(is_wanted).for_each(|crossing| runner.send(crossing));
        (self.progress)();
        runner.finish(recording.end)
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

    /// Whether the link keeps up in the long run, which a short capture's delays may not show.
    pub fn carries(&self, trial: &Trial) -> bool {
        let span = trial.duration.max(self.question.delay_budget.as_secs_f64());
        let bits = 8.0 * trial.uplink_bytes.max(trial.return_bytes) as f64;
        self.question.rate.is_none_or(|rate| bits <= rate as f64 * span)
    }

    pub fn meets_budget(&self, trial: &Trial) -> bool {
        self.carries(trial) && trial.delay_p99 <= self.question.delay_budget.as_secs_f64() + 1e-9
    }

    pub fn candidate(&self, policy: Policy, compress: Compress) -> Candidate {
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

    /// Each policy, without compression and with `fast`.
    pub fn candidates(&self) -> Vec<Candidate> {
        let Question { delay_budget, rate, .. } = self.question;
        let mut waits = [&WAITS[..], if rate.is_some() { &WAITS_WITH_RATE } else { &[] }].concat();
        waits.sort_by(f64::total_cmp);
        let timed = waits.into_iter().map(|share| self.timed(share));
        let bounded = [Policy::Bypass].into_iter().chain(timed);
        let bounded = bounded.chain([Policy::Adaptive { delay_budget }]);
        let codecs = [Some(Compress::Off), self.may_compress.then_some(Compress::Fast)];
        let with_each_codec =
            |policy| codecs.into_iter().flatten().map(move |codec| self.candidate(policy, codec));
        let mut candidates: Vec<_> = bounded.flat_map(with_each_codec).collect();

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
        candidates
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
            RATE_STEPS.filter(|&it| Some(two_digits(it)) > self.question.rate).collect();
        two_digits(
            steps
                .get(steps.partition_point(|&step| !works(step)))
                .copied()
                .unwrap_or(*RATE_STEPS.end()),
        )
    }

    /// Waits out the budget, on a link of any speed that loses `loss` of its messages.
    pub fn run_at_budget(mut self, loss: f64) -> Run {
        self.question.rate = None;
        let codec = if self.may_compress { Compress::Fast } else { Compress::Off };
        self.run(self.class(self.timed(1.0), codec), loss)
    }
}

/// The numbers of two significant digits in rising order: 10, 11, ... 99, 100, 110, ...
fn two_digits(step: u32) -> u64 {
    u64::from(10 + step % 90) * 10u64.pow(step / 90)
}

fn predicted_ratio(run: &Run) -> Option<f64> {
    let bytes = |direction| {
        let packets = run.trial.directions[direction].carried.packets;
        let Some(lane) = run.lane(direction) else { return Some(0.0) };
        let forecast = lane.forecast?;
        let renewal = forecast.predictions.iter().find(|it| it.model == Model::Renewal)?;
        let overhead = run.senders[direction].peers[0].stats.frame_overhead.get() as f64;
        let each = forecast.traffic.size_mean + overhead / renewal.figures.packets_per_frame;
        Some(each * packets as f64)
    };
    let bytes = Direction::BOTH.into_iter().map(bytes).sum::<Option<f64>>()?;
    (bytes > 0.0).then(|| bytes / run.trial.native_bytes as f64)
}
