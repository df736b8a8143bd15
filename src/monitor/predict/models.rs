//! Each model that fits a lane's policy, fed with the lane's arrivals.

use super::{Arrivals, Curve, Figures, Forecast, LaneSetup, Model, Prediction, Window};
use crate::aggregate::{Fill, Policy, Slot};
use crate::model::bulk::Bulk;
use crate::model::diffusion::Diffusion;
use crate::model::renewal::Renewal;
use crate::model::replay::Replay;
use crate::model::slot::{SlotChain, Slots};
use crate::model::{Distribution, FrameRule, Frames, NoAnswer, Solved, stable};

/// A replay that closes fewer frames says little.
const LEAST_FRAMES: f64 = 5.0;
/// The frame rule knows only whole packets. Up to this share may be too large for a frame, and is
/// taken to fill exactly one.
const MOST_SPLIT: f64 = 0.02;
/// The packets that the bulk model lets wait beyond two batches, whatever the buffer. It keeps the
/// model quick, and matters only within a percent of overload.
const LONGEST_QUEUE: usize = 1000;

/// Predicts from the window's arrivals and the settings alone. `None` with too few arrivals.
pub fn forecast(window: &Window, setup: &LaneSetup) -> Option<Forecast> {
    let arrivals = Arrivals::of(window)?;
    let (predictions, unstable) = match (Lane { arrivals: &arrivals, setup }).predictions() {
        Ok(predictions) => (predictions, None),
        Err(NoAnswer::Unstable(condition)) => (Vec::new(), Some(condition)),
        Err(NoAnswer::BadInput { .. }) => (Vec::new(), None),
    };
    Some(Forecast { traffic: arrivals.traffic(), predictions, unstable })
}

pub(super) struct Lane<'a> {
    pub arrivals: &'a Arrivals,
    pub setup: &'a LaneSetup,
}

