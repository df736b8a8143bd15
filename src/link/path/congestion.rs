//! Telling a queue of this link's own making from jitter, random loss and a change of route.

use std::time::Duration;

use super::BitRate;
use super::delay::DelaySample;
use crate::time::Time;

/// A shorter wait at the bottleneck is no sign of congestion.
const LEAST_QUEUE: Duration = Duration::from_millis(50);
/// Once a paced link has seen a queue, the wait must fall to this for the queue to be gone.
const DRAINED_QUEUE: Duration = Duration::from_millis(25);
/// Before it first slows down, a link wants to see a queue last this long.
const LEAST_DURATION: Duration = Duration::from_millis(500);
/// In a queue or right after one, losing a third of this many frames or more shows an overflow.
const OVERFLOW_FRAMES: u64 = 8;
/// A delay that outlasts this many attempts to drain it is not a queue of this link's frames.
const MOST_DRAINS: u32 = 3;

/// What a sample means, given those before it.
pub enum Signal {
    Clear,
    /// There is a queue, but it may be jitter.
    Suspect,
    /// More is being sent than the bottleneck carries, which is this rate.
    Overuse(BitRate),
    /// The path's own delay has grown by this much.
    LongerPath(Duration),
}

/// Consecutive samples that showed a queue.
#[derive(Clone, Copy)]
struct Episode {
    since: Time,
    first_queue: Duration,
    last_rate: BitRate,
    has_loss: bool,
    drains: u32,
    /// Frames sent after this have not met the queue that was last drained.
    drained_at: Time,
}

impl Episode {
    /// How many drains the delay has outlasted, now that `sample` still shows it.
    fn count_drains(&mut self, now: Time, sample: &DelaySample) -> u32 {
        if sample.sent_at >= self.drained_at {
            (self.drains, self.drained_at) = (self.drains + 1, now);
        }
        self.drains
    }
}

#[derive(Default)]
pub struct CongestionDetector(Option<Episode>);

impl CongestionDetector {
    pub fn sees_queue(&self) -> bool {
        self.0.is_some()
    }

    /// For a link that is not paced.
    pub fn while_unpaced(&mut self, now: Time, sample: &DelaySample, mtu: usize) -> Signal {
        let has_overflowed = has_overflowed(sample);
        if !shows_queue(sample, Duration::ZERO, mtu) {
            return match self.0.take() {
                Some(episode) if has_overflowed => {
                    Signal::Overuse(episode.last_rate.max(sample.delivered_rate))
                }
                _ => Signal::Clear,
            };
        }
        let Some((episode, rate)) = self.extend(now, sample) else {
            let rate = sample.delivered_rate;
            return if has_overflowed { Signal::Overuse(rate) } else { Signal::Suspect };
        };
        // A delay that neither grows nor loses frames is not caused by sending too fast.
        let grows = sample.queue >= episode.first_queue + LEAST_QUEUE;
        match (grows || episode.has_loss) && now >= episode.since + LEAST_DURATION {
            true => Signal::Overuse(rate),
            false => Signal::Suspect,
        }
    }

    /// For a link that is paced, and that drains every queue it sees. `expected` is the queue
    /// that a probe was meant to build.
    pub fn while_paced(
        &mut self,
        now: Time,
        sample: &DelaySample,
        expected: Duration,
        mtu: usize,
    ) -> Signal {
        let signal = if shows_queue(sample, expected, mtu / 2) {
            let Some((_, rate)) = self.extend(now, sample) else {
                let rate = sample.delivered_rate;
                return if has_overflowed(sample) {
                    Signal::Overuse(rate)
                } else {
                    Signal::Suspect
                };
            };
            Signal::Overuse(rate)
        } else if self.sees_queue() && sample.queue > expected + DRAINED_QUEUE {
            // The pause of a drain lowers the delivered rate, which hides a delay that is still
            // there. If that ended the episode, a longer path would be drained again and again.
            Signal::Suspect
        } else {
            self.0 = None;
            return Signal::Clear;
        };
        if self.0.as_mut().is_none_or(|episode| episode.count_drains(now, sample) < MOST_DRAINS) {
            return signal;
        }
        self.0 = None;
        // A base that is raised too far falls again with the next small frame.
        Signal::LongerPath(sample.excess)
    }

    /// Adds a sample to the episode, or begins one. From the second sample on it also gives the
    /// higher rate of the last two, since jitter can only have lowered one of them.
    fn extend(&mut self, now: Time, sample: &DelaySample) -> Option<(&mut Episode, BitRate)> {
        let (rate, has_loss) = (sample.delivered_rate, sample.lost_frames > 0);
        let Some(old) = self.0 else {
            let (since, first_queue, drained_at) = (now, sample.queue, now);
            self.0 = Some(Episode {
                since,
                first_queue,
                last_rate: rate,
                has_loss,
                drains: 0,
                drained_at,
            });
            return None;
        };
        let new = Episode { last_rate: rate, has_loss: old.has_loss || has_loss, ..old };
        Some((self.0.insert(new), old.last_rate.max(rate)))
    }
}

fn has_overflowed(sample: &DelaySample) -> bool {
    sample.frames >= OVERFLOW_FRAMES && 3 * u64::from(sample.lost_frames) >= sample.frames
}

/// Whether the frame waited longer than `expected`, by enough for `bytes` of this link's own to
/// have been ahead of it. Sparse traffic has too few, so its jitter is never taken for a queue.
fn shows_queue(sample: &DelaySample, expected: Duration, bytes: usize) -> bool {
    sample.queue > expected + LEAST_QUEUE.max(sample.delivered_rate.time_for(bytes))
}
