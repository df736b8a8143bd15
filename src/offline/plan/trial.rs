//! One run of some traffic through the engines.

use std::sync::Arc;

use serde::Serialize;

use super::recording::Crossing;
use crate::aggregate::{Class, Compress, Policy};
use crate::engine::stats::{LaneStats, Stats};
use crate::model::repair;
use crate::offline::{Carried, Carry, LaneReport, Lanes, Leg, Pair, Setup, Wait};
use crate::time::Time;
use crate::traffic::{Direction, EachWay};
use crate::wire::{SHORT_TAG_LEN, TAG_LEN};

/// Bytes are of IP packets, and times seconds. Each figure covers both directions unless it names one.
#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    pub policy: Policy,
    /// Whether `codec` is any but `off`.
    pub compress: bool,
    pub codec: Compress,
    pub packets: u64,
    pub delivered: u64,
    pub frames: u64,
    /// With control traffic and parity.
    pub messages: u64,
    pub native_bytes: u64,
    pub uplink_bytes: u64,
    pub return_bytes: u64,
    /// What `short_tags` would take off those two together.
    pub short_tags_saving: u64,
    pub wait: Wait,
    /// Until a packet's frame goes onto the link. The p99 is that of the slower direction.
    pub delay_mean: f64,
    pub delay_p99: f64,
    pub directions: EachWay<Leg>,
    /// From the first packet to the last.
    #[serde(skip)]
    pub duration: f64,
    /// From the start of the capture to its end, which packets that were left out may mark.
    #[serde(skip)]
    pub span: f64,
    /// The most record bytes that waited at once in a lane.
    #[serde(skip)]
    pub peak_backlog: u64,
}

impl Trial {
    /// The bytes both ways, which a carrier bills.
    pub fn link_bytes(&self) -> u64 {
        self.uplink_bytes + self.return_bytes
    }

    /// The link's bytes for each native byte.
    pub fn ratio(&self) -> f64 {
        self.link_bytes() as f64 / self.native_bytes.max(1) as f64
    }

    /// The share of the link's bytes that `short_tags` would save.
    pub fn short_tags_share(&self) -> f64 {
        self.short_tags_saving as f64 / self.link_bytes().max(1) as f64
    }

    /// The direction with more packets.
    pub fn busier(&self) -> Direction {
        EachWay::from_fn(|direction| self.directions[direction].carried).busier()
    }
}

/// A trial with all that the two nodes saw.
pub struct Run {
    pub trial: Trial,
    pub lanes: EachWay<Lanes>,
    pub senders: EachWay<Stats>,
}

impl Run {
    /// Runs the models. `None` if nothing was sent that way.
    pub fn lane(&self, direction: Direction) -> Option<LaneReport> {
        self.lanes[direction].report(&self.senders[direction]).pop()
    }

    /// The share of packets that such a run loses on average, if the link loses `loss` of its
    /// messages. A capture seldom has the frames to measure a rare loss by.
    pub fn expected_loss(&self, loss: f64) -> f64 {
        let lost = |direction| {
            let (lane, leg) =
                (&self.senders[direction].peers[0].lanes[0], self.trial.directions[direction]);
            let groups = lane.parity_groups.get().max(1) as f64;
            let mean = |total: u64| (total as f64 / groups).round() as u64;
            let share = leg.carried.packets as f64 / self.trial.packets as f64;
            let loss =
                || repair::residual_loss(mean(leg.frames), mean(lane.parity_frames.get()), loss);
            if leg.frames > 0 { share * loss() } else { 0.0 }
        };
        Direction::BOTH.map(lost).iter().sum()
    }
}

/// Call [`Runner::send`] for each packet in order of time, then [`Runner::finish`].
pub struct Runner {
    pair: Pair<EachWay<Lanes>>,
    class: Class,
    carry: Carry,
    lanes: EachWay<Arc<LaneStats>>,
    carried: EachWay<Carried>,
    /// The times of the first packet and the last.
    span: Option<(Time, Time)>,
    peak_backlog: u64,
}

impl Runner {
    /// Each end of `setup` has one class.
    pub fn new(setup: &Setup) -> Self {
        let pair = Pair::new(setup, EachWay::new());
        Self {
            lanes: EachWay::from_fn(|direction| pair.stats(direction).peers[0].lanes[0].clone()),
            pair,
            class: setup.classes[0].clone(),
            carry: setup.carry,
            carried: EachWay::default(),
            span: None,
            peak_backlog: 0,
        }
    }

    /// Ignores a packet that the port does not take.
    pub fn send(&mut self, Crossing { time, direction, packet, .. }: Crossing) {
        if let Ok(content) = self.carry.take(&packet) {
            self.pair.send(time, direction, content);
            self.carried[direction].add(&packet);
            self.span.get_or_insert((time, time)).1 = time;
            self.peak_backlog = self.peak_backlog.max(self.lanes[direction].queued_bytes.get());
        }
    }

    /// The link stays open until the capture's `end`.
    pub fn finish(mut self, end: Time) -> Run {
        self.pair.advance_to(end);
        let finished = self.pair.finish();
        let (lanes, totals) = (finished.observer, finished.totals);
        let senders = finished.senders;
        let directions = EachWay::from_fn(|way| {
            Leg::new(self.carried[way], &totals[way], &senders[way], lanes[way].delay())
        });
        let (carried, messages) = (directions.carried(), totals.iter().map(|it| it.messages).sum());
        let handshakes = senders.to_hub.peers[0].stats.handshakes.get();
        let trial = Trial {
            policy: self.class.policy,
            compress: self.class.compress.is_on(),
            codec: self.class.compress,
            packets: carried.packets,
            delivered: totals.iter().map(|it| it.delivered).sum(),
            frames: directions.iter().map(|leg| leg.frames).sum(),
            messages,
            native_bytes: carried.native_bytes,
            uplink_bytes: totals.to_hub.bytes,
            return_bytes: totals.to_site.bytes,
            short_tags_saving: (TAG_LEN - SHORT_TAG_LEN) as u64
                * u64::saturating_sub(messages, 2 * handshakes),
            wait: lanes.wait(),
            delay_mean: lanes.delay().mean,
            delay_p99: directions.to_hub.delay.p99.max(directions.to_site.delay.p99),
            directions,
            duration: self.span.map_or(0.0, |(first, last)| last.since(first).as_secs_f64()),
            span: finished.end.since(Time::ZERO).as_secs_f64(),
            peak_backlog: self.peak_backlog,
        };
        Run { trial, lanes, senders }
    }
}