impl Lane<'_> {
    fn predictions(&self) -> Solved<Vec<Prediction>> {
        self.keeps_up()?;
        let figures = match self.setup.policy {
            Policy::Bypass => Vec::new(),
            Policy::Threshold(thresholds) => self.by_rule(thresholds.max_packets),
            Policy::Adaptive { .. } => self.by_rule(None),
            Policy::Count { packets } if self.setup.link_rate.is_some() => {
                vec![(Model::Bulk, self.bulk(packets))]
            }
            Policy::Count { packets } => {
                [vec![(Model::Bulk, self.bulk(packets))], self.by_rule(Some(packets))].concat()
            }
            Policy::Slot(slot) => vec![(Model::Slot, self.slot(&slot)?)],
        };
        let given =
            |(model, figures): (_, Option<_>)| Some(Prediction { model, figures: figures? });
        Ok(figures.into_iter().filter_map(given).collect())
    }

    /// Whether the link could carry this lane alone, in full frames.
    fn keeps_up(&self) -> Solved<()> {
        let LaneSetup { link_rate: Some(rate), max_size, .. } = *self.setup else {
            return Ok(());
        };
        let bytes = self.arrivals.rate() * self.arrivals.sizes.mean();
        let bits = 8.0 * bytes * self.setup.inflation(max_size as f64);
        stable(("the lane's bits a second", bits.round()), ("the peer's rate", rate as f64))
    }

    fn by_rule(&self, max_packets: Option<u32>) -> Vec<(Model, Option<Figures>)> {
        let (Arrivals { packets, gaps, sizes }, max_size) = (self.arrivals, self.setup.max_size);
        if sizes.quantile(1.0 - MOST_SPLIT) > max_size as f64 {
            return Vec::new();
        }
        let whole = |(size, prob): (f64, f64)| (size.min(max_size as f64), prob);
        let sizes = &Distribution::weighted(sizes.points().map(whole));
        let whole = |&(time, size): &(f64, u32)| (time, size.min(max_size as u32));
        let packets: Vec<_> = packets.iter().map(whole).collect();
        let rule = FrameRule {
            max_wait: self.setup.max_wait.map(|wait| wait.as_secs_f64()),
            max_size: Some(max_size as u64),
            max_packets: max_packets.map(u64::from),
        };
        let diffusion = Diffusion {
            rate: self.arrivals.rate(),
            gap_var: gaps.variance(),
            size_mean: sizes.mean(),
            size_var: sizes.variance(),
        };
        let replayed = Replay { packets: &packets, rule }.solve().ok();
        let replayed = replayed.filter(|it| packets.len() as f64 >= LEAST_FRAMES * it.packets);
        vec![
            (Model::Replay, replayed.map(figures)),
            (Model::Renewal, Renewal { gaps, sizes, rule }.solve().ok().map(figures)),
            (Model::Diffusion, diffusion.solve(rule).ok().map(figures)),
        ]
    }

    /// Applies if a batch fits in a frame.
    fn bulk(&self, packets: u32) -> Option<Figures> {
        let (sizes, batch) = (&self.arrivals.sizes, f64::from(packets));
        let (bytes, variance) = (batch * sizes.mean(), batch * sizes.variance());
        if bytes + 2.0 * variance.sqrt() > self.setup.max_size as f64 {
            return None;
        }
        let on_link = bytes * self.setup.inflation(bytes);
        let room = (self.setup.buffer as f64 / sizes.mean()) as usize;
        let bulk = Bulk {
            rate: self.arrivals.rate(),
            batch: packets as usize,
            capacity: room.min(2 * packets as usize + LONGEST_QUEUE),
            service_mean: self.setup.link_rate.map_or(0.0, |rate| 8.0 * on_link / rate as f64),
            service_scv: variance * (self.setup.coded_share / on_link).powi(2),
        };
        let queue = bulk.solve().ok().filter(|_| bulk.load() < 1.0)?;
        Some(Figures { packets_per_frame: batch, wait_mean: queue.wait, ..Figures::default() })
    }

    pub fn slots(&self, slot: &Slot) -> Solved<Slots> {
        let chain = SlotChain {
            packets_per_slot: self.arrivals.rate() * slot.interval.as_secs_f64(),
            sizes: &self.arrivals.sizes,
            size: self.setup.max_size as u64,
            availability: slot.availability,
            full_only: slot.fill == Fill::Full && !slot.pad,
        };
        chain.solve()
    }

    /// The chain has no timer, so it applies only where `max_wait` is all but never reached.
    fn slot(&self, slot: &Slot) -> Solved<Option<Figures>> {
        let slots = match self.slots(slot) {
            Err(_) if slot.max_wait.is_some() => return Ok(None),
            solved => solved?,
        };
        let interval = slot.interval.as_secs_f64();
        let waits = slots.waits.scaled(interval);
        if slot.max_wait.is_some_and(|wait| wait.as_secs_f64() < waits.quantile(0.99)) {
            return Ok(None);
        }
        let frames_per_slot = if slot.pad { slot.availability } else { slots.frames_per_slot };
        Ok(Some(Figures {
            packets_per_frame: self.arrivals.rate() * interval / frames_per_slot,
            wait_mean: waits.mean(),
            wait_p99: Some(waits.quantile(0.99)),
            wait: curve(&waits),
            frame_size: if slot.pad { Curve::default() } else { curve(&slots.frame_sizes) },
            ..Figures::default()
        }))
    }
}

fn figures(frames: Frames) -> Figures {
    Figures {
        packets_per_frame: frames.packets,
        wait_mean: frames.wait,
        wait_p99: (!frames.waits.is_empty()).then(|| frames.waits.quantile(0.99)),
        timer_ratio: frames.p_timer,
        wait: curve(&frames.waits),
        frame_size: curve(&frames.frame_sizes),
        frame_gap: curve(&frames.frame_gaps),
    }
}

fn curve(distribution: &Distribution) -> Curve {
    if distribution.is_empty() {
        return Curve::default();
    }
    Curve::of(|share| distribution.quantile(share))
}
