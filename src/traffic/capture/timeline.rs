//! From a capture's stamps, which may jump either way, to a clock that never goes back.

use std::time::Duration;

use crate::time::Time;

/// A stamp less than this far back is a packet out of order, as between two queues of a NIC.
/// One further back starts another capture, or follows a step of the clock.
const DISORDER: Duration = Duration::from_secs(1);
/// Longer than any wait, so shortening a silence to this changes no frame.
const LONGEST_SILENCE: Duration = Duration::from_secs(7 * 86_400);
/// Some 290 years, which leaves room for any timer after it. Only corrupt stamps get here.
const END: Time = Time::from_nanos(u64::MAX / 2);

#[derive(Default)]
pub struct Timeline {
    /// The first stamp, since 1970.
    pub origin: Option<Duration>,
    /// The stamp that `now` stands for.
    latest: Duration,
    now: Time,
    /// Whether a longer silence than [`LONGEST_SILENCE`] is a step of the clock, which takes no time.
    closes_leaps: bool,
    steps: u64,
    packets: u64,
    /// Whether any stamp is finer than a second, and how often the second has changed.
    has_fraction: bool,
    seconds: u64,
}

impl Timeline {
    pub fn new(closes_leaps: bool) -> Self {
        Self { closes_leaps, ..Self::default() }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let times =
            if self.steps == 1 { "once".to_owned() } else { format!("{} times", self.steps) };
        let steps = (self.steps > 0).then(|| {
            format!(
                "the capture's clock jumps {times}, and the parts are played one after the other; \
                 if they were captured at the same time, sort them with `reordercap IN OUT`"
            )
        });
        let coarse = (!self.has_fraction && self.packets > 2 * (self.seconds + 1)).then(|| {
            "the capture's times are missing or in whole seconds, so packets may seem to come in \
             bursts that are not real; if so, capture again with tcpdump"
                .to_owned()
        });
        steps.into_iter().chain(coarse)
    }

    /// A packet without a stamp arrives with the one before.
    pub fn place(&mut self, stamp: Option<Duration>) -> Time {
        self.packets += 1;
        let Some(stamp) = stamp else { return self.now };
        self.has_fraction |= stamp.subsec_nanos() > 0;
        if self.origin.is_none() {
            (self.origin, self.latest) = (Some(stamp), stamp);
        }
        self.seconds += u64::from(stamp.as_secs() != self.latest.as_secs());
        if stamp > self.latest || self.latest - stamp > DISORDER {
            let gap = stamp.checked_sub(self.latest);
            let gap = gap.filter(|&gap| gap <= LONGEST_SILENCE || !self.closes_leaps);
            self.steps += u64::from(gap.is_none());
            let gap = gap.unwrap_or_default().min(LONGEST_SILENCE);
            (self.now, self.latest) = ((self.now + gap).min(END), stamp);
        }
        self.now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn placed<const N: usize>(millis: [u64; N]) -> [u64; N] {
        let mut timeline = Timeline::default();
        millis.map(|at| timeline.place(Some(Duration::from_millis(at))).as_nanos() / 1_000_000)
    }

    #[test]
    fn a_packet_out_of_order_does_not_stretch_time() {
        assert_eq!(placed([5000, 5100, 5050, 5200]), [0, 100, 100, 200]);
    }

    #[test]
    fn packets_after_a_step_back_keep_their_spacing() {
        assert_eq!(placed([900_000, 900_100, 0, 30, 70]), [0, 100, 100, 130, 170]);
    }

    #[test]
    fn stamps_in_whole_seconds_get_a_warning_if_packets_share_them() {
        let warns = |step: u64, unit: u64| {
            let mut timeline = Timeline::default();
            for millis in (0..100).map(|n| n * step / unit * unit) {
                timeline.place(Some(Duration::from_millis(millis)));
            }
            timeline.warnings().count() > 0
        };
        assert_eq!([warns(100, 1000), warns(100, 1), warns(1000, 1000)], [true, false, false]);
    }

    #[test]
    fn years_of_silence_become_a_week() {
        let week = LONGEST_SILENCE.as_millis() as u64;
        assert_eq!(placed([0, 2000 * week, 2000 * week + 5]), [0, week, week + 5]);
    }
}
