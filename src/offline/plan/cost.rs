//! What a plan costs in a month, and the memory that it needs.

use serde::Serialize;

use super::sweep::LARGEST_BUFFER;
use super::trial::{Run, Trial};
use crate::aggregate::Class;
use crate::model::overhead::Energy;
use crate::monitor::predict::{Demand, LaneSetup, advise_buffers};
use crate::traffic::Direction;

const SECONDS_A_MONTH: f64 = 30.0 * 86_400.0;

/// Thirty days of traffic like the capture's, carried in three ways.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Monthly {
    pub plain: Month,
    pub vpn: Month,
    pub sheaf: Month,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Month {
    pub bytes: f64,
    pub packets: f64,
    /// For one hop.
    pub joules: f64,
}

/// A capture of a moment is taken to stand for a second.
fn span(trial: &Trial) -> f64 {
    trial.span.max(1.0)
}

impl Monthly {
    /// `trial` ran on a link that lost nothing, so `resend_share` of its bytes come on top.
    pub(super) fn of(trial: &Trial, resend_share: f64, energy: Energy) -> Self {
        let with_resends = |count: u64| (count as f64 * (1.0 + resend_share)).round() as u64;
        let month = |packets: u64, bytes: u64| {
            let [packets, bytes] =
                [packets, bytes].map(|count| count as f64 * SECONDS_A_MONTH / span(trial));
            Month { bytes, packets, joules: energy.of(packets, bytes) }
        };
        Self {
            plain: month(trial.packets, trial.native_bytes),
            vpn: month(trial.packets, trial.directions.carried().vpn_bytes),
            sheaf: month(with_resends(trial.messages), with_resends(trial.link_bytes())),
        }
    }
}

/// In record bytes, for the end that needs more.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Buffers {
    /// The most that waited at once.
    pub peak: u64,
    /// What the models advise for the loss allowed. `None` without a rate.
    pub advised: Option<usize>,
    /// Covers both, and is never below the default.
    pub configured: usize,
    /// The seconds of outage that `configured` bridges.
    pub outage: f64,
}

impl Buffers {
    /// `overflow` is the share of the packets that a full buffer may lose.
    pub(super) fn of(run: &Run, overflow: f64) -> Self {
        let advice = |direction| {
            let node = &run.senders[direction];
            let (peer, class) = (&node.peers[0], &node.classes[0].class);
            let setup = &LaneSetup::of(class, peer, &peer.lanes[0]);
            let window = run.lanes[direction].window(peer.lanes[0].id);
            let demand = window.map(|window| Demand { window, setup, class });
            advise_buffers(demand.as_slice(), overflow).pop().flatten()
        };
        let advised = Direction::BOTH.into_iter().filter_map(advice).max();
        let configured = run.senders.to_hub.classes[0].class.buffer;
        let bytes = run.senders.iter().map(|node| node.peers[0].lanes[0].record_bytes.get());
        let rate = bytes.fold(1, u64::max) as f64 / span(&run.trial);
        Self { peak: run.trial.peak_backlog, advised, configured, outage: configured as f64 / rate }
    }

    /// The `buffer` that covers a `peak` and the models' advice.
    pub(super) fn needed(peak: u64, advised: Option<usize>) -> usize {
        // The peak is read between packets, so it may have been one packet higher.
        let seen = peak as usize + usize::from(u16::MAX);
        let needed = seen.max(advised.unwrap_or(0)).min(LARGEST_BUFFER);
        needed.next_power_of_two().max(Class::default().buffer)
    }
}
