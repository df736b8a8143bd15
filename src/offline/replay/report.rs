//! The result of a replay, as `--json` prints it. Times are seconds, and sizes IP bytes.

use std::collections::BTreeMap;

use serde::{Serialize, Serializer};
use serde_json::{Map, Value, json};

use crate::engine::stats::{DropReason, Stats};
use crate::monitor::predict::Figures;
use crate::offline::{Carry, LaneReport, Leg, Totals, Wait};
use crate::sim::Bottleneck;
use crate::traffic::EachWay;
use crate::traffic::capture::{Skip, Wrapper};
use crate::traffic::site::Networks;

/// `packets_read` = `carried` + `skipped`, and `carried` = `delivered` + `missing`.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    pub carry: Carry,
    /// Empty if every packet entered at the gateway.
    pub site: Networks,
    pub packets_read: u64,
    pub carried: u64,
    pub skipped: BTreeMap<Skip, u64>,
    /// Those of the carried that were cut short, and had random bytes for a payload.
    pub cut: u64,
    /// The packets that came in a mirror port's wrapper.
    pub unwrapped: BTreeMap<Wrapper, u64>,
    /// Came out as they went in.
    pub delivered: u64,
    /// Came out changed, or more often than they went in.
    pub damaged: u64,
    pub missing: u64,
    /// Those of the missing that a node dropped, by reason. The link lost the rest.
    pub dropped: BTreeMap<&'static str, u64>,
    /// Of the UDP datagrams that were delivered.
    pub payload_bytes: u64,
    pub duration: f64,
    pub silences_shortened: u64,

    /// With packets or padding, from either end.
    pub frames: u64,
    /// The frames to the hub, with control messages and parity.
    pub uplink_messages: u64,
    pub messages_lost: u64,
    pub packets_in_lost_frames: u64,
    pub frames_repaired: u64,
    pub packets_resent: u64,
    pub native_bytes: u64,
    pub uplink_bytes: u64,
    /// Parts of `uplink_bytes`.
    pub control_bytes: u64,
    pub parity_bytes: u64,
    pub return_bytes: u64,

    pub wait: Wait,
    pub delay: Wait,
    pub directions: EachWay<Leg>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bottleneck: Option<BottleneckReport>,
    /// Of the class with the most packets.
    pub observed: Value,
    pub predicted: Map<String, Value>,
    #[serde(serialize_with = "classes")]
    pub classes: Vec<LaneReport>,
}

/// What the queue in front of a bottleneck did. Its drops are not among `messages_lost`.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct BottleneckReport {
    /// Bits a second.
    pub rate: u64,
    pub queue_bytes: usize,
    /// Messages to the hub that found the queue full, and the packets that ended in them.
    pub messages_dropped: u64,
    pub packets_in_dropped_frames: u64,
    /// The same from the hub.
    pub return_messages_dropped: u64,
    pub return_packets_in_dropped_frames: u64,
    /// Over the messages to the hub that entered the queue, until their last bit left it.
    pub delay: Wait,
}

impl BottleneckReport {
    pub(super) fn new(bottleneck: Bottleneck, totals: &EachWay<Totals>, delay: Wait) -> Self {
        Self {
            rate: bottleneck.rate,
            queue_bytes: bottleneck.queue,
            messages_dropped: totals.to_hub.queue_drops,
            packets_in_dropped_frames: totals.to_hub.packets_in_queue_drops,
            return_messages_dropped: totals.to_site.queue_drops,
            return_packets_in_dropped_frames: totals.to_site.packets_in_queue_drops,
            delay,
        }
    }
}

impl Report {
    pub(super) fn count_link(&mut self, totals: &EachWay<Totals>, senders: &EachWay<Stats>) {
        let (gateway, hub) = (&senders.to_hub, &senders.to_site);
        let link = &gateway.peers[0];
        self.uplink_bytes = totals.to_hub.bytes;
        self.uplink_messages = totals.to_hub.messages;
        self.return_bytes = totals.to_site.bytes;
        self.messages_lost = totals.to_hub.messages_lost;
        self.packets_in_lost_frames = totals.to_hub.packets_in_lost_frames;
        self.control_bytes = link.stats.control_bytes.get();
        self.parity_bytes = link.lanes.iter().map(|lane| lane.parity_bytes.get()).sum();
        let links = || senders.iter().map(|node| &node.peers[0].stats);
        self.packets_resent = links().map(|link| link.packets_resent.get()).sum();
        self.frames_repaired = links().map(|link| link.frames_repaired.get()).sum();

        // The gateway only hears of losses on the link, and may not have heard of the last.
        let on_link = [DropReason::Lost, DropReason::Unconfirmed];
        let reasons = DropReason::ALL.into_iter().filter(|reason| !on_link.contains(reason));
        let counts = reasons.map(|reason| {
            (reason.name(), gateway.node.dropped(reason).get() + hub.node.dropped(reason).get())
        });
        self.dropped = counts.filter(|&(_, count)| count > 0).collect();
    }

    pub(super) fn describe(&mut self, classes: Vec<LaneReport>) {
        self.frames = classes.iter().flat_map(|lane| lane.frames.values()).sum();
        if let Some(busiest) = classes.iter().max_by_key(|lane| lane.packets) {
            (self.observed, self.predicted) = (figures(&busiest.observed), predicted(busiest));
        }
        self.classes = classes;
    }
}

fn classes<S: Serializer>(lanes: &[LaneReport], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(lanes.iter().map(|lane| {
        json!({
            "name": lane.class.name,
            "direction": lane.direction,
            "policy": lane.class.policy,
            "compress": lane.class.compress.is_on(),
            "codec": lane.class.compress,
            "reliable": lane.class.reliable,
            "packets": lane.packets,
            "frames": lane.frames,
            "traffic": lane.forecast.as_ref().map(|forecast| forecast.traffic),
            "unstable": lane.forecast.as_ref().and_then(|forecast| forecast.unstable.as_ref()),
            "observed": figures(&lane.observed),
            "predicted": predicted(lane),
        })
    }))
}

fn predicted(lane: &LaneReport) -> Map<String, Value> {
    let predictions = lane.forecast.iter().flat_map(|forecast| &forecast.predictions);
    predictions.map(|it| (it.model.name().to_owned(), figures(&it.figures))).collect()
}

/// Without the curves, which are for plots.
fn figures(figures: &Figures) -> Value {
    json!({
        "packets_per_frame": figures.packets_per_frame,
        "wait_mean": figures.wait_mean,
        "wait_p99": figures.wait_p99,
        "timer_ratio": figures.timer_ratio,
    })
}
