//! The frame rule run over recorded arrivals. It assumes nothing about the traffic, except that
//! the future will be like the recording.

use super::check::require;
use super::{Distribution, FrameRule, Frames, Histogram, Solved};

#[derive(Clone, Copy, Debug)]
pub struct Replay<'a> {
    /// Each packet's arrival, in seconds and never decreasing, and its record bytes.
    pub packets: &'a [(f64, u32)],
    pub rule: FrameRule,
}

#[derive(Clone, Copy, PartialEq)]
enum Limit {
    Timer,
    Size,
    Count,
}

struct Frame {
    packets: usize,
    bytes: u64,
    closed: f64,
    limit: Limit,
}

impl Replay<'_> {
    /// The frame that is still open at the end is left out.
    pub fn solve(&self) -> Solved<Frames> {
        let sane = self.packets.iter().all(|(time, _)| time.abs() <= 1e15);
        let ordered = sane && self.packets.is_sorted_by(|a, b| a.0 <= b.0);
        require(ordered, "times", "in rising order, and within 1e15")?;
        let largest = self.packets.iter().map(|&(_, size)| size).max().unwrap_or(0);
        self.rule.check(largest.into())?;

        let (mut rest, mut frames, mut waits) = (self.packets, Vec::new(), Histogram::new());
        while let Some(frame) = self.first_frame(rest) {
            let held;
            (held, rest) = rest.split_at(frame.packets);
            held.iter().for_each(|(arrival, _)| waits.add((frame.closed - arrival).max(0.0), 1.0));
            frames.push(frame);
        }
        require(!frames.is_empty(), "times", "enough to close a frame")?;

        let mean =
            |of: &dyn Fn(&Frame) -> f64| frames.iter().map(of).sum::<f64>() / frames.len() as f64;
        let share = |limit| mean(&|frame| f64::from(frame.limit == limit));
        let gaps = frames.windows(2).map(|pair| (pair[1].closed - pair[0].closed).max(0.0));
        let (waits, frame_gaps) = (waits.finish(), Distribution::of_samples(gaps));
        Ok(Frames {
            packets: mean(&|frame| frame.packets as f64),
            bytes: mean(&|frame| frame.bytes as f64),
            p_timer: share(Limit::Timer),
            p_size: share(Limit::Size),
            p_count: share(Limit::Count),
            frame_gap: frame_gaps.mean(),
            frame_gap_sd: frame_gaps.variance().sqrt(),
            wait: waits.mean(),
            waits,
            frame_sizes: Histogram::of(frames.iter().map(|frame| frame.bytes as f64)),
            frame_gaps,
        })
    }

    fn first_frame(&self, arrivals: &[(f64, u32)]) -> Option<Frame> {
        let FrameRule { max_wait, max_size, max_packets } = self.rule;
        let timer = arrivals.first()?.0 + max_wait.unwrap_or(f64::INFINITY);
        // Rounding must not part a frame from a packet that comes exactly on time.
        let latest = timer + 4.0 * f64::EPSILON * timer.abs();
        let mut bytes = 0;
        for (packets, &(time, size)) in arrivals.iter().enumerate() {
            if time > latest {
                return Some(Frame { packets, bytes, closed: timer, limit: Limit::Timer });
            }
            if max_size.is_some_and(|max_size| bytes + u64::from(size) > max_size) {
                return Some(Frame { packets, bytes, closed: time, limit: Limit::Size });
            }
            bytes += u64::from(size);
            if max_packets == Some(packets as u64 + 1) {
                let packets = packets + 1;
                return Some(Frame { packets, bytes, closed: time, limit: Limit::Count });
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_that_comes_exactly_at_the_timer_joins_its_frame() {
        let packets: Vec<_> = (0..1000).map(|tick| (f64::from(tick) * 0.1, 10)).collect();
        let rule = FrameRule { max_wait: Some(0.3), ..FrameRule::default() };
        assert_eq!(Replay { packets: &packets, rule }.solve().unwrap().packets, 4.0);
    }
}
