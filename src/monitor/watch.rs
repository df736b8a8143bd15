//! One lane under watch: its current window, and the forecast that the window will be scored on.

use std::sync::Arc;
use std::time::Duration;

use super::predict::{Forecast, LaneSetup, Window, forecast};
use super::status::{Report, Scored};
use crate::aggregate::Policy;
use crate::engine::stats::Sample;
use crate::time::Time;

/// A window is stretched until it holds this many, so that a quiet lane gets predictions too.
const MIN_PACKETS: u64 = 200;

/// A report, with the time at which its window ended.
pub struct Dated {
    pub ended: Time,
    pub report: Report,
}

pub struct Watch {
    pub window: Window,
    /// The time of the window's first sample.
    pub begun: Option<Time>,
    pub latest: Option<Arc<Dated>>,
    heard: Time,
    /// The packets of this window that the lane dropped.
    dropped: u64,
    /// With the settings that it was made for.
    standing: Option<(LaneSetup, Forecast)>,
}

impl Watch {
    pub fn new(cap: usize) -> Self {
        let window = Window::new(cap);
        Self { window, begun: None, latest: None, heard: Time::ZERO, dropped: 0, standing: None }
    }

    /// Takes the lane's next samples. What came before a `silence` says nothing about them.
    pub fn take(&mut self, samples: &[Sample], silence: Duration, cap: usize) {
        let (Some(first), Some(last)) = (samples.first(), samples.last()) else { return };
        if time(first).since(self.heard) > silence {
            self.standing = None;
            self.restart(cap);
        }
        self.begun.get_or_insert(time(first));
        self.heard = time(last);
        for &sample in samples {
            self.dropped += u64::from(matches!(sample, Sample::Dropped { .. }));
            self.window.push(sample);
        }
    }

    /// Throws the current window away.
    pub fn restart(&mut self, cap: usize) {
        (self.window, self.begun, self.dropped) = (Window::new(cap), None, 0);
    }

    pub fn is_full(&self) -> bool {
        self.window.arrivals() >= MIN_PACKETS
    }

    /// Whether [`Watch::review`] has anything to tell. A window that is not yet full does not
    /// replace the report of one that was, for as long as that is current.
    pub fn has_news(&self, now: Time, period: Duration) -> bool {
        let unreported = self.latest.as_ref().is_none_or(|latest| {
            let outranks = latest.report.packets >= MIN_PACKETS && !latest.is_stale(now, period);
            self.heard > latest.ended && !outranks
        });
        self.is_full() || (self.window.arrivals() > 0 && unreported)
    }

    /// Reports on the window. A full one is also scored, ended, and made into the next forecast.
    pub fn review(&mut self, now: Time, setup: LaneSetup, advice: Option<usize>, cap: usize) {
        let span = now.since(self.begun.unwrap_or(now)).as_secs_f64();
        let (packets, observed) = (self.window.arrivals(), self.window.observed());
        let overflow_ratio = self.dropped as f64 / packets.max(1) as f64;
        let (mut predictions, mut next) = (Vec::new(), None);
        if self.is_full() {
            (self.begun, self.dropped) = (None, 0);
            let setup = setup.during(&self.window);
            next = forecast(&self.window.roll(cap), &setup);
            let made = std::mem::replace(&mut self.standing, next.clone().map(|f| (setup, f)));
            let made = made.filter(|(then, _)| same_settings(then, &setup));
            predictions.extend(made.into_iter().flat_map(|(_, made)| made.predictions));
        }
        let Some(observed) = observed else { return };
        let report = Report {
            span,
            age: 0.0,
            stale: false,
            packets,
            overflow_ratio,
            traffic: next.as_ref().map(|next| next.traffic),
            unstable: next.and_then(|next| next.unstable),
            predicted: predictions.into_iter().map(|each| Scored::new(each, &observed)).collect(),
            observed,
            advised_buffer: advice.map(|bytes| bytes as u64),
        };
        self.latest = Some(Arc::new(Dated { ended: now, report }));
    }
}

impl Dated {
    /// The report as it reads at `now`, when windows are reviewed every `period`.
    pub fn at(&self, now: Time, period: Duration) -> Report {
        let age = now.since(self.ended).as_secs_f64();
        Report { age, stale: self.is_stale(now, period), ..self.report.clone() }
    }

    /// Whether the same traffic would have filled another window twice over by now.
    fn is_stale(&self, now: Time, period: Duration) -> bool {
        let period = period.as_secs_f64();
        now.since(self.ended).as_secs_f64() > 2.0 * self.report.span.max(period) + period
    }
}

/// An `adaptive` lane's limits are its answer to the traffic, not settings, and so is what coding
/// saves. An estimated rate never stands quite still, so a change of under a tenth is none.
fn same_settings(then: &LaneSetup, now: &LaneSetup) -> bool {
    let same_rate = match (then.link_rate, now.link_rate) {
        (Some(then), Some(now)) => then.abs_diff(now) < then / 10,
        (then, now) => then == now,
    };
    same_rate
        && match now.policy {
            Policy::Adaptive { .. } => then.policy == now.policy,
            _ if now.is_coded() => {
                let LaneSetup { link_rate, max_size, coded_share, .. } = *then;
                *then == LaneSetup { link_rate, max_size, coded_share, ..*now }
            }
            _ => *then == LaneSetup { link_rate: then.link_rate, ..*now },
        }
}

fn time(sample: &Sample) -> Time {
    match *sample {
        Sample::Packet { arrival, .. } | Sample::Dropped { arrival, .. } => arrival,
        Sample::Frame { closed, .. } => closed,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_coding_leaves_is_no_setting_even_if_it_is_more_than_before() {
        let setup = |coded_share, max_size| LaneSetup {
            policy: Policy::Bypass,
            max_wait: None,
            max_size,
            coded_share,
            link_rate: None,
            frame_overhead: 48,
            buffer: 4096,
        };
        assert!(same_settings(&setup(0.4, 3000), &setup(0.5, 2400)));
        assert!(same_settings(&setup(1.002, 1200), &setup(1.001, 1200)));
        assert!(!same_settings(&setup(1.0, 1200), &setup(1.0, 600)));
    }
}
