//! The frame rule under independent gaps and sizes, exact apart from its grids.
//!
//! A frame gets its k-th packet if k − 1 gaps fit within `max_wait` and k sizes within `max_size`.
//! The two are independent, so `time` and `size` each follow their own sum, and the results are
//! products of the two.

mod size;
mod time;

use super::check::{positive, require};
use super::{Distribution, FrameRule, Frames, Solved};
use size::SizeSide;
use time::TimeSide;

#[derive(Clone, Copy, Debug)]
pub struct Renewal<'a> {
    /// Seconds between packets.
    pub gaps: &'a Distribution,
    /// Record bytes.
    pub sizes: &'a Distribution,
    pub rule: FrameRule,
}

/// Each possible packet of a frame costs a few transforms and 8 KiB.
const MOST_PACKETS: usize = 5000;
const NEGLIGIBLE: f64 = 1e-10;

/// The size side's view of a frame's k-th packet, at index k − 1.
#[derive(Clone, Copy)]
struct Step {
    /// The chance that k packets fit, and k is below `max_packets`.
    open: f64,
    /// The chance that k packets fit, but not one more.
    overflows: f64,
    /// The chance that k packets fit, and k is `max_packets`.
    counted: f64,
}

impl Renewal<'_> {
    pub fn solve(&self) -> Solved<Frames> {
        let Self { gaps, sizes, rule } = *self;
        positive("gaps", gaps.mean())?;
        rule.check(sizes.max())?;
        let horizon = self.horizon();
        let mut time = TimeSide::new(gaps, horizon);
        let mut size = SizeSide::new(sizes, rule.max_size)?;
        let last = self.follow(&mut time, &mut size)?;

        let filled = size.settle(&time.fits, rule.max_packets);
        let steps = self.steps(&filled.fits, last);
        let sum = |term: &dyn Fn(usize, &Step) -> f64| -> f64 {
            steps.iter().enumerate().map(|(before, step)| term(before, step)).sum()
        };
        let fits = &time.fits;
        let packets = sum(&|before, step| (step.open + step.counted) * fits[before]);
        let p_size = sum(&|before, step| step.overflows * fits[before + 1]);
        let p_count = sum(&|before, step| step.counted * fits[before]);
        // Short of `max_wait`, the timer stands for what little lies beyond the horizon.
        let timed = rule.max_wait.is_some_and(|max_wait| max_wait <= horizon);
        let p_timer = if timed { (1.0 - p_size - p_count).max(0.0) } else { 0.0 };
        let closed = p_timer + p_size + p_count;

        let waits = time.waits(&steps, packets);
        let frame_gap = packets * gaps.mean();
        let after_idling = self.steps(&size.fits, last);
        let (frame_gap_sd, frame_gaps) = time.frame_gaps(&steps, &after_idling, frame_gap);
        Ok(Frames {
            packets,
            bytes: packets * sizes.mean(),
            p_timer: p_timer / closed,
            p_size: p_size / closed,
            p_count: p_count / closed,
            frame_gap,
            frame_gap_sd,
            wait: waits.mean(),
            waits,
            frame_sizes: filled.frame_sizes,
            frame_gaps,
        })
    }

    /// `max_wait`, or less if the other limits all but surely close a frame sooner: the time grid
    /// should be spent where frames live.
    fn horizon(&self) -> f64 {
        let (mean, variance) = (self.sizes.mean(), self.sizes.variance());
        let by_size = |size| size / mean + 1.0 + 6.0 * f64::sqrt(size * variance / mean) / mean;
        let limits = [
            self.rule.max_size.map(|size| by_size(size as f64)),
            self.rule.max_packets.map(|packets| packets as f64),
        ];
        let lifetime = |packets: f64| {
            let spread = 8.0 * (packets * self.gaps.variance()).sqrt();
            packets * self.gaps.mean() + spread + self.gaps.quantile(1.0 - 1e-6)
        };
        let lifetimes = limits.into_iter().flatten().map(lifetime);
        lifetimes.chain(self.rule.max_wait).fold(f64::INFINITY, f64::min)
    }

    /// Takes both sides as far as a frame can go, and returns that number of packets.
    fn follow(&self, time: &mut TimeSide, size: &mut SizeSide) -> Solved<usize> {
        let FrameRule { max_wait, max_size, max_packets } = self.rule;
        let limits = [
            ("max_wait", max_wait.map(|wait| wait / self.gaps.mean())),
            ("max_size", max_size.map(|size| size as f64 / self.sizes.mean())),
            ("max_packets", max_packets.map(|packets| packets as f64)),
        ];
        let given = limits.into_iter().filter_map(|(name, packets)| Some((name, packets?)));
        let (name, typical) = given.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
        let rule = format!(
            "low enough that no frame holds over {MOST_PACKETS} packets; \
             the diffusion model suits larger frames"
        );
        require(typical <= MOST_PACKETS as f64, name, &rule)?;
        for packets in 1.. {
            let in_time = time.add_gap();
            let counted = max_packets == Some(packets as u64);
            let in_size = size.add_packet(if counted { 0.0 } else { in_time });
            if counted || in_time * in_size < NEGLIGIBLE {
                return Ok(packets);
            }
            require(packets < MOST_PACKETS, name, &rule)?;
        }
        unreachable!("the loop ends by `MOST_PACKETS`")
    }

    /// `fits[k]` is the chance that k packets fit.
    fn steps(&self, fits: &[f64], last: usize) -> Vec<Step> {
        let step = |packets: usize| {
            let (fit, one_more) = (fits[packets], fits.get(packets + 1).copied().unwrap_or(0.0));
            if self.rule.max_packets == Some(packets as u64) {
                Step { open: 0.0, overflows: 0.0, counted: fit }
            } else {
                Step { open: fit, overflows: (fit - one_more).max(0.0), counted: 0.0 }
            }
        };
        (1..=last).map(step).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn poisson(rule: FrameRule) -> Solved<Frames> {
        let gaps = Distribution::gamma(0.001, 1.0)?;
        let sizes = Distribution::of_samples([20.0, 20.0, 50.0, 200.0]);
        Renewal { gaps: &gaps, sizes: &sizes, rule }.solve()
    }

    #[test]
    fn the_distributions_agree_with_the_means_worked_out_beside_them() {
        let rule = FrameRule { max_wait: Some(0.006), max_size: Some(400), max_packets: Some(7) };
        let frames = poisson(rule).unwrap();
        assert!(frames.p_timer > 0.1 && frames.p_size > 0.1 && frames.p_count > 0.1);
        for (from_distribution, direct) in [
            (frames.frame_sizes.mean(), frames.bytes),
            (frames.frame_gaps.mean(), frames.frame_gap),
            (frames.frame_gaps.variance().sqrt(), frames.frame_gap_sd),
        ] {
            assert!(
                (from_distribution / direct - 1.0).abs() < 0.01,
                "{from_distribution} {direct}"
            );
        }
    }

    #[test]
    fn with_no_wait_or_a_count_of_one_every_packet_leaves_alone() {
        let none = FrameRule::default();
        for rule in
            [FrameRule { max_wait: Some(0.0), ..none }, FrameRule { max_packets: Some(1), ..none }]
        {
            let frames = poisson(rule).unwrap();
            assert!((frames.packets - 1.0).abs() < 1e-6 && frames.wait < 1e-12, "{frames:?}");
        }
    }
}
